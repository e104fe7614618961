"""NaN, infinity and None in the data are named before any solver runs."""

import math

import pyomo.environ as pyo
import pytest
from horizons import mesh, relaxation, relaxed
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_fractional import SolveError, refine, simulate, solve

from problems import all_values, driven


class Unused:
    def solve(self, model, **keywords):
        pytest.fail("The solver ran.")


def with_output(rule, **components):
    m = relaxation(0.5)
    for name, component in components.items():
        m.add_component(name, component)
    m.y = pyo.Var(m.t)
    m.output = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == (rule(m) if t == 1 else m.x[t]))
    return mesh(m, nfe=2, ncp=8)


@pytest.mark.slow
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("run", [solve, simulate, lambda m, s: solve(m, s, check=False)])
@pytest.mark.parametrize(
    "rule",
    [lambda m, b: m.x[1] + b, lambda m, b: b * m.x[1], lambda m, b: pyo.exp(m.x[1] + b) ** 2 * b],
)
def test_a_number_in_an_equation(rule, run, bad):
    m = with_output(lambda m: rule(m, bad))
    before = all_values(m)
    with pytest.raises(SolveError, match=r"output\[1\]: some of the data are NaN"):
        run(m, Unused())
    assert all_values(m) == before


@pytest.mark.parametrize(("bad", "words"), [(math.nan, "k is nan"), (None, "k.* no value")])
@pytest.mark.parametrize("kind", [pyo.Param, pyo.Var])
def test_a_param_or_a_fixed_var(kind, bad, words):
    k = pyo.Param(mutable=True, within=pyo.Any) if kind is pyo.Param else pyo.Var()
    m = with_output(lambda m: m.k * m.x[1], k=k)
    m.k.value = bad
    if kind is pyo.Var:
        m.k.fixed = True
    with pytest.raises(SolveError, match=words) as caught:
        solve(m, Unused())
    assert "output[1]" in str(caught.value)


def test_an_initial_value_an_objective_and_a_guess():
    m = mesh(relaxation(0.5))
    m.x[0].fix(math.nan)
    with pytest.raises(SolveError, match=r"ode\[0\].*x\[0\] is nan"):
        solve(m, Unused())
    m.x[0].fix(1)
    m.x[1].value = math.inf
    with pytest.raises(SolveError, match=r"the start x\[1\] is inf"):
        solve(m, Unused())
    m.misfit = pyo.Objective(expr=(m.x[1] - math.nan) ** 2)
    with pytest.raises(SolveError, match="misfit: some of the data"):
        solve(m, Unused())


def test_a_periodic_model_under_refine():
    with pytest.raises(SolveError, match=r"ode\[0.*some of the data"):
        refine(lambda n: driven(lambda t: math.cos(t) if t else math.nan, n), solver=Unused())


def test_none_at_a_point_that_the_mesh_adds():
    m, table = relaxation(0.5), {0: 1.0, 1: 2.0}
    m.y = pyo.Var(m.t)
    m.output = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == m.x[t] + table.get(t))
    with pytest.raises(TypeError, match=r"output: its rule fails.*never None"):
        mesh(m)
    assert list(m.t) == [0, 1]


def test_an_infinity_that_is_meant():
    m = with_output(lambda m: m.x[1] + m.x[1] / m.k, k=pyo.Param(initialize=math.inf, mutable=True))
    m.limit = pyo.Constraint(expr=m.x[1] <= m.k)
    solve(m)
    assert m.y[1].value == pytest.approx(relaxed(0.5, 1), rel=1e-6)


@pytest.mark.parametrize("run", [solve, simulate])
def test_an_expr_if_on_a_plain_comparison_is_refused(run):
    """The integral would be 4 for 1."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 4))
    m.x = pyo.Var(m.t)
    m.rate = DerivativeVar(m.x)
    m.step = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == pyo.Expr_if(t > 3, 1, 0))
    m.x[0].fix(0)
    with pytest.raises(SolveError, match=r"step.*Expr_if.*a if condition else b"):
        run(m)
