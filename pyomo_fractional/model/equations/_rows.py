"""One equation, limit, integrand or Expression, as a function of time."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from enum import Enum
from functools import cached_property
from typing import Any

from pyomo.core.base import ConstraintData, ExpressionData
from pyomo.core.expr import RelationalExpression

from ...components.rules._kinds import BlockRule, as_relation
from ...numerics._algebra import Folded
from ...numerics._arrays import Floats
from ...pyomo_support._folding import Folder
from ...pyomo_support._values import rescaling
from ._form import CommonForm
from ._rules import RuleAlong, TimeFolder, TimeRules
from ._symbols import NodeFolder, at_other_node

_MOST_KINDS = 3  # of member in a row's first few, beyond which few of the rest are likely to repeat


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
        """Return a row of numbers for each member. Those that are alike are folded only once."""
        folded, places, known = list[Folded](), list[int](), dict[Hashable, int]()
        for member, folder in zip(self.members, folders, strict=True):
            signature = None
            if len(folded) < _MOST_KINDS + len(places) // 2:  # Otherwise, its numbers vary.
                signature = folder.signature(member.expr if self.is_constraint else member)
            if signature is None or signature not in known:
                known[signature], folder.met_external = len(folded), False
                folded.append(self._fold_member(member, folder))
                self.has_external = self.has_external or folder.met_external
            places.append(known[signature])
        return self.form.numbers(folded)[places]

    def _fold_member(self, member: Any, folder: Folder) -> Folded:
        if not self.is_constraint:
            return folder.fold(member)
        return self.fold(member.expr, folder, 1 / abs(rescaling(member)))

    def fold(self, expression: Any, folder: Folder, factor: float = 1.0) -> Folded:
        """Fold the relation or the expression that a member holds, or would hold."""
        if not self.is_constraint:
            return folder.fold(expression)
        left, right = expression.args[self._side : self._side + 2]
        return folder.fold_difference(left, right, factor)


class RowRule:
    """The rules that give a row its numbers at any time."""

    def __init__(self, row: EquationRow, rules: TimeRules, first_node: int) -> None:
        self._row, self._rules = row, rules
        self._at_anchor = row.members[rules.anchor - first_node]
        self._by_time: dict[float, Folded | None] = {}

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
        stored = self._at_anchor.expr if self._row.is_constraint else self._at_anchor
        return own + self._rules.timed_parts(stored)

    def numbers(self, times: Floats) -> Floats:
        """Return a row of numbers for each time. They are NaN where the rules give none."""
        for time in times.tolist():
            if time not in self._by_time:
                self._by_time[time] = self._folded_at(time)
        return self._row.form.numbers([self._by_time[time] for time in times.tolist()])

    def _folded_at(self, time: float) -> Folded | None:
        try:
            folded = self._fold(self._rules.folder_at(time))
        except Exception:  # A rule need not be defined between the nodes.
            return None
        return None if folded is None or min(folded.leaves, default=0) < 0 else folded

    def _fold(self, folder: TimeFolder) -> Folded | None:
        row, anchor = self._row, self._at_anchor
        if not self._is_run_again:
            return row.fold(anchor.expr if row.is_constraint else anchor, folder)
        for source in self._own:
            if isinstance(source.rule, BlockRule):
                with folder.in_block(source, anchor) as counterpart:
                    return row.fold(counterpart.expr, folder)
            result = self._rules.function(source)(folder.time)
            if row.is_constraint and not isinstance(result, RelationalExpression):
                result = as_relation(result)
            if result is not None:
                return row.fold(result, folder)
        return None
