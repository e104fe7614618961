"""Times as people bring them."""

import datetime
import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyomo.dae import ContinuousSet, Integral

from pyomo_fractional import PeriodicFractionalDerivativeVar as Derivative
from pyomo_fractional import interpolate, plot, to_dataframe

import oracles
from problems import discretise

HOURS = pd.date_range("2025-01-01", periods=25, freq="h")
SPRING = pd.date_range("2025-03-30", "2025-03-30 23:00", freq="h", tz="Europe/Berlin")
AUTUMN = pd.date_range("2025-10-26", "2025-10-26 23:00", freq="h", tz="Europe/Berlin")
KINDS = {
    "timestamps": list(HOURS),
    "datetimes": list(HOURS.to_pydatetime()),
    "numpy": list(HOURS.to_numpy()),
    "zoned": list(HOURS.tz_localize("Asia/Tokyo")),
    "periods": list(HOURS.to_period()),
    "durations": list(HOURS - HOURS[0]),
    "dates": [datetime.date(2025, 1, day) for day in range(1, 26)],
    "months": list(pd.date_range("2025-01-31", periods=25, freq=pd.offsets.MonthEnd())),
    "midnights": list(pd.date_range("2025-03-20", periods=25, tz="Europe/Berlin")),
}


def sampled(labels, period=24):
    m = pyo.ConcreteModel()
    m.t = pyo.Set(initialize=labels)
    numbers = oracles.wave(np.arange(len(labels)), len(labels)).tolist()
    m.x = pyo.Var(m.t, initialize=dict(zip(labels, numbers, strict=True)))
    m.D = Derivative(m.x, 0.5, period=period)
    return m


@pytest.mark.parametrize("kind", KINDS)
def test_stamps_are_checked_like_numbers(kind):
    labels = KINDS[kind]
    for wrong, words in [
        (labels[:24][::-1], "must rise"),
        (labels[:5] + labels[6:], "equal spacing"),
        (labels, "repeats it"),
    ]:
        with pytest.raises(ValueError, match=f"D: .*'t'.*{words}"):
            sampled(wrong)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_tables_and_plots_keep_them(kind):
    labels = KINDS[kind][:24]
    m = sampled(labels)
    table = to_dataframe(m)
    assert table.loc[labels[3], "D"] == pytest.approx(oracles.wave(3, 24, 0.5))
    assert to_dataframe(m, labels[5:7])["x"].tolist() == pytest.approx(oracles.wave([5, 6], 24))
    finer = to_dataframe(m, 48)
    assert to_dataframe(m, finer.index[1:2])["x"].iloc[0] == pytest.approx(oracles.wave(0.5, 24))
    figure = plot(m)
    figure.canvas.draw()
    start = figure.axes[0].lines[1].get_xdata()[0]
    assert start == (0 if kind == "durations" else finer.index[0])


def test_a_clock_change():
    for labels in (SPRING, AUTUMN):
        with pytest.raises(ValueError, match="clocks change"):
            sampled(list(labels))
    with pytest.raises(ValueError, match="UTC"):
        sampled(list(SPRING.tz_localize(None)))
    m = sampled(list(AUTUMN[:24]))
    assert m.D[AUTUMN[4]].value == pytest.approx(oracles.wave(4, 24, 0.5))


def test_a_repeated_end_in_other_units_and_times_of_day():
    for period in (1, 86400, 1440 * pyo.units.minute):
        with pytest.raises(ValueError, match="repeats it"):
            sampled(list(HOURS), period)
    assert len(sampled([datetime.time((6 + hour) % 24) for hour in range(24)]).D.var) == 24


@pytest.mark.slow
@given(
    nodes=st.integers(7, 200), start=st.sampled_from([0, 6]), form=st.sampled_from([".2f", ".4g"])
)
def test_rounded_times_are_taken_and_a_gap_is_not(nodes, start, form):
    labels = [float(format(start + 24 * j / nodes, form)) for j in range(nodes + 1)]
    m = sampled(labels[:-1])
    assert interpolate(m.D)(start + 1) == pytest.approx(oracles.wave(1, 24, 0.5))
    assert to_dataframe(m).index.tolist() == labels[:-1]
    with pytest.raises(ValueError, match="repeats it"):
        sampled(labels)
    with pytest.raises(ValueError, match="equal spacing"):
        sampled(labels[:3] + labels[4:-1])


@pytest.mark.parametrize(
    "labels", [[0, 10, 20, 31, 40, 50], [0, 1, 2, 4, 5, 6], [0, 0.2, 0.3, 0.5]]
)
def test_uneven_times_are_not_taken_for_rounded_ones(labels):
    with pytest.raises(ValueError, match="equal spacing"):
        sampled(labels)


def test_rounded_times_in_a_continuous_set():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=[round(j / 6, 2) for j in range(13)])
    m.x = pyo.Var(m.t, initialize=lambda m, t: math.sin(math.pi * round(6 * t) / 6))
    m.D = Derivative(m.x, 1)
    m.area = Integral(m.t, rule=lambda m, t: m.x[t])
    with pytest.raises(ValueError, match=r"area: .*rounded"):
        discretise(m, 12)
    m.del_component(m.area)
    assert discretise(m, 12).D[0.17].value == pytest.approx(math.pi * math.cos(math.pi / 6))


def test_points_that_fit_the_grid_are_not_taken_for_rounded_ones():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=[0, 1, 2.1, 3.1])
    assert np.diff(list(discretise(m, 93).t)) == pytest.approx([1 / 30] * 93)


def test_a_negative_order_says_how_to_write_an_integral():
    m = sampled(list(range(24)))
    with pytest.raises(ValueError, match=r"fractional integral.*derivative of order 0\.5"):
        m.bad = Derivative(m.x, -0.5, period=24)
