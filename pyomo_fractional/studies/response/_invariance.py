"""Refuse equations that are not the same at every time."""

from typing import Any

import numpy as np
from pyomo.core.base import ConstraintData, VarData

from ...numerics._arrays import Floats
from ...pyomo_support._evaluation import evaluate, nearby
from ...pyomo_support._values import present_value
from ._instant import Instant

_COEFFICIENT, _FORCING = 1e-8, 1e-5  # what each may vary by, beside a change of the variables


def residual(constraint: ConstraintData) -> Any:
    _, body, level = constraint.to_bounded_expression()
    return body - level


def check_invariance(instant: Instant, is_linear: bool) -> None:
    """At each node, compare the equations at the same two points. A linear one may be forced."""
    groups = instant.equations + instant.input_constraints * (not is_linear)
    rows = [list(map(residual, members)) for members in groups] + [instant.outputs]
    first, second = (_probed(instant, rows, seed) for seed in (0, 1))
    changes, names = second - first, [members[0].parent_component().name for members in groups]
    sizes = np.abs(changes).max(axis=1)
    rounding = 1e-14 * np.abs(first).max(axis=1)
    tests = [(changes, _COEFFICIENT)] + [(first, _FORCING)] * (not is_linear)
    for table, tol in tests:
        for row in np.flatnonzero(np.ptp(table, axis=1) > tol * sizes + rounding).tolist():
            name = [*names, "the output"][row]
            if is_linear:
                raise ValueError(
                    f"{name} has a coefficient that varies in time, so the model has no frequency "
                    "response. Hold it at one value."
                )
            raise ValueError(
                f"{name} varies in time, by a coefficient or an input, so this nonlinear model has "
                "no steady state. Hold those at the values of the operating point."
            )


def _probed(instant: Instant, rows: list[Any], seed: int) -> Floats:
    """The input keeps its own values, and gains the same at each node."""
    draws = np.random.default_rng(seed).uniform(0.1, 1, len(instant.signals) + 1).tolist()
    centre, known = instant.inputs[-1].value or 0.0, dict[int, float]()
    for trajectory, draw in zip(instant.signals, draws, strict=False):
        last = trajectory.members[-1]
        point = nearby(last, 0.1 * abs(last.value) or 0.1, draw)
        known |= dict.fromkeys(map(id, trajectory.members), point)
    given = {id(member): (member, member.value) for member in instant.inputs}
    for key, (member, number) in given.items():
        is_set = number is not None and not instant.input_constraints
        known[key] = (number if is_set else centre) + (0.1 * abs(centre) or 0.1) * draws[-1]
        if not isinstance(member, VarData):
            member.set_value(known[key])

    def leaf(variable: VarData) -> float:
        return known[id(variable)] if id(variable) in known else present_value(variable)

    found = np.array([[evaluate(row, leaf) for row in members] for members in rows], dtype=float)
    for member, number in given.values():
        if not isinstance(member, VarData):
            member.set_value(number)
    return found
