"""A definition whose equalities rest on a past, which `advance` adds to."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pyomo.environ import Constraint

from ..numerics.radau._past import Past
from ..operators._quantity import Quantity
from ..pyomo_support._hierarchy import index_sets, position_of, split_index
from ..pyomo_support._messages import listing
from ..pyomo_support._record import Record
from ._definition import Definition, DefinitionData
from ._restarts import warn_of_restart
from .sets._elapsed import elapsed
from .sets._waiting import refusal


@dataclass(eq=False)
class StoredDefinition(Definition):
    """`given` is the declared history. The Block's ``past`` has what `advance` made of it."""

    given: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._declared_at = elapsed(self.time).real
        # An integral of a whole order needs no memory, but its value is a sum over that time too.
        needs_past = self.declared and (self.remembers or self.at_rest)
        if self._declared_at and needs_past and not self.knows_past:
            remedy = "." if self.at_rest else ", or give it a history= of real time up to now."
            raise ValueError(
                f"it is declared after the horizon was advanced by {self._declared_at:g}, and "
                f"would miss that time. Declare it before the first advance{remedy}"
            )
        if self.remembers:
            self.block.past = Record()

    @property
    def knows_past(self) -> bool:
        """Whether its declaration says what came before the present start, at each real time."""
        return all(map(self._covers_past, self._declared_histories()))

    def _covers_past(self, history: Any) -> bool:
        return history is not None

    def update(self) -> None:
        if self.form is None or self.form.follows_arguments:
            return
        terms, key = self.form.terms, (self._key(), elapsed(self.time))
        if (terms is not None and terms.were_loaded()) or key != self.written_for:
            before, self.written_for, self.problem = self.written_for, key, None
            self.block.del_component("stale")
            try:
                self._require_past()
                self._rewrite(before and before[0])
            except (TypeError, ValueError) as error:
                self.problem = f"{self.name}: " + str(error).removeprefix(f"{self.name}: ")
                stop = refusal("stale", self.operator.owner, self.problem)
                self.block.stale = Constraint(expr=stop == 0)  # It stops any solver.
        warn_of_restart(self)

    def _require_past(self) -> None:
        """Refuse a horizon that has moved on without this operator, as a loaded one may have."""
        since = elapsed(self.time).real - self._declared_at
        if self.remembers and since and not self.block.past.text:
            raise ValueError(
                f"the horizon was advanced by {since:g} without it, so it lacks that part of its "
                "past. Build the model as it was when its values were saved."
            )

    def advanced(self, new_past: Callable[[DefinitionData], Past]) -> dict[str, Any]:
        """Return what ``past`` is to hold once each trajectory's `new_past` has joined it."""
        entries = {
            repr(self.rest(data.indices[0])): self._advanced(data, new_past(data))
            for data in self.trajectories
        }
        return {"trajectories": entries}

    def rest(self, index: Any) -> tuple[Any, ...]:
        """Return an index without its time."""
        return split_index(index, position_of(index_sets(self.state), self.time) or 0)[1]

    def _entry(self, index: Any) -> Any:
        """Return what ``past`` has for the trajectory that starts at an index, if anything."""
        if not self.remembers or (stored := self.block.past.read()) is None:
            return None
        if (rest := repr(self.rest(index))) not in (entries := stored["trajectories"]):
            raise ValueError(
                f"its past is for the indices {listing(entries, 3)}, and not for {rest}. Build "
                "the model as it was when that was saved."
            )
        return entries[rest]

    def _declared_histories(self) -> list[Any]:
        return list(self.given.values()) if isinstance(self.given, dict) else [self.given]

    def _declared(self, index: Any) -> Any:
        if not isinstance(self.given, dict):
            return self.given
        if (rest := self.rest(index)) not in self.given:
            raise ValueError(
                f"history has no entry for {listing(rest)}. Discretise the state's other sets "
                "before the declaration, and give it an entry for each of their points."
            )
        return self.given[rest]

    def _load_terms(self) -> None:
        assert self.form is not None
        for data in self.trajectories:
            data.history = self.history(data.indices[0])
        self.form.load([data.history for data in self.trajectories])

    def _key(self) -> Any:
        """Return all that the equalities and their terms rest on."""
        raise NotImplementedError

    def _rewrite(self, before: Any) -> None:
        """Make them right for the present key, from the one `before`. That is None at first."""
        raise NotImplementedError

    def _advanced(self, data: DefinitionData, new: Past) -> Any:
        raise NotImplementedError


def present(quantity: Quantity) -> Any:
    """Return what a key needs of an argument."""
    try:
        return quantity.value(), quantity.free
    except (TypeError, ValueError) as error:
        return str(error)
