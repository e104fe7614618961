"""On meshes and Fourier nodes, the estimate is between a tenth and a hundred times the true error.

Run this file with ``pytest -s`` to print each ratio, and then their range.
"""

# ruff: noqa: T201
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import adaptive
import horizons
import loops
import numpy as np
import pyomo.environ as pyo
import pytest
from true_errors import Reference

from pyomo_fractional import PeriodicFractionalDerivativeVar, diagnose, interpolate, simulate, solve

SOLVER_NOISE = 1e-10  # Below it the solver's tolerance and the history's compression decide.
TOL = 1e-3  # against which a given mesh is judged
GIVEN_MESHES = {
    "default": {},
    "30x1": {"nfe": 30, "ncp": 1, "layers": 0},
    "12x2 graded": {"nfe": 12, "ncp": 2, "layers": 3},
    "5x4": {"nfe": 5, "ncp": 4, "layers": 0},
    "10x4 graded": {"nfe": 10, "ncp": 4, "layers": 10},
    "3x7 stretched": {"nfe": 3, "ncp": 7, "stretch": 3},
    "pyomo.dae": {"name": "dae.collocation", "nfe": 20, "ncp": 3},
}


@dataclass(frozen=True)
class Problem:
    """`jumps` and `switches` are the shares of the horizon after which an instant is left out."""

    build: Callable
    run: Callable
    jumps: Sequence[float] = ()
    switches: Sequence[float] = ()
    periodic: bool = False
    nodes: Sequence[int] = ()  # the counts of Fourier nodes to try


def simulation(name):
    return Problem(adaptive.SIMULATIONS[name], simulate)


def smooth_cycle(build):
    return Problem(build, solve, periodic=True, nodes=(3, 5, 8, 9, 13, 17, 24, 33))


def forced_cycle(order, rate):
    """Return a builder of the cycle D x = rate(t, x), which has no closed form."""

    def build():
        m = adaptive.horizon(math.tau)
        m.x = pyo.Var(m.t, initialize=0)
        m.Dx = PeriodicFractionalDerivativeVar(m.x, order)
        m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == rate(t, m.x[t]))
        return m, lambda: 0.0

    return build


def optimisation(name):
    return Problem(adaptive.OPTIMISATIONS[name], solve)


PROBLEMS = {
    **{
        name: simulation(name)
        for name in ("decay", "slow order", "oscillating", "stiff", "brusselator", "growth")
    },
    **{
        name: optimisation(name)
        for name in (
            "agrawal at 0.5", "agrawal at 1", "least energy", "soonest", "saturated",
            "bryson-denham", "regulator", "switching",
        )
    },
    "bang-bang": Problem(adaptive.bang_bang, solve, switches=[0.5]),
    "feedback": Problem(loops.feedback, simulate, jumps=[0.2, 0.4, 0.6, 0.8]),
    "ordinary feedback": Problem(loops.SIMULATIONS["ordinary feedback"], simulate),
    "two delays": Problem(loops.two_delays, simulate),
    "integral": Problem(loops.integral, simulate),
    "logged pulse": Problem(loops.logged, simulate, jumps=[100 / 168, 100.25 / 168]),
    "goellmann": Problem(loops.goellmann, solve),
    "state delay": Problem(loops.state_delay, solve),
    "tracking": smooth_cycle(adaptive.tracking),
    "limit cycle": smooth_cycle(adaptive.limit_cycle),
    "cubic spring": smooth_cycle(forced_cycle(0.6, lambda t, x: 3 * math.cos(t) - x - x**3)),
    "peaked forcing": smooth_cycle(forced_cycle(1, lambda t, x: math.exp(4 * math.sin(t)) - x)),
    "varying rate": smooth_cycle(forced_cycle(0.3, lambda t, x: 1 - (5 + 4.5 * math.sin(t)) * x)),
    "square wave": Problem(adaptive.square_wave, solve, jumps=[8 / 24, 18 / 24], periodic=True),
}  # fmt: skip


@pytest.fixture(scope="module")
def ratios():
    """Collect the estimate over the true error, by problem and mesh, and print the range."""
    collected = {}
    yield collected
    if collected:
        least, most = min(collected, key=collected.get), max(collected, key=collected.get)
        print(
            f"\n{len(collected)} ratios, from {collected[least]:.2g} {least} to "
            f"{collected[most]:.2g} {most}. The median is {np.median([*collected.values()]):.2g}."
        )


def solved(problem):
    """Yield the name of each mesh, and the problem solved on it."""
    for name, options in GIVEN_MESHES.items():
        if not (problem.periodic and name == "pyomo.dae"):
            m, _ = problem.build()
            problem.run(horizons.mesh(m, **options))
            yield name, m
    for nodes in problem.nodes:
        m, _ = problem.build()
        problem.run(horizons.mesh(m, "fractional.fourier", nodes=nodes))
        yield f"{nodes} nodes", m
    for rtol in (1e-3, 1e-6):
        m, _ = problem.build()
        problem.run(m, rtol=rtol)
        yield f"rtol={rtol:g}", m


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_estimate_is_near_the_true_error(name, ratios):
    problem = PROBLEMS[name]
    fine, error = problem.build()
    problem.run(fine, rtol=1e-10 if problem.run is simulate else 1e-9)
    reference = Reference.of(fine, error, problem.jumps, problem.switches)
    noise = max(SOLVER_NOISE, reference.doubt)
    assert noise < 1e-7

    faults = []
    for mesh, m in solved(problem):
        diagnosis = diagnose(m)
        estimate, true = diagnosis.error, max(reference.errors(m))
        if true > noise:
            ratios[name, mesh] = estimate / true
            print(
                f"\n{name:18} {mesh:14} {estimate:.1e} / {true:.1e} = {estimate / true:.2g}", end=""
            )
        sharp = (true - reference.doubt) / 10 - 1e-11 <= estimate <= 100 * max(true, noise)
        missed = estimate <= TOL and true > 2 * TOL
        false_alarm = estimate > TOL and true < TOL / 10
        if not sharp or missed or false_alarm:
            faults.append((mesh, estimate, true))
    assert faults == []


def test_the_instant_after_the_start_does_not_count():
    m, error = adaptive.decay(0.1)
    simulate(horizons.mesh(m))
    assert error() / 10 < diagnose(m).error < 100 * error()


def test_an_answer_with_no_right_digit_has_the_error_one():
    m, error = adaptive.growth()
    simulate(horizons.mesh(m, nfe=12, ncp=2))
    assert diagnose(m).error == pytest.approx(error(), rel=1e-3)


def error_under_an_offset(offset, **options):
    """Return the estimate, and the true error over the variation, for a decay by 0.03."""
    m = adaptive.horizon(1)
    adaptive.state(m, "x", 0.5, offset + 0.03)
    adaptive.state(m, "still", 0.5, offset)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == m.still[t] - m.x[t])
    m.rest = pyo.Constraint(m.t, rule=lambda m, t: m.Dstill[t] == offset - m.still[t])
    simulate(horizons.mesh(m, **options))
    series = interpolate(m.x)
    misses = [series(t) - offset - 0.03 * adaptive.decayed(0.5, t) for t in adaptive.TIMES]
    variation = 0.03 * (1 - math.e * math.erfc(1))
    return diagnose(m).error, np.abs(misses).max() / variation


@pytest.mark.parametrize("offset", [0, 300, 1e5])
@pytest.mark.parametrize("options", [{"nfe": 8, "ncp": 6, "layers": 0}, {"ncp": 6, "layers": 8}])
def test_an_offset_does_not_hide_an_error_in_the_variation(offset, options):
    error, true = error_under_an_offset(offset, **options)
    assert true / 2 < error < 10 * true
