"""interpolate, to_dataframe and plot."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_fractional import (
    PeriodicFractionalDerivativeVar,
    PeriodicSet,
    interpolate,
    plot,
    solve,
    to_dataframe,
)

import oracles
from problems import KINDS, driven, lag, solved, tracking, van_der_pol


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.t = PeriodicSet(3 * pyo.units.s, 7)
    m.k = pyo.Set(initialize=["a", "b"])
    m.p = pyo.Param(m.t, initialize=lambda m, t: float(oracles.wave(t, 3)))
    m.table = pyo.Param(m.k, m.t, initialize=lambda m, k, t: m.p[t])
    m.x = pyo.Var(m.k, m.t, initialize=lambda m, k, t: m.p[t], units=pyo.units.m)
    m.e = pyo.Expression(m.t, rule=lambda m, t: m.x["a", t])
    m.unit = pyo.Block(m.t, rule=lambda b, t: b.add_component("y", pyo.Var(initialize=m.p[t])))
    m.again = pyo.Reference(m.unit[:].y)
    m.empty = pyo.Var(m.t)
    m.D = PeriodicFractionalDerivativeVar(m.x, 0.5)
    yield m
    plt.close("all")


def test_interpolate_takes_every_kind_of_component(m):
    for component in (m.p, m.table["a", :], m.e, m.x["b", :], m.unit[:].y, m.again):
        assert interpolate(component)(0.3) == pytest.approx(oracles.wave(0.3, 3))
    assert interpolate(m.D["a", :])(0.3) == pytest.approx(oracles.wave(0.3, 3, 0.5))


def test_interpolate_refuses_what_is_not_one_trajectory(m):
    m.other = pyo.Var(m.k, initialize=1)
    for component, error, words in [
        (m.x, ValueError, "Pass a slice"),
        (m.x["a", 0], TypeError, "whole Var"),
        (m.empty, ValueError, "Solve the model first"),
        (m.other, ValueError, "other: 'k' has no period"),
    ]:
        with pytest.raises(error, match=words):
            interpolate(component)


def test_blocks_may_give_one_set_of_labels_different_periods():
    m = pyo.ConcreteModel()
    m.j = pyo.RangeSet(0, 4)

    @m.Block([2, 3])
    def case(b, period):
        b.x = pyo.Var(m.j, initialize=1)
        b.D = PeriodicFractionalDerivativeVar(b.x, 0.5, period=period)

    assert [interpolate(m.case[period].x).period for period in (2, 3)] == [2, 3]
    assert to_dataframe(m.case[3]).index[1] == pytest.approx(0.6)
    with pytest.raises(ValueError, match="different periods"):
        to_dataframe(m)


@pytest.mark.parametrize(("points", "rows"), [(None, 7), (4, 4), (50, 50), ([0.1, 7.0], 2)])
def test_table(m, points, rows):
    table = to_dataframe(m, points)
    assert set(table) == {"x[a]", "x[b]", "D[a]", "D[b]", "unit.y", "e"}
    assert len(table) == rows
    assert table["unit.y"].to_numpy() == pytest.approx(oracles.wave(table.index, 3))
    assert table["D[b]"].to_numpy() == pytest.approx(oracles.wave(table.index, 3, 0.5))


@pytest.mark.parametrize("kind", KINDS)
def test_table_is_in_physical_time_and_hides_auxiliaries(kind):
    table = to_dataframe(tracking(80, kind=kind, formulation="compressed"))
    assert list(table) == ["x1", "x2", "u", "Dx1", "Dx2"]
    assert table.index.to_numpy() == pytest.approx(4.4 * np.arange(80) / 80)


def test_results_use_the_solved_period():
    m = van_der_pol(33)
    solve(m)
    assert to_dataframe(m, 2).index[1] == pytest.approx(m.period.value / 2)
    assert plot(m).axes[0].lines[0].get_xdata()[-1] == pytest.approx(m.period.value)
    plt.close("all")


def test_two_time_sets_need_wrt(m):
    m.s = PeriodicSet(1, 3)
    m.z = pyo.Var(m.s, initialize=1)
    with pytest.raises(ValueError, match="wrt="):
        to_dataframe(m)
    assert list(to_dataframe(m, wrt=m.s)) == ["z"]


def test_plot_draws_curves_nodes_units_spectrum_and_error(m):
    first, second, spectrum, error = plot(m).axes
    smooth, markers = first.lines
    assert smooth.get_ydata() == pytest.approx(oracles.wave(smooth.get_xdata(), 3))
    assert len(markers.get_xdata()) == 7
    assert (first.get_ylabel(), second.get_xlabel()) == ("x[a] [m]", "time [s]")
    assert spectrum.lines[0].get_ydata()[:3] == pytest.approx([1, 1, 0.3])
    assert error.get_ylabel() == "feasibility error"


def test_plot_takes_a_var_with_further_indices_and_names_slices_as_the_table_does(m):
    labels = [ax.get_ylabel() for ax in plot(m, [m.D, m.unit[:].y], panels="trajectories").axes]
    assert labels == ["D[a] [m/s**0.5]", "D[b] [m/s**0.5]", "unit.y"]


def test_plot_on_given_axes(m):
    figure, (left, right) = plt.subplots(1, 2)
    assert plot(m, [m.p, "e"], axes=left) is figure
    assert [text.get_text() for text in left.get_legend().get_texts()] == ["p", "e"]
    plot(m, m.D["a", :], panels="spectrum", axes=right)
    assert right.get_xlabel() == "harmonic"
    for options, words in [
        ({"panels": "phase"}, "Choose from"),
        ({"components": "nothing"}, "no trajectory is named"),
        ({"panels": "spectrum", "axes": [left, right]}, "2 axes for 1 panels"),
    ]:
        with pytest.raises(ValueError, match=words):
            plot(m, **options)


@pytest.mark.parametrize("size", [1e-15, 1, 1e12])
def test_plot_tells_a_small_cycle_from_noise(size):
    def height(m):
        figure = plot(m, "x", panels="trajectories")
        plt.close(figure)
        return np.ptp(figure.axes[0].get_ylim()) / size

    cycle = solved(driven(lambda t: size * (math.cos(t) - math.sin(t)), order=1))
    assert height(cycle) == pytest.approx(2.2, rel=0.01)
    rest = lag(lambda m, t: m.x[t] ** 2 + m.u[t] ** 2, bounds=(-size, size))
    for t in rest.t:
        rest.x[t].value = 1e-10 * size * math.cos(t)
    assert 0.01 < height(rest) < 1
