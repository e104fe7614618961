"""Pyomo's several solver interfaces: the algebra that they read, their options and their duals."""

import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, Integral
from scipy.optimize import linprog

from pyomo_fractional import (
    GegenbauerRule,
    PeriodicFractionalDerivativeVar,
    PeriodicMean,
    PeriodicSet,
    SolveError,
    costates,
    get_solver,
    interpolate,
    solve,
)

import oracles
from problems import discretise

TAU = 2 * math.pi
LINEAR = ["scip_direct", "scip_persistent", "highs", "appsi_highs"]


def schedule(nodes=9, order=0.7, memory=math.inf, weight=0, **options):
    """Maximise the mean of x cos t - weight u^2, with D x = -x + u and |u| <= 1."""
    m = pyo.ConcreteModel()
    m.t = PeriodicSet(TAU, nodes)
    m.x, m.u = pyo.Var(m.t, bounds=(-9, 9)), pyo.Var(m.t, bounds=(-1, 1))
    if not isinstance(order, float):
        m.order = order
    m.D = PeriodicFractionalDerivativeVar(m.x, order, memory, **options)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.D[t] == -m.x[t] + m.u[t])
    m.gain = PeriodicMean(
        m.t, rule=lambda m, t: m.x[t] * math.cos(t) - (weight and weight * m.u[t] ** 2)
    )
    m.objective = pyo.Objective(expr=-m.gain)
    return m


def best_gain(order, memory, nodes=9):
    worth = (
        np.exp(-1j * TAU * np.arange(nodes) / nodes) / (1 + oracles.symbol(1, order, memory))
    ).real
    return -linprog(-worth / nodes, bounds=(-1, 1)).fun


@pytest.mark.parametrize("memory", [math.inf, 5])
@pytest.mark.parametrize("name", LINEAR)
def test_every_interface_follows_a_mutable_order(name, memory):
    m, solver = schedule(9, pyo.Param(initialize=0.7, mutable=True), memory), get_solver(name)
    for order in (0.7, 1.4):
        m.order.set_value(order)
        solver.solve(m)
        assert m.gain() == pytest.approx(best_gain(order, memory), rel=1e-6)
    m.order.set_value(0.2)
    solve(m, solver)
    assert m.gain() == pytest.approx(best_gain(0.2, memory), rel=1e-6)


@pytest.mark.parametrize(
    "build",
    [
        lambda: schedule(formulation="compressed", memory=5),
        lambda: schedule(
            5, pyo.Param(initialize=0.7, mutable=True), 5, quadrature=GegenbauerRule(9)
        ),
        lambda: schedule(5, pyo.Var(bounds=(0.2, 0.9)), 5),
    ],
)
def test_the_algebra_holds_only_pyomos_own_types(build):
    for m in (build(), build().clone()):
        stack = [c.expr for c in m.component_data_objects((pyo.Constraint, pyo.Objective))]
        modules = set()
        while stack:
            node = stack.pop()
            modules.add(type(node).__module__.split(".")[0])
            stack += getattr(node, "args", ())
        assert modules == {"pyomo", "builtins"}
        assert isinstance(m.gain, PeriodicMean)
        assert not isinstance(m.objective, PeriodicMean)


@pytest.mark.parametrize("name", ["highs", "appsi_highs"])
def test_options_last_for_one_call_and_the_solvers_own_survive(name):
    m, solver = schedule(65), get_solver(name)
    solver.options["presolve"] = "off"
    with pytest.raises(SolveError):
        solve(m, solver, options={"simplex_iteration_limit": 1}, check=False)
    assert dict(solver.options) == {"presolve": "off"}
    pyo.assert_optimal_termination(solver.solve(m))
    solver.options["simplex_iteration_limit"] = 1
    with pytest.raises(SolveError):
        solve(schedule(65), solver, options={"random_seed": 1})


def test_options_last_for_one_call_on_scip():
    m, solver = schedule(), get_solver("scip_persistent")
    with pytest.raises(SolveError):
        solve(m, solver, options={"limits/time": 0}, check=False)
    solve(m, solver)
    assert m.gain() == pytest.approx(best_gain(0.7, math.inf), rel=1e-6)


def test_scip_takes_an_integral_and_a_special_ordered_set():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, TAU))
    m.u = pyo.Var(m.t, bounds=(0, 1))
    m.gain = Integral(m.t, rule=lambda m, t: m.u[t] * (2 + math.sin(t)))
    m.objective = pyo.Objective(expr=-m.gain)
    discretise(m, 8).one = pyo.SOSConstraint(var=m.u, sos=1)
    solve(m, "scip_direct")
    assert m.gain() == pytest.approx(3 * TAU / 8)


def assert_quadratic_optimum(m, memory, error):
    """With weight 1 the bounds are idle, and u = p / 2."""
    response = 1 / np.conj(1 + oracles.symbol(1, 0.7, memory))
    assert interpolate(m.u)(0.3) == pytest.approx((response * np.exp(0.3j)).real / 2, abs=error)
    assert costates(m)[m.x](0.3) == pytest.approx(-(response * np.exp(0.3j)).real, abs=error)


class WithoutDuals:
    """POUNCE, except that it leaves a `dual` Suffix empty, or refuses one."""

    def __init__(self, name):
        self.name = name

    def solve(self, model, **keywords):
        if self.name == "strict" and model.component("dual") is not None:
            raise RuntimeError("no duals here")
        results = get_solver("pounce").solve(model, **keywords)
        results.solution(0).constraint.clear()
        return results


@pytest.mark.slow
@pytest.mark.parametrize("name", ["strict", "pounce"])
def test_a_finite_memory_and_costates_without_duals(name):
    m = schedule(161, memory=5, weight=1, formulation="compressed")
    solve(m, WithoutDuals(name), options={"tol": 1e-10}, check=False)
    assert_quadratic_optimum(m, 5, 1e-6)


def test_a_compressed_model_with_a_finite_memory(solver, caplog):
    m = schedule(161, memory=5, weight=1, formulation="compressed")
    solve(m, solver)
    assert_quadratic_optimum(m, 5, 1e-7)
    assert [record.message for record in caplog.records if record.levelname == "WARNING"] == []


@pytest.mark.parametrize(
    "name", ["dae.collocation", "dae.finite_difference", "network.expand_arcs"]
)
def test_pyomos_transformations_still_pickle(name):
    transformation = pyo.TransformationFactory(name)
    assert type(pickle.loads(pickle.dumps(transformation))) is type(transformation)
