"""No value that happens to hold at the transformation changes the feasible set in silence."""

import cmath
import math
import pickle

import pyomo.environ as pyo
import pytest
from pyomo.core.base.constraint import ConstraintData
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_fractional as pf

import oracles
from problems import discretise, first_finding, kinds

TAU = 2 * math.pi
GRIDS = [9, {"nfe": 4, "ncp": 6}]


def lag():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, TAU))
    m.x, m.u = pyo.Var(m.t, initialize=0), pyo.Var(m.t, initialize=0)
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.x[t])
    m.memory = pf.PeriodicFractionalDerivativeVar(m.x, 0.7, replaces=m.dx)
    m.cost = pf.PeriodicMean(m.t, rule=lambda m, t: (m.x[t] - math.cos(t)) ** 2 + 0.1 * m.u[t] ** 2)
    return m


def optimised(m):
    m.objective = pyo.Objective(expr=m.cost)
    return m


def plain(m):
    return pf.get_solver("pounce").solve(m, load_solutions=True)


@pytest.mark.parametrize("solve", [pf.solve, plain])
@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("form", ["scalar", "indexed", "list"])
@pytest.mark.parametrize("end", [0, TAU])
def test_limits_that_are_equal_for_now_stay_two(form, end, grid, solve):
    m = optimised(lag())
    m.limit = pyo.Param(m.t, default=5, mutable=True)
    if form == "scalar":
        m.first, m.last = (pyo.Constraint(expr=m.x[t] <= m.limit[t]) for t in m.t)
    elif form == "indexed":
        m.below = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= m.limit[t])
    discretise(m, grid)
    if form == "list":
        m.below = pyo.ConstraintList()
        for t in m.t:
            m.below.add(m.x[t] <= m.limit[t])
    pf.solve(m)
    assert m.x[end].value > 0.6
    m = m.clone()
    m.limit[end] = 0.2
    solve(m)
    assert m.x[end].value == pytest.approx(0.2, abs=1e-6)


def test_limits_that_agree_near_the_start_stay_two():
    m = optimised(lag())
    m.pair = pyo.ConstraintList()
    m.pair.add(0.6 - m.x[0] <= 10)
    m.pair.add(pyo.Expr_if(m.x[TAU] <= 0.6, 0.6 - m.x[TAU], 100 * m.x[TAU]) <= 10)
    assert all(limit.active for limit in discretise(m, 9).pair.values())


@pytest.mark.parametrize("change", ["expression", "constraint"])
def test_a_limit_that_is_changed_at_one_end_comes_back(change):
    m = optimised(lag())
    m.limit = pyo.Expression(m.t, rule=lambda m, t: 5)
    m.below = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= m.limit[t])
    pf.solve(discretise(m, 9))
    assert not m.below[TAU].active
    if change == "expression":
        m.limit[TAU] = 0.2
    else:
        m.below[TAU] = m.x[TAU] <= 0.2
    pf.solve(m)
    assert m.x[TAU].value == pytest.approx(0.2, abs=1e-6)

    def below(m, t):
        return m.x[t] <= m.limit[t]

    @pytest.mark.slow
    def test_a_limit_that_is_equal_for_now_outlasts_saving():
        from idaes.core.util import from_json, to_json

        m = pyo.ConcreteModel()
        m.t = ContinuousSet(bounds=(0, TAU))
        m.x, m.limit = pyo.Var(m.t), pyo.Param(m.t, default=5, mutable=True)
        m.below = pyo.Constraint(m.t, rule=below)
        m.objective = pyo.Objective(expr=-m.x[0])
        m = pickle.loads(pickle.dumps(discretise(m, 5)))
        from_json(m, sd=to_json(m, return_dict=True))
        m.limit[TAU] = 0.2
        pf.solve(m)
        assert m.x[0].value == pytest.approx(0.2)

    def test_a_condition_that_a_fixed_drift_implies_holds_once_that_is_free():
        m = pyo.ConcreteModel()
        m.t = ContinuousSet(bounds=(0, 1))
        m.x, m.gain = pyo.Var(m.t), pyo.Var(initialize=2)
        m.gain.fix(), m.x[0].fix(0)
        m.speed = pf.PeriodicFractionalDerivativeVar(m.x, 1, drift=m.gain)
        m.lap = pyo.Constraint(expr=m.x[1] == m.x[0] + 2)
        m.cost = pf.PeriodicMean(m.t, rule=lambda m, t: m.speed[t] ** 2)
        assert not discretise(optimised(m), 5).lap.active
        m.gain.unfix()
        pf.solve(m)
        assert m.gain.value == pytest.approx(2)

    def test_periodic_data_inside_a_function_get_no_warning(warnings_logged):
        m = lag()
        m.k = pyo.Var(initialize=0.5)

        @m.Constraint(m.t)
        def given(m, t):
            wave = m.k * math.sin(t)
            return m.u[t] == pyo.exp(wave) * (1 + wave) + wave**2 + pyo.cos(wave + t)

        assert not discretise(m, 9).given[TAU].active and warnings_logged() == []

    @pytest.mark.slow
    def test_a_wave_that_dies_out_along_a_grid_made_by_hand():
        m = pyo.ConcreteModel()
        m.t, m.z = pf.PeriodicSet(TAU, 9), pyo.Set(initialize=[k / 2 for k in range(61)])
        m.c = pyo.Var(m.z, m.t, initialize=0)
        m.d = pf.PeriodicFractionalDerivativeVar(m.c, 0.8)

        @m.Constraint(m.z, m.t)
        def diffusion(m, z, t):
            if z in (0, 30):
                return m.c[z, t] == math.cos(t) * (z == 0)
            return m.d[z, t] == 0.4 * (m.c[z - 0.5, t] - 2 * m.c[z, t] + m.c[z + 0.5, t])

        pf.solve(m)
        decay = cmath.exp(-cmath.acosh(1 + 1j**0.8 / 0.8))
        assert m.c[1, 0].value == pytest.approx((decay**2).real) and kinds(m) == []


def test_equalities_that_are_equal_for_now_are_one_for_just_as_long():
    m = optimised(lag())
    m.p, m.q = (pyo.Param(initialize=0.3, mutable=True) for _ in range(2))
    m.first, m.last = pyo.Constraint(expr=m.x[0] == m.p), pyo.Constraint(expr=m.x[TAU] == m.q)
    assert oracles.freedom_and_deficiency(discretise(m, 9)) == (8, 0)
    m.q = 0.5
    with pytest.raises(pf.SolveError):
        pf.solve(m)
    m.q = 0.3
    m.first.deactivate()
    pf.solve(m)
    assert m.x[0].value == pytest.approx(0.3)


@pytest.mark.parametrize(
    "relation", [lambda m: m.x[TAU] == m.x[0] + m.p - 1, lambda m: m.x[TAU] == m.p * m.x[0]]
)
def test_a_periodicity_constraint_with_a_param_comes_back(relation):
    m = optimised(lag())
    m.p = pyo.Param(initialize=1, mutable=True)
    m.closed = pyo.Constraint(expr=relation(m))
    assert not discretise(m, 9).closed.active
    m.p = 2
    assert m.closed.active and m.clone().closed.active


def test_data_that_stop_being_periodic_are_reported_once(warnings_logged):
    m = lag()
    m.demand = pyo.Param(m.t, default=1, mutable=True)
    m.given = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == m.demand[t])
    pf.solve(discretise(m, 9))
    assert warnings_logged() == []
    m.demand[TAU] = 2
    pf.solve(m), pf.solve(m)
    assert [warning.partition(":")[0] for warning in warnings_logged()] == ["given"]


def test_a_limit_that_repeats_keeps_its_class_and_obeys_activate():
    m = optimised(lag())
    m.below = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 5)
    assert not discretise(m, 9).below[TAU].active
    m.below.activate()
    assert m.below[TAU].active and type(m.below[TAU]) is ConstraintData


@pytest.mark.parametrize("objective_first", [True, False])
def test_an_input_fixed_at_both_ends_is_reported_once(objective_first, warnings_logged):
    m = optimised(lag()) if objective_first else lag()
    m.u[0].fix(0), m.u[TAU].fix(0)
    m = discretise(m, 9).clone()
    assert len(warnings_logged()) == objective_first
    pf.solve(m if objective_first else optimised(m)), pf.solve(m)
    assert [warning[:8] for warning in warnings_logged()] == ["u: fixed"]


def test_after_a_plain_solver_diagnose_reports_it(warnings_logged):
    m = lag()
    m.u[0].fix(0), m.u[TAU].fix(0)
    plain(optimised(discretise(m, 9)))
    pf.diagnose(m)
    assert [warning[:8] for warning in warnings_logged()] == ["u: fixed"]


def test_an_input_that_was_freed_again_is_not(warnings_logged):
    m = lag()
    m.u.fix(0)
    discretise(m, 9).u.unfix()
    pf.solve(optimised(m))
    assert warnings_logged() == []


@pytest.mark.parametrize(("bound", "reported"), [(0.5, True), (50, False)])
def test_a_bound_at_both_ends_is_reported_if_it_is_active(bound, reported, warnings_logged):
    m = optimised(lag())
    m.u[0].setlb(-bound), m.u[TAU].setlb(-bound)
    pf.solve(discretise(m, 33))
    assert [warning[:10] for warning in warnings_logged()] == ["u: a bound"] * reported


@pytest.mark.parametrize("whole", [True, False])
def test_deactivating_both_ends_is_reported_unless_it_is_the_component(whole, warnings_logged):
    m = optimised(lag())
    m.below = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 0)
    for part in [m.below] if whole else m.below.values():
        part.deactivate()
    assert not any(member.active for member in discretise(m, 9).below.values())
    assert [warning[:6] for warning in warnings_logged()] == ["below:"] * (not whole)


@pytest.mark.parametrize("labels", [(1, 2), (1.5, 2.5), ((1.5, "a"), (2.5, "a"))])
def test_members_of_one_var_have_separate_scales_whatever_their_labels(labels):
    sizes = dict(zip(labels, (1e9, 1), strict=True))
    m = pyo.ConcreteModel()
    m.t = pf.PeriodicSet(TAU, 9)

    @m.Block(labels)
    def part(b, *label):
        b.x = pyo.Var(m.t)
        b.d = pf.PeriodicFractionalDerivativeVar(b.x, 0.5)
        size = sizes[b.index()]
        b.ode = pyo.Constraint(m.t, rule=lambda b, t: b.d[t] + b.x[t] == size * (2 + math.cos(t)))

    pf.solve(m)
    assert kinds(m) == []
    for variable in m.part[labels[1]].component_data_objects(pyo.Var):
        variable.value *= 1.01
    assert first_finding(m)[:2] == ("infeasible", "nodes")


def test_an_expression_as_deep_as_the_set_is_long():
    m = discretise(lag(), {"nfe": 600, "ncp": 1, "layers": 0})
    cost = 0
    for t in m.t:
        cost = (m.x[t] - 1) ** 2 + m.u[t] ** 2 + 0.999999999 * cost
    m.objective = pyo.Objective(expr=cost)
    pf.solve(m)
    assert m.x[TAU].value == pytest.approx(0.5, abs=0.01)
