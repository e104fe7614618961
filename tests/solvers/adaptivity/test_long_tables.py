"""A table that needs too many points is refused before the model is expanded."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from horizons import mesh
from pyomo.dae import ContinuousSet

import pyomo_fractional as pf


def noise(rows, start=0.0):
    return start + np.arange(rows), np.random.default_rng(0).random(rows)


def logged(table, end, kind="previous", order=0.7, delay=None, periodic=False):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, end))
    m.x, m.log = pyo.Var(m.t), pf.TabulatedParam(m.t, table, kind=kind)
    m.gain = pyo.Param(initialize=1, mutable=True)
    if periodic:
        m.Dx = pf.PeriodicFractionalDerivativeVar(m.x, order)
    else:
        m.Dx = pf.CaputoDerivativeVar(m.x, order)
        m.x[0].fix(0)
    inflow = m.log
    if delay is not None:
        inflow = m.late = pf.DelayVar(m.log, delay)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == m.gain * inflow[t] - m.x[t])
    return m


def refused(m, words, run=pf.solve, error=pf.SolveError):
    points = list(m.t)
    with pytest.raises(error, match=rf"{words}.*limit of [\d,]+.*Resample.*advance"):
        run(m)
    assert list(m.t) == points


@pytest.mark.parametrize("kind", ["previous", "linear", "cubic"])
@pytest.mark.parametrize("periodic", [False, True])
def test_each_kind(kind, periodic):
    refused(logged(noise(30_000), 30_000, kind, periodic=periodic), "log changes 29,999 times")


def test_simulate_and_fit():
    m, readings = logged(noise(30_000), 30_000), pd.DataFrame({"x": [1.0, 2.0]}, index=[1.0, 2.5])
    refused(m, "log changes", pf.simulate)
    refused(m, "log changes", lambda m: pf.fit(m, [m.gain], readings))


@pytest.mark.parametrize("name", ["fractional.radau", "dae.collocation", "dae.finite_difference"])
def test_the_transformations(name):
    m = logged(noise(100_000), 100_000)
    refused(m, "log changes 99,999 times", lambda m: mesh(m, name), ValueError)


def test_layers_count():
    m = logged(noise(1000), 1000)
    refused(m, "log changes 999 times", lambda m: mesh(m, layers=10), ValueError)


def test_tables_count_together():
    m = logged(noise(5000), 5000)
    m.other = pf.TabulatedParam(m.t, noise(5001, -0.5))
    refused(m, "other changes 5,000 times, log changes 4,999 times")


def test_a_delay_doubles_the_changes():
    refused(logged(noise(5000), 5000, delay=0.37), "log through late changes")


def test_a_delay_brings_in_earlier_changes():
    m = logged(noise(30_000, -30_000), 30_000, delay=30_000)
    refused(m, "log before the start changes 29,999 times")


def test_an_order_that_can_change_needs_more_memory():
    order = pyo.Param(initialize=0.7, mutable=True)
    order.construct()
    m = logged(noise(2000), 2000, order=order)
    m.order = order
    refused(m, "log changes 1,999 times")
    # A fit searches with constant orders, which would fit, so it must look ahead.
    readings = pd.DataFrame({"x": [1.0, 2.0]}, index=[1.0, 2.5])
    refused(m, "^log changes 1,999 times", lambda m: pf.fit(m, [m.order], readings))


@pytest.mark.parametrize("check", [True, False])
def test_a_long_table_on_a_mesh_that_was_chosen_before(check):
    pf.solve(m := logged({0: 1}, 30_000))
    m.log.store_values(noise(30_000))
    refused(m, "log changes", lambda m: pf.solve(m, check=check))


@pytest.mark.parametrize("delay", [None, 0.5])
def test_only_the_rows_on_the_horizon_count(delay):
    times, values = noise(200_000, -100_000)
    pf.simulate(m := logged((times, values), 2, order=1, delay=delay))
    edges = np.clip(times + (delay or 0), 0, 2)
    expected = values[:-1] @ np.diff(np.exp(edges)) / math.exp(2)
    assert m.x[2].value == pytest.approx(expected, rel=1e-6)
