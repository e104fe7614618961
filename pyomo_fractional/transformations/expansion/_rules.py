"""Rules whose result depends on the set's points, such as one that uses ``t.prev(t)``.

pyomo.dae runs a rule only at the new points, so the old ones would keep their old neighbours.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

from pyomo.core.base import BlockData, SetData
from pyomo.core.base.component import ComponentData
from pyomo.environ import Component, Constraint, Expression, Objective

from ...components._mean import quadratures
from ...components.rules._kinds import ExpressionRule
from ...components.sets._trajectories import find_trajectories
from ...pyomo_support._hierarchy import (
    EVERYWHERE,
    VARIABLES,
    GeneratedBlock,
    follows,
    index_sets,
    is_in_time,
    lineage,
    position_of,
    split_index,
)
from ...pyomo_support._private import has_rule, rerun_rule, stored_keys
from ...pyomo_support._walker import variables_in

_FAILED = object()


@dataclass(frozen=True, eq=False)
class _Result:
    """What a rule gives at one index. `relation` is None for a Skip."""

    rule: ExpressionRule
    index: Any
    relation: Any

    @classmethod
    def now(cls, rule: ExpressionRule, index: Any) -> _Result:
        try:
            return cls(rule, index, rule.expression(index))
        except Exception:
            return cls(rule, index, _FAILED)

    @property
    def component(self) -> Component:
        return self.rule.component

    def is_stored(self) -> bool:
        """Whether the model holds this, or else something that the user put in its place."""
        return self.relation is not _FAILED and self.rule.is_stored(self.index, self.relation)


def follows_rule(component: Component, index: Any, time: SetData) -> bool:
    """Whether a Constraint or an Expression has at that index what its rule would give."""
    return has_rule(component) and _Result.now(ExpressionRule(component, time), index).is_stored()


class Rules:
    """Made before the set gains its points, to see what they change.

    Attributes
    ----------
    stale
        After `rebuild`, the members that time does not index, and whose rules have come to give
        something else. They are left as they were.
    """

    def __init__(self, block: BlockData, time: SetData) -> None:
        self._block, self._time, self._old = block, time, list(time)
        self._timed: list[Component] = []
        self._intact: list[_Result] = []
        self._overwritten: list[Component] = []
        self.stale: list[ComponentData] = []
        sums = set(map(id, quadratures(block)))
        times = self._times()
        kinds = (Constraint, Expression, Objective)
        for component in block.component_objects(kinds, descend_into=EVERYWHERE):
            generated = isinstance(component.parent_block(), GeneratedBlock)
            if generated or component.is_reference() or id(component) in sums:
                continue
            timed = follows(component, time)
            if timed:
                self._timed.append(component)
                indices = list(component.index_set())
            else:
                # What a time-indexed Block holds has a time of its own, which says nothing.
                least = 2 if is_in_time(component.parent_block(), time) else 1
                indices = [i for i, m in component.items() if len(_touched(m, times)) >= least]
            if has_rule(component):
                rule = ExpressionRule(component, time)
                results = [_Result.now(rule, index) for index in indices]
                intact = list(filter(_Result.is_stored, results))
                self._intact += intact
                changed = set(stored_keys(component)).difference(r.index for r in intact)
                if timed and changed and (not intact or self._has_neighbours(component, changed)):
                    self._overwritten.append(component)
        self._old_times = times

    def _has_neighbours(self, component: Component, indices: set[Any]) -> bool:
        """Whether two of a component's indices differ only by one step in time."""
        position = position_of(index_sets(component), self._time)
        if position is None:
            return False
        following = dict(itertools.pairwise(self._old))
        pairs = {split_index(index, position) for index in indices}
        return any((following.get(label), rest) in pairs for label, rest in pairs)

    def refuse_overwritten(self) -> None:
        """Refuse a component whose old members are not what its rule would give the new ones."""
        if self._overwritten:
            raise ValueError(
                f"{self._overwritten[0].name}: its members differ from what its rule now gives, so "
                f"the new nodes of '{self._time.name}' would get other ones than the old points "
                "have. Either they were replaced, or something that the rule reads has changed, "
                "such as a loop's variable or the value() of a Param. Declare it again, with a "
                "rule that gives what is meant at every time."
            )

    def check(self) -> None:
        """Refuse what the new points lack, or what cannot be built again."""
        self.check_data()
        old = set(self._old)
        for component in self._timed:
            position = position_of(index_sets(component), self._time)
            if position is None or has_rule(component):
                continue
            filled: dict[Any, set[Any]] = {}
            for label, rest in (split_index(index, position) for index in stored_keys(component)):
                filled.setdefault(rest, set()).add(label)
            if component.ctype is Constraint and old in filled.values():
                raise ValueError(
                    f"{component.name}: it was filled in at every point, but has no rule to give "
                    "it the new nodes. Give it a rule, or fill it in after the transformation."
                )
        self._check_blocks()

    def check_data(self) -> None:
        """Name a rule that lacks data at a new point. pyomo.dae takes a KeyError for a Skip."""
        old = set(self._old)
        for component in filter(has_rule, self._timed):
            position = position_of(index_sets(component), self._time)
            for index in () if position is None else component.index_set():
                if index in component or split_index(index, position or 0)[0] in old:
                    continue
                try:
                    rerun_rule(component, index)
                except KeyError as error:
                    raise ValueError(
                        f"{component.name}: its rule has no data at the new index {index} "
                        f"(KeyError: {error}). Make the data a function of time."
                    ) from error
                except TypeError as error:
                    raise TypeError(
                        f"{component.name}: its rule fails at the new index {index} ({error}). "
                        "Check that its data are numbers at every time, and never None."
                    ) from error

    def rebuild(self) -> None:
        """Build again each member that time indexes, and whose rule now gives something else."""
        timed, changed = set(map(id, self._timed)), []
        for before in self._intact:
            if before.component.model() is not self._block.model() or (
                before.index not in before.component.index_set()
            ):
                continue  # Its point has left the set.
            after = _Result.now(before.rule, before.index)
            if after.is_stored():
                continue
            if id(before.component) not in timed:
                if self._is_stale(before, after):
                    self.stale.append(before.component[before.index])
            elif after.relation is _FAILED:
                raise ValueError(
                    f"{before.component.name}: its rule depends on the points of the set, and now "
                    f"fails at index {before.index}. Declare it after the transformation."
                )
            else:
                changed.append(after)
        for result in changed:
            result.rule.store(result.index, result.relation)

    def _is_stale(self, before: _Result, after: _Result) -> bool:
        """Whether a rule that gives something else now was meant to reach the new points."""
        if after.relation is _FAILED or before.relation is None:
            return False  # It reads data at the old points, as it was meant to.
        member = before.component[before.index]
        if len(_touched(member, self._old_times)) > 1:
            return True
        # A rule may pick one of the user's points by its place, as in t.at(2).
        return len(variables_in(after.relation)) > len(variables_in(member.expr))

    def _check_blocks(self) -> None:
        """Refuse a Block that lacks a rule, or whose rule looks at its neighbours."""
        timed, times = set(map(id, self._timed)), self._times()
        places = {label: place for place, label in enumerate(self._time)}
        old = {places[label] for label in self._old}
        for equation in find_trajectories(self._block, self._time, Constraint, EVERYWHERE):
            members = {
                p: c for p, c in enumerate([*equation.members, equation.end]) if c is not None
            }
            new = [place for place in members if place not in old]
            sample = equation.present[0]
            if id(sample.parent_component()) in timed:
                continue
            if old == members.keys():
                blocks = (block.parent_component() for block in lineage(sample.parent_block()))
                if not has_rule(next(block for block in blocks if follows(block, self._time))):
                    raise ValueError(
                        f"{equation.name}: its Block was filled in at every point, but has no rule "
                        "for the new nodes. Give it a rule, or fill it in after the transformation."
                    )
            if not new:
                continue
            offsets = set.intersection(
                *({places[t] - p for t in _touched(members[p], times)} - {0} for p in new[:3])
            )
            for place in old & members.keys() if offsets and len(new) > 1 else ():
                steps = {places[t] - place for t in _touched(members[place], times)} - {0}
                if steps and not steps & offsets:
                    raise ValueError(
                        f"{equation.name}: it joins neighbouring points, but a Block's rule wrote "
                        "it, so it cannot be built again. Index the constraint itself by time, or "
                        "declare it after the transformation."
                    )

    def _times(self) -> dict[int, Any]:
        return {
            id(member): label
            for trajectory in find_trajectories(self._block, self._time, VARIABLES, EVERYWHERE)
            for label, member in zip(
                self._time, [*trajectory.members, trajectory.end], strict=False
            )
        }


def _touched(member: ComponentData, times: dict[int, Any]) -> set[Any]:
    return {times[id(v)] for v in variables_in(member.expr) if id(v) in times}
