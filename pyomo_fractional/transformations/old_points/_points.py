"""The points that a set had before its first mesh, and where in time a member lies."""

import itertools
from collections import defaultdict
from collections.abc import Collection
from typing import Any

from pyomo.core.base import BlockData, SetData
from pyomo.core.base.component import ComponentData

from ...components.sets._trajectories import Trajectory, find_trajectories
from ...pyomo_support._hierarchy import (
    EVERYWHERE,
    Location,
    follows,
    index_sets,
    locate,
    position_of,
    split_index,
    time_position,
)


class Points:
    """The `old` points of a set that has just been given a mesh, and its `new` ones."""

    def __init__(self, time: SetData, old: list[float]) -> None:
        self.time, self.old = time, old
        self.old_set = set(old)
        self._labels = list(time)
        self.new = [label for label in self._labels if label not in self.old_set]
        places = {label: place for place, label in enumerate(self._labels)}
        # Each pair of neighbouring old points that new ones have come between, with one of those.
        self._gaps = {
            (start, end): self._labels[places[start] + 1]
            for start, end in itertools.pairwise(old)
            if places[end] > places[start] + 1
        }

    @property
    def had_only_ends(self) -> bool:
        """Whether the set had no point but its first and its last."""
        return len(self.old) == 2

    def gaps_within(self, times: Collection[float]) -> list[float]:
        """Return a new point from between each two of these times that were neighbours."""
        return [new for (start, end), new in self._gaps.items() if start in times and end in times]

    def gaps_in(self, old: Collection[float], chosen: Collection[float]) -> list[float]:
        """Return `gaps_within` the `chosen` times of a trajectory that has members at the `old`.

        A trajectory may lack an end. What is set on all its members then reaches to that end.
        """
        is_whole = 0 < len(chosen) == len(old)
        return self.gaps_within(self.old_set if is_whole else chosen)

    def trajectories(self, block: BlockData, kind: Any) -> list[Trajectory]:
        """Return those of one kind of component, even on a set such as ``time - {0}``."""
        trajectories = find_trajectories(block, self.time, kind, EVERYWHERE)
        for component in block.component_objects(kind, descend_into=EVERYWHERE):
            factors = index_sets(component)
            if not follows(component, self.time) or position_of(factors, self.time) is not None:
                continue
            position = time_position(component, self.time) or 0
            by_rest: dict[tuple[Any, ...], dict[float, Any]] = defaultdict(dict)
            for index, member in component.items():
                label, rest = split_index(index, position)
                by_rest[rest][label] = member
            for rest, members in by_rest.items():
                in_order = [members.get(label) for label in self._labels]
                trajectories.append(Trajectory(((component.name, rest),), in_order))
        return trajectories

    def members(self, trajectory: Trajectory) -> tuple[dict[float, Any], dict[float, Any]]:
        """Return a trajectory's members at the old points and at the new ones, by their times."""
        old, new = {}, {}
        for label, member in zip(self._labels, (*trajectory.members, trajectory.end), strict=False):
            if member is None:
                continue
            if label in self.old_set:
                old[label] = member
            else:
                new[label] = member
        return old, new

    def locate(self, member: ComponentData) -> Location | None:
        """Return where a member lies, if time indexes its component or a Block above it."""
        location = locate(member, self.time)
        return None if location.time is None else location
