"""Whatever was computed from a table follows it, or the change is refused."""

import json
import math

import loops
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from idaes.core.util import from_json, to_json
from pyomo.contrib.mpc import DynamicModelInterface, ScalarData
from pyomo.dae import ContinuousSet, Integral

from pyomo_fractional import (
    CaputoDerivativeVar,
    TabulatedParam,
    advance,
    get_solver,
    simulate,
    to_dataframe,
)

from oracles import printed

NOON = pd.Timestamp("2026-03-01 12:00", tz="Europe/Paris")


def integrator(table, on_mesh=True, **keywords):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=[0, 1, 2])
    m.x, m.u = pyo.Var(m.t), TabulatedParam(m.t, table, **keywords)
    m.Dx = CaputoDerivativeVar(m.x, 1)
    m.x[0].fix(0)
    if on_mesh:
        pyo.TransformationFactory("fractional.radau").apply_to(m, nfe=2, ncp=3)
    return m


def with_rate(m, rate):
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == rate(t))
    return m


def load(m, level):
    DynamicModelInterface(m, m.t).load_data(ScalarData({m.u[:]: level}))


# Each of these makes the rate twice the table.
def by_value(m):
    with_rate(m, lambda t: 2 * pyo.value(m.u[t]))


def by_a_branch(m):
    with_rate(m, lambda t: 2 if m.u[t].value < 2 else 2 * m.u[t])


def through_an_expression(m):
    m.twice = pyo.Expression(m.t, rule=lambda m, t: 2 * m.u[t])
    with_rate(m, lambda t: m.twice[t]())


def through_an_expression_that_read_it(m):
    m.twice = pyo.Expression(m.t, rule=lambda m, t: 2 * m.u[t].value)
    with_rate(m, lambda t: pyo.value(m.twice[t]))


def through_params(m):
    m.copy = pyo.Param(m.t, default=lambda m, t: m.u[t], mutable=True)
    m.twice = pyo.Param(m.t, default=lambda m, t: 2 * m.copy[t], mutable=True)
    with_rate(m, lambda t: pyo.value(m.twice[t]))


def through_an_immutable_default(m):
    m.twice = pyo.Param(m.t, default=lambda m, t: 2 * pyo.value(m.u[t]))
    with_rate(m, lambda t: m.twice[t])


def through_a_fixed_var(m):
    m.inlet = pyo.Var(m.t, initialize=lambda m, t: 2 * m.u[t])
    m.inlet.fix()
    with_rate(m, lambda t: m.inlet[t])


READERS = [
    by_value,
    by_a_branch,
    through_an_expression,
    through_an_expression_that_read_it,
    through_params,
    through_an_immutable_default,
    through_a_fixed_var,
]


@pytest.mark.parametrize("when", ["on a mesh", "before a solve", "after a solve"])
@pytest.mark.parametrize("declare", READERS)
def test_a_rule_that_read_the_table_follows_a_new_one(declare, when):
    declare(m := integrator({0: 1}, when == "on a mesh"))
    if when == "after a solve":
        simulate(m)
    m.u.store_values({0: 3, 1: 5})
    (get_solver().solve if when == "on a mesh" else simulate)(m)
    assert m.x[2].value == pytest.approx(2 * (3 + 5))


@pytest.mark.parametrize("rules", [None, "move", "stay"])
@pytest.mark.parametrize("declare", READERS)
def test_it_follows_the_horizon(declare, rules):
    declare(m := integrator({0: 1, 3: 4}))
    for _ in range(5):
        simulate(m)
        advance(m, 1, rules=rules)
    assert m.x[0].value == pytest.approx(2 * (3 + 2 * 4))


@pytest.mark.parametrize("declare", READERS)
def test_it_follows_loaded_data(declare):
    declare(m := integrator({0: 1}))
    for level in (3, 5):
        load(m, level)
        simulate(m)
        assert m.x[2].value == pytest.approx(4 * level)
    load(m, 7)
    m.u.store_values({0: 9})
    simulate(m)
    assert m.x[2].value == pytest.approx(4 * 9)


def test_bounds_integrands_and_conditions_follow_too():
    m = integrator({0: 1})
    m.y = pyo.Var(m.t, bounds=lambda m, t: (0, m.u[t].value))
    m.total = Integral(m.t, rule=lambda m, t: m.u[t].value)
    m.start = pyo.Constraint(rule=lambda m: m.y[0] == m.u[0].value)
    m.y[2].setub(0.5)
    m.u.store_values({0: 3})
    assert [m.y[1].ub, m.y[2].ub, m.start.upper] == [3, 0.5, 3]
    assert m.total() == pytest.approx(6)


def test_a_table_that_only_a_new_branch_reads_is_followed():
    m = integrator({0: 1})
    m.on = TabulatedParam(m.t, {0: 0})
    with_rate(m, lambda t: m.u[t].value if m.on[t].value else 0)
    m.on.store_values({0: 1})
    m.u.store_values({0: 3})
    simulate(m)
    assert m.x[2].value == pytest.approx(6)


def in_a_block(m):
    @m.Block(m.t)
    def at(b, t):
        b.law = pyo.Constraint(expr=m.Dx[t] == m.u[t].value)


def in_an_immutable_param(m):
    m.copy = pyo.Param(m.t, initialize=lambda m, t: m.u[t].value)


@pytest.mark.parametrize(
    ("declare", "words"),
    [
        (in_a_block, "u: at: .*cannot.*Block"),
        (in_an_immutable_param, "u: copy: .*mutable=True"),
        (lambda m: with_rate(m, lambda t: math.log(m.u[t].value)), "u: law: its rule fails"),
    ],
)
def test_a_table_that_a_rule_cannot_follow_is_refused(declare, words):
    declare(m := integrator({0: 1}))
    before = printed(m)
    with pytest.raises(ValueError, match=words):
        m.u.store_values({0: -1})
    assert printed(m) == before


def after_a_ramp(history):
    """D^(1/2) x = 0 after a history that the table `log` gives."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=[0, 1, 2])
    m.x, m.log = pyo.Var(m.t), TabulatedParam(m.t, history, kind="linear")
    m.Dx = CaputoDerivativeVar(m.x, 0.5, history=m.log)
    m.x[0].fix(0)
    return with_rate(m, lambda t: 0)


def test_a_history_follows_its_table_until_it_is_part_of_a_past():
    """After a slope of 1 from -1 to 0, x = t - 2 / pi ((1 + t) atan(sqrt t) + sqrt t)."""
    simulate(m := after_a_ramp({-1: 0, 0: 0}))
    m.log.store_values({-1: -1, 0: 0})
    simulate(m)
    closed_form = 2 - 2 / math.pi * (3 * math.atan(math.sqrt(2)) + math.sqrt(2))
    assert m.x[2].value == pytest.approx(closed_form, abs=2e-6)

    advance(m, 1)
    with pytest.raises(ValueError, match="log: its rows before 0 are a derivative's history"):
        m.log.store_values({-1: -2, 0: 0})
    m.log.store_values({-1: -1, 0: 0, 5: 1})
    m.log.store_values({1: 7})
    simulate(m)
    assert m.x[1].value == pytest.approx(closed_form, abs=2e-6)


def test_loaded_data_hold_until_the_next_row_after_the_horizon():
    m = with_rate(m := integrator({0: 1, 1: 2, 4: 10}), lambda t: m.u[t])
    load(m, 0.2)
    for _ in range(5):
        simulate(m)
        advance(m, 1)
    assert m.x[0].value == pytest.approx(4 * 0.2 + 10)


def test_data_loaded_into_one_element_move_with_it():
    m = with_rate(m := integrator({0: 1, 2: 3}), lambda t: m.u[t])
    m.u[0] = 0.5
    for t in (t for t in m.t if 0 < t <= 1):
        m.u[t] = 0.5
    simulate(m)
    advance(m, 1)
    simulate(m)
    assert [m.x[t].value for t in (0, 1, 2)] == pytest.approx([0.5, 1.5, 4.5])


@pytest.mark.parametrize(("kind", "points"), [("previous", [1]), ("linear", None)])
def test_members_that_are_no_table_stop_an_advance(kind, points):
    m = with_rate(m := integrator({0: 1}, kind=kind), lambda t: m.u[t])
    for t in points or m.t:
        m.u[t] = 2
    simulate(m)
    with pytest.raises(ValueError, match=r"u: its members .*one by one.*u\.store_values"):
        advance(m, 1)


def test_data_loaded_before_there_is_a_mesh_are_refused():
    m = with_rate(m := integrator({0: 1}, False), lambda t: m.u[t])
    load(m, 0.2)
    with pytest.raises(ValueError, match="would not reach the new points"):
        simulate(m)


def controller(table=None):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=[0, 1, 2])
    m.x, m.u = pyo.Var(m.t), TabulatedParam(m.t, table or {NOON: 1}, unit="h")
    m.Dx = CaputoDerivativeVar(m.x, 0.5)
    m.x[0].fix(0)
    with_rate(m, lambda t: m.u[t] - m.x[t])
    pyo.TransformationFactory("fractional.radau").apply_to(m, nfe=2, stretch=2, breaks=[1])
    return m


def hours(count):
    return NOON + pd.Timedelta(hours=count)


def test_a_saved_model_has_its_rows_and_its_origin():
    m = controller()
    m.u.store_values({NOON: 5, hours(4): 2})
    simulate(m)
    advance(m, 1)
    from_json(m_next := controller({hours(30): 0}), s=to_json(m, return_json_string=True))
    for _ in range(3):
        simulate(m_next)
        advance(m_next, 1)
    m_next.u.store_values({hours(4): 2, hours(5): 3})
    simulate(m_next)
    exact = loops.lag_response(np.array([6.0]), [0, 4, 5], [5, 2, 3], 0.5)
    assert to_dataframe(m_next).x[hours(6)] == pytest.approx(exact[0], abs=1e-7)


def test_a_file_without_rows_still_loads():
    """Such a file has only the members' values, and does not say what rules should do."""
    m = controller()
    m.u.store_values({NOON: 5})
    simulate(m)
    advance(m, 1)
    saved = to_json(m, return_dict=True)
    components = saved["unknown"]["data"]["None"]["__pyomo_components__"]
    del components["u_rows"], components["t_origin"]
    components["t_advanced"]["data"]["None"]["value"] = json.dumps(
        {"format": 1, "coordinate": "1.0", "real": "1.0"}
    )
    from_json(m_next := controller(), saved)
    simulate(m_next)
    advance(m_next, 1)
    simulate(m_next)
    exact = loops.lag_response(np.array([4.0]), [0], [5], 0.5)
    assert m_next.x[2].value == pytest.approx(exact[0], abs=1e-7)
