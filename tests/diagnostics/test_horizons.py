"""The checks and the results of models that start from a known state."""

import math

import horizons
import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo
import pytest
from horizons import AGRAWAL_COSTS, mesh, relaxation, relaxed, script
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_fractional import (
    CaputoDerivativeVar,
    SolveError,
    costates,
    diagnose,
    interpolate,
    plot,
    simulate,
    solve,
    to_dataframe,
)
from pyomo_fractional.pyomo_support._values import kept_duals


def kinds(m):
    return [finding.kind for finding in diagnose(m).findings]


@pytest.mark.slow
@pytest.mark.parametrize("build", [*horizons.SIMULATIONS, horizons.agrawal])
@settings(max_examples=3)
@given(seed=st.integers(0, 10**6))
def test_right_in_any_units_and_faulted_when_spoilt(build, seed):
    for run in [solve] if build is horizons.agrawal else [solve, simulate]:
        chance = np.random.default_rng(seed)
        b = build(lambda chance=chance: 10 ** chance.uniform(-9, 9))
        run(b.m)
        assert b.answer() == pytest.approx(b.expected, rel=1e-7)
        assert kinds(b.m) == []
    state = next(b.m.component_objects(pyo.Var))
    swing = np.ptp([v.value for v in state.values()])
    state[b.m.t.get_finite_elements()[13]].value += 1e-4 * swing
    assert kinds(b.m) == ["infeasible"]


@pytest.mark.slow
def test_a_feasible_control_is_not_optimal():
    m = mesh(script(0.8))
    solve(m)
    for t in m.t:
        m.u[t].value += 0.01 * t
    simulate(m, inputs=[m.u])
    assert kinds(m) == ["suboptimal"]


def test_a_saddle():
    m = script(0.8, (-1, 1))
    m.x[0].fix(0)
    m.objective.expr = -m.cost
    mesh(m, ncp=4).u[:].set_value(0)
    simulate(m, inputs=[m.u])
    assert kinds(m) == ["saddle"]


def test_an_unsolved_model():
    m = mesh(relaxation(0.5))
    with pytest.raises(ValueError, match="'x' has no value"):
        diagnose(m)
    m.x.set_values(dict.fromkeys(m.t, 1.0))
    assert kinds(m) == ["infeasible"]


@pytest.mark.parametrize(
    ("order", "name"), [(0.5, r"x\[0\]: .* condition"), (1.5, r"D\.rate\[0\]: .* rate")]
)
@pytest.mark.parametrize("scheme", ["fractional.radau", "dae.collocation"])
def test_a_missing_start_is_named(order, name, scheme):
    m = mesh(relaxation(order), scheme, ncp=4)
    solve(m)
    (m.x if order < 1 else m.D.rate)[0].unfix()
    for run in (solve, simulate):
        with pytest.raises(SolveError, match=f"{name} is missing"):
            run(m)
    assert kinds(m) == ["underdetermined"]


@pytest.mark.parametrize("scheme", ["fractional.radau", "dae.finite_difference"])
def test_a_missing_start_is_named_under_an_objective(scheme):
    m = script(0.8)
    m.x[0].unfix()
    m.x[1].fix(0.1)
    mesh(m, scheme)
    for check in (True, False):
        with pytest.raises(SolveError, match=r"x\[0\]: .* is missing.*give it a bound there"):
            solve(m, "pounce", check=check)
    m.x[0].bounds = (-5, 5)
    solve(m, "pounce")
    assert "underdetermined" not in kinds(m)
    m.x[0].bounds = (None, None)
    assert diagnose(m).findings[-1].data == {"cause": "initial value", "components": ["x[0]"]}


def test_an_arrival_cost_says_that_a_start_is_meant_to_be_free():
    """The optimal cost from x(0) is its square times that from 1."""
    m = script(1)
    m.x[0].unfix()
    with pytest.raises(SolveError, match="is missing"):
        solve(m)
    m.objective.expr = m.cost + (m.x[0] - 1) ** 2
    solve(m)
    assert m.x[0].value == pytest.approx(1 / (1 + AGRAWAL_COSTS[1]), rel=1e-6)


def test_a_fitted_start_and_a_steady_one_are_not_missing(warnings_logged):
    m = mesh(relaxation(0.5))
    m.x[0].unfix()
    m.fit = pyo.Objective(expr=sum((m.x[t] - 3 * relaxed(0.5, t)) ** 2 for t in (0, 0.5, 1)))
    solve(m)
    assert m.x[0].value == pytest.approx(3)

    m = script(0.5)
    m.del_component(m.objective)
    mesh(m).u.fix(1)
    m.u[0].fix(2)
    m.x[0].unfix()
    m.dxdt[0].fix(0)
    simulate(m)
    assert m.x[1].value == pytest.approx(1 + relaxed(0.5, 1), abs=1e-9)
    assert warnings_logged() == []


def test_a_control_at_the_start_is_no_freedom_but_any_other_is():
    m = script(0.5)
    m.del_component(m.objective)
    mesh(m, ncp=6).u.fix(0)
    m.u[0].unfix()
    for run in (simulate, solve):
        run(m)
        assert kinds(m) == []
    m.u[0.5].unfix()
    assert kinds(m) == ["underdetermined"]


def test_a_system_at_rest_is_no_fault():
    m = script(0.5)
    m.del_component(m.objective)
    m.u.fix(1)
    solve(mesh(m))
    assert kinds(m) == [] and m.x[1].value == pytest.approx(1)


def forced(forcing, order=0.6, end=1, **options):
    m = relaxation(order, end)
    m.del_component(m.ode)
    m.ode = pyo.Constraint(
        m.t, rule=lambda m, t: m.D[t] == forcing(t) - m.x[t] if t else pyo.Constraint.Skip
    )
    simulate(mesh(m, **options))
    return m


@pytest.mark.slow
@pytest.mark.parametrize(
    ("forcing", "options", "element", "breaks", "option"),
    [
        (lambda t: math.sin(300 * t), {}, None, None, "refine"),
        (lambda t: 1.0 * (t > 0.3), {}, (0.25, 0.375), [0.3], "breaks="),
        (lambda t: 1.0 * (t > 0.25), {}, (0.25, 0.375), [0.25], "breaks="),
        (lambda t: 2.0 * (t > 4.1), {"order": 2, "end": 6.5}, (4.0625, 4.875), None, "breaks="),
        (lambda t: 0, {"end": 1e4, "layers": 3}, None, None, "layers="),
        (lambda t: 0, {"layers": 0, "ncp": 3}, None, None, "layers="),
    ],
)
def test_a_coarse_mesh_is_located(forcing, options, element, breaks, option):
    [finding] = diagnose(forced(forcing, **options)).findings
    assert finding.kind == "unresolved"
    assert element is None or finding.data["element"] == element
    assert breaks is None or finding.data["breaks"] == breaks
    assert option in finding.message


@pytest.mark.slow
def test_backward_differences_are_faulted_when_they_are_wrong_and_only_then():
    def spring(rate, elements):
        m = pyo.ConcreteModel()
        m.t = ContinuousSet(bounds=(0, 10))
        m.x, m.v = pyo.Var(m.t), pyo.Var(m.t)
        m.D, m.dv = CaputoDerivativeVar(m.x, 1), DerivativeVar(m.v)
        m.a = pyo.Constraint(m.t, rule=lambda m, t: m.D[t] == m.v[t])
        m.b = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == -rate * m.x[t])
        m.x[0].fix(0)
        m.v[0].fix(1)
        simulate(mesh(m, "dae.finite_difference", nfe=elements))
        return m

    assert (kinds(spring(1, 1000)), kinds(spring(0, 5))) == (["unresolved"], [])


def test_expressions_integrands_and_limits_between_the_points():
    m = forced(lambda t: 0, 1, nfe=2, ncp=5)
    assert kinds(m) == []
    m.peak = pyo.Expression(m.t, rule=lambda m, t: pyo.exp(-(((m.x[t] - 0.8) / 0.03) ** 2)))
    assert "peak: the nodes miss" in str(diagnose(m))
    m.del_component(m.peak)
    between = (math.exp(-m.t.at(3)) + math.exp(-m.t.at(4))) / 2
    m.avoid = pyo.Constraint(m.t, rule=lambda m, t: (m.x[t] - between) ** 2 >= 0.05**2)
    assert kinds(m) == ["infeasible"] and "between the nodes" in str(diagnose(m))


def test_trapezoids_are_named():
    m = mesh(script(1), "dae.collocation", nfe=3, ncp=4)
    solve(m)
    assert "cost: pyomo.dae's trapezoids" in " ".join(str(diagnose(m)).split())


def test_a_limited_control_is_a_remark(warnings_logged):
    m = mesh(script(0.8, (-0.25, 0)))
    solve(m)
    assert (kinds(m), warnings_logged()) == (["saturated"], [])


def test_a_deleted_derivative_is_named():
    m = mesh(script(0.8), "dae.collocation")
    m.del_component(m.D)
    with pytest.raises(SolveError, match="'ode' still uses 'dxdt'"):
        solve(m)


def test_a_scheme_of_the_users_own_is_not_a_deleted_derivative():
    m = mesh(script(), "dae.finite_difference", nfe=4)
    m.del_component(m.dxdt_disc_eq)
    m.del_component(m.objective)
    m.u.fix(0)
    m.euler = pyo.Constraint(
        list(m.t)[:-1], rule=lambda m, t: m.x[t + 0.25] == m.x[t] + 0.25 * m.dxdt[t]
    )
    solve(m)
    assert m.x[1].value == pytest.approx(0.75**4)


def test_a_scaled_copy_passes():
    m = mesh(script(0.8), ncp=8)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x], m.scaling_factor[m.ode] = 100, 0.1
    copy = pyo.TransformationFactory("core.scale_model").create_using(m, rename=False)
    solve(copy)
    assert kinds(copy) == [] and copy.x[1].value == pytest.approx(31.01499308)


@pytest.mark.slow
@pytest.mark.parametrize("order", [None, 0.5, 1.5])
@pytest.mark.parametrize("duals", [True, False])
def test_the_costate_makes_the_hamiltonian_stationary(order, duals):
    m = script(order)
    if order == 1.5:
        m.D.rate[0].fix(0)
    solve(mesh(m))
    if not duals:
        kept_duals(m).clear()
    adjoints, times = costates(m), [0, 0.001, 0.3, 0.99, 1]
    assert list(adjoints) == ["x"]
    assert adjoints[m.x](times) == pytest.approx(-interpolate(m.u)(times), abs=1e-4)
    if order is None:  # from the Riccati equation
        root = math.sqrt(2)
        assert adjoints["x"](0) == pytest.approx(math.tanh(root) / (root + math.tanh(root)))


def test_costates_with_a_duration_and_of_an_ordinary_state():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.u, m.spent = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
    m.D, m.rate = CaputoDerivativeVar(m.x, 1, duration=3), DerivativeVar(m.spent)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.D[t] == m.u[t] - m.x[t])
    m.pay = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == 1.5 * (m.x[t] ** 2 + m.u[t] ** 2))
    m.x[0].fix(1)
    m.spent[0].fix(0)
    m.objective = pyo.Objective(expr=m.spent[1])
    solve(mesh(m, "dae.collocation", nfe=20, ncp=4))
    adjoints = costates(m)
    assert adjoints["x"]([0.5, 2]) == pytest.approx(-interpolate(m.u)([0.5, 2]), abs=1e-7)
    assert adjoints["spent"](1.0) == pytest.approx(1) and kinds(m) == []


def test_tables_give_a_control_its_limit_at_the_start():
    m = script()
    m.power = pyo.Expression(m.t, rule=lambda m, t: m.u[t] ** 2)
    solve(mesh(m))
    first = -math.tanh(2**0.5) / (2**0.5 + math.tanh(2**0.5))
    table = to_dataframe(m)
    assert list(table.index) == list(m.t) and list(table.x) == [v.value for v in m.x.values()]
    assert list(table.loc[0, ["u", "dxdt", "power"]]) == pytest.approx([first, first - 1, first**2])
    assert list(to_dataframe(m, 3).index) == [0, 0.5, 1]
    assert to_dataframe(m, [0.3]).u[0.3] == interpolate(m.u)(0.3)
    assert interpolate(m.dxdt).mean == pytest.approx(m.x[1].value - 1)


def test_an_algebraic_variable_keeps_its_value_at_the_start():
    m = relaxation(0.1)
    simulate(mesh(m))
    assert interpolate(m.D)(0) == to_dataframe(m).D[0] == pytest.approx(-1)
    simulate(simulated := mesh(relaxation(1.5)))
    assert sorted(to_dataframe(simulated)) == ["D", "D.rate", "x"]


def test_plot_draws_the_whole_horizon():
    m = mesh(script(0.8))
    solve(m)
    figure = plot(m)
    assert [ax.get_ylabel() for ax in figure.axes][:2] == ["x", "u"]
    times, drawn = figure.axes[1].lines[0].get_data()
    assert (times[0], times[-1]) == pytest.approx((0, 1), abs=1e-9)
    assert np.interp(0.4, times, drawn) == pytest.approx(-0.2006054142, abs=1e-5)
    plt.close(figure)
