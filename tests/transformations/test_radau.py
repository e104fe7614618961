"""'fractional.radau', and Caputo derivatives on pyomo.dae's own meshes."""

import math

import horizons
import numpy as np
import pyomo.environ as pyo
import pytest
from horizons import AGRAWAL_COSTS, mesh, relaxation, relaxed, script
from pyomo.dae import ContinuousSet, DAE_Error, DerivativeVar, Integral, Simulator

from pyomo_fractional import (
    CaputoDerivativeVar,
    PeriodicFractionalDerivativeVar,
    diagnose,
    interpolate,
    simulate,
    solve,
)

import oracles


@pytest.mark.slow
@pytest.mark.parametrize("order", [None, 1, 0.8, 0.5])
def test_agrawals_problem_with_no_options(order, solver, warnings_logged):
    m = mesh(script(order))
    solve(m, solver)
    assert m.cost() == pytest.approx(AGRAWAL_COSTS[order or 1], abs=1e-11)
    if order == 0.8:
        found = m.x[1].value, interpolate(m.u)(0.4)
        assert found == pytest.approx((0.3101499308, -0.2006054142), abs=1e-9)
    assert diagnose(m).findings == warnings_logged() == []


@pytest.mark.slow
def test_a_switch_at_a_break(warnings_logged):
    b = horizons.bang_bang()
    solve(b.m)
    assert b.answer() == pytest.approx(b.expected, abs=1e-8)
    assert interpolate(b.m.u)([0, 0.5, 0.99, 1.01, 1.9]) == pytest.approx([1, 1, 1, 0, 0], abs=1e-2)
    assert diagnose(b.m).ok and warnings_logged() == []


def stepped(order, is_on):
    m = relaxation(order, end=2)
    m.del_component(m.ode)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.D[t] == is_on(t) - m.x[t])
    return m


@pytest.mark.slow
@pytest.mark.parametrize("order", [0.5, 1])
@pytest.mark.parametrize("is_on", [lambda t: 1.0 * (t > 0.7), lambda t: 1.0 * (t >= 0.7)])
def test_an_input_may_take_either_value_at_its_break(order, is_on, warnings_logged):
    m = mesh(stepped(order, is_on), breaks=[0.7])
    simulate(m)
    assert m.x[2].value == pytest.approx(relaxed(order, 2) + 1 - relaxed(order, 1.3), abs=1e-8)
    assert warnings_logged() == []


def test_where_the_mesh_is_graded():
    def layers(m, **options):
        widths = np.diff(mesh(m, nfe=4, ncp=2, **options).t.get_finite_elements())
        return [round(math.log(0.25 / width, 4)) for width in widths[[0, -1]]]

    assert layers(relaxation(0.5)) == [10, 0]
    assert layers(script(0.5)) == [10, 10]
    assert layers(script(0.5), layers=3) == [3, 3]
    assert layers(script(0.5), layers=0) == layers(script(1)) == layers(script()) == [0, 0]
    later = script(0.5)
    later.del_component(later.objective)
    later.u.fix(0)
    assert layers(later) == [10, 10]


def test_the_users_points_and_breaks_become_edges():
    m = relaxation(0.5)
    m.t.update([1e-5, 0.1 + 0.2])
    mesh(m, nfe=4, ncp=8, breaks=np.array([0, 0.3, 0.9]))
    edges = m.t.get_finite_elements()
    assert {1e-5, 0.1 + 0.2, 0.9} <= set(edges) and 0.3 not in m.t
    assert len(m.t) == 1 + 8 * (len(edges) - 1) and np.diff(edges).max() <= 0.25
    simulate(m)
    for t in (1e-5, 0.9):
        assert m.x[t].value == pytest.approx(relaxed(0.5, t), abs=1e-8)


@pytest.mark.parametrize(
    ("scheme", "options"),
    [("dae.collocation", {"nfe": 7, "ncp": 3}), ("dae.finite_difference", {"nfe": 30})],
)
def test_order_one_on_the_users_mesh_is_the_users_script(scheme, options):
    plain, ours = mesh(script(), scheme, **options), mesh(script(1), scheme, **options)
    for m in (plain, ours):
        solve(m)
    assert list(ours.t) == list(plain.t) and ours.component("dxdt_disc_eq") is None
    for name in ("x", "u", "dxdt"):
        found, expected = ([v.value for v in m.component(name).values()] for m in (ours, plain))
        assert found == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("scheme", "options", "error"),
    [
        ("dae.collocation", {"nfe": 50, "ncp": 3}, 2e-8),
        ("dae.finite_difference", {"nfe": 400}, 3e-4),
    ],
)
def test_a_fractional_order_on_the_users_mesh(scheme, options, error):
    m = mesh(relaxation(0.5), scheme, **options)
    simulate(m)
    assert m.x[1].value == pytest.approx(relaxed(0.5, 1), abs=error)
    [finding] = diagnose(m).findings
    assert (finding.kind, finding.data["element"][0]) == ("unresolved", 0)
    assert "fractional.radau" in finding.message


@pytest.mark.parametrize(
    ("scheme", "options", "words"),
    [
        ("dae.collocation", {"scheme": "LAGRANGE-LEGENDRE"}, "D: .*LAGRANGE-LEGENDRE"),
        ("dae.finite_difference", {"scheme": "FORWARD"}, "D: .*FORWARD.*BACKWARD"),
        ("dae.finite_difference", {"scheme": "CENTRAL"}, "D: .*CENTRAL"),
        ("dae.finite_difference", {"nfe": 10**7}, "D: .*past the limit"),
        ("fractional.fourier", {"nodes": 9}, "'D' needs a mesh.*fractional.radau"),
        ("fractional.radau", {"nfe": 0}, "t: nfe is 0"),
        ("fractional.radau", {"nfe": 2.5}, "t: nfe is 2.5"),
        ("fractional.radau", {"nfe": 10**9}, "t: nfe is 1,000,000,000, past the limit"),
        ("fractional.radau", {"nfe": 50_000}, "t: 50,000 elements of 12 points are past"),
        ("fractional.radau", {"ncp": 21}, "t: ncp is 21"),
        ("fractional.radau", {"layers": -1}, "t: layers is -1"),
        ("fractional.radau", {"tol": 1}, "t: tol is 1"),
        ("fractional.radau", {"breaks": [0.5, 3]}, "t: breaks has 3.0, outside"),
        ("fractional.radau", {"breaks": [math.nan]}, "t: breaks holds NaN"),
        ("fractional.radau", {"breaks": [0.5, 0.5 + 1e-15]}, "t: .*too narrow"),
    ],
)
def test_refusals_leave_the_model_as_it_was(scheme, options, words):
    m = script(0.5)
    before = oracles.printed(m)
    with pytest.raises(ValueError, match=words):
        mesh(m, scheme, **options)
    assert oracles.printed(m) == before and m.dxdt.ctype is DerivativeVar


def test_a_failure_during_expansion_is_undone():
    m = script(0.8)
    m.table = pyo.Param(m.t, initialize={0: 1, 1: 2})
    with pytest.raises(ValueError, match="the Param 'table' has no value at the new nodes"):
        mesh(m)
    m.del_component(m.table)
    plain = mesh(script(0.8), "dae.collocation")
    assert str(mesh(m, "dae.collocation").cost.expr) == str(plain.cost.expr)


def test_pyomos_simulator_does_not_take_the_ordinary_model_instead():
    with pytest.raises(DAE_Error):
        Simulator(script(0.5))


def test_a_dense_matrix_has_a_limit():
    with pytest.raises(ValueError, match=r"D: .*past the limit.*formulation='compressed'"):
        mesh(relaxation(0.5, formulation="dense"), nfe=1000)


def test_other_schemes_are_refused_afterwards_too():
    m = mesh(script(), "dae.finite_difference", scheme="FORWARD")
    with pytest.raises(ValueError, match="D: 't' was discretised by FORWARD Difference"):
        m.D = CaputoDerivativeVar(m.x, 0.5)
    m = mesh(script())
    with pytest.raises(ValueError, match=r"by 'fractional\.radau', which is not periodic"):
        m.D = PeriodicFractionalDerivativeVar(m.x, 0.5)
    for scheme in ("dae.collocation", "fractional.radau"):
        with pytest.raises(ValueError, match=r"already been discretised, by 'fractional\.radau'"):
            mesh(m, scheme)


def test_points_that_pyomo_rounded_together_are_refused():
    with pytest.raises(ValueError, match=r"D: .*rounded.*fractional\.radau"):
        mesh(relaxation(0.5, end=2e-5), "dae.collocation", nfe=10, ncp=3)


@pytest.mark.parametrize("with_first", [True, False])
def test_ordinary_second_derivatives(with_first, warnings_logged):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 5))
    m.x = pyo.Var(m.t)
    m.a = DerivativeVar(m.x, wrt=(m.t, m.t))
    m.spring = pyo.Constraint(m.t, rule=lambda m, t: m.a[t] == -m.x[t])
    m.x[0].fix(0)
    if with_first:
        m.v = DerivativeVar(m.x)
        m.v[0].fix(1)
    else:
        m.x[5].fix(math.sin(5))
    solve(mesh(m))
    assert interpolate(m.x)([1, 2]) == pytest.approx(np.sin([1, 2]), abs=1e-10)
    assert warnings_logged() == []


@pytest.mark.parametrize("space_first", [False, True])
def test_a_mixed_partial(space_first):
    m = pyo.ConcreteModel()
    m.t, m.z = ContinuousSet(bounds=(0, 2)), ContinuousSet(bounds=(0, 1))
    m.c = pyo.Var(m.t, m.z)
    m.both = DerivativeVar(m.c, wrt=(m.t, m.z))
    m.shape = pyo.Constraint(m.t, m.z, rule=lambda m, t, z: m.c[t, z] == t**2 * z)
    steps = [lambda: mesh(m, wrt=m.t, ncp=2), lambda: mesh(m, "dae.finite_difference", wrt=m.z)]
    for step in steps[::-1] if space_first else steps:
        step()
    solve(m)
    assert m.both[1.5, 0.5].value == pytest.approx(3)


def test_an_integral_declared_afterwards():
    m = mesh(script(0.8), ncp=4)
    m.late = Integral(m.t, rule=lambda m, t: t**6)
    m.objective.expr += m.late
    solve(m)
    assert m.late() == pytest.approx(1 / 7, abs=1e-14)


@pytest.mark.parametrize("kept", [1, 2])
def test_reduced_controls(kept, warnings_logged):
    m, radau = script(0.8), pyo.TransformationFactory("fractional.radau")
    radau.apply_to(m, nfe=5, ncp=6, layers=4)
    assert radau.reduce_collocation_points(m, var=m.u, ncp=kept, contset=m.t) is m
    solve(m)
    for first in np.arange(5) / 5:
        times = [t for t in m.t if first < t <= first + 0.2 + 1e-12]
        values = [m.u[t].value for t in times]
        assert np.polyval(np.polyfit(times, values, kept - 1), times) == pytest.approx(
            values, abs=1e-9
        )
    assert 0 < m.cost() - AGRAWAL_COSTS[0.8] < (4e-4, 5e-6)[kept - 1]
    assert warnings_logged() == []
    for keywords, words in (
        ({"var": m.u, "ncp": 1, "contset": m.t}, "'u' is reduced already"),
        ({"var": m.x, "ncp": 7, "contset": m.t}, "ncp is 7"),
        ({"var": m.cost, "ncp": 1, "contset": m.t}, "var is 'cost'"),
        ({"var": m.x, "ncp": 1}, "contset is None"),
    ):
        with pytest.raises(ValueError, match=words):
            radau.reduce_collocation_points(m, **keywords)


def test_what_was_set_at_every_point_is_carried_over(warnings_logged):
    m = script(0.5)
    m.del_component(m.objective)
    m.u.fix(2)
    m.x.setub(5)
    simulate(mesh(m))
    assert m.x[1].value == pytest.approx(2 - relaxed(0.5, 1), abs=1e-9)
    assert {v.ub for v in m.x.values()} == {5} and warnings_logged() == []


@pytest.mark.slow
def test_a_long_horizon_is_compressed():
    sizes = []
    for elements in (200, 1000):
        m = mesh(relaxation(0.5, end=100), nfe=elements, ncp=3)
        rows = list(m.D.component_data_objects(pyo.Constraint))
        sizes.append(sum(row.expr.args[1].nargs() for row in rows))
    simulate(m)
    assert m.x[100].value == pytest.approx(relaxed(0.5, 100), rel=1e-8)
    assert sizes[1] < 6 * sizes[0]
