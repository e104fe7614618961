"""What ``advance(..., rules=)`` does with rules that depend on the time."""

import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from idaes.core.util import from_json, to_json
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

from pyomo_fractional import (
    CaputoDerivativeVar,
    DelayVar,
    TabulatedParam,
    advance,
    get_solver,
    interpolate,
    simulate,
    solve,
)

from oracles import printed

SKIP = pyo.Constraint.Skip


def lag(mesh=None, points=(0, 1, 2)):
    """The state of x' = forcing - x from 0, with no equation yet."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=points)
    m.x = pyo.Var(m.t)
    m.Dx = CaputoDerivativeVar(m.x, 1)
    m.x[0].fix(0)
    return m if mesh is None else discretised(m, mesh)


def discretised(m, name="fractional.radau"):
    pyo.TransformationFactory(name).apply_to(m, nfe=len(m.t) - 1, ncp=9)
    return m


def forced(m, forcing):
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == forcing(t) - m.x[t])
    return m


def under_sine(t):
    return (math.sin(t) - math.cos(t) + math.exp(-t)) / 2


def run(m, steps, by=1, solve=simulate, **options):
    for _ in range(steps):
        solve(m)
        advance(m, by, **options)
    return m.x[0].value


def refused(m, words, **options):
    simulate(m)
    before = printed(m)
    with pytest.raises(ValueError, match=words):
        advance(m, 1, **options)
    assert printed(m) == before


def sine(m, t):
    return math.sin(t)


def in_a_constraint(m):
    forced(m, math.sin)


def in_a_tuple(m):
    m.law = pyo.Constraint(m.t, rule=lambda m, t: (m.Dx[t] + m.x[t], np.sin(t)))


def alone_on_one_side(m):
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] + m.x[t] == pyo.sin(t))


def in_an_expression_that_is_read(m):
    m.f = pyo.Expression(m.t, rule=lambda m, t: t)
    forced(m, lambda t: math.sin(pyo.value(m.f[t])))


def in_a_default_that_is_the_time(m):
    m.f, m.one = pyo.Param(m.t, default=lambda m, t: t), pyo.Param(initialize=1, mutable=True)
    m.clock = pyo.Expression(m.t, rule=lambda m, t: m.one * m.f[t])
    forced(m, lambda t: pyo.sin(m.clock[t]))


def after_the_start(m):
    m.law = pyo.Constraint(
        m.t, rule=lambda m, t: SKIP if t == m.t.first() else m.Dx[t] == pyo.sin(t) - m.x[t]
    )


def on_a_derived_set(m):
    m.law = pyo.Constraint(m.t - {0}, rule=lambda m, t: m.Dx[t] == math.sin(t) - m.x[t])


def in_an_expression(m):
    m.f = pyo.Expression([0.25, 0.75], m.t, rule=lambda m, share, t: share * math.sin(t))
    forced(m, lambda t: m.f[0.25, t] + m.f[0.75, t])


def in_a_default(m):
    m.f = pyo.Param(m.t, default=sine)
    forced(m, lambda t: m.f[t])


def in_a_mutable_param(m):
    m.f = pyo.Param(m.t, initialize=sine, default=sine, mutable=True)
    forced(m, lambda t: m.f[t])


def in_a_param_that_is_read(m):
    m.f = pyo.Param(m.t, default=lambda m, t: t, mutable=True)
    forced(m, lambda t: math.sin(pyo.value(m.f[t])))


def in_a_fixed_input(m):
    m.f = pyo.Var(m.t, initialize=sine)
    m.f.fix()
    forced(m, lambda t: m.f[t])


FORMS = [
    in_a_constraint,
    in_a_tuple,
    alone_on_one_side,
    in_an_expression_that_is_read,
    in_a_default_that_is_the_time,
    after_the_start,
    on_a_derived_set,
    in_an_expression,
    in_a_default,
    in_a_mutable_param,
    in_a_param_that_is_read,
    in_a_fixed_input,
]


@pytest.mark.parametrize("mesh", [None, "fractional.radau"])
@pytest.mark.parametrize("declare", FORMS)
def test_a_rule_of_time_moves_stays_or_is_refused(declare, mesh, warnings_logged):
    declare(moving := lag(mesh))
    refused(moving, "advance: .*(law|f|clock): its rule depends on the time.*'move'.*'stay'")
    assert run(moving, 3, rules="move") == pytest.approx(under_sine(3), abs=2e-6)

    declare(staying := lag(mesh))
    each_step = under_sine(1) * (1 + math.exp(-1) + math.exp(-2))
    assert run(staying, 3, rules="stay") == pytest.approx(each_step, abs=2e-6)
    assert not warnings_logged()


@pytest.mark.parametrize("mesh", [None, "fractional.radau"])
@pytest.mark.parametrize(
    ("forcing", "start"),
    [
        (lambda t: float(t > 3), 3),
        (lambda t: float(t > 2), 2),  # the horizon's first end
        (lambda t: 0 if t <= 3 else 1, 3),
        (lambda t: min(max(math.ceil(t) - 3, 0), 1), 3),
        (lambda t: [0, 0, 0, 0, 1, 1, 1, 1][math.ceil(t)], 3),
    ],
)
def test_a_step_beyond_the_first_horizon(forcing, start, mesh):
    refused(m := forced(lag(mesh), forcing), "law: its rule depends on the time")
    assert run(m, 5, rules="move") == pytest.approx(1 - math.exp(start - 5), abs=2e-6)


def test_a_chosen_mesh_follows_a_moving_step_without_the_check():
    m = forced(lag(), lambda t: float(t > 3.3))
    reached = run(m, 5, solve=lambda m: solve(m, check=False), rules="move")
    assert reached == pytest.approx(1 - math.exp(-1.7), abs=2e-6)


def test_the_time_as_a_factor_is_not_taken_for_the_point_that_it_names():
    """Pyomo drops a factor that equals 1, as the stand-in for the point 1 does."""
    m = lag("fractional.radau")
    m.one = pyo.Var()
    m.one.fix(1)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == t * m.one + m.one * t + t)
    assert run(m, 3, rules="move") == pytest.approx(1.5 * 3**2)


@settings(max_examples=10)
@given(st.sampled_from([0.1, 0.3, 0.7]), st.integers(3, 12))
def test_a_step_stays_on_its_edge_whatever_the_rounding(by, steps):
    switch = round(by * steps, 10)
    m = forced(lag("fractional.radau", [0, by, 2 * by]), lambda t: float(t > switch))
    assert run(m, steps + 1, by, rules="move") == pytest.approx(1 - math.exp(-by), abs=1e-9)


@pytest.mark.parametrize(
    "rule",
    [
        lambda m, t: m.y[t] == m.x[t] if t > 0 else SKIP,
        lambda m, t: m.y[t] == m.x[t] if t < m.t.last() else m.y[t] == 0,
        lambda m, t: m.y[t] == (0 if t in (m.t.first(), m.t.last()) else m.x[t]),
        lambda m, t: m.y[t] == m.x[m.t.prev(t)] if t else SKIP,
        lambda m, t: m.y[t] == m.moves[max(math.ceil(t), 1)],
        lambda m, t: m.y[t] == m.x[m.t.get_upper_element_boundary(t)],
        lambda m, t: m.y[t] == m.table[t] * m.level[t],
    ],
)
def test_an_index_or_an_end_is_no_use_of_the_time(rule):
    m = forced(lag("fractional.radau"), lambda t: 1)
    m.y, m.moves = pyo.Var(m.t, initialize=sine), pyo.Var([1, 2], initialize=0)
    m.table, m.level = TabulatedParam(m.t, {0: 1, 1: 2}), pyo.Param(m.t, default=3, mutable=True)
    m.output = pyo.Constraint(m.t, rule=rule)
    assert run(m, 2, solve=get_solver().solve) == pytest.approx(1 - math.exp(-2))


def test_a_schedule_of_fixed_variables_depends_on_the_time():
    m = lag("fractional.radau")
    m.level = pyo.Var(["early", "late"], initialize={"early": 0, "late": 1})
    m.level.fix()
    m.mass_cont_eq = pyo.Constraint(
        m.t, rule=lambda m, t: m.Dx[t] == m.level["early" if t <= 1 else "late"]
    )
    refused(m, "mass_cont_eq: its rule depends on the time")
    assert run(m, 3, rules="move") == pytest.approx(2)


@pytest.mark.parametrize(("rules", "time"), [("move", 4.5), ("stay", 0.5)])
def test_a_delay_remembers_a_fixed_input_as_its_rule_gave_it(rules, time):
    in_a_fixed_input(m := lag("fractional.radau"))
    m.late = DelayVar(m.f, 1)
    run(m, 5, solve=get_solver().solve, rules=rules)
    simulate(m)
    assert interpolate(m.late)(5.5) == pytest.approx(math.sin(time), abs=1e-8)


def tracker(mesh):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=[0, 1, 2])
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t, bounds=lambda m, t: (None, 2 + t))
    m.v, m.dx = pyo.Var(m.t), DerivativeVar(m.x)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] + m.v[t])
    m.cost = Integral(m.t, rule=lambda m, t: (m.v[t] - t**2) ** 2 - m.u[t])
    m.objective = pyo.Objective(expr=m.cost)
    m.x[0].fix(0)
    return m if mesh is None else discretised(m, mesh)


@pytest.mark.parametrize("mesh", [None, "fractional.radau", "dae.collocation"])
def test_bounds_and_integrands_move_and_can_be_put_back(mesh):
    """The controls are u = 2 + t and v = t^2."""
    m = tracker(mesh)
    reached = run(m, 3, solve=solve, rules="move")
    assert reached == pytest.approx(2 * 3 + 3**2 / 2 + 3**3 / 3, rel=1e-5)
    run(m, 1, solve=solve, rules="stay")
    solve(m)
    assert [m.u[2].value, m.v[2].value] == pytest.approx([4, 4], rel=1e-5)


def test_the_time_as_a_limit_of_a_range():
    m = tracker("fractional.radau")
    m.limit = pyo.Constraint(m.t, rule=lambda m, t: pyo.inequality(0, m.v[t], t))
    run(m, 2, solve=solve, rules="move")
    assert [(m.limit[t].equality, m.limit[t].ub) for t in (0, 1)] == [(False, 2), (False, 3)]


def test_a_clone_whose_rule_uses_the_original_is_refused():
    m = lag("fractional.radau")
    m.law = pyo.Constraint(m.t, rule=lambda _, t: m.Dx[t] == math.sin(t))
    refused(m.clone(), "law: .*another model", rules="move")


def test_a_limit_that_starts_later():
    m = tracker("fractional.radau")
    m.limit = pyo.Constraint(m.t, rule=lambda m, t: m.v[t] <= 1 if 3 < t <= 4 else SKIP)
    levels = []
    for _ in range(5):
        solve(m)
        levels.append(m.v[1].value)
        advance(m, 1, rules="move")
    assert levels == pytest.approx([1, 4, 9, 1, 25], rel=1e-6) and not len(m.limit)


def law(m, t):
    return m.Dx[t] == math.sin(t) - m.x[t]


def sine_lag():
    m = lag("fractional.radau")
    m.law = pyo.Constraint(m.t, rule=law)
    return m


def resumed(m):
    from_json(fresh := sine_lag(), s=to_json(m, return_json_string=True))
    return fresh


@pytest.mark.parametrize(
    "copy", [pyo.ConcreteModel.clone, lambda m: pickle.loads(pickle.dumps(m)), resumed]
)
def test_a_copy_goes_on_at_the_real_time(copy):
    run(m := sine_lag(), 2, rules="move")
    get_solver().solve(other := copy(m))
    assert other.x[2].value == pytest.approx(under_sine(4), abs=1e-8)
    assert run(other, 2, rules="move") == pytest.approx(under_sine(4), abs=1e-8)
    assert run(m, 1, rules="move") == pytest.approx(under_sine(3), abs=1e-8)


def test_a_resumed_rule_that_also_reads_a_table():
    def build():
        m = lag("fractional.radau")
        m.step = TabulatedParam(m.t, {0: 0, 2: 1})
        return forced(m, lambda t: math.sin(t) + m.step[t].value)

    run(m := build(), 1, rules="move")
    from_json(m_next := build(), to_json(m, return_dict=True))
    assert run(m_next, 2, rules="move") == pytest.approx(under_sine(3) + 1 - math.exp(-1))


def test_loading_an_earlier_state_moves_the_rules_back():
    start = to_json(m := sine_lag(), return_dict=True)
    run(m, 2, rules="move")
    from_json(m, start)
    simulate(m)
    assert m.x[2].value == pytest.approx(under_sine(2), abs=1e-8)


def test_a_rule_that_is_declared_later_follows_the_last_choice():
    m = forced(lag(), lambda t: 0)
    run(m, 2, rules="move")
    m.clock = pyo.Expression(m.t, rule=lambda m, t: t)
    simulate(m)
    assert interpolate(m.clock)(3.5) == pytest.approx(3.5)

    run(m := forced(lag(), lambda t: 0), 1)
    m.clock = pyo.Expression(m.t, rule=lambda m, t: t)
    with pytest.raises(ValueError, match="clock: its rule depends on the time"):
        simulate(m)


def by_a_loop(m):
    m.law = pyo.ConstraintList()
    for t in m.t:
        m.law.add(m.Dx[t] == math.sin(t) - m.x[t])


def in_blocks(m):
    @m.Block(m.t)
    def at(b, t):
        b.law = pyo.Constraint(expr=m.Dx[t] == math.sin(t) - m.x[t])


def in_params_of_blocks(m):
    @m.Block(m.t)
    def at(b, t):
        b.f = pyo.Param(initialize=math.sin(t), mutable=True)

    forced(m, lambda t: m.at[t].f)


def in_fixed_vars_of_blocks(m):
    @m.Block(m.t)
    def at(b, t):
        b.f = pyo.Var()
        b.f.fix(math.sin(t))

    forced(m, lambda t: m.at[t].f)


def in_a_dict(m):
    m.f = pyo.Param(m.t, initialize={t: math.sin(t) for t in m.t})
    forced(m, lambda t: m.f[t])


def set_by_hand(m):
    m.f = pyo.Param(m.t, default=0, mutable=True)
    m.f.store_values({t: math.sin(t) for t in m.t})
    forced(m, lambda t: m.f[t])


def looked_up(m):
    forced(m, {t: math.sin(t) for t in m.t}.get)


def looked_up_in_an_integrand(m):
    forced(m, lambda t: 0)
    readings = np.sin(list(m.t))
    m.cost = Integral(m.t, rule=lambda m, t: (m.x[t] - readings[m.t.ord(t) - 1]) ** 2)


def in_a_sum(m):
    forced(m, lambda t: 0)
    m.objective = pyo.Objective(expr=sum((m.x[t] - math.sin(t)) ** 2 for t in m.t))


@pytest.mark.parametrize(
    "declare", [by_a_loop, in_a_dict, set_by_hand, looked_up, looked_up_in_an_integrand, in_a_sum]
)
def test_numbers_that_no_rule_can_move_must_be_said_to_stay(declare):
    declare(m := lag("fractional.radau"))
    for rules in (None, "move"):
        refused(m, "its numbers vary along 't'.*TabulatedParam.*'stay'", rules=rules)
    reached = m.x[1].value
    advance(m, 1, rules="stay")
    assert m.x[0].value == reached


def in_an_immutable_param(m):
    m.f = pyo.Param(m.t, initialize=sine)
    forced(m, lambda t: m.f[t])


def a_late_step_in_blocks(m):
    @m.Block(m.t)
    def at(b, t):
        b.law = pyo.Constraint(expr=m.Dx[t] == float(t > 3) - m.x[t])


@pytest.mark.parametrize(
    ("declare", "remedy"),
    [
        (in_an_immutable_param, "mutable=True"),
        (a_late_step_in_blocks, "Index the constraint itself"),
        (in_blocks, "Index the constraint itself"),
        (in_params_of_blocks, "Index the constraint itself"),
        (in_fixed_vars_of_blocks, "Index the constraint itself"),
        (lambda m: forced(m, lambda t: math.sin(t) if t < 2 else 0), "Compare by =="),
        (lambda m: forced(m, lambda t: t and m.x[m.t.prev(t)] * t), "joins different points"),
        (lambda m: forced(m, lambda t: math.sqrt(2.5 - t)), "fails .*at the new time"),
    ],
)
def test_a_rule_that_cannot_move_is_refused(declare, remedy):
    declare(m := lag("fractional.radau"))
    refused(m, remedy, rules="move")
