"""On a set of fractions, a rule in fractions works, and one in real time is refused."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet

import pyomo_fractional as pf

from problems import printed

PRICES = [1 + hour % 5 for hour in range(24)]


def cycle(period, forcing, free=False):
    m = pyo.ConcreteModel()
    if free:
        m.period = pyo.Var(initialize=period, bounds=(period, period))
    else:
        m.period = pyo.Param(initialize=period, mutable=True)
    m.s = pf.PeriodicSet(m.period, nodes=25)
    m.x = pyo.Var(m.s)
    m.Dx = pf.PeriodicFractionalDerivativeVar(m.x, 0.5)
    m.law = pyo.Constraint(m.s, rule=lambda m, s: m.Dx[s] + m.x[s] == forcing(m, s))
    return m


def horizon(duration, forcing):
    m = pyo.ConcreteModel()
    m.T = pyo.Param(initialize=duration, mutable=True)
    m.s = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.s)
    m.Dx = pf.CaputoDerivativeVar(m.x, 1, duration=m.T)
    m.law = pyo.Constraint(m.s, rule=lambda m, s: m.Dx[s] == forcing(m, s))
    m.x[0].fix(0)
    return m


REAL = {
    "sine": (24, lambda m, t: 20 + math.sin(math.tau * t / 24)),
    "radians": (math.tau, lambda m, t: math.cos(t)),
    "two": (2, lambda m, t: math.sin(math.pi * t)),
    "half": (0.5, lambda m, t: math.sin(math.tau * t / 0.5)),
    "mains": (0.02, lambda m, t: math.sin(math.tau * 50 * t)),
    "short pulse": (0.02, lambda m, t: float(t < 0.01)),
    "the period itself": (24, lambda m, t: pyo.sin(math.tau * t / m.period)),
    "a ramp over it": (24, lambda m, t: t / m.period),
    "step": (24, lambda m, t: float(8 <= t < 8.01)),
    "lookup": (24, lambda m, t: PRICES[int(t)]),
    "interpolation": (24, lambda m, t: float(np.interp(t, [0, 12, 24], [0, 5, 0]))),
    "bump": (24, lambda m, t: math.exp(-(((t - 12) / 3) ** 2))),
}
FRACTIONS = {
    "sine": lambda m, s: math.sin(math.tau * s),
    "half a sine": lambda m, s: math.sin(math.pi * s),
    "parabola": lambda m, s: s * (1 - s),
    "sawtooth": lambda m, s: s,
    "root": lambda m, s: math.sqrt(s),
    "pulse": lambda m, s: float(0.2 < s < 0.3),
    "narrow bump": lambda m, s: math.exp(-(((s - 0.48) / 0.002) ** 2)),
    "lookup": lambda m, s: PRICES[int(24 * s)],
    "wrapped lookup": lambda m, s: PRICES[int(24 * s) % 24],
    "real time from the period": lambda m, s: pyo.exp(-((m.period * s - 30) ** 2) / 50),
}


@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize("case", REAL)
def test_a_rule_in_real_time_is_refused(case, free):
    m = cycle(*REAL[case], free)
    before = printed(m)
    with pytest.raises(pf.SolveError, match="law: its rule seems to be written in real time"):
        pf.solve(m)
    assert printed(m) == before


@pytest.mark.parametrize("period", [0.02, 0.5, 3, 24, 86400])
@pytest.mark.parametrize("case", FRACTIONS)
def test_a_rule_in_fractions_works(case, period):
    m = cycle(period, FRACTIONS[case])
    pf.solve(m, check=False)
    forcing = [pyo.value(FRACTIONS[case](m, s)) for s in m.s]
    assert pf.interpolate(m.x).mean == pytest.approx(np.mean(forcing), abs=1e-7)


@pytest.mark.parametrize(
    "forcing", [lambda m, t: math.sin(math.tau * t / 24), lambda m, t: min(t / 5, 1)]
)
def test_a_wave_or_a_ramp_in_real_time_need_not_fit_the_duration(forcing):
    with pytest.raises(pf.SolveError, match="written in real time"):
        pf.simulate(horizon(30, forcing))


@pytest.mark.parametrize(
    ("duration", "forcing", "mean"),
    [
        (2, lambda m, s: math.sin(math.pi * s), 2 / math.pi),
        (30, lambda m, s: math.exp(-0.3 * s), -math.expm1(-0.3) / 0.3),
        (24, lambda m, s: float(np.interp(m.T.value * s, [0, 30, 40], [1, 1, 0])), 1),
    ],
)
def test_fractions_on_a_horizon(duration, forcing, mean):
    pf.simulate(m := horizon(duration, forcing))
    assert m.x[1].value == pytest.approx(duration * mean) and m.T.value == duration


def test_a_step_on_a_horizon_with_a_duration():
    with pytest.raises(pf.SolveError, match="of the duration 'T'"):
        pf.simulate(horizon(10, lambda m, t: float(t > 3)))
    for forcing in (lambda m, s: float(s > 0.3), lambda m, s: pyo.Expr_if(m.T * s > 3, 1, 0)):
        m = horizon(10, forcing)
        pf.simulate(m)
        assert m.x[1].value == pytest.approx(7)
