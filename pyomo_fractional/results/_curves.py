"""Which trajectories a picture shows, in which rows, and under what names."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.network import Port

from ..components._definition import OperatorBlock
from ..components.sets._axis import TimeAxis
from ..components.sets._trajectories import Trajectory, indexed_name
from ..model._dynamic_model import DynamicModel
from ..model._linearisation import Linearisation
from ..model._reading import Reader
from ..model._selection import select
from ..model._system import System
from ..model.scaling._nominal import NOISE
from ..numerics._arrays import Floats
from ..numerics._grid import Shape
from ..pyomo_support._folding import Unreadable
from ..pyomo_support._messages import listing

_MOST = 6  # rows, and curves in a row


@dataclass(frozen=True)
class Line:
    name: str
    units: Any
    axis: TimeAxis
    values: Floats
    shape: Shape
    colour: Any
    scale: float  # in the model, or 0 if it is no unknown


def is_constant(numbers: Floats, scale: float) -> bool:
    return bool(np.ptp(numbers) <= 1e-12 * abs(numbers.mean()) + NOISE * scale)


class Curves:
    """`rows` holds the curves to draw. `left_out` says what a default choice omits."""

    def __init__(self, dynamic: DynamicModel, system: System, components: Any) -> None:
        self._dynamic = dynamic
        self._system, self._point, self.left_out = system, None, ""
        self._reader = Reader(system)
        self._count = 0
        with suppress(Unreadable):
            self._point = Linearisation.of(dynamic)
        self.rows = self._default() if components is None else self._chosen(components)
        if not self.rows:
            raise ValueError("plot: there is no trajectory to draw. Pass components=[...].")

    def _chosen(self, components: Any) -> list[list[Line]]:
        listed = components if isinstance(components, (list, tuple)) else [components]
        return [
            [self._curve(*found)] for given in listed for found in _resolve(self._system, given)
        ]

    def _default(self) -> list[list[Line]]:
        """The states, the inputs, and what Ports carry or else the algebraic variables."""
        system, ports = self._system, _at_ports(self._system)
        free = set() if self._point is None else self._point.roles(system).controls
        unknowns = set(system.unknowns)

        def rank(t: Trajectory) -> int:
            is_input = t in free or t not in unknowns
            return (
                0 if t in system.states else 1 if is_input else 2 if t in ports or not ports else 3
            )

        named = set(system.shown) - system.rates
        known = sorted([*(t for t in system.used if t in named), *system.tables], key=rank)
        for trajectory in system.states:
            self._reader.solved(trajectory.name, trajectory.members)
        varying = [
            t
            for t in known
            if not is_constant(self._reader.values(t.members), self._scale(t.members))
        ]
        rows: dict[Any, list[Trajectory]] = {}
        wanted = [t for t in varying if rank(t) < 3] or system.unknowns or system.variables
        for t in wanted:
            declaration = tuple(name for name, _ in t.path)
            rows.setdefault(t if len(wanted) <= _MOST else (declaration, rank(t)), []).append(t)
        shown = [_spread(row) for row in list(rows.values())[:_MOST]]
        drawn = [t for row in shown for t in row]
        names = _short_names([*drawn, *known], ports)
        others = [t for t in varying if t not in drawn]
        constant = [t for t in known if t not in varying and t not in drawn]
        self.left_out = " ".join(
            f"{words}: {listing((names[t] for t in found), 3)}."
            for words, found in (("Not shown", others), ("Constant, so not shown", constant))
            if found
        )
        return [[self._curve(names[t], system.axis, t.members) for t in row] for row in shown]

    def _curve(self, name: str, axis: TimeAxis, members: list[Any]) -> Line:
        from matplotlib import colormaps

        time = axis.discretization.time
        reader = self._reader if time is self._system.time else Reader(self._dynamic.along(time))
        numbers = reader.solved(name, members)
        units = members[-1].get_units() if hasattr(members[-1], "get_units") else None
        place, self._count = self._count, self._count + 1
        colour = f"C{place}" if place < 10 else colormaps["tab20b"]((place - 10) * 3 % 20)
        return Line(name, units, axis, numbers, reader.shape(members), colour, self._scale(members))

    def _scale(self, members: list[Any]) -> float:
        point = self._point
        return 0.0 if point is None else point.scale_of(members, 0.0)


def _spread(row: list[Trajectory]) -> list[Trajectory]:
    return [
        row[place] for place in np.unique(np.linspace(0, len(row) - 1, _MOST).round().astype(int))
    ]


def _at_ports(system: System) -> dict[Trajectory, tuple[str, ...]]:
    """Return what Ports carry, which is what a flowsheet's user knows, with its name there."""
    found: dict[Trajectory, tuple[str, ...]] = {}
    for port in system.block.component_data_objects(Port):
        for name, carried in port.vars.items():
            members = carried.values() if getattr(carried, "is_indexed", bool)() else [carried]
            for trajectory, _ in filter(None, map(system.places.get, map(id, members))):
                last = indexed_name(name, trajectory.path[-1][1])
                found.setdefault(trajectory, (*port.name.split("."), last))
    return found


def _short_names(
    trajectories: list[Trajectory], ports: dict[Trajectory, tuple[str, ...]]
) -> dict[Trajectory, str]:
    """Return the shortest ending of each name that tells it from the others."""
    parts = {t: ports.get(t) or tuple(indexed_name(*step) for step in t.path) for t in trajectories}
    names: dict[Trajectory, str] = {}
    for length in range(1, 1 + max(map(len, parts.values()), default=0)):
        uses = Counter(steps[-length:] for steps in parts.values())
        for t, steps in parts.items():
            if t not in names and (uses[steps[-length:]] == 1 or length >= len(steps)):
                names[t] = ".".join(steps[-length:])
    return names


def _resolve(system: System, component: Any) -> list[tuple[str, TimeAxis, Any]]:
    """Return the trajectories that one entry of `components` stands for."""
    trajectories = {t.name: t for t in system.shown}
    if isinstance(component, str):
        if component not in trajectories:
            raise ValueError(
                f"plot: no trajectory is named {component!r}. Try {listing(trajectories)}."
            )
        return [(component, system.axis, trajectories[component].members)]
    whole = component.var if isinstance(component, OperatorBlock) else component
    parts = [t for t in trajectories.values() if t.members[0].parent_component() is whole]
    if len(parts) > 1:
        return [(t.name, system.axis, t.members) for t in parts]
    name, axis, members = select(component)
    if isinstance(component, IndexedComponent_slice):
        name = next((t.name for t in trajectories.values() if t.members[0] is members[0]), name)
    return [(name, axis, members)]
