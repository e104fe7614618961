"""Models with known answers, shared by the tests and the benchmarks."""

import cmath
import io
import math
import re

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

from pyomo_fractional import (
    PeriodicFractionalDerivativeVar,
    PeriodicMean,
    PeriodicSet,
    diagnose,
    solve,
)

BENCHMARK_PERIOD = 4.431736
TRACKING_PERIOD = 4.4
# By (order, memory), from an independent prototype with an mpmath-checked symbol.
TRACKING_COSTS = {
    (0.8, 30): 1.15547464906806e-02,
    (0.8, math.inf): 1.14826962928133e-02,
    (1, math.inf): 5.64047549795488e-03,
}
SATURATED_COST = 1.47347e-02
BANG_BANG_COST = -0.11255964348862
# Its control switches where the weight 0.1 - Re(exp(i w t) / (1 + conjugate symbol)) changes sign.
_RESPONSE = 1 + (2j * math.pi / TRACKING_PERIOD) ** 0.6
SWITCHES = sorted(
    (sign * math.acos(0.1 * abs(_RESPONSE)) - cmath.phase(_RESPONSE))
    / math.tau
    % 1
    * TRACKING_PERIOD
    for sign in (1, -1)
)
KINDS = ["periodic", "plain", "continuous"]


def time_set(kind, period, nodes):
    """Return a set, the keywords that its derivatives need, and the phase of each member."""
    if kind == "periodic":
        return PeriodicSet(period, nodes), {}, lambda t: 2 * math.pi * t / period
    if kind == "plain":
        return pyo.RangeSet(0, nodes - 1), {"period": period}, lambda j: 2 * math.pi * j / nodes
    return ContinuousSet(bounds=(0, period)), {}, lambda t: 2 * math.pi * t / period


def discretise(model, nodes, **options):
    """Close the period on that many Fourier nodes, or on the mesh that a dict describes."""
    if isinstance(nodes, dict):
        name, options = "fractional.radau", {"periodic": True, **nodes, **options}
    else:
        name, options = "fractional.fourier", {"nodes": nodes, **options}
    pyo.TransformationFactory(name).apply_to(model, **options)
    return model


def benchmark(
    order=0.99, nodes=12, start=1, kind="periodic", sense=pyo.minimize, memory=30, **options
):
    """Elgindy's benchmark. `start` is the harmonic of a cosine, or "tens"."""
    m = pyo.ConcreteModel()
    m.t, keywords, phase = time_set(kind, BENCHMARK_PERIOD, nodes)

    def guess(m, t):
        return 10.0 if start == "tens" else 0.1 * math.cos(start * phase(t))

    m.x1 = pyo.Var(m.t, initialize=guess)
    m.x2 = pyo.Var(m.t, initialize=guess)
    m.u = pyo.Var(m.t, initialize=guess)
    m.Dx1 = PeriodicFractionalDerivativeVar(m.x1, order, memory, **keywords, **options)
    m.Dx2 = PeriodicFractionalDerivativeVar(m.x2, order, memory, **keywords, **options)
    m.position = pyo.Constraint(m.t, rule=_position)
    m.velocity = pyo.Constraint(m.t, rule=lambda m, t: m.Dx2[t] == m.u[t])
    m.cost = PeriodicMean(m.t, rule=benchmark_cost)
    m.objective = pyo.Objective(expr=int(sense) * m.cost, sense=sense)
    return discretise(m, nodes) if kind == "continuous" else m


def benchmark_cost(m, t):
    return 0.5 * m.x1[t] ** 2 + 0.25 * m.x2[t] ** 4 - 0.5 * m.x2[t] ** 2 + 0.12375 * m.u[t] ** 2


def tracking(nodes=17, order=0.8, memory=30, limit=None, kind="periodic", **options):
    """A Duffing spring that follows a sine wave, with the control within `limit`."""
    m = pyo.ConcreteModel()
    m.t, keywords, phase = time_set(kind, TRACKING_PERIOD, nodes)
    add_tracking_variables(m, limit)
    m.Dx1 = PeriodicFractionalDerivativeVar(m.x1, order, memory, **keywords, **options)
    m.Dx2 = PeriodicFractionalDerivativeVar(m.x2, order, memory, **keywords, **options)
    m.position = pyo.Constraint(m.t, rule=_position)
    m.velocity = pyo.Constraint(m.t, rule=duffing)
    m.cost = PeriodicMean(m.t, rule=lambda m, t: tracking_cost(m, t, phase(t)))
    m.objective = pyo.Objective(expr=m.cost)
    return discretise(m, nodes) if kind == "continuous" else m


def dae_tracking(start=0.0):
    """The same problem as an ordinary pyomo.dae model, not yet discretised."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(start, start + TRACKING_PERIOD))
    add_tracking_variables(m)
    m.Dx1 = DerivativeVar(m.x1)
    m.Dx2 = DerivativeVar(m.x2)
    m.position = pyo.Constraint(m.t, rule=_position)
    m.velocity = pyo.Constraint(m.t, rule=duffing)
    m.total = Integral(
        m.t, rule=lambda m, t: tracking_cost(m, t, 2 * math.pi * t / TRACKING_PERIOD)
    )
    m.objective = pyo.Objective(expr=m.total / TRACKING_PERIOD)
    return m


def add_tracking_variables(m, limit=None):
    m.x1 = pyo.Var(m.t, initialize=0)
    m.x2 = pyo.Var(m.t, initialize=0)
    m.u = pyo.Var(m.t, initialize=0, bounds=None if limit is None else (-limit, limit))


def tracking_cost(m, t, phase):
    return (m.x1[t] - 0.5 * math.sin(phase)) ** 2 + 0.01 * m.u[t] ** 2


def _position(m, t):
    return m.Dx1[t] == m.x2[t]


def duffing(m, t):
    return m.Dx2[t] == -4 * m.x1[t] - 0.3 * m.x2[t] - m.x1[t] ** 3 + m.u[t]


def van_der_pol(nodes=65, order=1, mu=1.0, a=1.0, period=6.5, size=2.0, phase=True):
    """x'' - mu (1 - a x^2) D^order x + x = 0, with the period unknown."""
    m = pyo.ConcreteModel()
    m.period = pyo.Var(initialize=period, bounds=(2, 12))
    m.t = PeriodicSet(m.period, nodes)
    m.x = pyo.Var(m.t, initialize=lambda m, s: size * math.cos(2 * math.pi * s))
    m.v = PeriodicFractionalDerivativeVar(m.x, 1)
    m.acceleration = PeriodicFractionalDerivativeVar(m.x, 2)
    m.Dx = PeriodicFractionalDerivativeVar(m.x, order)
    m.dynamics = pyo.Constraint(
        m.t,
        rule=lambda m, s: m.acceleration[s] - mu * (1 - a * m.x[s] ** 2) * m.Dx[s] + m.x[s] == 0,
    )
    if phase:
        m.phase = pyo.Constraint(expr=m.v[0] == 0)
    return m


def printed(model):
    """All of a model, but whether a value is stale, which another model's solve changes."""
    model.pprint(text := io.StringIO())
    return re.sub(r"(True|False) : +(True|False) :", r"\1 :", text.getvalue())


def all_values(model):
    return {v.name: v.value for v in model.component_data_objects(pyo.Var)}


def lag(cost=None, nodes=17, order=0.7, kind="periodic", formulation="auto", **control):
    """D x = -x + u over 2 pi. `cost(m, t)` is the integrand, and `control` goes to the Var u."""
    m = pyo.ConcreteModel()
    m.t, keywords, _ = time_set(kind, 2 * math.pi, nodes)
    m.x = pyo.Var(m.t, initialize=0)
    m.u = pyo.Var(m.t, **{"initialize": 0} | control)
    m.Dx = PeriodicFractionalDerivativeVar(m.x, order, formulation=formulation, **keywords)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == -m.x[t] + m.u[t])
    if cost is not None:
        m.cost = PeriodicMean(m.t, rule=cost)
        m.objective = pyo.Objective(expr=m.cost)
    return discretise(m, nodes) if kind == "continuous" else m


def cycle(period, order=0.6, rate=1.0, forcing=None, formulation="auto", **control):
    """D x = -rate x + u on a ContinuousSet, not yet discretised. A `forcing` is u."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, period))
    m.x = pyo.Var(m.t, initialize=0)
    if forcing is None:
        m.u = pyo.Var(m.t, **{"initialize": 0} | control)
    else:
        m.u = pyo.Expression(m.t, rule=lambda m, t: forcing(t))
    if hasattr(order, "ctype"):
        m.order = order
    m.Dx = PeriodicFractionalDerivativeVar(m.x, order, formulation=formulation)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == -rate * m.x[t] + m.u[t])
    return m


def square_wave(order=0.6, on=8, off=18, **options):
    return cycle(24, order, 0.3, lambda t: float(on < t <= off), **options)


def bang_bang(**control):
    m = cycle(TRACKING_PERIOD, **{"bounds": (0, 1)} | control)
    m.cost = PeriodicMean(
        m.t, rule=lambda m, t: 0.1 * m.u[t] - m.x[t] * math.cos(2 * math.pi * t / TRACKING_PERIOD)
    )
    m.objective = pyo.Objective(expr=m.cost)
    return m


def follow(m, t):
    return (m.x[t] - 0.5 - 0.3 * math.sin(t)) ** 2 + 0.1 * m.u[t] ** 2


def driven(forcing, nodes=17, order=0.7):
    """The lag with its input fixed to `forcing(t)`."""
    m = lag(nodes=nodes, order=order)
    for t in m.t:
        m.u[t].fix(forcing(t))
    return m


def solved(model, solver=None, **options):
    solve(model, solver, **options)
    return model


def kinds(model):
    return [finding.kind for finding in diagnose(model).findings]


def first_finding(model):
    """Its kind, its cause and its components."""
    finding = diagnose(model).findings[0]
    return finding.kind, finding.data["cause"], finding.data["components"]
