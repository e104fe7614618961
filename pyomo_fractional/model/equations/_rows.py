"""One equation, limit, integrand or Expression, as a function of time."""

from __future__ import annotations

from collections.abc import Sequence
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core.base import ConstraintData, ExpressionData
from pyomo.core.expr import RelationalExpression

from ...components.rules._kinds import BlockRule, as_relation
from ...numerics._algebra import Folded
from ...numerics._arrays import Floats
from ...pyomo_support._folding import FormVaries
from ...pyomo_support._values import rescaling
from ._batches import Batch, Member, fold_in_batches
from ._form import CommonForm
from ._rules import RuleAlong, TimeFolder, TimeRules
from ._symbols import NodeFolder, at_other_node

_MOST_AT_ONCE = 200  # times, whose expressions are kept until they are folded


class RowKind(Enum):
    EQUALITY = "its left side less its right side is 0"
    LIMIT = "its smaller side less its larger side is at most 0"
    INTEGRAND = "it is summed over time"
    OUTPUT = "it is only read"


class EquationRow:
    """A function ``F(z, p, c(t))`` of the columns, with its numbers c at each weighted node.

    Parameters
    ----------
    members
        The constraint or the expression at each weighted node.
    folders
        A folder for each of those nodes.
    side
        Which of the two limits of a ranged constraint this is.
    total
        The sum or the objective whose integrand this is.

    Attributes
    ----------
    joins_nodes
        Whether it has a free variable at another node. It then has no meaning between them.
    has_external
        Whether it has an external function, which is taken at its present values.
    """

    def __init__(
        self,
        name: str,
        kind: RowKind,
        members: Sequence[Any],
        folders: Sequence[NodeFolder],
        side: int = 0,
        total: Any = None,
    ) -> None:
        self.name, self.kind, self.members = name, kind, members
        self._side, self.total = side, total
        self.form, self.has_external = CommonForm(), False
        self.nodal: Floats = self._nodal_numbers(folders)
        leaves = self.form.folded().leaves
        self.joins_nodes = min(leaves, default=0) < 0
        self.columns = sorted({at_other_node(leaf) if leaf < 0 else leaf for leaf in leaves})

    def __repr__(self) -> str:
        return f"<{self.kind.name.lower()} {self.name}>"

    @property
    def is_constraint(self) -> bool:
        return self.kind in (RowKind.EQUALITY, RowKind.LIMIT)

    @property
    def can_be_sampled(self) -> bool:
        """Whether it has exact values between the nodes."""
        return not (self.joins_nodes or self.has_external)

    def last_residual(self) -> Any:
        """Return a constraint's row at the last node, as a Pyomo expression."""
        left, right = self.members[-1].expr.args[self._side : self._side + 2]
        return (left - right) / abs(rescaling(self.members[-1]))

    def _nodal_numbers(self, folders: Sequence[NodeFolder]) -> Floats:
        """Return a row of numbers for each member."""
        members = {}
        for place, (member, folder) in enumerate(zip(self.members, folders, strict=True)):
            factor = 1 / abs(rescaling(member)) if self.is_constraint else 1.0
            members[place] = Member(self.sides(self.content(member)), folder, factor)
        return self.form.numbers(fold_in_batches(members, self._fold), len(members))

    def _fold(self, member: Member) -> Folded:
        member.folder.met_external = False
        folded = member.fold()
        self.has_external = self.has_external or member.folder.met_external
        return folded

    def content(self, member: Any) -> Any:
        """Return a constraint's relation, or any other member as it is."""
        return member.expr if self.is_constraint else member

    def sides(self, content: Any) -> Sequence[Any]:
        """Return the two sides of this row in a relation, or an expression alone."""
        return content.args[self._side : self._side + 2] if self.is_constraint else (content,)


class RowRule:
    """The rules that give a row its numbers at any time."""

    def __init__(self, row: EquationRow, rules: TimeRules, first_node: int) -> None:
        self._row, self._rules = row, rules
        self._at_anchor = row.members[rules.anchor - first_node]
        self._by_time: dict[float, Floats] = {}

    @cached_property
    def _own(self) -> list[RuleAlong]:
        """Those of the row itself. Constraints that hold in turn may make up one row."""
        row, rules = self._row, self._rules
        if row.total is not None:
            rule = rules.rule_of(row.total) if isinstance(row.total, ExpressionData) else None
            index = row.total.index()
            rest = () if index is None else index if type(index) is tuple else (index,)
            return [] if rule is None else [RuleAlong(rule, rest)]
        if not isinstance(self._at_anchor, (ConstraintData, ExpressionData)):
            return []
        members = {id(m.parent_component()): m for m in row.members if hasattr(m, "index")}
        sources = [source for member in members.values() for source in rules.sources(member)]
        if sources:
            return sources
        enclosing = rules.enclosing(self._at_anchor)
        return [] if enclosing is None else [enclosing[0]]

    @cached_property
    def _is_run_again(self) -> bool:
        return any(map(self._rules.needs_time, self._own))

    @cached_property
    def sources(self) -> list[RuleAlong]:
        """Those of the row and of its named Expressions whose numbers depend on the time."""
        own = self._own if self._is_run_again else []
        return own + self._rules.timed_parts(self._row.content(self._at_anchor))

    def numbers(self, times: Floats) -> Floats:
        """Return a row of numbers for each time. They are NaN where the rules give none."""
        form, known, wanted = self._row.form, self._by_time, times.tolist()
        new = [time for time in dict.fromkeys(wanted) if time not in known]
        for first in range(0, len(new), _MOST_AT_ONCE):
            some = new[first : first + _MOST_AT_ONCE]
            known.update(zip(some, form.numbers(self._batches(some), len(some)), strict=True))
        rows, size = [known[time] for time in wanted], form.size
        rows = [row if row.size == size else form.padded(row) for row in rows]
        return np.array(rows).reshape(len(rows), form.size)

    def _batches(self, times: list[float]) -> list[Batch]:
        members, batches = dict[int, Member](), list[Batch]()
        for place, time in enumerate(times):
            folder = self._rules.folder_at(time)
            try:
                if self._is_in_a_block:  # Its trial is gone before a batch could be folded.
                    with folder.in_block(self._own[0], self._at_anchor) as counterpart:
                        content = (
                            counterpart.expr if self._row.is_constraint else counterpart.arg(0)
                        )
                        member = Member(self._row.sides(content), folder)
                        batches += fold_in_batches({place: member}, _local_fold)
                    continue
                content = self._content_at(folder)
                if content is not None:
                    members[place] = Member(self._row.sides(content), folder)
            except Exception:  # A rule need not be defined between the nodes.
                continue
        return batches + fold_in_batches(members, _local_fold)

    @cached_property
    def _is_in_a_block(self) -> bool:
        return self._is_run_again and isinstance(self._own[0].rule, BlockRule)

    def _content_at(self, folder: TimeFolder) -> Any:
        """Return the relation or the expression that the rules give at a folder's time, if any."""
        if not self._is_run_again:
            return self._row.content(self._at_anchor)
        for source in self._own:
            result = self._rules.function(source)(folder.time)
            if self._row.is_constraint and not isinstance(result, RelationalExpression):
                result = as_relation(result)
            if result is not None:
                return result
        return None


def _local_fold(member: Member) -> Folded | None:
    """Fold what a rule gives, unless that fails or has a free variable at another node."""
    try:
        folded = member.fold()
    except FormVaries:
        raise
    except Exception:  # A named Expression's rule need not be defined between the nodes either.
        return None
    return None if min(folded.leaves, default=0) < 0 else folded
