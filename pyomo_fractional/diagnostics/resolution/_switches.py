"""When do the inputs and the data jump? Those times are what a mesh needs in ``breaks=``."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...components.sets._axis import span_of
from ...components.sets._trajectories import Trajectory, values
from ...model._linearisation import Linearisation
from ...model._system import System
from ...numerics._arrays import Flags, Floats
from ...numerics._jumps import crossing, roundest
from ...pyomo_support._messages import listing
from .._stationarity import Stationarity

_LEAST = 0.05  # of its range, for a jump to count
_SLIGHT = 0.01  # the error weight of an element in which a jump is as good as at a break
_MOST = 12  # times in a message


@dataclass(frozen=True)
class _Jump:
    """It follows a `node`, and the solution's `error` from not knowing when is about that."""

    name: str
    node: int
    fraction: float | None = None  # of the period or horizon, where the optimum tells it
    error: float = 0.0


class Switches:
    """The jumps along one set that its breaks do not account for. It has none before `find`."""

    def __init__(self, point: Linearisation, system: System) -> None:
        self._point, self._system, self._breaks = point, system, system.discretization.breaks
        self._found: list[_Jump] = []

    def find(self, controls: set[Trajectory], conditions: Stationarity | None) -> None:
        """Look in the data and the `controls`, whose switches the `conditions` give a time."""
        grid, weighted, self._conditions = self._system.grid, self._system.weighted, conditions
        self._times = grid.fractions[weighted]
        self._gaps = np.diff(self._times, append=self._times[0] + 1)
        self._at_edge, weights = grid.element_ends[weighted], grid.error_weights[weighted]
        self._counts = np.minimum(weights, np.roll(weights, -1)) > _SLIGHT
        # With one point on each element, every value is a step.
        if not self._at_edge.all() and self._times.size > 4:
            in_data = list(self._in_data())
            self._found = [jump for jump in in_data if self._counts[jump.node]]
            self._found += self._in_controls([t for t in self._system.unknowns if t in controls])
            self._only_controls = not in_data

    def misplaced(self, tol: float) -> dict[str, float]:
        """The data that jump inside a mesh's elements, with the share of time that is in doubt."""
        errors: dict[str, float] = {}
        for jump in () if self._system.discretization.continuous_inputs else self._found:
            errors[jump.name] = errors.get(jump.name, 0.0) + jump.error
        return {name: error for name, error in errors.items() if error > tol}

    @property
    def optimal(self) -> bool:
        """Whether a control switches at a time that the optimum tells."""
        return any(jump.fraction is not None for jump in self._found)

    def advice(self) -> tuple[str, dict[str, Any]]:
        """Say what to pass to 'fractional.radau', in words and as data. Nothing if none jumps."""
        system, data = self._system, dict[str, Any]()
        if not self._found:
            return "", data
        known = span_of(system.time) is not None
        times = {jump: self._time(jump) if known else jump.node for jump in self._found}
        early = [jump for jump in times if jump.error and self._is_at_its_end(jump, times[jump])]
        new = sorted({time for time in times.values() if time not in self._breaks})
        words = []
        if early:
            data["early"] = sorted({times[jump] for jump in early})
            words.append(
                f"{listing(jump.name for jump in early)}: at {times[early[0]]:.10g} the data have "
                "the value that follows, but an edge belongs to the element before it. Write a "
                "step as a < t <= b, and an hour's place in a table as ceil(t) - 1."
            )
        if not new:
            return " ".join(words), data
        data["jumping"] = list(dict.fromkeys(j.name for j, time in times.items() if time in new))
        # A break that was meant for a switch gives way to the better time.
        near = (span_of(system.time) or 0.0) * self._gaps.max() * self._only_controls
        every = sorted([t for t in self._breaks if np.abs(np.subtract(new, t)).min() > near] + new)
        data |= {"times": new, "breaks": every} if known else {}
        if not known:
            option = "those times in breaks="
        elif len(every) <= _MOST:
            option = f"breaks=[{', '.join(f'{time:.10g}' for time in every)}]"
        else:
            option = f"those times in breaks= ({listing((f'{t:.10g}' for t in new), _MOST)})"
        limit = max((d.operator.mesh_limit for d in system.definitions), default="")
        how = system.discretization.advice_on_jumps(option, limit)
        words.append(f"{listing(data['jumping'])}: {how}")
        if known and any(jump.fraction is None for jump, time in times.items() if time in new):
            words.append("Some of those are guessed from the nearest nodes, so check them.")
        if len(new) > _MOST and self.optimal:
            words.append("Or hold it constant on each element, by reduce_collocation_points.")
        return " ".join(words), data

    def _jumps(self, numbers: Floats) -> Flags:
        return self._system.grid.steps(numbers, _LEAST)

    def _in_data(self) -> Iterator[_Jump]:
        for name, numbers in self._data():
            if not np.isfinite(numbers).all():
                continue
            steps = np.diff(numbers, append=numbers[0]) * self._jumps(numbers)
            # What holds at one node alone, such as a measurement, is no step.
            steps *= (steps * np.roll(steps, 1) >= 0) & (steps * np.roll(steps, -1) >= 0)
            errors = np.abs(steps) / (np.ptp(numbers) or 1.0) * self._gaps * ~self._at_edge
            for node in np.flatnonzero(steps).tolist():
                yield _Jump(name, node, error=errors[node])

    def _data(self) -> Iterator[tuple[str, Floats]]:
        """Yield each equation and each slope of the cost, with the trajectories held constant."""
        point, system = self._point, self._system
        program, grouping = point.program, point.grouping
        means = grouping.to_columns(grouping.means(point.x))
        sizes = grouping.to_columns(grouping.sizes(point.x - means))
        held = means + sizes * grouping.to_columns(np.linspace(0.05, 0.1, grouping.groups))
        offsets = program.offsets(held)
        for equation in filter(system.holds_throughout, system.constraints):
            rows = [program.row_of.get(id(c), -1) for c in equation.members[system.weighted]]
            if min(rows) >= 0 and np.ptp(offsets[rows]) > 1e-6 * point.scales.row_sizes[rows[0]]:
                yield equation.name, offsets[rows]
        slopes = program.gradient(held) * point.scales.variables
        for trajectory in system.used if system.sums and point.scales.objective else ():
            numbers = _by_weight(point, system, trajectory, slopes)
            if numbers is not None and np.ptp(numbers) > 1e-6 * point.scales.objective:
                yield system.objective.name, numbers

    def _in_controls(self, controls: list[Trajectory]) -> list[_Jump]:
        found, explained = [], np.zeros(self._times.size, dtype=bool)
        for jump in self._found:
            explained[np.arange(jump.node - 1, jump.node + 2) % explained.size] = True
        for control in controls:
            numbers = values(control)[self._system.weighted]
            noise = self._point.noise_of(control.members)
            if not np.isfinite(numbers).all() or np.isinf(noise):
                continue
            stepped = self._jumps(numbers) & self._counts & ~explained
            force = None
            if stepped.any():
                force = switching_function(self._point, self._system, self._conditions, control)
            rough = stepped if force is None else self._jumps(force)
            # A switch can pass through a value at one node.
            for node in np.flatnonzero(stepped & ~np.roll(stepped, 1)).tolist():
                when = None
                if force is not None and not rough[node]:
                    when = crossing(self._times, force, self._system.periodic, node)
                if when is not None or not self._at_edge[node]:
                    found.append(_Jump(control.name, node, when))
        return found

    def _time(self, jump: _Jump) -> float:
        """Return a jump's time in the set's coordinate."""
        system = self._system
        first, span = system.time.first(), span_of(system.time) or 1.0
        if jump.fraction is not None:
            return first + span * round(jump.fraction % 1, 10)
        low = first + span * (self._times[jump.node] % 1)
        high = low + span * self._gaps[jump.node]
        slack = 1e-9 * (high - low)
        for time in self._breaks:
            if (time - low + slack) % span <= high - low + 2 * slack:
                return time
        return float(f"{low:.12g}") if self._at_edge[jump.node] else roundest(low, high)

    def _is_at_its_end(self, jump: _Jump, time: float) -> bool:
        """Whether it is at the edge that follows its gap."""
        node, system = (jump.node + 1) % self._times.size, self._system
        edge = system.time.at(node + 2) if self._at_edge[node] else None
        return edge is not None and abs(edge - time) <= 1e-9 * (span_of(system.time) or 1.0)


def switching_function(
    point: Linearisation, system: System, conditions: Stationarity | None, control: Trajectory
) -> Floats | None:
    """Return what a control does to the cost at each weighted node, but for its limits."""
    if conditions is None or not control.members[-1].is_continuous():
        return None
    multipliers = conditions.multipliers * point.program.equality
    forces = point.gradient + point.jacobian.combine_rows(multipliers)
    return _by_weight(point, system, control, forces)


def _by_weight(
    point: Linearisation, system: System, trajectory: Trajectory, by_column: Floats
) -> Floats | None:
    """Return a trajectory's entries over the nodes' weights, unless it is fixed somewhere."""
    program, weights = point.program, system.grid.weights[system.weighted]
    members = trajectory.members[system.weighted]
    if any(member.fixed for member in members):
        return None
    numbers = np.append(by_column, 0.0)[[program.column_of.get(id(m), -1) for m in members]]
    if system.discretization.closed:  # The two ends are one moment.
        kept, redundant = system.discretization.ends(0, -1)
        numbers[kept] += by_column[program.columns([trajectory.present[redundant]])].sum()
    return numbers / weights
