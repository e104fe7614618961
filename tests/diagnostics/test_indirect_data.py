"""Pulses that reach an equation or a bound indirectly: through other data, or a Block."""

import math
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, Integral

import pyomo_fractional as pf

END, CENTRE, WIDTH = 10, 3.713, 1e-4
Skip = pyo.Constraint.Skip


def peak(t):
    """Its area is 1."""
    return math.exp(-(((t - CENTRE) / WIDTH) ** 2)) / (WIDTH * math.sqrt(math.pi))


def by_value_of_a_table(m):
    m.clock = pf.TabulatedParam(m.t, {0: 0, END: END}, kind="linear")
    return lambda t: peak(pyo.value(m.clock[t]))


def by_value_of_an_expression(m):
    m.dose = pyo.Expression(m.t, rule=lambda m, t: peak(t))
    return lambda t: pyo.value(m.dose[t])


def by_the_contents_of_an_expression(m):
    m.dose = pyo.Expression(m.t, rule=lambda m, t: peak(t))
    return lambda t: m.dose[t].expr


def by_an_immutable_param(m):
    m.dose = pyo.Param(m.t, default=lambda m, t: peak(t))
    return lambda t: m.dose[t]


def times_a_fixed_var(m):
    m.amount = pyo.Var()
    m.amount.fix(0.5)
    return lambda t: 2 * peak(t) * m.amount


def beside_a_branch_that_is_undefined(m):
    m.volume = pyo.Param(initialize=0, mutable=True)
    return lambda t: peak(t) + pyo.Expr_if(m.volume > 0, pyo.log(m.volume), 0)


def by_the_index_of_a_block(m):
    def stage(block, t):
        block.dose = pyo.Expression(rule=lambda block: peak(block.index()))

    m.stage = pyo.Block(m.t, rule=stage)
    return lambda t: m.stage[t].dose


def by_a_range_of_params(m):
    m.start = pyo.Param(initialize=CENTRE, mutable=True)
    return lambda t: pyo.Expr_if(pyo.inequality(m.start, t, m.start + WIDTH), 1 / WIDTH, 0)


def in_a_block(declare):
    def by_a_block(m):
        m.stage = pyo.Block(m.t, rule=lambda block, t: declare(block, peak(t)))
        return lambda t: m.stage[t].dose

    return by_a_block


def expression(block, number):
    block.dose = pyo.Expression(expr=number)


def param(block, number):
    block.dose = pyo.Param(initialize=number, mutable=True)


def immutable_param(block, number):
    block.dose = pyo.Param(initialize=number)


def attribute(block, number):
    block.dose = number


def by_value_in_a_block(m):
    dose = in_a_block(param)(m)
    return lambda t: pyo.value(dose(t))


def fixed_var(block, number):
    block.dose = pyo.Var(initialize=number)
    block.dose.fix()


ROUTES = [by_value_of_a_table, by_value_of_an_expression, by_an_immutable_param]
ROUTES += [by_the_contents_of_an_expression, by_a_range_of_params, by_value_in_a_block]
ROUTES += [times_a_fixed_var, beside_a_branch_that_is_undefined, by_the_index_of_a_block]
ROUTES += map(in_a_block, (expression, param, immutable_param, attribute, fixed_var))


def integrator():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, END))
    m.x = pyo.Var(m.t)
    m.Dx = pf.CaputoDerivativeVar(m.x, 1)
    m.x[0].fix(0)
    return m


def driven_by(m, rate):
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == rate(t))
    return m


def dosed(route):
    m = integrator()
    dose = route(m)
    return driven_by(m, lambda t: 0.1 + dose(t))


def coarse(m):
    pyo.TransformationFactory("fractional.radau").apply_to(m, nfe=5, ncp=4)
    return m


@pytest.mark.parametrize("route", ROUTES)
def test_a_chosen_mesh_resolves_it(route):
    m = dosed(route)
    pf.simulate(m)
    assert m.x[END].value == pytest.approx(2, rel=1e-6)


@pytest.mark.parametrize("route", ROUTES)
def test_a_given_mesh_that_misses_it_is_unresolved_by_the_residual(route):
    m = coarse(dosed(route))
    pf.simulate(m)
    (found,) = pf.diagnose(m).findings
    assert m.x[END].value == pytest.approx(1)
    assert (found.kind, found.data["components"]) == ("unresolved", ["law"])


def test_an_immutable_param_that_is_a_whole_side_of_the_equation():
    m = integrator()
    m.rate = pyo.Param(m.t, default=lambda m, t: 0.1 + peak(t))
    pf.simulate(coarse(driven_by(m, lambda t: m.rate[t])))
    assert not pf.diagnose(m).ok


def test_a_peak_in_a_rule_that_advance_has_moved():
    m = integrator()
    m.t.add(5)
    pf.simulate(driven_by(m, lambda t: 0.1 + peak(t - 8)))
    pf.advance(m, 5, rules="move")
    pf.simulate(m)
    assert m.x[END].value == pytest.approx(2.5, rel=1e-6)


def test_a_peak_of_a_clock_that_advance_has_moved():
    m = integrator()
    m.t.add(5)
    m.clock = pyo.Expression(m.t, rule=lambda m, t: t)
    pf.simulate(driven_by(m, lambda t: 0.1 + peak(pyo.value(m.clock[t]) - 8)))
    pf.advance(m, 5, rules="move")
    pf.simulate(m)
    assert m.x[END].value == pytest.approx(2.5, rel=1e-6)


@pytest.mark.parametrize(("start", "width"), [(8.1, 0.5), (7.3, 0.1), (8.1, 1e-4)])
@pytest.mark.parametrize("given", [False, True])
def test_a_dose_in_each_period_keeps_its_edges_after_advance(start, width, given):
    m = driven_by(integrator(), lambda t: (start < t % END <= start + width) / width)
    if given:
        mesh = pyo.TransformationFactory("fractional.radau")
        mesh.apply_to(m, breaks=[start, start + width], layers=0, ncp=4)
    for doses in range(1, 5):
        pf.simulate(m)
        assert m.x[END].value == pytest.approx(doses, rel=1e-9) and pf.diagnose(m).ok
        pf.advance(m, END, rules="move")


def test_a_peak_in_data_that_are_delayed():
    m = integrator()
    m.dose = pyo.Var(m.t, initialize=lambda m, t: 0.1 + peak(t))
    m.dose.fix()
    m.late = pf.DelayVar(m.dose, 2, history=0.1)
    coarse(driven_by(m, lambda t: m.late[t])).dose.fix()
    pf.simulate(m)
    assert m.x[END].value == pytest.approx(1) and not pf.diagnose(m).ok


@pytest.mark.parametrize(
    "look_up",
    [np.searchsorted, lambda times, t: np.argmin(abs(times - t))],
    ids=["next", "nearest"],
)
def test_samples_that_are_looked_up_by_a_search_are_no_staircase(look_up):
    m = coarse(integrator())
    times = np.array(list(m.t))
    pf.simulate(driven_by(m, lambda t: 2 * times[look_up(times, t)]))
    assert m.x[END].value == pytest.approx(END**2) and pf.diagnose(m).ok


@pytest.mark.parametrize(
    ("upper", "is_broken"),
    [
        (lambda t: 1 if 3.71 < t <= 3.72 else 20, True),
        (lambda t: 1 if 3.71 < t <= 3.72 else None, True),
        (lambda t: 20 - 19 * peak(t) / peak(CENTRE), True),
        (lambda t: 4 if 3.71 < t <= 3.72 else 20, False),
    ],
)
def test_a_pulse_in_a_bound(upper, is_broken):
    m = integrator()
    m.y = pyo.Var(m.t, bounds=lambda m, t: (None, upper(t)))
    m.copy = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == m.x[t])
    pf.simulate(coarse(driven_by(m, lambda t: 1)))
    errors = {found.kind: found.data["error"] for found in pf.diagnose(m).findings}
    assert errors == ({"infeasible": pytest.approx(2.714, abs=2e-3)} if is_broken else {})


def is_in_the_pulse(t):
    return 3.71 < t <= 3.75


BRIEF_LIMITS = {
    "a new limit": (lambda u, t: u <= -5 if is_in_the_pulse(t) else u <= 2, "infeasible"),
    "only then": (lambda u, t: u <= -5 if is_in_the_pulse(t) else Skip, "infeasible"),
    "an equality": (lambda u, t: u == -5 if is_in_the_pulse(t) else Skip, "infeasible"),
    "one that holds": (lambda u, t: u <= 1.5 if is_in_the_pulse(t) else Skip, None),
    "one that is lifted": (lambda u, t: Skip if is_in_the_pulse(t) else u <= 0.5, "unresolved"),
    "an idle one that is lifted": (lambda u, t: Skip if is_in_the_pulse(t) else u <= 2, None),
}


@pytest.mark.parametrize("case", BRIEF_LIMITS)
def test_a_constraint_that_is_different_between_two_nodes(case):
    rule, kind = BRIEF_LIMITS[case]
    m = integrator()
    m.u = pyo.Var(m.t, bounds=(-10, 1))
    m.limit = pyo.Constraint(m.t, rule=lambda m, t: rule(m.u[t], t))
    m.objective = pyo.Objective(expr=-m.x[END])
    pf.solve(coarse(driven_by(m, lambda t: m.u[t])))
    findings = [(found.kind, found.data["components"]) for found in pf.diagnose(m).findings]
    assert findings == ([(kind, ["limit"])] if kind else [])


def with_a_window(where):
    """A rate of up to 20 is of use only in the pulse. It gains 0.8, where a steady 0.1 gains 1."""
    m = integrator()
    gain = (lambda t: 1.0 * is_in_the_pulse(t)) if where == "gain" else lambda t: 1
    price = (lambda t: -1 if is_in_the_pulse(t) else 1) if where == "price" else lambda t: 0
    upper = (lambda t: 20 * is_in_the_pulse(t)) if where == "bound" else lambda t: 20
    m.u = pyo.Var(m.t, bounds=lambda m, t: (0, upper(t)))
    driven_by(m, lambda t: 0.1 + gain(t) * m.u[t])
    m.bill = Integral(m.t, wrt=m.t, rule=lambda m, t: (1e-3 + price(t)) * m.u[t])
    m.objective = pyo.Objective(expr=m.bill - (0 if where == "price" else m.x[END]))
    return m


@pytest.mark.parametrize("where", ["gain", "price", "bound"])
def test_a_control_that_is_of_use_only_between_two_nodes(where):
    missed, chosen = coarse(with_a_window(where)), with_a_window(where)
    pf.solve(missed)
    assert missed.x[END].value == pytest.approx(1, rel=1e-4)
    assert "unresolved" in [found.kind for found in pf.diagnose(missed).findings]
    pf.solve(chosen)
    assert chosen.x[END].value == pytest.approx(1.8, rel=1e-5) and pf.diagnose(chosen).ok


@pytest.mark.slow
def test_a_comparison_of_the_time_with_a_param_in_the_first_solve_of_a_process():
    code = """if True:
        import pyomo.environ as pyo, pyomo_fractional as pf
        m = pyo.ConcreteModel()
        m.t = pf.PeriodicSet(10, 5)
        m.x, m.start = pyo.Var(m.t), pyo.Param(initialize=3, mutable=True)
        m.Dx = pf.PeriodicFractionalDerivativeVar(m.x, 1)
        m.law = pyo.Constraint(
            m.t, rule=lambda m, t: m.Dx[t] == pyo.Expr_if(t >= m.start, 5, 0) - m.x[t]
        )
        pf.solve(m)
        print(sum(x.value for x in m.x.values()))
    """
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    assert float(run.stdout) == pytest.approx(15)
