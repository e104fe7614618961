"""What the user has set at the nodes, as functions of time, so that other nodes can take it over.

A setting is a fixed value, a bound, a domain, a Param's value, an entry in a Suffix, or whether a
constraint exists and is active. Where the nodes do not say what lies between them, they must stay.
"""

import bisect
from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core.base import BlockData, SetData
from pyomo.core.expr.compare import compare_expressions
from pyomo.environ import Block, Constraint, Expression, Param, Suffix

from ...components.sets._trajectories import Trajectory, find_trajectories, mutable_params
from ...discretization._registry import discretization_of
from ...numerics._grid import Shape
from ...pyomo_support._hierarchy import (
    EVERYWHERE,
    VARIABLES,
    index_sets,
    is_in_time,
    join_index,
    lineage,
    position_of,
    split_index,
)
from ...pyomo_support._private import declared_settings, has_initial_value
from ._rules import follows_rule

_DECLARED, _INITIAL, _FREE, _ABSENT = "as declared", "as initialised", "free", "absent"


class NodesInUse(Exception):
    """The model depends on its present nodes. The message says how."""


class Settings:
    """Those along a discretised set, whose `kept` points stay. Values must be right to `tol`.

    Attributes
    ----------
    kept
        Those points, and any others that have a setting to themselves or end one.
    breaks
        The points at which a setting changes.
    """

    def __init__(self, block: BlockData, time: SetData, kept: set[float], tol: float) -> None:
        self.kept, self.breaks, self._tol = set(kept), set[float](), tol
        self._labels, self._grid = list(time), discretization_of(time).grid
        self._functions: dict[Any, dict[str, Callable[[float], Any]]] = {}
        suffixes = _suffixes(block, time)
        for key, trajectory, members in _trajectories(block, time):
            table = [
                _absence(trajectory, time, label)
                if member is None
                else _read(member, time, suffixes)
                for label, member in zip(time, members, strict=True)
            ]
            self._functions[key] = {}
            if key[0] is VARIABLES and all(
                m is not None and m.fixed and has_initial_value(m) for m in members
            ):
                table = [row | {"fixed": (_INITIAL, False)} for row in table]
            for name in dict.fromkeys(name for row in table for name in row):
                pairs = [row.get(name, (None, True)) for row in table]
                if not all(declared for _, declared in pairs):
                    self._functions[key][name] = self._function(trajectory.name, name, pairs)

    def apply(self, block: BlockData, time: SetData) -> None:
        """Give them to the new nodes."""
        suffixes = {suffix.name: suffix for suffix in _suffixes(block, time)}
        for key, trajectory, members in _trajectories(block, time):
            for name, function in self._functions.get(key, {}).items():
                for label, member in zip(time, members, strict=True):
                    if label in self.kept or (setting := function(label)) is _DECLARED:
                        continue
                    if member is not None:
                        _write(member, name, setting, suffixes)
                    elif name == "active" and setting is True:
                        raise NodesInUse(f"{trajectory.name} has no rule for other nodes")

    def _function(
        self, subject: str, name: str, pairs: list[tuple[Any, bool]]
    ) -> Callable[[float], Any]:
        labels, grid = self._labels, self._grid
        values = [value for value, _ in pairs]
        # A declared value may vary, so each way of reading them can be the simpler.
        for settings in (values, [_DECLARED if declared else value for value, declared in pairs]):
            if (steps := self._steps(settings)) is not None:
                return steps
        if all(isinstance(value, Real) and not isinstance(value, bool) for value in values):
            numbers = np.array(values[: grid.size], dtype=float)
            errors = grid.truncation(numbers[None], np.array([False])).errors
            if errors.max() <= self._tol * np.abs(numbers).max():
                return grid.series(numbers, labels[-1] - labels[0], labels[0], Shape())
        how = "differs from what its rule gives" if name == "rule" else "was set node by node"
        raise NodesInUse(f"{subject} {how}")

    def _steps(self, settings: list[Any]) -> Callable[[float], Any] | None:
        """Return them as steps, if they change only at edges, at kept points or at lone nodes."""
        labels, ends = self._labels, self._grid.element_ends
        inner = [place for place, label in enumerate(labels) if label not in self.kept]
        lone = {
            here
            for before, here, after in zip(inner, inner[1:], inner[2:], strict=False)
            if _same(settings[before], settings[after])
            and not _same(settings[before], settings[here])
        }
        inner, edges = [place for place in inner if place not in lone], []
        if not inner or any(place + 1 in lone for place in lone):
            return None if inner else lambda label: _DECLARED
        levels = [settings[inner[0]]]
        for before, after in zip(inner, inner[1:], strict=False):  # noqa: RUF007
            if not _same(settings[before], settings[after]):
                if after == before + 1 and not ends[before]:
                    return None
                edges.append(labels[after - 1])
                levels.append(settings[after])
        self.kept.update(edges, (labels[place] for place in lone))
        self.breaks.update(edges)
        return lambda label: levels[bisect.bisect_left(edges, label)]


def is_as_declared(member: Any, time: SetData) -> bool:
    """Whether a new member of its component would be like it."""
    whole = not member.parent_component().active  # It stays off, whatever its members are.
    return all(
        same or (whole and name == "active") for name, (_, same) in _read(member, time, []).items()
    )


def _trajectories(block: BlockData, time: SetData) -> Iterator[tuple[Any, Trajectory, list[Any]]]:
    """Yield a key, a trajectory, and its member at each point of the set."""
    for kind in (VARIABLES, Param, Constraint, Expression):
        found = find_trajectories(block, time, kind, EVERYWHERE)
        for trajectory in found + (mutable_params(block, time) if kind is Param else []):
            members = [*trajectory.members, trajectory.end][: len(time)]
            if hasattr(trajectory.present[0], "parent_component"):  # An immutable Param has none.
                yield (kind, trajectory.path), trajectory, members


def _suffixes(block: BlockData, time: SetData) -> list[Suffix]:
    found = block.model().component_objects(Suffix, descend_into=EVERYWHERE)
    suffixes = [suffix for suffix in found if suffix and not suffix.import_enabled()]
    for suffix in (s for s in suffixes if is_in_time(s.parent_block(), time)):
        raise NodesInUse(f"{suffix.name} belongs to one node")
    return suffixes


def _absence(trajectory: Trajectory, time: SetData, label: float) -> dict[str, tuple[Any, bool]]:
    owner, index = trajectory.present[0].parent_component(), trajectory.present[0].index()
    if (position := position_of(index_sets(owner), time)) is not None:
        index = join_index(label, split_index(index, position)[1], position)
    return {"active": (_ABSENT, position is None or follows_rule(owner, index, time))}


def _read(member: Any, time: SetData, suffixes: list[Suffix]) -> dict[str, tuple[Any, bool]]:
    """Return each setting of a member, and whether a new one would have it too."""
    found = {suffix.name: (suffix[member], False) for suffix in suffixes if member in suffix}
    if member.ctype in (Constraint, Expression):
        owner = member.parent_component()
        # One in a time-indexed Block may have been added later, so its presence is a setting.
        found["active"] = member.active, member.active and owner.is_indexed()
        is_intact = follows_rule(owner, member.index(), time)
        found["rule"] = (None, True) if is_intact else (object(), False)
        for depth, above in enumerate(lineage(member.parent_block())):
            if not above.active and above.parent_component().active and above.ctype is Block:
                found[f"block {depth}"] = False, False
        return found
    for name, (now, declared) in declared_settings(member).items():
        found[name] = now, _same(now, declared)
    if member.is_variable_type():
        found["fixed"] = (member.value, False) if member.fixed else (_FREE, True)
    return found


def _write(member: Any, name: str, setting: Any, suffixes: dict[str, Suffix]) -> None:
    if name in suffixes:
        suffixes[name].update([(member, setting)] * (setting is not None))
    elif name == "fixed":
        if setting is not _FREE:
            member.fix(member.value if setting is _INITIAL else setting, skip_validation=True)
    elif name == "active":
        if setting is _ABSENT:
            del member.parent_component()[member.index()]
        elif not setting:
            member.deactivate()
    elif name.startswith("block "):
        if setting is False:
            list(lineage(member.parent_block()))[int(name[6:])].deactivate()
    elif name != "rule":
        setattr(member, name, setting)


def same_setting(one: Any, other: Any) -> bool:
    """Whether two bounds, domains or values are the same, whatever values their Params have."""
    if one is None or other is None or isinstance(one, SetData):
        return one is other
    return compare_expressions(one, other)


def _same(one: Any, other: Any) -> bool:
    plain = not (hasattr(one, "is_expression_type") or hasattr(other, "is_expression_type"))
    return one is other or (bool(one == other) if plain else same_setting(one, other))
