"""The option ``drifting=``: Vars whose end may differ from their start."""

from typing import Any

from pyomo.core.base import BlockData, SetData
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.environ import Reference, Var

from ...components.sets._trajectories import Trajectory, find_trajectories
from ...pyomo_support._hierarchy import EVERYWHERE, VARIABLES
from ...pyomo_support._messages import describe


class Drifting:
    """Slices are read afresh each time, since a set in space may gain points later."""

    def __init__(self, block: BlockData, time: SetData, given: Any) -> None:
        self._block, self._time = block, time
        self._entries: list[Var] = []
        listed = (
            given if isinstance(given, (list, tuple, set)) else [] if given is None else [given]
        )
        for entry in listed:
            is_slice = isinstance(entry, IndexedComponent_slice)
            var = Reference(entry) if is_slice else entry
            if not isinstance(var, Var):
                raise TypeError(
                    f"drifting has {describe(entry)}. Pass a list of Vars, or of slices such as "
                    "m.x[:, 'a']."
                )
            members = set(map(id, var.values()))
            whole = [id(m) for t in self._among(members) for m in t.present]
            if not members or members != set(whole):
                raise ValueError(
                    f"drifting has '{entry if is_slice else entry.name}', which is not a "
                    "trajectory of this model along the set. Pass a Var, or a slice over time."
                )
            self._entries.append(var)

    def trajectories(self) -> list[Trajectory]:
        return self._among({id(member) for entry in self._entries for member in entry.values()})

    def _among(self, members: set[int]) -> list[Trajectory]:
        found = find_trajectories(self._block, self._time, VARIABLES, EVERYWHERE) if members else []
        return [trajectory for trajectory in found if id(trajectory.members[0]) in members]
