"""One small cycle for each frequency of a spectrum, with unknowns that they share."""

import cmath
import math

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_fractional import (
    GegenbauerRule,
    PeriodicFractionalDerivativeVar,
    PeriodicMean,
    PeriodicSet,
    diagnose,
    solve,
)

from problems import kinds


def spectrum(count, nodes, leak=0.0, size=1.0, cubic=0.0, **options):
    """C D v + leak v = cos(omega t), with readings from C = `size` and order 0.6."""
    m = pyo.ConcreteModel()
    m.C = pyo.Var(initialize=0.6 * size, bounds=(size / 20, 20 * size))
    m.order = pyo.Var(initialize=0.8, bounds=(0.1, 1))

    def cycle(b, omega):
        b.t = PeriodicSet(2 * math.pi / omega, nodes)
        b.v = pyo.Var(b.t)
        b.D = PeriodicFractionalDerivativeVar(b.v, 0.6 if options else m.order, **options)
        b.law = pyo.Constraint(
            b.t,
            rule=lambda b, t: (
                m.C * b.D[t] + (leak and leak * b.v[t] + cubic * b.v[t] ** 3) == math.cos(omega * t)
            ),
        )
        if not leak:
            b.level = pyo.Constraint(expr=sum(b.v.values()) == 0)
        z = 1 / (size * (1j * omega) ** 0.6 + leak)
        b.misfit = PeriodicMean(
            b.t,
            rule=lambda b, t: (b.v[t] - (z * cmath.exp(1j * omega * t)).real) ** 2 / abs(z) ** 2,
        )

    m.cycle = pyo.Block(np.logspace(-2, 3, count).tolist(), rule=cycle)
    m.objective = pyo.Objective(expr=sum(b.misfit for b in m.cycle.values()))
    return m


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "nodes", "leak", "size"),
    [(1, 3, 0, 1), (2, 5, 0, 1), (12, 4, 0, 1e-5), (40, 3, 0, 1), (12, 3, 0.3, 1)],
)
def test_a_fit(count, nodes, leak, size, warnings_logged):
    solve(m := spectrum(count, nodes, leak, size))
    assert (m.C.value / size, m.order.value) == pytest.approx((1, 0.6), rel=1e-5)
    assert kinds(m) == warnings_logged() == []


def test_three_nodes_are_too_few_for_a_nonlinear_model_and_one_warning_says_so(warnings_logged):
    m = spectrum(20, 3, leak=1, cubic=50)
    m.objective.deactivate()
    m.C.fix(0.1), m.order.fix(0.6)
    solve(m)
    [finding], [warning] = diagnose(m).findings, warnings_logged()
    assert finding.kind == "unresolved" and len(warning) < 600
    assert len({name.partition("]")[0] for name in finding.data["components"]}) == len(m.cycle)


def test_one_coarse_rule_in_many_blocks_is_one_warning(warnings_logged):
    m = spectrum(1, 5, leak=1, memory=3000, quadrature=GegenbauerRule(5))
    m.cycle[0.01].second = PeriodicFractionalDerivativeVar(
        m.cycle[0.01].v, 0.6, memory=3000, quadrature=GegenbauerRule(5)
    )
    solve(m)
    assert len([warning for warning in warnings_logged() if "5-point rule" in warning]) == 1
