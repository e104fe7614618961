"""One time limit for all the solver's runs in a call. The clock moves only as the solver runs."""

from types import SimpleNamespace

import horizons
import pytest

from pyomo_fractional import SolveError, get_solver, multistart, refine, simulate, solve

from problems import benchmark, tracking


class TenSeconds:
    """POUNCE, whose every run takes that long. It may spoil its answers."""

    name = "another"

    def __init__(self, monkeypatch, limit, error=0.0):
        self.options, self.limits, self.error = {"maxtime": limit}, [], error
        clock = SimpleNamespace(monotonic=lambda: 10.0 * len(self.limits))
        monkeypatch.setattr("pyomo_fractional.solvers.interfaces._time_limit.time", clock)

    def solve(self, model, options, **keywords):
        self.limits.append(options["maxtime"])
        results = get_solver("pounce").solve(model, **keywords)
        for entry in results.solution(0).variable.values():
            entry["Value"] *= 1 + self.error
        return results


def test_each_further_attempt_gets_what_is_left(monkeypatch):
    solver = TenSeconds(monkeypatch, 15, error=0.01)
    with pytest.raises(SolveError):
        solve(tracking(), solver)
    assert (solver.limits, solver.options) == ([15, 5], {"maxtime": 15})


def test_refine(monkeypatch):
    solver = TenSeconds(monkeypatch, 25)
    with pytest.raises(SolveError, match="Raise the time limit"):
        refine(lambda nodes: tracking(nodes, limit=1), solver=solver)
    assert solver.limits == [25, 15, 5]


def test_multistart_keeps_what_it_found_and_says_what_it_left(monkeypatch, warnings_logged):
    solver = TenSeconds(monkeypatch, 35)
    table = multistart(benchmark(), solver, harmonics=4)
    assert solver.limits == [35, 25, 15, 5]
    assert "best" in set(table["status"])
    assert any("left no time for the starts" in w and "harmonic 4" in w for w in warnings_logged())


def test_simulate_goes_on_by_newtons_method(monkeypatch):
    solver, problem = TenSeconds(monkeypatch, 15), horizons.decay()
    simulate(problem.m, solver)
    assert solver.limits == [15, 5]
    assert problem.answer() == pytest.approx(problem.expected, rel=1e-7)
