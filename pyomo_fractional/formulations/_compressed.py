"""The formulation for many nodes."""

from __future__ import annotations

from typing import Any

from ..spectral._checks import Floats
from ..spectral._compression import Program, compress
from ..spectral._matrices import apply_symbol
from ._formulation import Formulation, OwnBlock, linear
from ._operator import Operator


class Compressed(Formulation):
    """The same map through nested low-rank bases, in a few hundred coefficients a node."""

    def __init__(
        self, operator: Operator, nodes: int, programs: list[Program] | None = None
    ) -> None:
        super().__init__(operator, nodes)
        self.program, *rest = programs or compress(nodes, *operator.values(), operator.quadrature)
        self.cutoff = Cutoff(Compressed(operator, nodes, rest)) if rest else None

    def build(self, block: Any, lines: list[list[Any]], units: Any) -> list[list[Any]]:
        size = self.program.auxiliaries
        if size:
            self._declare(block, len(lines), size, units)
        derivatives = []
        for place, line in enumerate(lines):
            pick = (line + self.auxiliaries[place] if size else line).__getitem__
            rows = [
                linear(coefficients, list(map(pick, columns)))
                for coefficients, columns in self.program.rows()
            ]
            self._define(block, place, rows[:size])
            derivatives.append(rows[size:])
        if self.cutoff is None:
            return derivatives
        corrections = self.cutoff.build(block, lines, units)
        return [
            [row + correction for row, correction in zip(*pair, strict=True)]
            for pair in zip(derivatives, corrections, strict=True)
        ]

    def auxiliary_values(self, values: Floats) -> Floats:
        return self.program.run(values)[: self.program.auxiliaries]

    def start(self, line: int, values: Floats) -> None:
        super().start(line, values)
        if self.cutoff is not None:
            self.cutoff.start(line, values)


class Cutoff(Formulation):
    """What a finite memory changes: variables of its own, defined in a Block of its own.

    It joins each time to one a memory length earlier, which is what makes a factorisation
    costly. Kept apart, it can be switched off and iterated on.
    """

    def __init__(self, inner: Compressed) -> None:
        super().__init__(inner.operator, inner.nodes)
        self.inner = inner
        self.symbol = inner.program.symbol
        self.block: Any = None

    def build(self, block: Any, lines: list[list[Any]], units: Any) -> list[list[Any]]:
        self.block = block.cutoff = OwnBlock()
        self.block.steps = OwnBlock()
        self._declare(self.block, len(lines), self.nodes, units)
        for place, rows in enumerate(self.inner.build(self.block.steps, lines, units)):
            self._define(self.block, place, rows)
        return self.auxiliaries

    def auxiliary_values(self, values: Floats) -> Floats:
        return apply_symbol(self.symbol, values)

    def start(self, line: int, values: Floats) -> None:
        super().start(line, values)
        self.inner.start(line, values)
