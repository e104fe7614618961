"""Fold many members of a row at once.

Nearly all of a row's members differ only in their literal numbers. Listing those takes a fraction
of the time of folding. So one member of each kind is folded, with an array for each literal.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...numerics._algebra import Folded
from ...pyomo_support._folding import FormVaries
from ._symbols import NodeFolder

_FEWEST = 4  # members with different numbers, from which folding them at once is the quicker way
_MOST_KINDS = 3  # in a row's first few members, beyond which few of the rest are likely to repeat


class Member(NamedTuple):
    """``factor * (left - right)`` for a relation's two `sides`, or else one expression alone."""

    sides: Sequence[Any]
    folder: NodeFolder
    factor: float = 1.0

    def fold(self) -> Folded:
        if len(self.sides) == 1:
            return self.folder.fold(self.sides[0])
        return self.folder.fold_difference(self.sides[0], self.sides[1], self.factor)


class Batch(NamedTuple):
    """The members at some `places`. Each of its numbers is a float, or has one for each place."""

    places: list[int]
    folded: Folded


def fold_in_batches(
    members: dict[int, Member], fold: Callable[[Member], Folded | None]
) -> list[Batch]:
    """Fold the members, which are given by their places. Those for which `fold` has None go."""
    kinds: dict[Hashable, tuple[list[int], list[list[float]]]] = {}
    for number, (place, member) in enumerate(members.items()):
        signature = None
        if len(kinds) < _MOST_KINDS + number // 2:
            signature = member.folder.signature(member.sides)
        form, literals = signature or (place, [])
        places, table = kinds.setdefault((form, member.factor), ([], []))
        places.append(place)
        table.append(literals)

    batches = []
    for places, table in kinds.values():
        try:
            with np.errstate(all="ignore"):
                folded = [(places, fold(_with_all_literals(members[places[0]], table)))]
        except FormVaries:
            folded = [([place], fold(members[place])) for place in places]
        batches += [Batch(places, result) for places, result in folded if result is not None]
    return batches


def _with_all_literals(member: Member, table: list[list[float]]) -> Member:
    """Return a member that stands for all of its kind. `table` has a row of literals for each."""
    if table.count(table[0]) == len(table):
        return member
    if len(table) < _FEWEST:
        raise FormVaries
    columns = np.array(table).T
    varies = (columns != columns[:, :1]).any(axis=1).tolist()
    literals = [
        column if is_array else first
        for column, is_array, first in zip(columns, varies, table[0], strict=True)
    ]
    return member._replace(folder=member.folder.with_literals(literals))
