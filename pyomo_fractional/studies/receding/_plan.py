"""The trajectories that an advance starts from.

An advance shifts the values onto the same mesh, which cannot hold what lies between its points,
such as a short pulse. That is good enough as a solver's start, but not as a past. So the values
from before the shift are kept, and serve the next advance unless new ones are written in between.
"""

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentSet

from ...components._definition import DefinitionData
from ...components.sets._elapsed import progress
from ...components.sets._trajectories import Trajectory, values
from ...model._horizon import Horizon
from ...numerics._arrays import Floats
from ...numerics.radau._past import Past
from ...numerics.radau._past_breaks import past_breaks
from ...numerics.radau._shift import moved_on, on_edges
from ...pyomo_support._values import rescalings

_STEP = 0.25  # A break that behaves like (t - t0)^p is a jump if p is below this.


@dataclass(frozen=True)
class _Source:
    """A trajectory's values at the nodes, as they were when the horizon started `age` earlier.

    It `is_new` if it was solved or written since the last advance.
    """

    values: Floats
    age: float
    is_new: bool = False


class Plan:
    """Each trajectory of a horizon, as it was last solved or written."""

    def __init__(self, system: Horizon) -> None:
        self._system = system
        kept = progress(system.time).get("plan") or {}
        self._sources = {t: self._source(t, kept.get(t.name)) for t in system.variables}

    def _source(self, trajectory: Trajectory, kept: dict[str, Any] | None) -> _Source:
        present = values(trajectory)
        if kept is None or kept["checksum"] != self._checksum(present) or self._was_set(trajectory):
            return _Source(present, 0.0, is_new=True)
        # A new initial value says that the state was off by that much all along.
        lift = present[0] - kept["first"] if trajectory in self._system.states else 0.0
        return _Source(np.array(kept["values"]) + np.nan_to_num(lift), kept["age"])

    def _checksum(self, nodal_values: Floats) -> int:
        """Return a number that shows whether the mesh, or a value after the first, has changed."""
        numbers = np.concatenate([self._system.mesh.edges, nodal_values[1:]])
        return zlib.crc32(numbers.astype("<f8").tobytes())

    def _was_set(self, trajectory: Trajectory) -> bool:
        """Whether a later value was set again, even to the same number.

        A solver does that at a steady state. Only the identity of the floats can show it.
        """
        written = _written(self._system).get(trajectory.name, ())
        members = trajectory.members[1:]
        return any(m.value is not number for m, number in zip(members, written, strict=False))

    @property
    def has_new_values(self) -> bool:
        """Whether any trajectory has been solved or written since the last advance."""
        return any(source.is_new for source in self._sources.values())

    def exhausted(self, by: float) -> list[Trajectory]:
        """Return the states whose last solution runs out before the step ends.

        One that is fixed throughout, as at a boundary, is an input and holds its last value.
        """
        mesh, exhausted = self._system.mesh, []
        for state in (t for t in self._system.variables if t in self._system.states):
            (end,) = on_edges(mesh, mesh.edges[:1] + self._sources[state].age + by)
            if end > mesh.edges[-1] and not is_input(state):
                exhausted.append(state)
        return exhausted

    def step_off_the_edges(self, trajectory: Trajectory, by: float) -> float | None:
        """Return the time of a step in a trajectory that `by` would move to inside an element."""
        mesh, source = self._system.mesh, self._sources[trajectory]
        if not np.ptp(source.values[1:]) > 0:
            return None
        breaks = past_breaks(Past.on(mesh, source.values))
        steps = np.array([time for time, power in breaks.items() if power < _STEP])
        moved = on_edges(mesh, steps - source.age - by)
        inside = moved[(moved > mesh.edges[0]) & ~np.isin(moved, mesh.edges)]
        return float(inside[0]) if inside.size else None

    def past(self, data: DefinitionData, by: float) -> Past:
        """Return the state of an operator from the start up to `by`, in its unscaled units."""
        mesh, source = self._system.mesh, self._sources[self._system.trajectory(data.state)]
        first = float(mesh.edges[0])
        start, end = on_edges(mesh, first + source.age + np.array([0.0, by])).tolist()
        past = Past.on(mesh, source.values / rescalings(data.state)).between(start, end)
        return past.moved(start, to=first) if source.age else past

    def shifted(self, by: float) -> dict[Trajectory, Floats]:
        """Return the values at the nodes once the horizon has moved on by so much."""
        shifted: dict[Trajectory, Floats] = {}
        for age in {source.age for source in self._sources.values()}:
            group = [t for t, source in self._sources.items() if source.age == age]
            table = np.array([self._sources[trajectory].values for trajectory in group])
            shifted |= dict(zip(group, moved_on(self._system.mesh, table, age + by), strict=True))
        return shifted

    def kept(self, by: float, rebuilt: ComponentSet) -> dict[str, Any]:
        """Return what the next advance needs, once the model has its shifted values.

        The `rebuilt` components did not shift, but got new values from their rules.
        """
        kept, written = {}, _written(self._system)
        for trajectory, source in self._sources.items():
            if not np.isfinite(source.values[1:]).all():
                continue  # It was never solved, and the user writes each stretch as it comes.
            present, last = values(trajectory), trajectory.members[-1]
            written[trajectory.name] = tuple(member.value for member in trajectory.members[1:])
            has_shifted = not (last.fixed and last.parent_component() in rebuilt)
            kept[trajectory.name] = {
                "values": (source.values if has_shifted else present).tolist(),
                "age": source.age + by if has_shifted else 0.0,
                "first": float(present[0]),
                "checksum": self._checksum(present),
            }
        return kept


def is_input(trajectory: Trajectory) -> bool:
    """Whether a trajectory is fixed at every point after the start."""
    return all(member.fixed for member in trajectory.members[1:])


class _Written(dict[str, tuple[Any, ...]]):
    """The floats that the last advance wrote, by the name of their trajectory."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Written, ()  # A pickle makes every float anew, so a copy relies on the checksums.


def _written(system: Horizon) -> _Written:
    return system.block.model().private_data(__name__).setdefault(system.time.name, _Written())
