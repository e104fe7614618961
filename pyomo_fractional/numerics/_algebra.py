"""Rows of algebra on arrays: their values, and their exact first and second derivatives.

Each row is an affine function of the columns, plus some nonlinear terms. Each term is a form (see
`_forms`) of slots that are affine too. This is the group partially separable structure of Conn,
Gould and Toint's LANCELOT. Any leading axes of an array run over points, such as times.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ._arrays import Flags, Floats, Indices
from ._forms import CompiledForm, Form, SparseDerivative, compiled


class Folded(NamedTuple):
    """One row. Slot 0 is its affine part, and the slots of its terms' `forms` follow in turn.

    A slot is its constant, plus a coefficient times a leaf for each entry that belongs to it.
    `slots`, `leaves` and `coefficients` have an item for each entry. So ``2*x + 5*exp(3*y + 1)``
    has the slots ``2*x``, ``3*y + 1`` and ``5``, and is::

        Folded((exp,), slots=[0, 1], leaves=[x, y], coefficients=[2, 3], constants=[0, 1, 5])
    """

    forms: tuple[Form, ...]
    slots: list[int]
    leaves: list[Any]
    coefficients: list[Any]
    constants: list[Any]


class _Scatter:
    """Adds numbers into the `places` of an array. Several may go to one place."""

    def __init__(self, places: Indices) -> None:
        self._count, self._order, self._starts = places.size, None, None
        self._targets: Indices | slice = places
        is_sorted = not (places[1:] < places[:-1]).any()
        if not (is_sorted or np.bincount(places).max() > 1):
            return  # Each has a place of its own, so there is nothing to add up first.
        if not is_sorted:
            self._order = np.argsort(places, kind="stable")
            places = places[self._order]
        is_first = np.ones(places.size, dtype=bool)
        is_first[1:] = places[1:] != places[:-1]
        self._targets = targets = places[is_first]
        if targets.size < places.size:
            self._starts = np.flatnonzero(is_first)
        if targets.size and targets[-1] - targets[0] + 1 == targets.size:
            self._targets = slice(targets[0], targets[-1] + 1)  # which is far quicker to index by

    def add(self, totals: Floats, numbers: Floats) -> Floats:
        if self._count:
            if self._order is not None:
                numbers = numbers.take(self._order, axis=-1)
            if self._starts is not None:
                numbers = np.add.reduceat(numbers, self._starts, axis=-1)
            totals[..., self._targets] += numbers
        return totals


class _Terms(NamedTuple):
    """The terms of one form, with the row of each and a row of its slots."""

    form: CompiledForm
    rows: Indices
    slots: Indices


class _Chain(NamedTuple):
    """The chain rule, from derivatives with respect to slots to those with respect to columns.

    Each product is one of the forms' `derivatives` times the coefficients of one or two `entries`.
    It belongs to one of the `rows`.
    """

    derivatives: Indices
    entries: tuple[Indices, ...]
    rows: Indices


class Structure:
    """All of some rows but their numbers. Entry k of the rows together is in ``columns[k]``.

    Attributes
    ----------
    linear
        Which rows have no nonlinear term.
    """

    def __init__(self, rows: Sequence[Folded], columns: Indices) -> None:
        self.size, self.columns = len(rows), columns
        counts = np.array([len(row.constants) for row in rows], dtype=np.intp)
        self.slot_count, self.row_slots = int(counts.sum()), np.cumsum(counts) - counts
        self.entry_rows = np.repeat(np.arange(self.size), [len(row.slots) for row in rows])
        within_row = _joined([row.slots for row in rows], np.intp)
        self._entry_slots = self.row_slots[self.entry_rows] + within_row
        self.affine_entries = np.flatnonzero(within_row == 0)
        self.into_slots = _Scatter(self._entry_slots)
        self.linear: Flags = counts == 1
        self.terms = self._terms(rows)
        self.into_rows = _Scatter(_concatenated([terms.rows for terms in self.terms]))

    def _terms(self, rows: Sequence[Folded]) -> list[_Terms]:
        by_form: dict[CompiledForm, list[tuple[int, int]]] = {}
        for number in np.flatnonzero(~self.linear).tolist():
            first = int(self.row_slots[number]) + 1
            for form in map(compiled, rows[number].forms):
                by_form.setdefault(form, []).append((number, first))
                first += form.size
        terms = []
        for form, places in by_form.items():
            owners, firsts = np.array(places, dtype=np.intp).T
            terms.append(_Terms(form, owners, firsts[:, None] + np.arange(form.size)))
        return terms

    @cached_property
    def gradient_chain(self) -> _Chain:
        return self._chain([terms.form.gradient for terms in self.terms], 1)

    @cached_property
    def hessian_chain(self) -> _Chain:
        return self._chain([terms.form.hessian for terms in self.terms], 2)

    def _chain(self, derivatives: list[SparseDerivative], order: int) -> _Chain:
        pairs = list(zip(self.terms, derivatives, strict=True))
        rows = _concatenated([np.repeat(terms.rows, d.entries.size) for terms, d in pairs])
        products, entries = np.arange(rows.size), list[Indices]()
        # The entries are in the order of their slots.
        firsts = np.searchsorted(self._entry_slots, np.arange(self.slot_count + 1))
        for side in range(order):
            slots = _concatenated([terms.slots[:, d.slots[side]].ravel() for terms, d in pairs])
            slots = slots[products]
            counts = firsts[slots + 1] - firsts[slots]
            repeated = np.repeat(np.arange(products.size), counts)
            offsets = (firsts[slots] - np.cumsum(counts) + counts)[repeated]
            entries = [earlier[repeated] for earlier in entries]
            entries.append(offsets + np.arange(repeated.size))
            products = products[repeated]
        return _Chain(products, tuple(entries), rows[products])

    @cached_property
    def jacobian_pattern(self) -> tuple[tuple[Indices, Indices], _Scatter, _Scatter]:
        """Its rows and columns, and where the affine entries and the chain's products go."""
        chain, affine = self.gradient_chain, self.affine_entries
        rows = np.concatenate([self.entry_rows[affine], chain.rows])
        columns = self.columns[np.concatenate([affine, chain.entries[0]])]
        pattern, places = _distinct_pairs(rows, columns)
        return pattern, _Scatter(places[: affine.size]), _Scatter(places[affine.size :])

    @cached_property
    def hessian_pattern(self) -> tuple[tuple[Indices, Indices], _Scatter]:
        """Its pairs of columns, in both triangles, and where the chain's products go."""
        first, second = self.hessian_chain.entries
        pattern, places = _distinct_pairs(self.columns[first], self.columns[second])
        return pattern, _Scatter(places)

    @property
    def jacobian_at(self) -> tuple[Indices, Indices]:
        return self.jacobian_pattern[0]

    @cached_property
    def is_curved(self) -> Flags:
        """Which entries of the Jacobian have a part from a nonlinear term."""
        (rows, _), _, from_terms = self.jacobian_pattern
        return from_terms.add(np.zeros(rows.size), np.ones(self.gradient_chain.rows.size)) > 0

    @property
    def hessian_at(self) -> tuple[Indices, Indices]:
        return self.hessian_pattern[0]

    def nonlinear_rows(self, moving: Flags) -> Flags:
        """Say which rows are not affine in the `moving` columns, while the others are held."""
        chain, nonlinear = self.hessian_chain, np.zeros(self.size, dtype=bool)
        first, second = (moving[self.columns[entries]] for entries in chain.entries)
        nonlinear[chain.rows[first & second]] = True
        slot_moves = np.zeros(self.slot_count, dtype=bool)
        slot_moves[self._entry_slots[moving[self.columns]]] = True
        for terms in self.terms:  # A corner has no second derivative to show it.
            deciding = terms.slots[:, terms.form.breaking_slots]
            nonlinear[terms.rows[slot_moves[deciding].any(axis=1)]] = True
        return nonlinear

    def curved_columns(self, moving: Flags) -> Flags:
        """Say which of the `moving` columns make a row one of the `nonlinear_rows`."""
        curved, (first, second) = np.zeros(moving.size, dtype=bool), self.hessian_at
        curved[first[moving[second]]] = True
        for terms in self.terms:
            deciding = np.isin(self._entry_slots, terms.slots[:, terms.form.breaking_slots])
            curved[self.columns[deciding]] = True
        return curved & moving

    @cached_property
    def level_rows(self) -> Indices:
        """The row of each of the terms' levels."""
        return _concatenated([np.repeat(t.rows, t.form.levels.breaks.size) for t in self.terms])

    @cached_property
    def level_breaks(self) -> Flags:
        """At which of the levels a term jumps or turns a corner."""
        flags = [np.tile(terms.form.levels.breaks, terms.rows.size) for terms in self.terms]
        return _concatenated(flags).astype(bool)


class Algebra:
    """A Structure with numbers: a coefficient for each entry, and a constant for each slot.

    The numbers may have leading axes, as the points do. What is undefined at a point is NaN.
    """

    def __init__(self, structure: Structure, coefficients: Floats, constants: Floats) -> None:
        self.structure, self._coefficients, self._constants = structure, coefficients, constants

    @classmethod
    def of(cls, rows: Sequence[Folded], columns: Indices) -> Algebra:
        coefficients = _joined([row.coefficients for row in rows], float)
        constants = _joined([row.constants for row in rows], float)
        return cls(Structure(rows, columns), coefficients, constants)

    def at(self, points: slice) -> Algebra:
        """Return the rows at some of the points."""
        if self._constants.ndim == 1:
            return self
        return Algebra(self.structure, self._coefficients[points], self._constants[points])

    def values(self, x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self._values(self._slots(x))

    def _values(self, slots: Floats) -> Floats:
        structure = self.structure
        affine = slots.take(structure.row_slots, axis=-1)
        if not structure.terms:
            return affine
        terms = self._outputs([terms.form.value for terms in structure.terms], slots)
        return structure.into_rows.add(affine, terms)

    def jacobian(self, x: Floats, mended: bool = False) -> Floats:
        """Return the entries at the structure's `jacobian_at`.

        They are NaN where a solver's would be, unless they are `mended` as in `mended_gradient`.
        """
        if not self.structure.terms:
            return self._affine_jacobian_at(x)
        with np.errstate(all="ignore"):
            return self._jacobian(self._slots(x), mended)

    def linearised(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the `values` and the mended `jacobian`, which share most of their work."""
        with np.errstate(all="ignore"):
            slots = self._slots(x)
            return self._values(slots), self._jacobian(slots, mended=True)

    def _affine_jacobian_at(self, points: Floats) -> Floats:
        entries = np.empty((*points.shape[:-1], self._affine_jacobian.shape[-1]))
        entries[...] = self._affine_jacobian
        return entries

    def _jacobian(self, slots: Floats, mended: bool) -> Floats:
        structure, entries = self.structure, self._affine_jacobian_at(slots)
        if not structure.terms:
            return entries
        forms = (terms.form for terms in structure.terms)
        functions = [form.mended_gradient if mended else form.gradient.entries for form in forms]
        products = self._products(structure.gradient_chain, functions, slots)
        return structure.jacobian_pattern[2].add(entries, products)

    def hessian(self, x: Floats, weights: Floats) -> Floats:
        """Return the entries at `hessian_at`, for the sum of the rows times their `weights`."""
        structure = self.structure
        (rows, _), scatter = structure.hessian_pattern
        entries, chain = np.zeros((*x.shape[:-1], rows.size)), structure.hessian_chain
        if not rows.size:
            return entries
        with np.errstate(all="ignore"):
            functions = [terms.form.hessian.entries for terms in structure.terms]
            factors = weights.take(chain.rows, axis=-1)
            # A row with no weight does not count, even where it is undefined.
            products = self._products(chain, functions, self._slots(x))
            products = np.where(factors == 0, 0.0, factors * products)
            return scatter.add(entries, products)

    def levels(self, x: Floats) -> Floats:
        """Return the terms' intermediate values that show a narrow feature."""
        functions = [terms.form.levels.values for terms in self.structure.terms]
        with np.errstate(all="ignore"):
            return self._outputs(functions, self._slots(x), absent=np.nan)

    @cached_property
    def _affine_jacobian(self) -> Floats:
        (rows, _), scatter, _ = self.structure.jacobian_pattern
        coefficients = self._coefficients.take(self.structure.affine_entries, axis=-1)
        return scatter.add(np.zeros((*coefficients.shape[:-1], rows.size)), coefficients)

    def _slots(self, x: Floats) -> Floats:
        structure = self.structure
        slots = np.empty((*x.shape[:-1], structure.slot_count))
        slots[...] = self._constants
        products = self._coefficients * x.take(structure.columns, axis=-1)
        return structure.into_slots.add(slots, products)

    def _outputs(self, functions: list[Any], slots: Floats, absent: float = 0.0) -> Floats:
        """Return each function's output for all the terms of its form, along one last axis.

        A term whose multiple is 0 is `absent`, even where it would be undefined.
        """
        points = slots.shape[:-1]
        outputs = [] if functions else [np.zeros((*points, 0))]
        for function, terms in zip(functions, self.structure.terms, strict=True):
            inputs = slots.take(terms.slots, axis=-1)
            output = function(inputs)
            output[inputs[..., -1] == 0] = absent
            outputs.append(output.reshape(*points, terms.rows.size * output.shape[-1]))
        return outputs[0] if len(outputs) == 1 else np.concatenate(outputs, axis=-1)

    def _products(self, chain: _Chain, functions: list[Any], slots: Floats) -> Floats:
        products = self._outputs(functions, slots).take(chain.derivatives, axis=-1)
        for entries in chain.entries:
            products *= self._coefficients.take(entries, axis=-1)
        return products


def _joined(lists: list[list[Any]], kind: type) -> Any:
    return np.fromiter(itertools.chain.from_iterable(lists), kind, sum(map(len, lists)))


def _concatenated(parts: list[Any]) -> Indices:
    return np.concatenate([np.zeros(0, dtype=np.intp), *parts])


def _distinct_pairs(rows: Indices, columns: Indices) -> tuple[tuple[Indices, Indices], Indices]:
    """Return the distinct pairs in order, and the place of each given pair among them."""
    width = int(columns.max(initial=0)) + 1
    keys, places = np.unique(rows * width + columns, return_inverse=True)
    return (keys // width, keys % width), places
