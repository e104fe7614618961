"""What `solve` does with a solver's answer, and with a model in poor scales."""

import logging
import math
import pickle

import pyomo.environ as pyo
import pytest

from pyomo_fractional import (
    PeriodicFractionalDerivativeVar,
    PeriodicSet,
    SolveError,
    costates,
    get_solver,
    interpolate,
    solve,
)
from pyomo_fractional.solvers.interfaces._discovery import stored_options

import any_units
from problems import TRACKING_COSTS, all_values, driven, follow, kinds, lag, solved, tracking


class Meddler:
    """POUNCE, whose answer `after(variables, call)` may spoil."""

    name = "meddler"

    def __init__(self, after=lambda answer, call: None):
        self.after, self.models = after, []

    def solve(self, model, options, **keywords):
        self.models.append(model)
        results = get_solver("pounce").solve(model, **keywords)
        self.after(results.solution(0).variable, len(self.models))
        return results


def off_by(fraction, calls=math.inf):
    def spoil(answer, call):
        for entry in answer.values() if call <= calls else ():
            entry["Value"] *= 1 + fraction

    return spoil


def resonator(length=1.0):
    """A 1 MHz beam, forced so that x = 0.4 nm cos(omega t). `length` is the unit of x in metres."""
    mass, omega = 1e-12, 2e6 * math.pi
    amplitude, cubic = 4e-10, 4e19
    m = pyo.ConcreteModel()
    m.t = PeriodicSet(1e-6, 9)
    m.x = pyo.Var(m.t, initialize=0)
    m.a = PeriodicFractionalDerivativeVar(m.x, 2)
    m.half = PeriodicFractionalDerivativeVar(m.x, 0.5)

    @m.Constraint(m.t)
    def newton(m, t):
        damping = mass * omega**2 / 10 * amplitude * math.cos(omega * t + math.pi / 4)
        force = damping + cubic * (amplitude * math.cos(omega * t)) ** 3
        linear = mass * (m.a[t] + omega**1.5 / 10 * m.half[t] + omega**2 * m.x[t])
        return linear * length + cubic * (m.x[t] * length) ** 3 == force

    return m


@pytest.mark.parametrize("length", [1, 1e-9])
def test_a_micro_resonator_in_si_units(solver, length, warnings_logged):
    m = resonator(length)
    assert kinds(m) == ["infeasible"]
    assert interpolate(solved(m, solver).x)(0) * length == pytest.approx(4e-10, rel=1e-8, abs=0)
    assert (kinds(m), warnings_logged()) == ([], [])


def test_a_false_success_is_solved_again(warnings_logged):
    solver = Meddler(after=off_by(1e-3, calls=1))
    assert solved(tracking(), solver).cost() == pytest.approx(TRACKING_COSTS[0.8, 30], rel=1e-9)
    assert (len(solver.models), warnings_logged()) == (2, [])


def test_an_answer_that_stays_infeasible_is_refused_by_name():
    def shift(answer, call):
        for entry in answer.values():
            entry["Value"] += 0.1

    m = driven(math.cos)
    before = all_values(m), list(m.component_map())
    with pytest.raises(SolveError, match=r"reported success, but .* infeasible.* ode") as caught:
        solve(m, Meddler(after=shift))
    assert pyo.check_optimal_termination(caught.value.results)
    assert (all_values(m), list(m.component_map())) == before


def test_a_tiny_contradiction_is_refused(solver):
    m = driven(math.cos, 5)
    m.leak = pyo.Var(initialize=0, bounds=(0, 1e-12))
    m.impossible = pyo.Constraint(expr=m.leak == 2e-12)
    with pytest.raises(SolveError):
        solve(m, solver)
    assert (m.leak.value, m.x[0].value) == (0, 0)


def test_an_answer_that_stays_suboptimal_is_kept_with_a_warning(warnings_logged):
    """The start is 0 and the equations are homogeneous, so part of the answer is feasible."""
    m = solved(lag(follow), Meddler(after=off_by(-0.9)))
    assert kinds(m) == ["suboptimal"]
    [message] = warnings_logged()
    assert "a small change in u improves it" in message


def test_without_the_check_the_solver_is_called_once_and_believed(warnings_logged):
    m, solver = resonator(), Meddler(after=off_by(0.1))
    solve(m, solver, check=False)
    assert (solver.models, warnings_logged(), kinds(m)) == ([m], [], ["infeasible"])


def test_a_well_scaled_model_goes_to_the_solver_once_as_it_is():
    m, solver = tracking(), Meddler()
    solve(m, solver)
    assert solver.models == [m]


@pytest.mark.parametrize("on_the_object", [False, True])
def test_a_loosened_tolerance_is_respected(solver, on_the_object, caplog):
    caplog.set_level(logging.INFO, "pyomo_fractional")
    m, solver, loose = tracking(33, limit=1), get_solver(solver), {"tol": 1e-3}
    if on_the_object:
        stored_options(solver).update(loose)
    solve(m, solver, options=None if on_the_object else loose)
    assert not any(words in caplog.text for words in ("solved again", "improves it"))
    assert 1e-6 < m.cost() / solved(tracking(33, limit=1)).cost() - 1 < 0.5


def test_the_users_scaling_factors_are_used_and_untouched(solver):
    b = any_units.tracking(any_units.Model(lambda: 1e-6))
    m = b.m
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.u] = 1e-7
    m.scaling_factor[m.position[0]] = 3e6
    before = list(m.scaling_factor.items()), list(m.component_map())
    watcher = Meddler()
    solve(m.clone(), watcher)
    limits = {variable.ub for variable in watcher.models[0].component_data_objects(pyo.Var)}
    assert [limit for limit in limits if limit is not None] == [pytest.approx(0.9)]
    solve(m, solver)
    assert b.answer() == pytest.approx(b.expected, rel=1e-8)
    assert (list(m.scaling_factor.items()), list(m.component_map())) == before


def test_poor_scaling_factors_do_not_spoil_the_answer(solver):
    m = resonator()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x] = m.scaling_factor[m.newton] = 1e-3
    assert interpolate(solved(m, solver).x)(0) == pytest.approx(4e-10, rel=1e-8, abs=0)


def test_duals_are_the_same_from_a_scaled_solve(solver):
    def multipliers(size):
        m = lag(lambda m, t: (m.x[t] - size * math.sin(t)) ** 2, 9, bounds=(-size, size))
        for name in ("dual", "ipopt_zU_out"):
            m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
        solve(m, solver)
        on_bounds = [m.ipopt_zU_out.get(u, 0) for u in m.u.values()]
        return [number / size for number in [m.dual[c] for c in m.ode.values()] + on_bounds]

    assert multipliers(1e-8) == pytest.approx(multipliers(1), abs=1e-7)


def test_highs_in_odd_units():
    b = any_units.bang_bang(any_units.Model(iter([1e6, 1e9, 1e8, 1e-9, 1e-9]).__next__))
    solve(b.m, "highs")
    assert b.answer() == pytest.approx(b.expected, rel=1e-7)


def test_a_model_solved_in_its_own_scales_clones_and_pickles():
    m = lag(nodes=5)
    m.del_component(m.ode)
    m.ode = pyo.Constraint(m.t)
    for t in m.t:
        m.ode[t] = m.Dx[t] == m.u[t] - m.x[t]
    m.objective = pyo.Objective(
        expr=sum((m.x[t] - 1e-9 * math.cos(t)) ** 2 + m.u[t] ** 2 for t in m.t)
    )
    expected = costates(solved(m))["x"](0.3)
    for copy in (m.clone(), pickle.loads(pickle.dumps(m))):
        assert costates(copy)["x"](0.3) == expected != 0
        assert kinds(copy) == kinds(solved(copy)) == []


@pytest.mark.parametrize("constant", [lambda p: 2 * p, lambda p: 18 / p, lambda p: p + 3])
def test_a_constant_made_of_params_in_a_linear_equality(constant):
    m = pyo.ConcreteModel()
    m.p, m.x, m.y = pyo.Param(initialize=3, mutable=True), pyo.Var(), pyo.Var()
    m.first = pyo.Constraint(expr=m.x == 2 * m.y + constant(m.p))
    m.second = pyo.Constraint(expr=m.y == 1)
    solve(m)
    assert m.x.value == pytest.approx(8)
