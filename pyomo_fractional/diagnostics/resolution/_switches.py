"""When do the inputs and the data jump? Those times are what a mesh needs in ``breaks=``."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...components.data._tabulated import tables_on
from ...components.sets._axis import span_of
from ...components.sets._trajectories import Trajectory, values
from ...model._linearisation import Linearisation
from ...model._system import System
from ...model.equations._course import Course
from ...model.equations._equations import Equations
from ...model.equations._rows import EquationRow
from ...numerics._arrays import Flags, Floats
from ...numerics._jumps import crossing, roundest
from ...pyomo_support._messages import listing
from .._stationarity import Stationarity
from ._held import HeldRows, sampled_rows

_LEAST = 0.05  # of its range, for a jump to count
_SLIGHT = 0.01  # the error weight of an element in which a jump is as good as at a break
_BESIDE = 1e-11  # of the horizon: how far from a break the data on each side are read
_ROUNDING = 1e-9  # of a row's size, which is far more than its slope makes over that distance
_SAME_SWITCH = 1e-8  # of the horizon: a solver's tolerance blurs the time of a switch by so much
_MOST = 12  # times in a message


@dataclass(frozen=True)
class _Jump:
    """A jump that follows a weighted `node`.

    Attributes
    ----------
    fraction
        The share of the period or horizon at which a control switches, where the optimum tells it.
    time
        When data jump, where a rule or a table tells it.
    is_misplaced
        Whether data jump inside an element.
    """

    name: str
    node: int
    fraction: float | None = None
    time: float | None = None
    is_misplaced: bool = False


class Switches:
    """The jumps in the data and the controls along one set. `conditions` are those of an optimum.

    Attributes
    ----------
    controls_step
        Whether any control jumps, even at a break.
    """

    def __init__(
        self, point: Linearisation, system: System, conditions: Stationarity | None
    ) -> None:
        self._point, self._system, self._conditions = point, system, conditions
        grid, weighted, self._breaks = system.grid, system.weighted, system.discretization.breaks
        self._times = grid.fractions[weighted]
        self._gaps = np.diff(self._times, append=self._times[0] + 1)
        self._at_edge, weights = grid.element_ends[weighted], grid.error_weights[weighted]
        self._counts = np.minimum(weights, np.roll(weights, -1)) > _SLIGHT
        self._found: list[_Jump] = []
        self.controls_step = False
        # With one point on each element, every value is a step.
        if not self._at_edge.all() and self._times.size > 4:
            in_data = list(self._in_data())
            self._found = [jump for jump in in_data if self._counts[jump.node]]
            controls = point.roles(system).controls
            self._found += self._in_controls([t for t in system.unknowns if t in controls])
            self._only_controls = not in_data

    @property
    def misplaced(self) -> list[str]:
        """The names of the rows whose data jump inside the elements of a mesh."""
        if self._system.discretization.continuous_inputs:
            return []
        return list(dict.fromkeys(jump.name for jump in self._found if jump.is_misplaced))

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
        early = [j for j in times if j.is_misplaced and self._is_at_its_end(j, times[j])]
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
        guessed = (t for jump, t in times.items() if jump.fraction is None and jump.time is None)
        if known and any(time in new for time in guessed):
            words.append("Some of those are guessed from the nearest nodes, so check them.")
        if len(new) > _MOST and self.optimal:
            words.append("Or hold it constant on each element, by reduce_collocation_points.")
        return " ".join(words), data

    def _jumps(self, numbers: Floats) -> Flags:
        return self._system.grid.steps(numbers, _LEAST)

    def _in_data(self) -> Iterator[_Jump]:
        equations = self._point.dynamic.equations(self._system)
        rows = [row for row in equations.equalities + equations.limits if not row.joins_nodes]
        if self._system.objective is not None:
            rows += [row for row in equations.integrands if not row.joins_nodes]
        if not rows:
            return
        held = HeldRows(equations, rows)
        nodal = held.at_nodes()[self._system.weighted]
        sampled = sampled_rows(equations.functions(rows), Course(equations))
        ruled = list(self._at_known_breaks(equations, held, nodal))
        yield from ruled
        known = {(jump.name, jump.node) for jump in ruled}
        for number in np.flatnonzero(sampled).tolist():
            guessed = self._in_samples(self._name(rows[number]), nodal[:, number])
            yield from (jump for jump in guessed if (jump.name, jump.node) not in known)

    def _name(self, row: EquationRow) -> str:
        return row.name if row.is_constraint else self._system.objective.name

    def _at_known_breaks(
        self, equations: Equations, held: HeldRows, nodal: Floats
    ) -> Iterator[_Jump]:
        """Yield the jumps at the breaks of the rules and the tables. Some are only corners."""
        system, clock = self._system, equations.clock
        if equations.rules is None:
            return
        first, last = clock.edges[[0, -1]].tolist()
        tables = tables_on(system.time, system.periodic)
        breaks = [*system.features.breaks, *(time for _, table in tables for time in table.breaks)]
        margin = max(_BESIDE * (last - first), 64 * float(np.spacing(max(abs(first), abs(last)))))
        inside = {roundest(t - margin / 4, t + margin / 4) for t in breaks}
        inside = {time for time in inside if first + margin < time < last - margin}
        times = np.array(sorted(inside | ({first} if system.periodic else set())))
        if not times.size:
            return
        before = held.at(clock.places(np.where(times == first, last, times) - margin))
        after = held.at(clock.places(times + margin))
        everywhere = np.vstack([nodal, before, after])
        least = _LEAST * np.ptp(everywhere, axis=0) + _ROUNDING * np.abs(everywhere).max(axis=0)
        for place, number in np.argwhere(np.abs(after - before) > least).tolist():
            time = float(times[place])
            moment = last if time == first and clock.has_elements else time
            node = int(np.searchsorted(clock.node_times, moment + margin)) - 1
            has_jumped = abs(nodal[node, number] - after[place, number]) <= least[number]
            if has_jumped and abs(clock.node_times[node] - moment) <= margin:
                node -= 1
            node %= self._times.size
            is_at_edge = self._at_edge[node] and abs(clock.node_times[node] - moment) <= margin
            yield _Jump(self._name(held.rows[number]), node, time=time, is_misplaced=not is_at_edge)

    def _in_samples(self, name: str, numbers: Floats) -> Iterator[_Jump]:
        steps = np.diff(numbers, append=numbers[0]) * self._jumps(numbers)
        # What holds at one node alone, such as a measurement, is no step.
        steps *= (steps * np.roll(steps, 1) >= 0) & (steps * np.roll(steps, -1) >= 0)
        for node in np.flatnonzero(steps).tolist():
            yield _Jump(name, node, is_misplaced=not self._at_edge[node])

    def _in_controls(self, controls: list[Trajectory]) -> list[_Jump]:
        found, explained = [], np.zeros(self._times.size, dtype=bool)
        for jump in self._found:
            explained[np.arange(jump.node - 1, jump.node + 2) % explained.size] = True
        for control in controls:
            numbers = values(control)[self._system.weighted]
            noise = self._point.noise_of(control.members)
            if not np.isfinite(numbers).all() or np.isinf(noise):
                continue
            steps = self._jumps(numbers)
            self.controls_step = self.controls_step or bool(steps.any())
            stepped = steps & self._counts & ~explained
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
            time = first + span * round(jump.fraction % 1, 10)
            return next((t for t in self._breaks if abs(t - time) <= _SAME_SWITCH * span), time)
        if jump.time is not None:
            near = [time for time in self._breaks if abs(time - jump.time) <= _BESIDE * span]
            return near[0] if near else jump.time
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
