"""TabulatedParam."""

import datetime
import io
import math
import pickle

import adaptive
import loops
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.environ import units as u
from scipy.interpolate import CubicSpline, interp1d

from pyomo_fractional import (
    CaputoDerivativeVar,
    DelayVar,
    PeriodicSet,
    TabulatedParam,
    diagnose,
    get_solver,
    interpolate,
    plot,
    simulate,
    solve,
    to_dataframe,
)

from oracles import printed, pulse_response

HOURS, VALUES = np.array([0, 0.5, 1.75, 2.5, 4]), [1.0, 3.0, 3.0, -2.0, 0.5]
SPANS = pd.to_timedelta(HOURS, unit="h")
# The clocks go back two hours after this.
ZONED = pd.Timestamp("2026-10-25 01:00", tz="Europe/Berlin") + SPANS
NAIVE = pd.Timestamp("2026-10-25 01:00") + SPANS
NODES = [0, 0.25, 1, 2, 3, 4.5, 5]


def apply(m, name="fractional.radau", **options):
    pyo.TransformationFactory(name).apply_to(m, **options)
    return m


def at_nodes(data, **keywords):
    m = adaptive.horizon(5, *NODES)
    m.u = TabulatedParam(m.t, data, **keywords)
    return [m.u[t].value for t in m.t]


def ode(m, t):
    return m.Dx[t] == m.u[t] - m.x[t]


def lag(data, end=5, start=0, **keywords):
    m = adaptive.horizon(end)
    adaptive.state(m, "x", 0.7, start)
    m.u = TabulatedParam(m.t, data, **keywords)
    m.ode = pyo.Constraint(m.t, rule=ode)
    return m


TIMES = {
    "numbers": HOURS,
    "durations": SPANS,
    "later durations": SPANS + pd.Timedelta(days=2),
    "timedeltas": SPANS.to_pytimedelta(),
    "timedelta64": SPANS.to_numpy(),
    "dates": NAIVE,
    "datetime64": NAIVE.to_numpy().astype("datetime64[m]"),
    "periods": NAIVE.to_period("min"),
    "dates as text": NAIVE.astype(str),
    "padded dates": [f" {stamp:%Y-%m-%dT%H:%M:%S},000 " for stamp in NAIVE],
    "UTC as text": [f"{stamp:%Y-%m-%dT%H:%M}Z" for stamp in NAIVE],
    "zoned": ZONED,
    "datetimes": ZONED.to_pydatetime(),
    "offsets as text": [stamp.isoformat() for stamp in ZONED],
}


def unit_for(times):
    return None if times == "numbers" else "h"


@pytest.mark.parametrize("kind", ["previous", "linear", "cubic"])
@pytest.mark.parametrize("times", TIMES)
@pytest.mark.parametrize("form", [tuple, lambda pair: pd.Series(pair[1], pair[0])])
def test_each_kind_of_time_gives_scipys_interpolant(times, kind, form):
    expected = interp1d(HOURS, VALUES, kind)(np.minimum(NODES, 4))
    table = form((TIMES[times], VALUES))
    assert at_nodes(table, kind=kind, unit=unit_for(times)) == pytest.approx(expected)


@given(
    st.permutations(range(9)),
    st.sampled_from(["numbers", "zoned", "durations"]),
    st.sampled_from([None, math.nan, pd.NA, "", " "]),
)
def test_order_repeats_and_empty_cells_change_nothing(order, times, empty):
    labels = list(TIMES[times])
    labels += [labels[0], labels[3], labels[1], None]
    cells = [*VALUES, VALUES[0], str(VALUES[3]), empty, empty]
    messy = [labels[k] for k in order], [cells[k] for k in order]
    expected = at_nodes((HOURS, VALUES), kind="linear")
    assert at_nodes(messy, kind="linear", unit=unit_for(times)) == expected


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (([0, 1, 2, 1], [5, 6, 7, 8]), r"row 1 \(at 1\) has 6, but row 3 has 8"),
        (([0, 0.3, 0.1 * 3], [5, 6, 7]), "row 1 .* row 2 has 7"),
        ((ZONED.tz_localize(None)[[0, 2, 2]], [1, 2, 3]), "row 1 .*02:45.*zone"),
        ({0: "1.5", 1: "off"}, r"row 1 \(at 1\) has 'off'"),
        ({0: "1,5"}, "row 0 .*'1,5'.*decimal"),
        ({0: math.inf}, "row 0 .* inf"),
        ({0: 1j}, "row 0 .* 1j"),
        ({2: 1, 0.5: 2}, r"row 1 \(at 0.5\), but 't' starts at 0"),
        ({0: None, 1: 2}, r"row 1 \(at 1\), but 't' starts at 0"),
        ({0: 1, "Total": 2}, "row 1 has 'Total' where a time"),
        ({"01/02/2026": 1}, "row 0 has '01/02/2026'.*to_datetime"),
        ({"14.05.2026 06:00": 1}, "row 0 has '14.05.2026 06:00'.*to_datetime"),
        ({"2026-05-04 06:00": 1, "2026-13-04 06:00": 1}, "row 1 has '2026-13-04 06:00'"),
        ({"23:58:00": 1, "00:02:00": 0}, "row 0 has '23:58:00'.*to_timedelta.*midnight"),
        ({"0 days 00:00:00": 1}, "row 0 .*to_timedelta"),
        ({datetime.time(23, 58): 1}, "row 0 .*time of day.*add the date"),
        ({"1500": 1, "1600": 2}, "row 0 has '1500'.*to_numeric"),
        (pd.Series([1, 2, 3]), "row numbers.*set_index.*rename_axis"),
        (pd.DataFrame({"u": [1, 2, 3]}).iloc[1:], "row numbers"),
        (pd.DataFrame({"t": [0, 5, 6, 9], "u": [1, None, 2, 3]}).dropna().u, "row numbers"),
        (pd.DataFrame({"u": [1, 2, 3, 4]})[::2], "row numbers"),
        ([(0, 1), (4, 2)], "two pairs.*dict"),
        (((0, 1), (4, 2)), "two pairs"),
        ([[0, 1], [4, 2]], "two pairs"),
        (np.array([[0, 1], [4, 2]]), "two pairs"),
        ({0: 1, 4: 2}.items(), "two pairs"),
        ({NAIVE[0]: None, NAIVE[1]: 2}, "row 1 .*starts at 2026-10-25 01:00.*Fill the empty"),
        ({SPANS[0]: None, SPANS[1]: 2}, "row 1 .*starts at 0 days 00:00.*Fill the empty"),
        (([0, math.nan], [1, 2]), "row 1 has nan where a time"),
        (([NAIVE[0], pd.NaT], [1, 2]), "row 1 has NaT where a time"),
        ({NAIVE[0]: 1, ZONED[1]: 2}, "row 1 .*with a time zone, but row 0"),
        ({0: 1, NAIVE[1]: 2}, "row 1 .*a date.*a number"),
        ({}, "no row"),
        (([0, 1], [1]), "2 times but 1 values"),
        ([(0, 1), (1, 2), (2, 3)], "pair of sequences"),
        (pd.read_csv(io.StringIO("t;u\n0;3"), index_col=0), "no column.*separator"),
        ("log.csv", "pair of sequences"),
        (pd.DataFrame({"t": [0], "u": [1]}), "set_index"),
    ],
)
def test_a_bad_table_is_refused_by_its_row(data, words):
    m = lag({0: 1})
    before = printed(m)
    with pytest.raises((TypeError, ValueError), match=f"bad: .*{words}"):
        m.bad = TabulatedParam(m.t, data, unit=None if "'t' starts at 0" in words else "h")
    with pytest.raises((TypeError, ValueError), match=r"u: "):
        m.u.store_values(data)
    assert printed(m) == before


@pytest.mark.parametrize(
    ("keywords", "words"),
    [({}, "unit is None"), ({"unit": "m"}, "unit is 'm'"), ({"kind": "nearest"}, "'nearest'")],
)
def test_a_bad_option(keywords, words):
    with pytest.raises(ValueError, match=f"u: .*{words}"):
        at_nodes((NAIVE, VALUES), **keywords)


def test_a_set_that_does_not_rise_is_refused():
    m = pyo.ConcreteModel()
    m.t = pyo.Set(initialize=[0, 2, 1])
    with pytest.raises(ValueError, match="u: the members of 't' are not rising"):
        m.u = TabulatedParam(m.t, {0: 1})


def test_a_unit_for_plain_numbers_is_refused():
    """It could be the unit of the numbers, or that of the set."""
    with pytest.raises(ValueError, match=r"u: unit is 'min', but .*plain numbers.*to_timedelta"):
        at_nodes({0: 1, 120: 2}, unit="min")


@pytest.mark.parametrize(
    "table",
    [
        ([0, 1], [3, 4]),
        (np.arange(2), np.ma.array([3, 4])),
        (pd.Series([0, 1], [7, 8]), pd.Series([3, 4])),
        pd.Series([3, 4]).rename_axis("time"),
        pd.read_csv(io.StringIO("time,u\n0,3\n1,4\n2,4"), index_col=0),
        pd.read_csv(io.StringIO("time,u,\n0,3,\n1,4,"), index_col=0),
    ],
)
def test_a_table_that_has_one_reading_is_taken(table):
    assert at_nodes(table) == [3, 3, 3, 4, 4, 4, 4]


def test_units_of_time_and_of_the_values():
    m = adaptive.horizon(300, 20, 40)
    m.x = pyo.Var(m.t, units=u.kg)
    m.rate = DerivativeVar(m.x, units=u.kg / u.min)
    m.u = TabulatedParam(m.t, (NAIVE, VALUES), units=u.kg)
    assert [m.u[t].value for t in (20, 40)] == [1, 3] and str(u.get_units(m.u[0])) == "kg"
    assert at_nodes((NAIVE, VALUES), unit=u.hour) == at_nodes((NAIVE, VALUES), unit="hour")


def test_a_file_as_pandas_reads_it():
    rows = "2026-10-25T02:30+01:00,-2", ",", "2026-10-25T01:00+02:00,1", "2026-10-25T01:30+02:00,3"
    text = "\n".join(["when,flow", *rows])
    table = pd.read_csv(io.StringIO(text), index_col="when")
    assert at_nodes(table, unit="h") == [1, 1, 3, 3, -2, -2, -2]


@pytest.mark.parametrize(
    ("name", "options", "error"),
    [
        ("fractional.radau", {}, 1e-9),
        ("dae.collocation", {"nfe": 20, "ncp": 3}, 1e-3),
        ("dae.finite_difference", {"nfe": 200}, 5e-2),
    ],
)
def test_a_mesh_has_an_edge_at_each_change_and_at_no_other_row(name, options, error):
    m = apply(lag({0: 0, 33.3: 0, 100: 40, 100.1: 40, 100.25: 0, 500: 1}, 168), name, **options)
    edges = set(m.t.get_finite_elements())
    assert {100, 100.25} <= edges and edges.isdisjoint({33.3, 100.1})
    assert [m.u[100].value, m.u[100.25].value] == [0, 40]
    simulate(m)
    assert m.x[168].value == pytest.approx(0.0019544865844, rel=max(error, 1e-7))


def test_collocation_refuses_a_pulse_that_its_rounding_would_spoil():
    m = lag({0: 0, 1: 1e6, 1 + 1e-6: 0})
    before = printed(m)
    with pytest.raises(ValueError, match=r"u: its change at 1\.000001 .*fractional\.radau"):
        apply(m, "dae.collocation")
    assert printed(m) == before


def test_a_straight_line_has_no_corners():
    rows = np.linspace(0, 5, 51)
    m = apply(lag((rows, 7 + 0.3 * np.minimum(rows, 2)), kind="linear"), nfe=1, layers=0)
    assert m.t.get_finite_elements() == [0, 2, 5]


def test_many_rows_get_a_stretch_in_place_of_layers():
    m, error = loops.noisy(40)
    simulate(apply(m))
    assert len(m.t) < 15 * 52 and error() < 1e-6 and diagnose(m).ok


def test_a_spline_through_a_spike_is_resolved():
    rows = np.linspace(0, 5, 5001)
    values = np.sin(rows) + 50 * (np.arange(5001) == 3217)
    m = adaptive.horizon(5)
    adaptive.state(m, "x", 1, 0)
    m.u = TabulatedParam(m.t, (rows, values), kind="cubic")
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == m.u[t])
    simulate(m)
    assert m.x[5].value == pytest.approx(CubicSpline(rows, values).integrate(0, 5), abs=2e-6)
    assert diagnose(m).ok and len(m.t) < 2000


@pytest.mark.parametrize("copy", [pyo.ConcreteModel.clone, lambda m: pickle.loads(pickle.dumps(m))])
@pytest.mark.parametrize("solved", [False, True])
def test_a_copy_has_a_table_of_its_own(copy, solved):
    m = lag((ZONED, VALUES), unit="h")
    solved and simulate(m)
    other = copy(m)
    other.u.store_values({0: 2, 0.3: 1})
    for model, rows in [(other, ([0, 0.3], [2, 1])), (m, (HOURS, VALUES))]:
        simulate(model)
        assert model.x[5].value == pytest.approx(loops.lag_response(5, *rows, 0.7), abs=3e-6)


def test_new_values_reach_a_plain_solver_and_to_json():
    from idaes.core.util import from_json, to_json

    m, fresh = (apply(lag({0: 1, 2: 0}), nfe=5, stretch=4) for _ in range(2))
    m.u.store_values({0: 0, 2: 3})
    get_solver().solve(m)
    from_json(fresh, sd=to_json(m, return_dict=True))
    simulate(fresh)
    for model in (m, fresh):
        assert model.x[5].value == pytest.approx(loops.lag_response(5, [2], [3], 0.7))


@pytest.mark.parametrize("dates", [NAIVE, ZONED])
def test_results_have_the_tables_dates(dates):
    simulate(m := lag(pd.Series(VALUES, dates), unit="h"))
    table, exact = to_dataframe(m), loops.lag_response(HOURS, HOURS, VALUES, 0.7)
    assert table.index.tz == dates.tz and table.index.is_unique and len(table) == len(m.t)
    changes = [0, 1, 3, 4]
    assert table.x[dates[changes]].tolist() == pytest.approx(exact[changes], abs=3e-6)
    assert to_dataframe(m, dates).x.tolist() == pytest.approx(exact, abs=3e-6)
    assert to_dataframe(m, HOURS).x[1.75] == pytest.approx(exact[2], abs=3e-6)
    hourly = to_dataframe(m, 6)
    assert list(hourly.index) == list(dates[0] + pd.to_timedelta(range(6), unit="h"))
    assert hourly.u.tolist() == pytest.approx([1, 3, 3, -2, -2, 0.5])
    figure = plot(m, panels=("trajectories", "spectrum", "feasibility", "elements"))
    figure.canvas.draw()
    assert "03:00" in [label.get_text() for label in figure.axes[1].get_xticklabels()]
    with pytest.raises(ValueError, match="time zone"):
        to_dataframe(m, ZONED if dates is NAIVE else NAIVE)


def test_tables_with_dates_share_one_origin():
    m = lag((ZONED, VALUES), unit="h")
    earlier = ZONED.tz_convert("UTC") - pd.Timedelta(hours=1)
    m.v = TabulatedParam(m.t, (earlier, VALUES), unit="h")
    m.late = DelayVar(m.x, 1, history=pd.Series(VALUES, earlier))
    assert m.v[0].value == 3
    with pytest.raises(ValueError, match=r"bad: .*row 0 .*starts at 2026-10-25 01:00"):
        m.bad = TabulatedParam(m.t, (ZONED[1:], VALUES[1:]), unit="h")
    with pytest.raises(ValueError, match=r"bad: unit is 'min'"):
        m.bad = TabulatedParam(m.t, (ZONED, VALUES), unit="min")
    with pytest.raises(ValueError, match=r"bad: .*time zone"):
        m.bad = TabulatedParam(m.t, (NAIVE, VALUES), unit="h")
    simulate(m)
    assert interpolate(m.late)([0.25, 0.75]) == pytest.approx([1, 3])


@pytest.mark.parametrize("order", [1, -1])
def test_tables_with_durations_share_one_origin(order):
    m = adaptive.horizon(5, *NODES)
    tables = {"a": (SPANS, VALUES), "b": (SPANS - pd.Timedelta(hours=1), VALUES)}
    for name in list(tables)[::order]:
        m.add_component(name, TabulatedParam(m.t, tables[name], unit="h"))
    assert [m.a[t].value for t in (0, 2, 3)] == [1, 3, -2]
    assert [m.b[t].value for t in (0, 2, 4.5)] == [3, -2, 0.5]


def test_durations_beside_dates_count_from_the_start():
    m = lag((NAIVE, VALUES), unit="h")
    m.v = TabulatedParam(m.t, (SPANS - pd.Timedelta(hours=1), VALUES), unit="h")
    assert m.v[0].value == 3


@pytest.mark.parametrize("times", [NAIVE, ZONED, SPANS + pd.Timedelta(days=2)])
@pytest.mark.parametrize("redeclared", [False, True])
def test_a_new_table_does_not_move_the_origin(times, redeclared):
    m = adaptive.horizon(5, *NODES)
    m.u = TabulatedParam(m.t, (times, VALUES), unit="h")

    def replace(table):
        if not redeclared:
            return m.u.store_values(table)
        m.del_component("u")
        m.u = TabulatedParam(m.t, table, unit="h")

    with pytest.raises(ValueError, match=r"u: .*row 0 .*fixed its origin"):
        replace((times[1:], VALUES[1:]))
    replace((times - pd.Timedelta(hours=1), VALUES))
    assert [m.u[t].value for t in (0, 2, 4.5)] == [3, -2, 0.5]


def test_a_refused_table_sets_no_origin():
    m = adaptive.horizon(5, *NODES)
    with pytest.raises(ValueError, match="Fill the empty rows"):
        m.u = TabulatedParam(m.t, (NAIVE, [None, *VALUES[1:]]), unit="h")
    m.u = TabulatedParam(m.t, (NAIVE[1:], VALUES[1:]), unit="h")
    assert [m.u[t].value for t in (0, 3)] == [3, -2]


def test_a_table_in_an_abstract_model():
    m = pyo.AbstractModel()
    m.t = ContinuousSet(bounds=(0, 5))
    m.u = TabulatedParam(m.t, (NAIVE, VALUES), unit="h")
    m.twice = pyo.Expression(m.t, rule=lambda m, t: 2 * m.u[t])
    assert m.create_instance().twice[5]() == 1


@pytest.mark.parametrize("kind", ["previous", "linear", "cubic"])
@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.parametrize("transformed", [False, True])
def test_on_a_period_it_wraps(kind, closed, transformed):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 5)) if transformed else PeriodicSet(5, 10)
    rows, values = [*HOURS, 5], [*VALUES, VALUES[0]]
    m.u = TabulatedParam(m.t, (rows[: 5 + closed], values[: 5 + closed]), kind=kind)
    m.x = pyo.Var(m.t, initialize=lambda m, t: m.u[t].value)
    transformed and apply(m, "fractional.fourier", nodes=10)
    exact = (
        CubicSpline(rows, values, bc_type="periodic")
        if kind == "cubic"
        else interp1d(rows, values, kind)
    )
    assert [m.u[t].value for t in m.t] == pytest.approx(exact(list(m.t)))
    assert [m.x[t].value for t in m.t][:10] == pytest.approx(exact(list(m.t))[:10])


@pytest.mark.parametrize("mesh", [False, True])
@pytest.mark.parametrize(
    ("data", "on"), [({0: 1, 0.5: 0}, 0), ({0: 0, 1.5: 1}, 1.5), ({0: 0, 1: 1, 1.5: 0}, 1)]
)
def test_a_cycle_under_a_table_that_jumps(data, on, mesh):
    m = lag(data, 2, None)
    solve(apply(m) if mesh else m)
    assert diagnose(m).ok
    for time in (0.3, 1.4, 1.9):
        expected = pulse_response(time, 0.7, 1, 2, on, on + 0.5)
        assert interpolate(m.x)(time) == pytest.approx(expected, abs=1e-6)


def test_empty_rows_before_the_start_and_footnotes_are_skipped():
    assert at_nodes((HOURS - 0.5, [None, *VALUES[1:]]))[0] == 3
    with_footnote = [*NAIVE.astype(str), "Exported on Monday"], [*VALUES, None]
    assert at_nodes(with_footnote, unit="h") == at_nodes((HOURS, VALUES))


@pytest.mark.parametrize("end", [0.6, 3])
def test_rows_in_real_time_on_a_scaled_set_are_refused(end):
    m = adaptive.horizon(1)
    m.x = pyo.Var(m.t)
    m.Dx, m.u = CaputoDerivativeVar(m.x, 0.7, duration=5), TabulatedParam(m.t, {0: 1, end: 0})
    m.ode = pyo.Constraint(m.t, rule=ode)
    m.x[0].fix(0)
    if end > 1:
        with pytest.raises(ValueError, match="scale them"):
            simulate(m)
        return
    simulate(m)
    assert m.x[1].value == pytest.approx(loops.lag_response(5, [0, 5 * end], [1, 0], 0.7), abs=1e-6)


@pytest.mark.parametrize("mesh", [False, True])
@pytest.mark.parametrize("by_rule", [False, True])
def test_a_var_that_is_fixed_at_a_table_follows_it_or_is_refused(mesh, by_rule):
    m = adaptive.horizon(168)
    adaptive.state(m, "x", 0.7, 0)
    m.log = TabulatedParam(m.t, {0: 0, 100: 40, 100.25: 0})
    m.u = pyo.Var(m.t, initialize=(lambda m, t: m.log[t]) if by_rule else m.log)
    m.u.fix()
    m.ode = pyo.Constraint(m.t, rule=ode)
    if by_rule:
        simulate(apply(m) if mesh else m)
        assert m.x[168].value == pytest.approx(0.0019544865844, rel=1e-3)
    else:
        with pytest.raises(ValueError, match="u: it seems to be copied from log"):
            simulate(apply(m) if mesh else m)


def test_a_table_alone_gets_a_mesh():
    m = adaptive.horizon(5)
    m.price, m.bought = TabulatedParam(m.t, (HOURS, VALUES)), pyo.Var(m.t, bounds=(0, 1))
    m.cost = Integral(m.t, rule=lambda m, t: m.price[t] * m.bought[t])
    m.objective = pyo.Objective(expr=m.cost)
    solve(m)
    assert m.cost() == pytest.approx(-3)
