"""Compare constraints at four arbitrary points where every tie holds."""

from typing import Any

import numpy as np
from pyomo.core.base import ConstraintData, VarData
from pyomo.core.expr import SumExpression, is_potentially_variable
from pyomo.environ import Component

from ...components._drift import Drifts
from ...components.sets._trajectories import Trajectory
from ...pyomo_support._evaluation import agree, evaluate, excess, largest_term, nearby
from ...pyomo_support._walker import terms_of, variables_in


class Probe:
    """An end is worth its start plus any `stated` drift, unless its start is among the `free`."""

    def __init__(self, trajectories: list[Trajectory], stated: Drifts, free: set[int]) -> None:
        self._first = {id(trajectory.last): trajectory.members[0] for trajectory in trajectories}
        self._stated, self._free = stated, free
        self._values: dict[int, Any] = {}
        self._found: dict[int, list[Any]] = {}
        self._random = np.random.default_rng(0)

    def variables(self, component: Component) -> frozenset[int]:
        """Return the ids of the variables in it, with each end counted as its first point."""
        return frozenset(id(self._first.get(id(v), v)) for v in self.raw(component))

    def touches_end(self, constraint: ConstraintData) -> bool:
        return any(id(variable) in self._first for variable in self.raw(constraint))

    def follows_from_ties(self, constraint: ConstraintData) -> bool:
        """Whether it is an equality, such as ``x[0] == x[T]``, that the ties always satisfy."""
        both_ends = len(self.variables(constraint)) < len(self.raw(constraint))
        return both_ends and constraint.equality and self.same(constraint, None, [])

    def contradicts_ties(self, constraint: ConstraintData) -> bool:
        """Whether it is one such as ``x[T] == x[0] + 1``, which the ties break by a constant."""
        if not len(self.variables(constraint)) == 1 < len(self.raw(constraint)):
            return False
        misses = excess(constraint, self._value).max(axis=0)
        rounding = 1e-12 * np.max(largest_term(constraint.expr, self._value))
        return bool(misses.min() > rounding >= np.ptp(misses))

    def same(
        self, one: ConstraintData, other: ConstraintData | None, like: list[ConstraintData]
    ) -> bool:
        """Whether two constraints agree, or one always holds, to the rounding of their terms.

        Data that are zero but for rounding show their size only in the constraints `like` them.
        """
        parts = [
            t
            for c in (one, other, *like)
            if c is not None
            for _, t in terms_of(c.expr, lambda node: None)
        ]
        data = [term for term in parts if not is_potentially_variable(term)]
        tolerance = 1e-13 * largest_term(
            SumExpression([abs(p) for p in parts]), self._value
        ) + 1e-9 * largest_term(SumExpression([abs(p) for p in data]), self._value)
        wanted = 0.0 if other is None else excess(other, self._value)
        return agree(excess(one, self._value), wanted, tolerance)

    def raw(self, component: Component) -> list[VarData]:
        """Return the variables in it as they are."""
        if id(component) not in self._found:
            self._found[id(component)] = variables_in(component.expr)
        return self._found[id(component)]

    def _value(self, variable: VarData) -> Any:
        first = self._first.get(id(variable))
        if first is not None and id(first) not in self._free:
            return self._value(first) + evaluate(self._stated.get(id(first), 0.0), self._value)
        if variable.fixed and any(variable is drift for drift in self._stated.values()):
            return variable.value
        if id(variable) not in self._values:
            # The value may be in any units, or be noise about zero, so both sizes are tried.
            steps = (0.1 * abs(variable.value or 5.0), 0.5)
            self._values[id(variable)] = np.concatenate(
                [nearby(variable, step, self._random.uniform(0.1, 0.9, 2)) for step in steps]
            )
        return self._values[id(variable)]
