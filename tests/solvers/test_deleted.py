import gc
import math

import pyomo.environ as pyo
import pytest

from pyomo_fractional import PeriodicFractionalDerivativeVar, SolveError, diagnose, solve

import oracles
from problems import all_values, dae_tracking, discretise, driven, follow, kinds, lag, solved


def declared_again(m):
    old = m.Dx
    m.del_component(old)
    m.Dx = PeriodicFractionalDerivativeVar(m.x, 0.3)
    return old


def refused(m, words, solver=None, **options):
    before = all_values(m)
    with pytest.raises(SolveError, match=words):
        solve(m, solver, **options)
    [finding] = diagnose(m).findings
    assert (finding.kind, finding.data["cause"]) == ("underdetermined", "deleted")
    assert all_values(m) == before


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["periodic", "continuous"])
@pytest.mark.parametrize("check", [True, False])
@pytest.mark.parametrize("held", [lambda old: old, lambda old: old.var, lambda old: None])
def test_a_constraint_is_named_whatever_is_left_of_its_derivative(kind, check, held):
    m = solved(lag(follow, 5, kind=kind))
    remains = [held(declared_again(m))]
    gc.collect()
    refused(m, "'ode' still uses a derivative", check=check)
    remains.clear()


def test_an_objective_is_named_too():
    m = lag(lambda m, t: follow(m, t) + m.Dx[t] ** 2, 5)
    declared_again(m)
    m.del_component(m.ode)
    refused(m, "'objective' still uses a derivative")


def test_a_derivative_of_the_deleted_one_and_a_deleted_state():
    m = lag(follow, 5)
    m.again = PeriodicFractionalDerivativeVar(m.Dx.var, 0.5)
    declared_again(m)
    gc.collect()
    refused(m, "'again' still uses")
    m = lag(follow, 5)
    m.del_component(m.x)
    refused(m, "'Dx' still uses 'x'")


def test_a_rate_whose_replacement_was_deleted():
    m = dae_tracking()
    m.memory = PeriodicFractionalDerivativeVar(m.x2, 0.8, replaces=m.Dx2)
    discretise(m, 5).del_component(m.memory)
    gc.collect()
    refused(m, "'velocity' still uses 'Dx2'")


def test_a_deleted_derivative_var():
    m = dae_tracking()
    m.del_component(m.Dx2)
    with pytest.raises(SolveError, match="'velocity' still uses a derivative"):
        solve(m)


@pytest.mark.parametrize("kind", ["periodic", "continuous"])
def test_the_remedy_works(kind):
    m = lag(nodes=5, kind=kind)
    declared_again(m)
    m.del_component(m.ode)
    gc.collect()
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == -m.x[t] + math.sin(t))
    assert solved(m).x[0].value == pytest.approx((1 / (1 + oracles.symbol(1, 0.3))).imag)


def test_a_variable_of_another_model_is_not_a_deleted_one():
    m, other = driven(math.cos, 5), pyo.ConcreteModel()
    other.y = pyo.Var()
    m.copies = pyo.Constraint(expr=other.y == m.x[0])
    assert solved(m).x[0].value == pytest.approx(other.y.value)


@pytest.mark.parametrize("part", [lambda d: d, lambda d: d.disc_eq, lambda d: d.disc_eq[0]])
def test_a_derivative_that_is_switched_off_is_a_remark_until_it_is_fixed(part, findings_logged):
    m = lag(follow, 5)
    part(m.Dx).deactivate()
    assert "unchecked" in kinds(solved(m))
    assert findings_logged()[-1].data == {"cause": "inactive", "components": ["Dx"]}
    m.Dx.var.fix(0)
    assert "unchecked" not in kinds(solved(m))


def test_a_replacement_that_is_switched_off():
    m = dae_tracking()
    m.memory = PeriodicFractionalDerivativeVar(m.x2, 0.8, replaces=m.Dx2)
    assert kinds(solved(discretise(m, 17))) == []
    m.memory.deactivate()
    assert "unchecked" in kinds(solved(m))
