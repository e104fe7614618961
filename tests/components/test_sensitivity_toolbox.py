"""Pyomo's sensitivity toolbox sees all that a parameter does, or is refused."""

import math

import pyomo.environ as pyo
import pytest
from pyomo.contrib.sensitivity_toolbox.sens import SensitivityInterface
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_fractional as pf

PERIODIC = ["periodic order", "memory", "period", "periodic delay", "drift"]
ON_A_MESH = ["order", "duration", "time_scale", "integral's order", "delay", "history", "gain"]
SHOWN = ["drift", "history", "gain"]  # The equalities contain these as they are.


def cycle(role, p):
    m = pyo.ConcreteModel()
    m.p = p
    m.t = pf.PeriodicSet(6 * p if role == "period" and p.ctype is pyo.Param else 1, 5)
    m.x = pyo.Var(m.t)
    options = {"memory": {"memory": p}, "drift": {"drift": p, "memory": 2}}.get(role, {})
    if role == "period" and p.ctype is pyo.Var:
        options = {"period": p}
    m.D = pf.PeriodicFractionalDerivativeVar(m.x, p if role == "periodic order" else 0.5, **options)
    m.late = pf.PeriodicDelayVar(m.x, p) if role == "periodic delay" else pyo.Reference(m.x[:])
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.D[t] + m.late[t] == math.cos(math.tau * t))
    m.output = pyo.Expression(expr=m.x[m.t.first()])
    return m


def horizon(role, p):
    m = pyo.ConcreteModel()
    m.p = p

    def argument(name, default):
        return p if role == name else default

    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t)
    m.dxdt = DerivativeVar(m.x)
    m.D = pf.CaputoDerivativeVar(
        m.x,
        argument("order", 0.5),
        replaces=m.dxdt,
        duration=argument("duration", 1),
        time_scale=argument("time_scale", 1),
    )
    m.I = pf.FractionalIntegralVar(
        m.x, argument("integral's order", 0.5), duration=argument("duration", 1)
    )
    lagging = m.x
    if role in ("delay", "history"):
        lagging = m.late = pf.DelayVar(m.x, argument("delay", 0.5), history=argument("history", 0))
    gain = argument("gain", 1)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.dxdt[t] == gain - lagging[t] - m.I[t])
    m.x[0].fix(0)
    m.output = pyo.Expression(expr=m.x[1])
    pyo.TransformationFactory("fractional.radau").apply_to(m, nfe=2, ncp=3, layers=0)
    return m


def build(role, kind, number=0.6):
    if kind is pyo.Param:
        p = pyo.Param(initialize=number, mutable=True)
    else:
        p = pyo.Var(initialize=number, bounds=(0.3, 0.9))
        p.construct()
        p.fix()
    return (cycle if role in PERIODIC else horizon)(role, p)


def solve_plainly(m):
    m.nothing = pyo.Objective(expr=0)
    pf.get_solver("pounce").solve(m)
    return m.output()


@pytest.mark.parametrize("clone", [True, False])
@pytest.mark.parametrize("role", [role for role in PERIODIC + ON_A_MESH if role not in SHOWN])
def test_a_hidden_param_is_refused_and_the_model_stays(role, clone):
    m = build(role, pyo.Param)
    before = [c.name for c in m.component_objects(active=True)]
    with pytest.raises(ValueError, match=r"the Param 'p'.*fixed Var"):
        SensitivityInterface(m, clone_model=clone).setup_sensitivity([m.p])
    assert [c.name for c in m.component_objects(active=True)] == before


@pytest.mark.parametrize(
    ("role", "kind"),
    [(role, pyo.Param) for role in SHOWN]
    + [(role, pyo.Var) for role in PERIODIC + ON_A_MESH if role != "delay"],
)
def test_the_toolboxs_variable_has_the_whole_effect(role, kind):
    """A sensitivity solver moves that variable alone, and none of the user's Params."""
    m = build(role, kind)
    toolbox = SensitivityInterface(m)
    toolbox.setup_sensitivity([m.p])
    toolbox.block.paramConst.deactivate()
    variable = toolbox.block.p if kind is pyo.Param else toolbox.model_instance.p
    toolbox.block.moved = pyo.Constraint(expr=variable == 0.7)
    for suffix in list(toolbox.model_instance.component_objects(pyo.Suffix)):
        suffix.deactivate()
    expected = solve_plainly(build(role, kind, 0.7))
    assert solve_plainly(toolbox.model_instance) == pytest.approx(expected, abs=1e-6)
    assert abs(solve_plainly(m) - expected) > 1e-4


def test_a_var_that_is_a_delay_on_a_mesh_is_refused():
    m = build("delay", pyo.Var)
    toolbox = SensitivityInterface(m)
    with pytest.raises(ValueError, match=r"delay 'p'.*take the difference"):
        toolbox.setup_sensitivity([m.p])
        solve_plainly(toolbox.model_instance)
