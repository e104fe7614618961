import io
import sys

import pyomo.environ as pyo
import pytest

from pyomo_fractional import SolveError, costates, diagnose, get_solver, multistart

from problems import KINDS, TRACKING_COSTS, all_values, benchmark, tracking, van_der_pol


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize(("order", "cost"), [(0.99, -4.14269849e-06), (0.85, 0)])
def test_from_all_tens(solver, kind, sense, order, cost):
    m = benchmark(order, start="tens", kind=kind, sense=sense)
    before = list(m.component_map(active=True))
    table = multistart(m, solver)
    assert m.cost() == pytest.approx(cost, abs=1e-14)
    assert table[table.status == "best"].objective.tolist() == [m.objective()]
    assert list(m.component_map(active=True)) == before
    assert set(costates(m)) == {"x1", "x2"}


@pytest.mark.slow
def test_an_under_resolved_cycle_is_kept_with_advice(solver, findings_logged):
    m = benchmark(0.2, 33, "tens")
    multistart(m, solver)
    assert m.cost() == pytest.approx(-2.6389e-06, rel=1e-4)
    assert findings_logged()[0].kind == "unresolved"


def test_a_sawtooth_is_rejected_and_a_harmonic_beyond_the_grid_is_named(solver, warnings_logged):
    table = multistart(benchmark(0.85, start=6), solver, harmonics=1).set_index("start")
    assert table.loc["given", ["status", "findings"]].tolist() == ["rejected", "nyquist"]
    multistart(benchmark(0.2), solver, harmonics=1)
    assert "harmonic 13 beats the steady state" in warnings_logged()[0]


def test_is_reproducible_and_silent(capfd):
    first, second = (multistart(benchmark(start="tens"), harmonics=[2, 1]) for _ in range(2))
    assert first.equals(second)
    assert first.start.tolist() == ["steady", "given", "harmonic 2", "harmonic 1"]
    assert capfd.readouterr() == ("", "")


def test_shows_progress_at_a_terminal(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    multistart(benchmark(), harmonics=1)
    assert "multistart" in sys.stderr.getvalue()


def test_survives_failed_starts_of_a_time_dependent_model():
    class Flaky:
        calls = 0

        def solve(self, model, **keywords):
            self.calls += 1
            if self.calls < 3:
                raise OSError("crashed")
            return get_solver("pounce").solve(model, **keywords)

    m = tracking()
    assert multistart(m, Flaky(), harmonics=1).status.tolist() == ["failed", "failed", "best"]
    assert m.cost() == pytest.approx(TRACKING_COSTS[0.8, 30], rel=1e-9)


def test_total_failure_and_bad_input_leave_the_model_alone():
    m = benchmark(start="tens")
    before = all_values(m)
    with pytest.raises(SolveError, match="none of the 3 starts"):
        multistart(m, harmonics=1, options={"max_iter": 0, "acceptable_tol": 1e-30, "tol": 1e-30})
    with pytest.raises(ValueError, match="harmonic 6 needs at least 13 nodes"):
        multistart(m, harmonics=6)
    assert all_values(m) == before


def test_prefers_a_limit_cycle_to_a_collapse(solver):
    m = van_der_pol(49, size=0)
    multistart(m, solver, harmonics=1, amplitude=2)
    assert m.period.value == pytest.approx(6.6632868593, abs=1e-5)
    assert diagnose(m).ok
