"""One form for all the members of a row, so that only its numbers change with time."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...numerics._algebra import Folded
from ...numerics._arrays import Floats, Indices
from ...numerics._forms import Form, compiled
from ._batches import Batch


class CommonForm:
    """Every term that a row has at any time. Where a rule branches, some have the multiple 0.

    The numbers of all its terms make one vector, whose first entry is the row's constant. The
    vector grows when a member brings a new term.
    """

    def __init__(self) -> None:
        self._absent = [0.0]  # each number, for a member that lacks its term
        self._linear: dict[int, int] = {}  # the place of each column's coefficient
        # By a term's form, slots, columns and repeat, the place of its first number.
        self._terms: dict[tuple[Form, tuple[int, ...], tuple[int, ...], int], int] = {}
        self._places: dict[Any, Indices] = {}

    @property
    def size(self) -> int:
        return len(self._absent)

    def numbers(self, batches: Sequence[Batch], count: int) -> Floats:
        """Return a row of numbers for each of so many members. Those in no batch are NaN."""
        alike: dict[Any, tuple[list[int], list[Floats]]] = {}
        for members, folded in batches:
            given = np.empty((len(folded.coefficients) + len(folded.constants), len(members)))
            for place, number in enumerate(folded.coefficients + folded.constants):
                given[place] = number
            key = folded.forms, tuple(folded.slots), tuple(folded.leaves)
            if key not in self._places:
                first, size = given[:, 0].tolist(), len(folded.coefficients)
                single = folded._replace(coefficients=first[:size], constants=first[size:])
                self._places[key] = self._add(single)
            rows, blocks = alike.setdefault(key, ([], []))
            rows += members
            blocks.append(given)
        table = np.full((count, self.size), np.nan)
        for key, (rows, blocks) in alike.items():
            places, block = self._places[key], np.empty((len(rows), self.size))
            block[:] = self._absent
            block[:, places] = 0.0
            np.add.at(block.T, places, np.hstack(blocks))  # A column may be there twice.
            table[rows] = block
        return table

    def padded(self, table: Floats) -> Floats:
        """Return numbers that were read before the form gained its latest terms, with those."""
        if table.shape[-1] == self.size:
            return table
        later = np.tile(self._absent[table.shape[-1] :], (*table.shape[:-1], 1))
        return np.concatenate([table, later], axis=-1)

    def folded(self) -> Folded:
        """Return the whole form. For its coefficients and constants it has their places."""
        slots, leaves = [0] * len(self._linear), list(self._linear)
        coefficients: list[Any] = list(self._linear.values())
        constants: list[Any] = [0]
        for (form, term_slots, columns, _), first in self._terms.items():
            slots += [len(constants) + slot for slot in term_slots]
            leaves += columns
            middle = first + len(columns)
            coefficients += range(first, middle)
            constants += range(middle, middle + compiled(form).size)
        return Folded(tuple(key[0] for key in self._terms), slots, leaves, coefficients, constants)

    def _add(self, member: Folded) -> Indices:
        """Take in a member's terms. Return the places of its coefficients, then its constants."""
        slots, leaves = member.slots, member.leaves
        entry, slot = slots.count(0), 1
        for column in leaves[:entry]:
            if column not in self._linear:
                self._linear[column] = self.size
                self._absent.append(0.0)
        coefficients, constants = [self._linear[column] for column in leaves[:entry]], [0]
        repeats: Counter[Any] = Counter()
        for form in member.forms:
            next_slot, next_entry = slot + compiled(form).size, entry
            while next_entry < len(slots) and slots[next_entry] < next_slot:
                next_entry += 1
            entries = slice(entry, next_entry)
            term = form, tuple(s - slot for s in slots[entries]), tuple(leaves[entries])
            repeats[term] += 1
            key = (*term, repeats[term])
            if key not in self._terms:
                self._terms[key] = self.size
                # Its last slot is its multiple.
                self._absent += (
                    member.coefficients[entries] + member.constants[slot : next_slot - 1]
                )
                self._absent.append(0.0)
            first = self._terms[key]
            middle = first + next_entry - entry
            coefficients += range(first, middle)
            constants += range(middle, middle + next_slot - slot)
            entry, slot = next_entry, next_slot
        return np.array(coefficients + constants, dtype=np.intp)
