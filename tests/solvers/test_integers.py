"""Discrete variables are never relaxed in silence."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_fractional import SolveError, get_solver, multistart, refine, solve
from pyomo_fractional.spectral import derivative_matrix

from problems import all_values, first_finding, follow, kinds, lag, solved


def on_off(nodes=7, size=1.0):
    """Keep the state above 0.3 at the least cost. The relaxed optimum is not whole."""
    m = lag(lambda m, t: size * (2 + math.cos(t + 0.1)) * m.u[t], nodes, within=pyo.Binary)
    m.floor = pyo.Constraint(m.t, rule=lambda m, t: size * m.x[t] >= size * 0.3)
    return m


def by_enumeration():
    choices = np.array(list(itertools.product([0, 1], repeat=7)))
    states = np.linalg.solve(derivative_matrix(7, 2 * math.pi, 0.7) + np.eye(7), choices.T)
    prices = 2 + np.cos(2 * math.pi * np.arange(7) / 7 + 0.1)
    return (choices @ prices)[states.min(axis=0) >= 0.3].min() / 7


@pytest.mark.parametrize("check", [True, False])
def test_a_linear_model_goes_to_highs(check):
    assert solved(on_off(), check=check).cost() == pytest.approx(by_enumeration())


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_in_any_units(size):
    assert solved(on_off(size=size)).cost() / size == pytest.approx(by_enumeration())


def test_without_highs_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setattr(type(get_solver("highs")), "available", lambda *_, **__: False)
    with pytest.raises(SolveError, match=r"\(u\), which the default solver would relax.*highspy"):
        solve(on_off())


def test_a_solver_that_would_relax_them_is_refused(solver):
    m = on_off()
    before = all_values(m)
    for call in (solve, multistart):
        with pytest.raises(SolveError, match=f"{solver.removesuffix('_v2')} would relax"):
            call(m, solver)
    with pytest.raises(SolveError, match="would relax"):
        refine(on_off, solver=solver)
    assert all_values(m) == before


def test_a_nonlinear_model_needs_a_solver_that_branches():
    with pytest.raises(SolveError, match=r"scip_direct.*bonmin"):
        solve(lag(follow, within=pyo.Binary))


def test_an_unknown_solver_that_relaxes_them_is_caught():
    class Relaxer:
        def solve(self, model, **keywords):
            integers = [v for v in model.component_data_objects(pyo.Var) if v.is_binary()]
            for variable in integers:
                variable.domain = pyo.UnitInterval
            results = get_solver("pounce").solve(model, **keywords)
            for variable in integers:
                variable.domain = pyo.Binary
            return results

    with pytest.raises(SolveError, match="the integrality of u"):
        solve(on_off(), Relaxer())


def test_fixed_integers_are_no_obstacle(solver):
    m = lag(follow)
    m.on = pyo.Var(within=pyo.Binary)
    m.gate = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] <= 9 * m.on)
    m.on.fix(1)
    assert kinds(solved(m, solver)) == []


@pytest.mark.parametrize("level", [1, 2])
def test_special_ordered_sets(level):
    m = solved(lag(follow))
    m.share = pyo.Var([0, 1, 2], bounds=(0, 1), initialize={0: 0.5, 1: 0, 2: 0.5})
    m.whole = pyo.Constraint(expr=sum(m.share.values()) == 1)
    m.pick = pyo.SOSConstraint(var=m.share, sos=level)
    with pytest.raises(SolveError, match=r"special ordered sets \(pick\)"):
        solve(m)
    assert first_finding(m) == ("infeasible", "nodes", ["pick"])
    m.share.set_values({0: 0, 1: 1 / level, 2: 1 - 1 / level})
    assert kinds(m) == []
