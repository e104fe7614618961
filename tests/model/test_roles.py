"""States, controls and algebraic variables, however the equations are written."""

import math

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.repn.plugins.nl_writer import NLWriter

import pyomo_fractional as pf
from pyomo_fractional.model._roles import Roles
from pyomo_fractional.solvers._posedness import prepare

SCHEMES = [
    ("fractional.fourier", {"nodes": 7}),
    ("fractional.radau", {"nfe": 2, "ncp": 3, "layers": 0}),
    ("fractional.radau", {"nfe": 2, "ncp": 3, "periodic": True}),
    ("dae.collocation", {"nfe": 2, "ncp": 3}),
]


def tank(scheme, options, listed=False):
    """The level h is the state, its outflow q an output, and the inflow u a control."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.h, m.q = pyo.Var(m.t, initialize=1), pyo.Var(m.t)
    m.u = pyo.Var(m.t, initialize=1, bounds=(0, 2))
    m.k, m.dh = pyo.Var(initialize=1), DerivativeVar(m.h)
    pyo.TransformationFactory(scheme).apply_to(m, **options)
    rules = {
        "balance": lambda m, t: m.dh[t] == m.u[t] - m.q[t],
        "valve": lambda m, t: m.q[t] ** 2 == m.k * m.h[t],
    }
    m.rows = pyo.ConstraintList()
    for name, rule in rules.items():
        if listed:
            for t in m.t:
                m.rows.add(rule(m, t))
        else:
            m.add_component(name, pyo.Constraint(m.t, rule=rule))
    m.target = pyo.Constraint(expr=m.h[m.t.at(3)] == 1)
    m.h[0].setlb(0)  # The optimiser may choose the initial level.
    return m


def roles_of(m):
    dynamic = prepare(m)
    return dynamic, Roles(dynamic.equations(dynamic.one_system()))


def names(trajectories):
    return sorted(trajectory.name for trajectory in trajectories)


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize(("scheme", "options"), SCHEMES)
def test_a_tank(scheme, options, listed):
    m = tank(scheme, options, listed)
    m.objective = pyo.Objective(expr=m.k**2)
    dynamic, roles = roles_of(m)
    assert (names(roles.system.states), names(roles.controls)) == (["h"], ["dh", "u"])
    assert names(roles.inputs()) == ["u"]
    assert sorted(map(names, (e.uses for e in roles.equations))) == [["dh", "q", "u"], ["h", "q"]]
    assert all(equation.local for equation in roles.equations)
    assert any(condition is m.target for condition in roles.conditions)
    assert [v.name for v in dynamic.program().variables if dynamic.is_parameter(v)] == ["k"]
    m.u.fix()
    assert roles_of(m)[1].controls == set()


@pytest.mark.parametrize("run", [pf.solve, pf.simulate])
def test_only_a_solver_needs_the_model_written_out(run, monkeypatch):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t)
    m.d = pf.CaputoDerivativeVar(m.x, 0.5)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.d[t] == math.cos(t) - m.x[t] ** 3)
    m.x[0].fix(1)
    pyo.TransformationFactory("fractional.radau").apply_to(m)
    written, write = [], NLWriter.write

    def counted(writer, model, *arguments, **keywords):
        if list(model.component_objects(pyo.Constraint)):  # The first solve also writes a sample.
            written.append(model)
        return write(writer, model, *arguments, **keywords)

    monkeypatch.setattr(NLWriter, "write", counted)
    run(m, "pounce" if run is pf.solve else None)
    assert len(written) == (1 if run is pf.solve else 0)


def test_stability_reads_a_list_whose_rows_are_in_any_order():
    m = pyo.ConcreteModel()
    m.t = pf.PeriodicSet(math.tau, 17)
    m.x, m.growth = pyo.Var(m.t, initialize=0.9), pyo.Var(m.t, initialize=0.1)
    m.dx, m.rows = pf.PeriodicFractionalDerivativeVar(m.x, 1), pyo.ConstraintList()
    for node, t in enumerate(m.t):
        balance = m.dx[t] == m.growth[t] - 0.1 * (1 + 0.5 * math.cos(t))
        for row in [balance, m.growth[t] == m.x[t] * (1 - m.x[t])][:: (-1) ** node]:
            m.rows.add(row)
    pf.solve(m)
    exact = math.exp(math.tau * (1 - 2 * pf.interpolate(m.x).mean))
    assert pf.stability(m).multipliers == pytest.approx([exact])
