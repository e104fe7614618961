"""Every variable, equation, time and cost in a random unit: the same answer and verdict."""

import math
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_fractional import costates, diagnose, multistart, pi_test, refine, solve

import any_units
from any_units import PROBLEMS, Model
from problems import KINDS, kinds

seeds = st.integers(0, 10**6)
OPTIMISED = [any_units.tracking, any_units.bang_bang, any_units.benchmark]


def in_random_units(seed):
    """Units from 1e-9 to 1e9, on any kind of time set. One model in three has offsets too."""
    chance = random.Random(seed)
    kind, offset = chance.choice(KINDS), chance.choice([0, 0, 1e3])
    return Model(lambda: 10 ** chance.uniform(-9, 9), kind, lambda: offset * chance.random())


def unknowns(b):
    return [b.m.component(name) for name in b.frames]


def spoil(b, variable, change):
    """Add `change(phase)`, in natural units, to a trajectory."""
    for t, member in variable.items():
        moved = member.value + change(b.phase(t)) / b.frames[variable.name][0]
        member.set_value(moved, skip_validation=True)


@pytest.mark.slow
@pytest.mark.parametrize("problem", PROBLEMS)
@settings(max_examples=6)
@given(seeds)
def test_the_answer_is_right_and_passes_and_a_spoilt_one_does_not(solver, problem, seed):
    b = problem(in_random_units(seed))
    solve(b.m, solver)
    assert b.answer() == pytest.approx(b.expected, rel=1e-6, abs=0)
    assert kinds(b.m) == (["saturated"] if problem is any_units.bang_bang else [])

    for variable in unknowns(b):
        right = variable.extract_values()
        size = 1e-4 * np.ptp(list(right.values())) * b.frames[variable.name][0]
        spoil(b, variable, lambda phase, size=size: size * math.cos(phase + 1))
        assert kinds(b.m) == ["infeasible"], variable.name
        variable.set_values(right, skip_validation=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem", [any_units.duffing, any_units.harvest, any_units.fit, any_units.switching]
)
@settings(max_examples=4)
@given(seeds, st.sampled_from([3, 18]))
def test_the_same_on_a_mesh(solver, problem, seed, elements):
    b = in_random_units(seed)
    b.kind, b.mesh = "continuous", {"nfe": elements, "ncp": 9}
    solve(problem(b).m, solver)
    assert b.answer() == pytest.approx(b.expected, rel=1e-6, abs=0)
    assert diagnose(b.m).ok
    spoil(b, b.m.x, lambda phase: 1e-3 * math.cos(phase + 1))
    assert kinds(b.m) == ["infeasible"]


@pytest.mark.slow
@pytest.mark.parametrize("problem", PROBLEMS)
@settings(max_examples=6)
@given(seeds)
def test_a_model_that_was_never_solved_is_faulted(problem, seed):
    assert not diagnose(problem(in_random_units(seed)).m).ok


@pytest.mark.slow
@pytest.mark.parametrize("problem", OPTIMISED)
@settings(max_examples=4)
@given(seeds)
def test_the_optimum_of_a_slightly_different_problem_is_suboptimal(solver, problem, seed):
    b = problem(in_random_units(seed))
    solve(b.m, solver)
    control = list(b.m.u.values())[:-1]
    low, high = min(u.value for u in control), max(u.value for u in control)
    bounds = b.m.u[b.m.t.first()].bounds
    b.m.u.setub(high - 0.05 * (high - low))
    solve(b.m, solver)
    b.m.u.setub(bounds[1])
    assert kinds(b.m) == ["suboptimal"]


@pytest.mark.slow
@settings(max_examples=6)
@given(seeds)
def test_pi_test_and_multistart(solver, seed):
    b = any_units.benchmark(in_random_units(seed), start=lambda phase: 0.0)
    result = pi_test(b.m, solver=solver)
    assert result.improving == [1]
    assert result.best_period / b.second == pytest.approx(4.431736)
    table = multistart(b.m, solver, harmonics=2)
    assert b.answer() == pytest.approx(b.expected, rel=1e-6, abs=0)
    assert table.findings[table.status == "best"].tolist() == [""]


@pytest.mark.slow
@settings(max_examples=6)
@given(seeds)
def test_a_scan_of_frequencies(seed):
    natural = any_units.benchmark(Model(lambda: 1.0))
    b = any_units.benchmark(in_random_units(seed))
    frequencies = np.linspace(1.2, 1.6, 41)
    expected = pi_test(natural.m, frequencies=frequencies)
    result = pi_test(b.m, frequencies=frequencies / b.second)
    assert np.array(result.improving) * b.second == pytest.approx(expected.improving)
    assert result.best_period / b.second == pytest.approx(expected.best_period)


@pytest.mark.slow
@settings(max_examples=4)
@given(seeds)
def test_refine_takes_the_same_steps(seed):
    def steps(model):
        result = refine(lambda nodes: any_units.tracking(model(), nodes).m, 1e-7, nodes=5)
        assert result.converged
        return result.history.nodes.tolist()

    assert steps(lambda: in_random_units(seed)) == steps(lambda: Model(lambda: 1.0))


@settings(max_examples=6)
@given(seeds)
def test_costates_and_duals_come_back_in_the_users_units(solver, seed):
    """In natural units, dH/du = 0.02 u + p = 0 for the velocity's costate."""
    b = any_units.tracking(in_random_units(seed))
    m, t = b.m, b.m.t.at(3)
    if seed % 2:
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m, solver)
    unit, origin = b.frames["u"]
    p = costates(m)["v"](b.phase(t) / (2 * math.pi) * 4.4 * b.second)
    natural = p / (b.money * b.frames["v"][0] * b.second**0.8)
    assert natural == pytest.approx(-0.02 * (unit * m.u[t].value - origin), rel=1e-5)
