"""Constraints count as the same only if they are the same everywhere."""

import math

import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_fractional.pyomo_support._normal_form import NormalForms

TAU = 2 * math.pi


def model():
    m = pyo.ConcreteModel()
    m.x, m.y, m.end = pyo.Var(), pyo.Var(), pyo.Var()
    m.p, m.q = pyo.Param(initialize=2, mutable=True), pyo.Param(initialize=2, mutable=True)
    m.c = pyo.ConstraintList()
    return m


def same(m, one, other, present=False, like=(), drift=0):
    forms = NormalForms([(m.end, m.x + drift)], present)
    return forms.same(m.c.add(one), m.c.add(other), map(m.c.add, like))


def test_order_and_grouping_do_not_matter():
    m = model()
    assert same(m, 2 * (m.x + m.y) * m.p == 1, m.p * m.y * 2 + 2 * m.end * m.p - 1 == 0)
    assert same(m, (m.x + 1) * (m.y + 2) <= m.y / 4, (2 + m.y) * (m.end + 1) - 0.25 * m.y <= 0)


def test_params_that_are_equal_for_now():
    m = model()
    assert same(m, m.x <= m.p**2, m.end <= m.q * 2, present=True)
    assert not same(m, m.x <= m.p, m.end <= m.q)


@pytest.mark.parametrize(
    "pair",
    [
        lambda m: (abs(m.x - 1e3) <= 1e3, 1e3 - m.end <= 1e3),
        lambda m: (pyo.Expr_if(m.x <= 1e3, m.x, 0) == m.y, m.end == m.y),
        lambda m: (m.x + pyo.exp(m.x - 1e3) == 1, m.end == 1),
        lambda m: (m.x <= 1e-15, m.end <= 2e-15),
        lambda m: (m.x <= 1, m.end >= 1),
        lambda m: (m.x <= 1, m.end == 1),
        lambda m: (pyo.Expr_if(m.x < 1, 1, 0) == m.y, pyo.Expr_if(m.end <= 1, 1, 0) == m.y),
    ],
)
def test_what_agrees_nearby_or_nearly_is_not_the_same(pair):
    m = model()
    assert not same(m, *pair(m), present=True)


def test_rounding_in_data_shows_beside_other_times():
    m = model()
    pair = m.x == math.sin(0) * m.y + math.sin(0), m.end == math.sin(TAU) * m.y + math.sin(TAU)
    assert not same(m, *pair)
    assert same(m, *pair, like=[m.x == math.sin(1) * m.y + math.sin(1)])


@pytest.mark.parametrize(("factor", "expected"), [(1, True), (3, True), (0.8, False)])
def test_a_whole_turn(factor, expected):
    m = model()
    pair = (pyo.sin(factor * angle) == m.y for angle in (m.x, m.end))
    assert same(m, *pair, drift=TAU) is expected


TREES = st.recursive(
    st.sampled_from(["x", "y", "p", 1.0, 2.0]),
    lambda inner: st.tuples(st.sampled_from(["+", "-", "*", "abs", "sin"]), inner, inner),
    max_leaves=4,
)


def built(m, tree):
    if not isinstance(tree, tuple):
        return m.component(tree) if isinstance(tree, str) else tree
    a, b = (built(m, branch) for branch in tree[1:])
    return {"+": a + b, "-": a - b, "*": a * b, "abs": abs(a - b), "sin": pyo.sin(a * b)}[tree[0]]


@settings(max_examples=300)
@given(TREES, TREES)
def test_what_is_called_the_same_agrees_at_far_points(first, second):
    m = model()
    m.z = pyo.Var()
    one, other = built(m, first), built(m, second)
    assert same(m, m.z == one, m.z == built(m, first))
    if same(m, m.z == one, m.z == other):
        for m.x.value, m.y.value, m.p.value in [(3e3, -70, 0.1), (-0.3, 11, -40)]:
            assert pyo.value(one) == pytest.approx(pyo.value(other), abs=1e-6)
