"""The equations as functions of time, between the nodes, against the functions that made them."""

import functools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression
from pyomo.core.expr.numvalue import as_numeric
from pyomo.dae import ContinuousSet

import pyomo_fractional as pf
from pyomo_fractional.model._dynamic_model import DynamicModel
from pyomo_fractional.model.equations._course import Course
from pyomo_fractional.solvers._posedness import prepare

X = 0.7  # the value of the state, at which every case is evaluated


def fast(t):
    """No grid below resolves it."""
    return math.cos(40 * t) + 2


def slow(t):
    return math.cos(math.tau * t / 4) + 2


def in_the_rule(m):
    return lambda m, t: m.Dx[t] == fast(t) * pyo.exp(m.x[t])


def as_a_tuple(m):
    return lambda m, t: (m.Dx[t] - fast(t) * pyo.exp(m.x[t]), 0)


def in_an_expression(m):
    m.inner = pyo.Expression(m.t, rule=lambda m, t: fast(t))
    m.outer = pyo.Expression(m.t, rule=lambda m, t: m.inner[t] * pyo.exp(m.x[t]))
    return lambda m, t: m.Dx[t] == m.outer[t]


def in_a_param(m, **keywords):
    m.p = pyo.Param(m.t, **keywords)
    return lambda m, t: m.Dx[t] == m.p[t] * pyo.exp(m.x[t])


def in_a_fixed_var(m):
    m.p = pyo.Var(m.t, initialize=lambda m, t: fast(t))
    m.p.fix()
    return lambda m, t: m.Dx[t] == m.p[t] * pyo.exp(m.x[t])


def beside_samples(m):
    samples = {t: slow(t) for t in m.t}
    return lambda m, t: m.Dx[t] == (fast(t) + samples[t] - slow(t)) * pyo.exp(m.x[t])


RULED = {
    "rule": in_the_rule,
    "tuple": as_a_tuple,
    "Expression": in_an_expression,
    "immutable Param": functools.partial(in_a_param, initialize=lambda m, t: fast(t)),
    "default": functools.partial(in_a_param, default=lambda m, t: fast(t)),
    "mutable Param": functools.partial(in_a_param, initialize=lambda m, t: fast(t), mutable=True),
    "fixed Var": in_a_fixed_var,
    "beside samples": beside_samples,
}


def cycle(mesh=False):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 4)) if mesh else pf.PeriodicSet(4, 9)
    m.x = pyo.Var(m.t, initialize=X)
    m.Dx = pf.PeriodicFractionalDerivativeVar(m.x, 0.5)
    if mesh:
        pyo.TransformationFactory("fractional.radau").apply_to(m, nfe=3, ncp=14)
    return m


def between(m):
    """Return times off the nodes, and there the first equation's right side and its slope in x."""
    dynamic = prepare(m)
    system = dynamic.one_system()
    equations = dynamic.equations(system)
    state, rate = (equations.symbols.column(system.trajectory([v])) for v in (m.x[0], m.Dx[0]))
    places, _ = system.grid.richer_rule()
    algebra = equations.functions(equations.equalities[:1]).at(places)
    point = Course(equations, {rate: 0.0}).at(places)
    slopes = algebra.jacobian(point)[:, algebra.structure.jacobian_at[1] == state].sum(axis=1)
    return equations.clock.times(places), -algebra.values(point)[:, 0], -slopes


def assert_follows(m, coefficient):
    times, rates, slopes = between(m)
    expected = np.array([coefficient(t) for t in times]) * math.exp(X)
    assert rates == pytest.approx(expected, abs=1e-8)
    assert slopes == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("mesh", [False, True])
@pytest.mark.parametrize("case", RULED)
def test_data_follow_their_rule_between_the_nodes(case, mesh):
    m = cycle(mesh)
    m.law = pyo.Constraint(m.t, rule=RULED[case](m))
    prepare(m)
    before = (
        str([c.expr.to_string() for c in m.law.values()]),
        len(list(m.component_data_objects())),
    )
    assert_follows(m, fast)
    after = str([c.expr.to_string() for c in m.law.values()]), len(list(m.component_data_objects()))
    assert after == before


def test_the_rule_of_a_block_that_time_indexes():
    m = cycle()

    @m.Block(m.t)
    def instant(b, t):
        b.law = pyo.Constraint(expr=m.Dx[t] == fast(t) * pyo.exp(m.x[t]))

    assert_follows(m, fast)


def test_an_immutable_param_keeps_its_numbers():
    m = cycle()
    m.law = pyo.Constraint(m.t, rule=RULED["immutable Param"](m))
    between(m)
    assert [m.p[t] for t in m.t] == [fast(t) for t in m.t]


@pytest.mark.parametrize("how", ["list", "dict", "rounded index", "cache", "overwritten", "values"])
def test_data_with_no_rule_of_time_are_interpolated(how):
    m = cycle()
    samples, cached = [slow(t) for t in m.t], functools.cache(slow)
    lookups = {
        "dict": dict(zip(m.t, samples, strict=True)).__getitem__,
        "rounded index": lambda t: samples[round(t * 9 / 4) % 9],
        "cache": cached,
    }
    if how in lookups:
        m.law = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == lookups[how](t) * pyo.exp(m.x[t]))
    elif how == "values":
        m.law = pyo.Constraint(m.t, rule=RULED["mutable Param"](m))
        m.p.store_values({t: slow(t) for t in m.t})
    else:
        m.law = pyo.ConstraintList() if how == "list" else pyo.Constraint(m.t, rule=in_the_rule(m))
        for t in m.t:
            relation = m.Dx[t] == slow(t) * pyo.exp(m.x[t])
            m.law.add(relation) if how == "list" else m.law[t].set_value(relation)
    assert_follows(m, slow)


def test_a_branch_that_no_node_takes():
    m = cycle()
    m.law = pyo.Constraint(
        m.t, rule=lambda m, t: m.Dx[t] == (pyo.exp(m.x[t]) if 1.4 < t < 1.7 else 0 * m.x[t])
    )
    assert not any(1.4 < t < 1.7 for t in m.t)
    assert_follows(m, lambda t: float(1.4 < t < 1.7))


def test_a_function_of_a_table():
    m = cycle()
    m.p = pf.TabulatedParam(m.t, {0: 1, 1.9: 3, 4: 1}, kind="linear")
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == pyo.exp(m.x[t] + pyo.sin(9 * m.p[t])))
    assert_follows(m, lambda t: math.exp(math.sin(9 * np.interp(t, [0, 1.9, 4], [1, 3, 1]))))


def test_a_param_of_a_few_measurements_gains_no_member():
    m = cycle()
    measured = {m.t.at(3): 1.0, m.t.at(6): 2.0}
    m.reading = pyo.Param(m.t, mutable=True, initialize=measured)
    m.law = pyo.Constraint(
        m.t, rule=lambda m, t: m.Dx[t] + m.x[t] == (m.reading[t] if t in measured else 0)
    )
    pf.solve(m)
    assert m.reading.extract_values() == measured


@pytest.mark.parametrize("where", ["Var", "Param", "constraint"])
def test_a_rule_that_was_overwritten_at_one_node_no_longer_counts(where):
    m = pyo.ConcreteModel()
    m.t = pf.PeriodicSet(4, 33)
    m.x = pyo.Var(m.t, initialize=X)
    m.Dx = pf.PeriodicFractionalDerivativeVar(m.x, 0.5)
    at = m.t.at(3)

    def pulse(m, t):
        return 1 + 5 * (abs(t - at) < 0.1)

    if where == "Var":
        m.p = pyo.Var(m.t, initialize=pulse)
        m.p.fix(1)
    elif where == "Param":
        m.p = pyo.Param(m.t, initialize=pulse, mutable=True)
        m.p.store_values(1)
    level = pulse if where == "constraint" else lambda m, t: m.p[t]
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == level(m, t) * pyo.exp(m.x[t]))
    if where == "constraint":
        m.law[at] = m.Dx[at] == pyo.exp(m.x[at])
    assert_follows(m, lambda t: 1)


def twice(m, t):
    return m.named[t] * pyo.exp(m.named[t] / 9) + t


# Each has numbers that vary with time, in another of the places that a number can take.
LITERALS = {
    "factors": lambda m, t: slow(t) * (m.x[t] - fast(t)) * pyo.sin(t * m.x[t] + 1),
    "a factor that is sometimes 0": lambda m, t: pyo.exp(max(t - 2, 0) * pyo.log(m.x[t])) + m.x[t],
    "a divisor": lambda m, t: m.x[t] / slow(t) + fast(t) / (m.x[t] + t),
    "an exponent": lambda m, t: m.x[t] ** slow(t),
    "a base": lambda m, t: slow(t) ** m.x[t],
    "a function of a Param": lambda m, t: pyo.exp(-m.k * t) * m.x[t] + pyo.sqrt(m.k + t),
    "a condition of a Param": lambda m, t: pyo.Expr_if(m.k <= t, m.x[t] ** 2, t * m.x[t]),
    "a condition of a state": lambda m, t: pyo.Expr_if(m.x[t] <= t / 4, fast(t), t * m.x[t]),
    "a range": lambda m, t: pyo.Expr_if(pyo.inequality(t / 4, m.x[t], t), 1, slow(t)),
    "a maximum": lambda m, t: MaxExpression([m.x[t], t / 4, 0.1]),
    "a named Expression, twice": twice,
}


@pytest.mark.parametrize("case", LITERALS)
def test_members_that_are_folded_together_have_the_values_that_pyomo_gives(case):
    def model(times):
        m = pyo.ConcreteModel()
        m.t = times
        m.x, m.k = pyo.Var(m.t, initialize=X), pyo.Param(initialize=1.3, mutable=True)
        m.named = pyo.Expression(m.t, rule=lambda m, t: fast(t) + slow(t) * m.x[t])
        m.output = pyo.Expression(m.t, rule=LITERALS[case])
        return m

    m = model(pf.PeriodicSet(4, 21))
    m.Dx = pf.PeriodicFractionalDerivativeVar(m.x, 0.5)
    dynamic = DynamicModel(m)
    equations = dynamic.equations(dynamic.one_system())
    functions, course = equations.functions(equations.expressions[-1:]), Course(equations)
    at_nodes = functions.at_nodes().values(course.at_nodes())[:, 0]
    assert at_nodes == pytest.approx([m.output[t]() for t in m.t], rel=1e-13)

    times = np.sort(np.random.default_rng(0).uniform(0, 4, 30)).tolist()
    places, there = equations.clock.places(times), model(pyo.Set(initialize=times))
    inside = functions.at(places).values(course.at(places))[:, 0]
    assert inside == pytest.approx([there.output[t]() for t in times], rel=1e-11)


def test_an_expression_of_more_numbers_than_pyomo_keeps_constants_for():
    """Beyond 1,024, it wraps each in an object that is freed at once, so their ids repeat."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 4))
    m.x = pyo.Var(m.t)
    m.Dx = pf.CaputoDerivativeVar(m.x, 1)
    m.x[0].fix(0)
    m.inflow = pyo.Expression(m.t, rule=lambda m, t: math.cos(t))
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == m.inflow[t])
    pyo.TransformationFactory("fractional.radau").apply_to(m, nfe=200, ncp=8)
    for number in range(1024):
        as_numeric(number + 0.5)
    pf.simulate(m)
    assert m.x[4].value == pytest.approx(math.sin(4), rel=1e-10) and pf.diagnose(m).ok
