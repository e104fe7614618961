"""Follow a model's cycle through a parameter, and judge each point on the way."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from pyomo.core.base import VarData

from ...components.sets._trajectories import values
from ...diagnostics.stability._cycle import Cycle, Refused
from ...diagnostics.stability._disturbances import Disturbances
from ...diagnostics.stability._stability import FULL, QUICK
from ...model._linearisation import FEASIBLE
from ...model._symmetry import symmetry
from ...model.scaling._nominal import NOISE
from ...numerics._arclength import Curve, Point, Stuck
from ...numerics._arrays import Floats, numbered, reduced, sums_at
from ...pyomo_support._messages import listing
from ...pyomo_support._values import rescalings, values_or_zero
from ._nodal import Nodal

_TOL = 1e-3  # of a spectral tail, as in `diagnose`
_BEHIND = 10  # times the distance to go; a branch that has turned back is followed that far
_COLLAPSED = 3e-3  # of the largest amplitude so far
_HALVINGS = 22
_VERDICT = FULL._replace(thorough=False)


@dataclass(frozen=True, eq=False)
class Row:
    """One cycle on a branch. `x` has a value for each of the unknowns, the parameter last."""

    x: Floats
    stable: bool | None
    event: str
    unresolved: list[str]
    doubt: str


def load(variables: list[VarData], x: Floats) -> None:
    for variable, number in zip(variables, x.tolist(), strict=True):
        variable.set_value(number, skip_validation=True)


class Following:
    """Iterating moves the model's values along the branch, and yields each Row while there.

    It raises `Stuck` if the branch does not reach `to`.
    """

    def __init__(self, cycle: Cycle, parameter: VarData, to: float, step: float) -> None:
        self._system, self._parameter, self._to = cycle.system, parameter, to
        self._nodal = nodal = Nodal(cycle, parameter)
        self.variables = nodal.variables
        _require_square(cycle, nodal)
        self._origin = values_or_zero(nodal.variables)
        self._span = to - self._origin[-1] or abs(to) or 1.0
        owners = [cycle.system.places.get(id(v), (v,))[0] for v in nodal.variables[:-1]]
        self._group = numbered(map(id, owners))
        self._counts = np.bincount(self._group)
        self._least = nodal.scales[:-1] / 10
        self._bounds = np.array([v.bounds for v in nodal.variables[:-1]], dtype=float).T
        self._row_sizes = np.array([cycle.point.size_of(c) for c in nodal.program.constraints])
        self._curve = Curve(nodal, self._units(self._origin), step)
        self._widest, system = 0.0, cycle.system
        self._can_collapse = system.free_period and not (
            system.drifts or symmetry(cycle.point.dynamic.equations(system)).varying
        )
        self._effort = _VERDICT
        self._guess: complex | None = None  # a growing mode of the last cycle
        try:
            self._disturbances: Disturbances | str = Disturbances(cycle)
        except Refused as reason:
            self._disturbances = str(reason).rstrip(".")

    def __iter__(self) -> Iterator[Row]:
        first = point = self._start()
        yield (row := self._row(point))
        ends, curve = self._ends(), self._curve
        while point.y[-1] != self._to:
            if point.y[-1] in ends and point.tangent[-1] * self._span < 0:
                bound = point.y[-1] in self._parameter.bounds
                raise Stuck(
                    f"it has turned back, and {'reached a bound' if bound else 'kept going'}"
                )
            curve.units = self._units(point.y)
            *folds, new = curve.advance(point, ends, partial(self._obstacle, point.y))
            if closed := point is not first and curve.passes(point, new, first):
                folds, new = [fold for fold in folds if curve.passes(fold, new, first)], first
            yield from (self._row(fold, "fold") for fold in folds)
            before, row = row, self._row(new)
            if not folds and {before.stable, row.stable} == {True, False}:
                yield self._row(self._change(point, new, bool(before.stable)), "stability")
                load(self.variables, row.x)
            yield row
            if closed:
                raise Stuck("it is a closed loop, and is back at its start")
            point = new

    def _start(self) -> Point:
        try:
            point = self._curve.start(self._origin, math.copysign(1, self._span))
        except Stuck:
            raise Refused(
                "the cycle in the model is not isolated, so it lies on no one branch. diagnose "
                "says what is free."
            ) from None
        timed = self._counts[self._group] > 1
        if (np.abs(self._origin[:-1]) < NOISE * self._least)[timed].all():
            # At rest nothing has a size, but the direction of the branch gives one.
            changes = np.abs(point.tangent[:-1] * self._span / (point.tangent[-1] or math.inf))
            self._least[timed] *= (changes / self._least)[timed].max(initial=0.0) / 100 or 1.0
        return point

    def _ends(self) -> tuple[float, float]:
        lower, upper = self._parameter.bounds
        low, high = sorted([self._to, self._origin[-1] - _BEHIND * self._span])
        low = low if lower is None else max(low, lower)
        return low, high if upper is None else min(high, upper)

    def _means(self, y: Floats) -> Floats:
        return (sums_at(self._group, y[:-1], self._counts.size) / self._counts)[self._group]

    def _units(self, y: Floats) -> Floats:
        """Return the changes that count as 1: a range, or twice a level's move so far."""
        means, size = self._means(y), self._counts.size
        sizes = np.maximum(np.abs(y[:-1] - means), np.abs(means - self._means(self._origin)))
        sizes = reduced(np.maximum, self._group, np.maximum(sizes, self._least), size)
        units = 2 * sizes * np.sqrt(self._counts * size)
        return np.append(units[self._group], max(abs(self._span), abs(y[-1] - self._origin[-1])))

    def _obstacle(self, before: Floats, y: Floats) -> str | None:
        """Say why a solution of the equations is not one of the model."""
        room, (lower, upper) = FEASIBLE * self._curve.units[:-1], self._bounds
        for column in np.flatnonzero((y[:-1] < lower - room) | (y[:-1] > upper + room)):
            variable = self._nodal.variables[column]
            if variable.lb == variable.ub == 0:
                return "beyond that a conserved total grows in each period, so there is no cycle"
            return f"beyond that {variable.name} leaves its bounds {variable.bounds}"
        program = self._nodal.program
        misses = program.violations(y[self._nodal.program_columns]) * ~program.equality
        for row in np.flatnonzero(misses > FEASIBLE * self._row_sizes):
            return f"beyond that it breaks {program.constraints[row].name}"
        if self._can_collapse:
            old, new = ((z[:-1] - self._means(z)) / self._least for z in (before, y))
            self._widest = max(self._widest, old @ old)
            if old @ new < _COLLAPSED * math.sqrt(self._widest * (old @ old)):
                return "the cycle shrinks to a steady state there, as at a Hopf bifurcation"
        return None

    def _row(self, point: Point, event: str = "") -> Row:
        load(self.variables, point.y)
        unresolved = []
        for trajectory in self._system.unknowns:
            factors = rescalings(trajectory.members)
            numbers = values(trajectory) * factors[0] / factors
            columns = self._nodal.columns(trajectory.members)
            least = self._least[columns[(columns >= 0) & (columns < self._least.size)]]
            noise = max(NOISE * least.max(initial=0.0), 1e-11 * np.abs(numbers).max())
            spectrum = self._system.grid.spectrum(
                numbers, self._system.gain(trajectory), noise, False
            )
            if spectrum.unresolved(_TOL):
                unresolved.append(trajectory.name)
        # At a fold, or where stability changes, some disturbance does not die out.
        stable, doubt = (False, "") if event else self._verdict()
        return Row(point.y, stable, event, unresolved, doubt)

    def _verdict(self) -> tuple[bool | None, str]:
        if isinstance(self._disturbances, str):
            return None, self._disturbances
        modes = self._disturbances.modes(self._effort, self._guess)
        # Where the largest matrix gave no verdict, it would give none at the next point either.
        self._effort = QUICK if modes.doubt and modes.stable is None else _VERDICT
        growing = modes.exponents[modes.exponents.real > 0]
        self._guess = complex(growing[growing.imag.argmax()]) if growing.size else None
        return modes.stable, modes.doubt

    def _change(self, first: Point, second: Point, starts_stable: bool) -> Point:
        """Return the point between them at which stability changes, by bisection."""
        low, high, point = 0.0, 1.0, second
        for _ in range(_HALVINGS):
            try:
                point = self._curve.between(first, second, (low + high) / 2)
            except Stuck:  # It is where another branch crosses.
                break
            load(self.variables, point.y)
            if (stable := self._verdict()[0]) is None:
                break
            low, high = (
                ((low + high) / 2, high) if stable == starts_stable else (low, (low + high) / 2)
            )
        return point


def _require_square(cycle: Cycle, nodal: Nodal) -> None:
    system, freedom = cycle.system, nodal.shape[1] - 1 - nodal.shape[0]
    if integers := system.active.integers:
        raise Refused(
            f"{listing(v.name for v in integers)}: discrete, so it cannot follow. Fix it."
        )
    if freedom < 0:
        raise Refused(
            f"the model has {-freedom} more equations than unknowns. Free a Var, or deactivate a "
            "condition; for a conserved total, run solve first."
        )
    if freedom and system.objective is not None:
        raise Refused(
            f"the model has {freedom} more unknowns than equations, which its objective settles. "
            "Fix the inputs to follow their cycle, or use sweep to follow the optimum."
        )
    if freedom:
        remedy = "Add a phase condition" if system.free_period else "Fix the inputs or a level"
        raise Refused(f"the model has {freedom} more unknowns than equations. {remedy}.")
