"""Marching solves the model's own rows, on arrays wherever it can. Pyomo evaluates the rows."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from adaptive import horizon, state
from horizons import mesh
from pyomo.dae import DerivativeVar
from pyomo.repn import generate_standard_repn

import pyomo_fractional as pf
from pyomo_fractional.numerics import _equalities
from pyomo_fractional.numerics._equalities import Residuals, solve_equalities
from pyomo_fractional.numerics._sparse import Sparse
from pyomo_fractional.solvers._simulate import simulated
from pyomo_fractional.solvers.marching._fallback import Fallback
from pyomo_fractional.solvers.marching._schedule import START


@pytest.fixture
def fallen_back(monkeypatch):
    """The elements that were not solved on arrays."""
    elements, take = [], Fallback.take

    def noting(self, step):
        if step.element != START:
            elements.append(step.element)
        take(self, step)

    monkeypatch.setattr(Fallback, "take", noting)
    return elements


def worst_miss(m):
    """The largest residual of an equality, over the largest coefficient in it or 1."""
    misses = []
    for row in m.component_data_objects(pyo.Constraint, active=True):
        coefficients = generate_standard_repn(row.body, quadratic=False).linear_coefs
        misses.append(abs(pyo.value(row.body) - row.ub) / max([1, *map(abs, coefficients)]))
    return max(misses)


def forced(order=0.6, extra=lambda m, t: 0, prepare=lambda m: None, **keywords):
    m = horizon(4)
    m.x = pyo.Var(m.t)
    if isinstance(order, pyo.Param):
        m.order = order
    m.Dx = DerivativeVar(m.x) if order is None else pf.CaputoDerivativeVar(m.x, order, **keywords)
    m.x[0].fix(1)
    prepare(m)
    m.law = pyo.Constraint(
        m.t, rule=lambda m, t: m.Dx[t] == math.cos(2 * t) - m.x[t] ** 3 + extra(m, t)
    )
    return m


def delayed():
    def prepare(m):
        m.late = pf.DelayVar(m.x, 0.37, history=lambda t: 1 + t)
        m.recent = pf.DelayVar(m.x, 0.01)

    return mesh(forced(0.6, lambda m, t: m.late[t] - m.recent[t], prepare), ncp=4)


def with_a_coefficient_from_the_start():
    def prepare(m):
        m.k = pyo.Var(initialize=1)
        m.calibration = pyo.Constraint(expr=m.k**3 == 8 * m.x[0])

    return mesh(forced(0.6, lambda m, t: -m.k * m.x[t], prepare), ncp=4)


def rescaled():
    def prepare(m):
        m.late = pf.DelayVar(m.x, 0.37)

    m = forced(0.6, lambda m, t: m.late[t], prepare, formulation="compressed")
    mesh(m, nfe=20, ncp=4)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.x, 4.0), (m.law, 3.0)])
    pyo.TransformationFactory("core.scale_model").apply_to(m, rename=False)
    return m


def of_index_two():
    m = horizon(2)
    state(m, "x", 1, 0)
    m.force = pyo.Var(m.t)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == m.force[t] - m.x[t])
    m.path = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == math.sin(t))
    return mesh(m, ncp=6)


def with_a_logarithm_of_zero():
    def prepare(m):
        m.c, m.potential = pyo.Var(m.t), pyo.Var(m.t)
        m.nernst = pyo.Constraint(m.t, rule=lambda m, t: m.potential[t] == pyo.log(m.c[t]))
        m.amount = pyo.Constraint(m.t, rule=lambda m, t: m.c[t] == 2 + m.x[t])

    return mesh(forced(0.6, lambda m, t: m.potential[t], prepare), ncp=4)


ROUGH = {"nfe": 30, "ncp": 4, "tol": 1e-4}
ON_ARRAYS = {
    "a rough history": lambda: mesh(forced(formulation="compressed"), **ROUGH),
    "a mutable order": lambda: mesh(forced(pyo.Param(initialize=0.4, mutable=True)), **ROUGH),
    "a past": lambda: mesh(forced(history=lambda t: math.exp(t)), ncp=4),
    "a past and a mutable order": lambda: mesh(
        forced(pyo.Param(initialize=0.4, mutable=True), history=lambda t: math.exp(t)), ncp=3
    ),
    "delays": delayed,
    "a replaced DerivativeVar": lambda: mesh(forced(None), ncp=4),
    "collocation": lambda: mesh(forced(None), "dae.collocation", nfe=10, ncp=3),
    "backward differences": lambda: mesh(forced(None), "dae.finite_difference", nfe=20),
    "a coefficient from the start": with_a_coefficient_from_the_start,
    "rescaled": rescaled,
    "index 2": of_index_two,
    "a logarithm of 0": with_a_logarithm_of_zero,
}


@pytest.mark.parametrize("case", ON_ARRAYS)
def test_the_arrays_solve_the_models_own_rows(case, fallen_back):
    m = ON_ARRAYS[case]()
    pf.simulate(m)
    assert worst_miss(m) < 1e-12 and fallen_back == []


def test_rows_that_join_nodes_are_solved_as_constraints(fallen_back):
    m = mesh(forced(), nfe=5, ncp=3, layers=0)
    m.change = pyo.Var(m.t)
    m.del_component(m.law)
    later = list(m.t)[1:]
    m.law = pyo.Constraint(later, rule=lambda m, t: m.Dx[t] == -m.x[t] - m.change[t] ** 2)
    m.joining = pyo.Constraint(later, rule=lambda m, t: m.change[t] == m.x[t] - m.x[m.t.prev(t)])
    pf.simulate(m)
    assert worst_miss(m) < 1e-12 and fallen_back == list(range(5))


def test_the_arrays_go_on_after_an_element_that_needs_the_solver(fallen_back):
    """Full Newton steps on the arctangent diverge when its root jumps."""
    m = forced(formulation="compressed")
    m.y = pyo.Var(m.t)
    m.root = pyo.Constraint(m.t, rule=lambda m, t: pyo.atan(m.y[t] - 3 * (t > 2)) == 0)
    pf.simulate(mesh(m, nfe=30, ncp=4, breaks=[2]))
    assert worst_miss(m) < 1e-12 and len(fallen_back) == 1
    assert m.y[4].value == pytest.approx(3)


def test_values_that_meet_the_rows_are_kept(monkeypatch):
    m = mesh(forced(formulation="compressed"), nfe=30, ncp=4)
    pf.simulate(m)
    before = [member.value for member in m.x.values()]
    monkeypatch.delattr(_equalities, "newton_correction")
    simulated(m, None, (), None, check=False, adaptive=False)
    assert [member.value for member in m.x.values()] == before


@pytest.mark.parametrize("size", [1e-320, 1e-300, 1e-200, 1])
def test_newtons_method_takes_values_near_underflow(size):
    def evaluate(x):
        jacobian = Sparse(np.array([0, 1, 1]), np.array([0, 0, 1]), np.array([1.0, -3, 1]), (2, 2))
        return Residuals(np.array([x[0] - 1, x[1] - 3 * x[0]]), jacobian, np.array([1.0, 0]))

    outcome = solve_equalities(evaluate, np.zeros(2), np.full(2, size))
    assert outcome.solved and outcome.unknowns == pytest.approx([1, 3], rel=1e-14)


@pytest.mark.parametrize(("after", "final"), [(0.3, 1.67), (None, 2.1 - math.exp(-1.9))])
def test_an_element_ends_at_a_switch(after, final):
    """Shrinking the elements towards the switch instead takes 150 to 350 points."""
    m = horizon(3)
    state(m, "x", 1, 0)
    m.law = pyo.Constraint(
        m.t, rule=lambda m, t: m.Dx[t] == pyo.Expr_if(m.x[t] <= 1.1, 1, after or 2.1 - m.x[t])
    )
    pf.simulate(m)
    assert m.x[3].value == pytest.approx(final, rel=1e-6)
    assert len(m.t) < 120


@pytest.mark.parametrize("start", [0, 1])
def test_the_far_tail_of_a_pulse_needs_no_digits(start):
    """To give the tail six digits from 1e-250 on would take 1,500 points."""
    m = horizon(10)
    state(m, "x", 1, start)
    m.law = pyo.Constraint(
        m.t, rule=lambda m, t: m.Dx[t] == 1e4 * math.exp(-(((t - 6.13) / 1e-4) ** 2))
    )
    pf.simulate(m)
    assert m.x[10].value == pytest.approx(start + math.sqrt(math.pi), rel=1e-6)
    assert len(m.t) < 700


def test_a_tail_that_the_equations_amplify_keeps_its_digits():
    """The pulse is centred on the end, but its tail at t = 6 gives x nearly all of its size."""
    m = horizon(10)
    state(m, "x", 1, 0)
    m.law = pyo.Constraint(
        m.t, rule=lambda m, t: m.Dx[t] == 32 * m.x[t] + math.exp(-4 * (t - 10) ** 2)
    )
    pf.simulate(m)
    assert m.x[10].value == pytest.approx(math.exp(64) * math.sqrt(math.pi) / 2, rel=1e-5)


@pytest.mark.parametrize("height", [1e-9, 1, 1e9])
def test_an_input_that_is_zero_on_part_of_an_element(height, fallen_back):
    m = horizon(4)
    state(m, "x", 0.7, 0.3)
    m.u = pyo.Var(m.t)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == m.u[t])
    m.feed = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == height * (t > 2.7))
    pf.simulate(mesh(m, nfe=4, ncp=12, layers=0))
    expected = [height * (t > 2.7) for t in m.t]
    assert [m.Dx[t].value for t in m.t] == pytest.approx(expected, abs=1e-13 * height)
    assert fallen_back == []
