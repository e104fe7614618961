"""Tables of readings as people have them, against SciPy on closed forms."""

import io

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from identification import by_scipy, param
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_fractional import fit

import oracles

TIMES = np.array([3, 1, 2, 1, 4, 2, 0.5, 1, 4])
NOISE = np.random.default_rng(0).normal(0, 0.01, (2, TIMES.size))
VALUES = np.exp(-0.5 * TIMES) + NOISE[0]


def decay():
    """The trajectories T, c[a,b] and Ca are exp(-k t), and CA is twice that."""
    m = pyo.ConcreteModel()
    m.t, m.k = ContinuousSet(bounds=(0, 10)), param(1)
    m.T = pyo.Var(m.t)
    m.dT = DerivativeVar(m.T)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.dT[t] == -m.k * m.T[t])
    m.T[0].fix(1)
    m.c = pyo.Expression(["a"], ["b"], m.t, rule=lambda m, a, b, t: m.T[t])
    m.Ca = pyo.Expression(m.t, rule=lambda m, t: m.T[t])
    m.CA = pyo.Expression(m.t, rule=lambda m, t: 2 * m.T[t])
    return m


def fitted(readings, **options):
    m = decay()
    return fit(m, m.k, readings, **options)


def check(report, times=TIMES, values=VALUES, sigma=None):
    def misses(k):
        return (np.exp(-k * times) - values) / (1 if sigma is None else sigma)

    estimates, errors = by_scipy(misses, [0.5], absolute=sigma is not None)
    assert report.values.k == pytest.approx(estimates[0], rel=1e-5)
    assert report.errors.k == pytest.approx(errors[0], rel=1e-3)
    assert f"{times.size} readings, {times.size - 1} degrees of freedom" in str(report)


SIGMA = np.linspace(0.01, 0.05, TIMES.size)
SIGMAS = {
    "none": None,
    "array": SIGMA,
    "series": pd.Series(SIGMA, TIMES),
    "frame": pd.DataFrame({" t": SIGMA}, TIMES),
    "dict": {"T ": SIGMA},
}


@pytest.mark.parametrize("form", SIGMAS)
def test_replicates_all_count(form):
    report = fitted(pd.DataFrame({"T": VALUES}, TIMES), sigma=SIGMAS[form])
    check(report, sigma=None if form == "none" else SIGMA)
    expected = VALUES - np.exp(-report.values.k * TIMES)
    assert report.residuals["T"].tolist() == pytest.approx(expected, abs=1e-6)
    assert len(report.plot().axes[0].lines[0].get_xdata()) == TIMES.size


def test_replicates_share_the_sigma_of_their_time():
    by_time = pd.Series(0.01 * np.unique(TIMES), np.unique(TIMES))
    check(fitted(pd.Series(VALUES, TIMES, name="T"), sigma=by_time), sigma=0.01 * TIMES)


def test_replicates_in_series_with_different_times():
    readings = {"T": pd.Series(VALUES[:4], TIMES[:4]), "Ca": pd.Series(VALUES[4:], TIMES[4:])}
    check(fitted(readings, sigma=0.01), sigma=0.01)


@pytest.mark.parametrize("through_a_file", [False, True])
def test_two_columns_with_one_header_are_replicates(through_a_file, warnings_logged):
    table = pd.DataFrame((np.exp(-0.5 * TIMES) + NOISE).T, TIMES, ["T", "T"])
    if through_a_file:
        table = pd.read_csv(io.StringIO(table.to_csv()), index_col=0)
        assert table.columns.tolist() == ["T", "T.1"]
    both = np.tile(TIMES, 2), table.to_numpy().T.ravel()
    check(fitted(table), *both)
    check(fitted(table, sigma={"T": 0.02}), *both, sigma=0.02)
    check(fitted(table, sigma=[0.02, 0.04]), *both, sigma=np.repeat([0.02, 0.04], TIMES.size))
    assert not warnings_logged()


@pytest.mark.parametrize(("header", "factor"), [(" C[A, b]\t", 1), ("Ca", 1), ("CA", 2)])
def test_headers_match_despite_case_and_spaces_but_an_exact_one_wins(header, factor):
    report = fitted(pd.DataFrame({header: factor * VALUES}, TIMES))
    check(report)
    assert report.residuals.columns.tolist() == [header]


@pytest.mark.parametrize("sigma", [{"c[a,B]": 0.02}, [0.02], SIGMA * 0 + 0.02, [9, 9, 0.02, 9]])
def test_other_columns_are_skipped_with_one_warning(sigma, warnings_logged):
    columns = {"t": TIMES, "operator": "Ann", "c[a, b]": VALUES, 7: np.inf}
    report = fitted(pd.DataFrame(columns, TIMES), sigma=sigma)
    check(report, sigma=0.02)
    (warning,) = warnings_logged()
    assert "'t', 'operator', 7 names no trajectory" in warning
    assert report.residuals.notna().any().tolist() == [False, False, True, False]


def with_a_row_dropped(header, times):
    table = pd.DataFrame({header: times, "T": np.exp(-0.5 * np.arange(6.0))})
    return table.iloc[[0, 1, 3, 4, 5]]


@pytest.mark.parametrize(
    ("readings", "sigma", "words"),
    [
        (pd.DataFrame({"ca": VALUES}, TIMES), None, "'ca' could name any of 'Ca', 'CA'"),
        (pd.DataFrame({"c[a,b]": VALUES, "C[a,b]": VALUES}, TIMES), None, "both name 'c"),
        (pd.DataFrame({"t": 60 * TIMES, "Ca": VALUES}, TIMES), None, "the time or the trajectory"),
        (pd.DataFrame({"T.1": VALUES, "note": "x"}, TIMES), None, "'T.1', 'note' names no"),
        (pd.DataFrame({"Ca": VALUES, "CA": VALUES}, TIMES), {"Ca": 1}, "0 of those name .*'CA'"),
        (pd.DataFrame({"T": VALUES}, TIMES), pd.Series(SIGMA, TIMES[::-1]), "cannot be paired"),
        (with_a_row_dropped("Time [s]", [0, 9, 2, 4, 6, 8]), None, r"set_index\('Time"),
        (with_a_row_dropped("Zeit", np.arange(6) / 2), None, "row numbers.*set_index"),
        (with_a_row_dropped("at", [f"06:0{k}" for k in range(6)]), None, "row numbers.*set_index"),
        (with_a_row_dropped("time", np.arange(6) / 2).rename_axis("sample"), None, "set_index"),
        ({"T": pd.Series(VALUES), "Ca": pd.Series(VALUES[:2], [0.5, 1])}, None, "row numbers"),
    ],
)
def test_a_table_that_can_be_read_in_two_ways_is_refused(readings, sigma, words):
    m = decay()
    before = oracles.printed(m)
    with pytest.raises(ValueError, match=f"^fit: .*{words}"):
        fit(m, m.k, readings, sigma=sigma)
    assert oracles.printed(m) == before


def test_a_lone_reading_needs_sigma_only_if_the_fit_must_follow_it():
    m, lone = decay(), [np.exp(-1.5)] + [None] * 8
    m.gain = param(1)
    m.assay = pyo.Expression(m.t, rule=lambda m, t: m.gain * m.T[t])
    readings = pd.DataFrame({"T": VALUES, "assay": lone}, TIMES)
    check(fit(m, m.k, readings), np.append(TIMES, 3), np.append(VALUES, lone[0]))
    with pytest.raises(ValueError, match=r"assay has too few readings .* Pass sigma="):
        fit(m, [m.k, m.gain], readings)


def test_a_named_index_of_whole_numbers_holds_the_times():
    table = with_a_row_dropped("sample", np.arange(6) + 100).rename_axis("time")
    assert fitted(table).values.k == pytest.approx(0.5, rel=1e-5)
