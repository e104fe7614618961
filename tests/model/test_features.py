"""Where a model's rules jump, turn a corner or do something narrow, and what finding that costs."""

import bisect
import datetime
import functools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import MaxExpression
from pyomo.dae import ContinuousSet
from scipy.special import erf

from pyomo_fractional import PeriodicFractionalDerivativeVar, PeriodicSet
from pyomo_fractional.model._dynamic_model import DynamicModel
from pyomo_fractional.model.data._features import grid_features, rule_features, sharing_features
from pyomo_fractional.model.data._numbers import NumberReader

AT, WIDTH, POINT = 6.13, 1e-5, 3.7
END = AT + WIDTH


def horizon():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=[0, 1.2, POINT, 8.1, 10])
    m.x, m.y = pyo.Var(m.t), pyo.Var(m.t)
    m.at = pyo.Param(initialize=AT, mutable=True)
    m.hours = pyo.Param(initialize=AT, mutable=True, units=pyo.units.hour)
    m.fixed = pyo.Var(initialize=AT)
    m.fixed.fix()
    m.calls = []
    return m


def forced(forcing, m=None):
    def rule(m, t):
        m.calls.append(float(t.real) if isinstance(t, float) else None)
        return m.y[t] == forcing(m, t) - m.x[t]

    m = horizon() if m is None else m
    m.law = pyo.Constraint(m.t, rule=rule)
    m.calls.clear()
    return m


def features_of(m, samples=False):
    return rule_features(m, m.t, POINT, False, samples)


BOXES = {
    "comparisons": lambda m, t: 1.0 * (AT <= t < END),
    "bisect": lambda m, t: [0, 1, 0][bisect.bisect([AT, END], t)],
    "min and max": lambda m, t: min(max(t, AT), END),
    "abs": lambda m, t: 1.0 * (abs(t - AT - WIDTH / 2) < WIDTH / 2),
    "floor and ceil": lambda m, t: math.floor((t - AT) / 50) - math.ceil((t - END) / 50),
    "int and round": lambda m, t: int((t - AT) / 50 + 1) - round((t - END) / 50 + 0.5),
    "divmod": lambda m, t: divmod(t - AT, 50)[0] - (t - END) // 50,
    "numpy scalars": lambda m, t: 1.0 * ((np.float64(AT) < t) & ~(t > np.float64(END))),
    "interp": lambda m, t: np.interp(t, [AT, END], [0, 1]),
    "where": lambda m, t: np.where((t > AT) & (t < END), t, 0),
    "clip": lambda m, t: np.clip((t - AT) / WIDTH, 0, 1),
    "heaviside": lambda m, t: np.heaviside(t - AT, 1) - np.heaviside(t - END, 0.5),
    "searchsorted": lambda m, t: [0, 1, 0][np.searchsorted([AT, END], t)],
    "an array": lambda m, t: int((t > np.array([AT, END])).sum()) % 2,
    "a Param": lambda m, t: pyo.Expr_if(abs(t - m.at - WIDTH / 2) < WIDTH / 2, m.x[t], 0),
    "a Param first": lambda m, t: pyo.Expr_if(pyo.inequality(m.at, t, m.at + WIDTH), 1, 0),
    "a fixed Var": lambda m, t: pyo.Expr_if(m.fixed < t, 1, 0) - pyo.Expr_if(t > END, 1, 0),
    "a value": lambda m, t: 1.0 * (0 < pyo.value(t - m.at) < WIDTH),
    "units": lambda m, t: pyo.Expr_if(t * pyo.units.hour >= m.hours, 1.0 * (t < END), 0),
    "a raised cosine": lambda m, t: (1 - math.cos(math.tau * (t - AT) / WIDTH)) * (AT < t < END),
    "a true float": lambda m, t: (AT < t < END) * datetime.timedelta(hours=t).total_seconds(),
}


@pytest.mark.parametrize("samples", [False, True])
@pytest.mark.parametrize("case", BOXES)
def test_both_ends_of_a_short_pulse_are_breaks(case, samples):
    features = features_of(forced(BOXES[case]), samples)
    assert sorted(features.breaks) == pytest.approx([AT, END], abs=1e-12)
    assert set(features.breaks.values()) == {"law"}


PEAKS = {
    "math": lambda m, t: math.exp(-(((t - AT) / WIDTH) ** 2)),
    "a factor that Pyomo drops": lambda m, t: math.exp(-(((t - AT) / WIDTH) ** 2)) * m.x[t] ** 2,
    "a Param": lambda m, t: pyo.tanh((t - m.at) / WIDTH),
    "numpy": lambda m, t: np.arctan((t - AT) / WIDTH),
    "scipy": lambda m, t: erf((t - AT) / WIDTH),
    "an array": lambda m, t: np.exp(-(((t - np.array([AT, 20])) / WIDTH) ** 2)).sum(),
    "a quotient": lambda m, t: 1 / ((t - AT) ** 2 + WIDTH**2),
    "odd": lambda m, t: (t - AT) * math.exp(-(((t - AT) / WIDTH) ** 2)) / WIDTH + math.sin(t),
    "no sign change": lambda m, t: math.exp((np.cos((t - AT) / 2) - 1) / WIDTH**2 * 4),
    "tiny units": lambda m, t: 1e-30 * math.exp(-(((t - AT) / WIDTH) ** 2)),
}


@pytest.mark.parametrize("case", PEAKS)
def test_a_smooth_peak_has_its_place_and_width(case):
    narrow = features_of(forced(PEAKS[case])).narrow
    assert narrow
    for time, width, name in narrow:
        assert (time, name) == (pytest.approx(AT, abs=3 * WIDTH), "law")
        assert WIDTH / 5 < width < 5 * WIDTH


@pytest.mark.parametrize(
    ("forcing", "centres", "half"),
    [
        (lambda m, t: 1.0 * (t * (2 * AT - t) > AT**2 - 1e-8), [AT], 1e-4),
        (lambda m, t: 1.0 * (np.sin(t) > math.cos(1e-4)), [math.pi / 2, 5 * math.pi / 2], 1e-4),
        (lambda m, t: 1.0 * (abs(t % 0.5 - 0.2) < 1e-6), np.arange(0.2, 10, 0.5), 1e-6),
    ],
)
def test_a_threshold_that_is_grazed_or_met_in_every_period(forcing, centres, half):
    expected = [centre + side * half for centre in centres for side in (-1, 1)]
    assert sorted(features_of(forced(forcing)).breaks) == pytest.approx(expected, abs=1e-9)


def test_a_dose_that_starts_only_after_many_periods():
    def forcing(m, t):
        return (t // 1 == 8) * math.exp(-(((t % 1 - 0.4) / WIDTH) ** 2))

    assert [peak.time for peak in features_of(forced(forcing)).narrow] == pytest.approx([8.4])


def test_a_jump_that_no_trace_shows_is_found_from_samples():
    breaks = features_of(forced(lambda m, t: 1.0 * (math.sin(t) > 0)), samples=True).breaks
    assert sorted(breaks) == pytest.approx(math.pi * np.arange(1, 4), abs=1e-12)


@pytest.mark.parametrize("forcing", [lambda m, t: 1.0 * (t < 3), lambda m, t: 1.0 * (t <= 3)])
def test_at_a_break_a_rule_has_its_value_from_before(forcing):
    [time] = features_of(forced(forcing)).breaks
    assert (time, forcing(None, time)) == (pytest.approx(3, abs=1e-13), 1)


@pytest.mark.parametrize(
    ("forcing", "most_calls"),
    [
        (lambda m, t: m.x[t] ** 2 + m.at, 2),
        (lambda m, t: math.sin(math.tau * t / 10), 22),
        (lambda m, t: 1 + 2 * np.sin(math.tau * t / 10), 22),
        (lambda m, t: math.sqrt(t), 30),
        (lambda m, t: math.exp(-(((t - AT) / 0.5) ** 2)), 50),
        (lambda m, t: math.sin(math.pi * (t % 2)), 200),
        (lambda m, t: math.sin(900 * t), 40),
        (lambda m, t: np.sin(9000 * t) ** 2, 300),
    ],
)
def test_a_smooth_rule_has_no_features_and_takes_few_calls(forcing, most_calls):
    m = forced(forcing)
    features = features_of(m)
    assert (features.breaks, features.narrow) == ({}, [])
    assert len(m.calls) <= most_calls


@pytest.mark.parametrize("samples", [False, True])
@pytest.mark.parametrize("differs_by", ["time", "height"])
def test_a_pulse_in_one_of_many_indices(differs_by, samples):
    def rule(m, i, t):
        if differs_by == "time":
            return math.exp(-(((t - (AT if i == 77 else 20)) / WIDTH) ** 2))
        return (i == 77) * math.exp(-(((t - AT) / WIDTH) ** 2))

    m = horizon()
    m.u = pyo.Expression(range(100), m.t, rule=rule)
    assert [peak.time for peak in features_of(m, samples).narrow] == [AT]


def test_indices_with_one_record_are_searched_once():
    m = horizon()
    m.u = pyo.Expression(range(50), m.t, rule=lambda m, i, t: (i + 1) * PEAKS["math"](m, t))
    assert len(features_of(m).searches) == 1


@pytest.mark.parametrize("kind", ["Constraint", "Param", "bounds", "input"])
def test_a_rule_whose_members_were_overwritten_gives_nothing(kind):
    m, pulse = horizon(), BOXES["comparisons"]
    if kind == "Constraint":
        forced(pulse, m)
    elif kind == "Param":
        m.u = pyo.Param(m.t, initialize=pulse, mutable=True)
    elif kind == "bounds":
        m.u = pyo.Var(m.t, bounds=lambda m, t: (None, pulse(m, t)))
    else:
        m.u = pyo.Var(m.t, initialize=pulse)
        m.u.fix()
    assert len(features_of(m).breaks) == 2
    for t in m.t:
        if kind == "Constraint":
            m.law[t] = m.y[t] == 2
        elif kind == "bounds":
            m.u[t].setub(2)
        else:
            m.u[t] = 2
    assert features_of(m).breaks == {}


@pytest.mark.parametrize("samples", [False, True])
def test_a_rule_that_fails_between_the_points_gives_nothing_and_logs_nothing(samples, caplog):
    def forcing(m, t):
        return pyo.value(m.x[t]) if t % 0.1 > 1e-9 and t % 0.1 < 0.1 - 1e-9 else 0

    features = features_of(forced(forcing), samples)
    assert (features.breaks, features.narrow, caplog.records) == ({}, [], [])


def test_the_scan_leaves_no_member_and_no_cached_value_behind():
    m = horizon()
    m.u = pyo.Param(m.t, default=lambda m, t: t, mutable=True)
    daily = functools.cache(lambda hour: 2.0 * hour)
    forced(lambda m, t: m.u[t] + daily(t % 4) if t > 5 else 0, m)
    assert list(features_of(m, samples=True).breaks) == pytest.approx([5, 8])
    assert list(m.u.sparse_keys()) == [8.1, 10]
    assert {type(daily(hour)) for hour in (0.0, 1.0, 2.0)} == {float}


def test_the_planners_scan_serves_one_call_and_no_later_one():
    m = forced(lambda m, t: pyo.Expr_if(t > m.at, 1, 0))
    with sharing_features():
        planned = features_of(m, samples=True)
        assert grid_features(m, m.t, False) is planned
    m.at = 2
    assert grid_features(m, m.t, False).breaks == {2: "law"}


@pytest.mark.parametrize("width", [1e-8, 1e-9, 1e-10])
def test_a_peak_too_narrow_for_any_mesh_is_still_reported(width):
    [peak] = features_of(forced(lambda m, t: math.exp(-(((t - AT) / width) ** 2)))).narrow
    assert (peak.time, peak.width) == (AT, pytest.approx(2 * width, rel=0.8))


def cycle(time, forcing):
    m = pyo.ConcreteModel()
    m.t, m.calls = time, []
    m.x, m.y = pyo.Var(m.t), pyo.Var(m.t)
    m.Dx = PeriodicFractionalDerivativeVar(m.x, 0.5, wrt=m.t, period=24)
    return forced(forcing, m)


@pytest.mark.parametrize("make", [lambda: PeriodicSet(24, 8), lambda: pyo.RangeSet(0, 21, 3)])
def test_a_systems_features_cover_the_whole_period(make):
    late = cycle(make(), lambda m, t: 1.0 * (22 < t <= 23))
    assert DynamicModel(late).one_system().features.breaks == {22: "law", 23: "law"}
    sawtooth = cycle(make(), lambda m, t: t)
    assert DynamicModel(sawtooth).one_system().features.breaks == {0: "law"}
    smooth = cycle(make(), lambda m, t: math.sin(math.tau * t / 24))
    assert DynamicModel(smooth).one_system().features.breaks == {}
    assert len(smooth.calls) < 30


def test_labels_that_are_no_numbers_have_no_features():
    m = cycle(pyo.Set(initialize=list("abc")), lambda m, t: 1.0 * (t == "b"))
    assert DynamicModel(m).one_system().features.breaks == {}


def random_expression(rng, leaves, depth):
    if depth == 0:
        return leaves[rng.integers(len(leaves))]
    a, b, c = (random_expression(rng, leaves, rng.integers(depth)) for _ in range(3))
    forms = [
        lambda: a + b + c,
        lambda: a - 2 * b,
        lambda: -a * b,
        lambda: a / (1 + b**2),
        lambda: abs(a) ** 0.5 + pyo.tanh(b),
        lambda: pyo.Expr_if(a <= b, c, a),
        lambda: pyo.Expr_if(pyo.inequality(-9, a, 0.6), b, c),
        lambda: MaxExpression((a, b, c)),
    ]
    return forms[rng.integers(len(forms))]()


@pytest.mark.parametrize("seed", range(60))
def test_any_expression_of_data_is_read_as_the_number_that_pyomo_gives(seed):
    """A failure here would pass for a rule that is undefined between the nodes."""
    m = horizon()
    leaves = [0.3, m.at, m.fixed, m.hours / pyo.units.hour, 0 * m.fixed, m.at * m.fixed]
    expression = random_expression(np.random.default_rng(seed), leaves, depth=3)
    (number,) = NumberReader(m.t)(expression).values()
    assert number == pytest.approx(pyo.value(expression))
