"""The circulant matrix as a short sequence of sparse linear steps.

Away from its diagonal the matrix has low rank. The nodes are halved recursively, and each
interval keeps a few skeleton columns, which carry all its influence on the other nodes, and a few
skeleton rows, which receive all theirs. A parent's skeletons are chosen among its children's:
this is a hierarchically semiseparable (HSS) form, by interpolative decomposition. The matrix is
invariant under shifts, so intervals of one length share their bases.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Complexes, Floats, Indices
from ._matrices import apply_symbol

Piece = tuple[Indices, Indices, Floats]

ACCURACY = 1e-11
_LEAF = 64
# Up to the first rank, one program costs a solver less than two. Past the second, none pays.
_LOW_RANK, _HIGH_RANK = 90, 400


@dataclass(frozen=True, eq=False)
class Program:
    """``[aux; y] = matrix @ [x; aux]``, where each auxiliary depends only on earlier ones."""

    nodes: int
    symbol: Complexes
    matrix: Any

    @property
    def auxiliaries(self) -> int:
        return self.matrix.shape[0] - self.nodes

    def rows(self) -> Iterator[tuple[list[float], list[int]]]:
        """Yield the coefficients of each row, and their places in ``[x; aux]``."""
        matrix, starts = self.matrix, self.matrix.indptr.tolist()
        for first, last in itertools.pairwise(starts):
            yield matrix.data[first:last].tolist(), matrix.indices[first:last].tolist()

    def run(self, values: Floats) -> Floats:
        """Return ``[aux; y]``. Each pass settles one more level of the tree."""
        result = np.zeros(self.matrix.shape[0])
        for _ in range(2 * self.nodes.bit_length()):
            result = self.matrix @ np.r_[values, result[: self.auxiliaries]]
        return result

    def run_back(self, weights: Floats) -> Floats:
        """Return the gradient of ``weights @ y`` with respect to ``[x; aux]``."""
        result = np.zeros(self.matrix.shape[0])
        for _ in range(2 * self.nodes.bit_length()):
            result = np.r_[result[self.nodes :], weights] @ self.matrix
        return result


def compress(
    symbol: Complexes, nodes: int, cutoff: tuple[Complexes, float] | None = None
) -> list[Program]:
    """Return programs that add up to the symbol's circulant matrix, to 1e-11 of its norm.

    A memory's `cutoff` is a second singularity of the kernel. It is given as the symbol without it,
    and its distance from the diagonal in periods. Where it raises the rank, the first program has
    infinite memory and a second holds the rest: rolled back onto the diagonal, that has low rank
    too.
    """
    symbol = np.append(symbol[:-1], symbol[-1] if nodes % 2 else symbol[-1].real)
    norm = float(np.abs(symbol).max()) or 1.0
    programs = [_program(symbol, nodes, norm, 0, _HIGH_RANK if cutoff is None else _LOW_RANK, 0.8)]
    if programs[0] is None and cutoff is not None:
        parts = [(cutoff[0], 0), (symbol - cutoff[0], round(cutoff[1] % 1 * nodes))]
        programs = [_program(part, nodes, norm, shift, _HIGH_RANK, 0.4) for part, shift in parts]
    found = [program for program in programs if program is not None]
    if len(found) < len(programs):
        raise ValueError(
            f"the derivative on {nodes} nodes cannot be compressed to {ACCURACY:g} of its norm. "
            "Use formulation='dense'."
        )
    return found


def _program(
    symbol: Complexes, nodes: int, norm: float, shift: int, most: int, share: float
) -> Program | None:
    """Return a program with no rank above `most`, within its `share` of the allowed error."""
    for tolerance in (2e-12, 5e-13, 1e-13, 1e-14):
        try:
            matrix = _assemble(_Tree(symbol, nodes, norm, shift, tolerance, most))
        except _RankTooHigh:
            break
        program = _blind_to_constants(Program(nodes, symbol, matrix), shift)
        if _error(program) <= share * ACCURACY * norm:
            return program
    return None


def _blind_to_constants(program: Program, shift: int) -> Program:
    """Take a constant's derivative off the diagonal, or a high level would multiply that error."""
    from scipy.sparse import csr_array

    nodes, first = np.arange(program.nodes), program.auxiliaries
    errors = program.run(np.ones(nodes.size))[first:]
    places = first + (nodes + shift) % nodes.size
    correction = csr_array((errors[places - first], (places, nodes)), shape=program.matrix.shape)
    return Program(program.nodes, program.symbol, program.matrix - correction)


class _RankTooHigh(Exception):
    pass


@dataclass(frozen=True)
class _Basis:
    """An interval's skeletons, and the maps between them and its children's (or its nodes)."""

    rows: Indices
    spread: Floats
    columns: Indices
    gather: Floats


class _Tree:
    """One circulant matrix of unit size, whose rows are scaled by `norm` and moved by `shift`."""

    def __init__(
        self, symbol: Complexes, nodes: int, norm: float, shift: int, tolerance: float, most: int
    ) -> None:
        self.column = np.roll(np.fft.irfft(symbol / norm, nodes), -shift)
        self.nodes, self.norm, self.shift, self.tolerance = nodes, norm, shift, tolerance
        self._most = most
        self._bases: dict[int, _Basis] = {}

    def entries(self, rows: Indices, columns: Indices) -> Floats:
        return self.column[np.subtract.outer(rows, columns)]

    def basis(self, size: int) -> _Basis:
        if size not in self._bases:
            rows = columns = np.arange(size)
            if size > _LEAF:
                children = [(start, self.basis(part)) for start, part in _halves(0, size)]
                rows = np.concatenate([start + child.rows for start, child in children])
                columns = np.concatenate([start + child.columns for start, child in children])
            outside = np.arange(size, self.nodes)
            # A skeleton row of a long interval stands for many rows, and so does its error.
            tolerance = max(self.tolerance * min(1.0, _LEAF / size), 2e-15)
            kept_rows, spread = _skeleton(self.entries(rows, outside).T, tolerance)
            if kept_rows.size > self._most:
                raise _RankTooHigh
            kept_columns, gather = _skeleton(self.entries(outside, columns), tolerance)
            self._bases[size] = _Basis(rows[kept_rows], spread.T, columns[kept_columns], gather)
        return self._bases[size]


class _Writer:
    """Collects dense pieces of the rows that define auxiliaries, and of those that give y."""

    def __init__(self, nodes: int) -> None:
        self.size = nodes
        self.steps: list[Piece] = []
        self.outputs: list[Piece] = []
        self._sent: dict[tuple[int, int], Indices] = {}

    def write(self, tree: _Tree) -> None:
        if tree.nodes > _LEAF:
            for half in _halves(0, tree.nodes):
                self._up(tree, *half)
        self._down(tree, 0, tree.nodes, None)

    def _new(self, count: int) -> Indices:
        self.size += count
        return np.arange(self.size - count, self.size)

    def _up(self, tree: _Tree, start: int, size: int) -> Indices:
        """Define what an interval sends out."""
        sources = np.arange(start, start + size)
        if size > _LEAF:
            sources = np.concatenate([self._up(tree, *half) for half in _halves(start, size)])
        gather = tree.basis(size).gather
        sent = self._sent[start, size] = self._new(len(gather))
        self.steps.append((sent, sources, gather))
        return sent

    def _down(self, tree: _Tree, start: int, size: int, received: Indices | None) -> None:
        """Hand on what an interval receives, with what its halves send each other."""
        if size <= _LEAF:
            local = np.arange(size)
            rows = (start + local + tree.shift) % tree.nodes
            self.outputs.append((rows, start + local, tree.norm * tree.entries(local, local)))
            if received is not None:
                self.outputs.append((rows, received, tree.norm * tree.basis(size).spread))
            return
        halves, done = _halves(start, size), 0
        for half, other in (halves, halves[::-1]):
            rows = half[0] + tree.basis(half[1]).rows
            columns = other[0] + tree.basis(other[1]).columns
            incoming = self._new(rows.size)
            self.steps.append((incoming, self._sent[other], tree.entries(rows, columns)))
            if received is not None:
                self.steps.append((incoming, received, tree.basis(size).spread[done:][: rows.size]))
            done += rows.size
            self._down(tree, *half, incoming)


def _halves(start: int, size: int) -> list[tuple[int, int]]:
    return [(start, size // 2), (start + size // 2, size - size // 2)]


def _skeleton(matrix: Floats, tolerance: float) -> tuple[Indices, Floats]:
    """Return columns J and a matrix T with ``matrix = matrix[:, J] @ T``, to the tolerance."""
    from scipy.linalg import qr, solve_triangular

    # Pivoting is slow on a tall matrix, and its plain triangle has the same dependencies.
    triangle, pivots = qr(np.linalg.qr(matrix, mode="r"), mode="r", pivoting=True)
    rank = int(np.sum(np.abs(triangle.diagonal()) > tolerance))
    mixing = np.zeros((rank, matrix.shape[1]))
    if rank:
        mixing[:, pivots[:rank]] = np.eye(rank)
        mixing[:, pivots[rank:]] = solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])
    return pivots[:rank], mixing


def _assemble(tree: _Tree) -> Any:
    from scipy.sparse import csr_array

    nodes = tree.nodes
    writer = _Writer(nodes)
    writer.write(tree)
    pieces = [(rows - nodes, columns, block) for rows, columns, block in writer.steps]
    pieces += [
        (rows + writer.size - nodes, columns, block) for rows, columns, block in writer.outputs
    ]
    rows = np.concatenate([np.repeat(r, c.size) for r, c, _ in pieces])
    columns = np.concatenate([np.tile(c, r.size) for r, c, _ in pieces])
    entries = np.concatenate([block.ravel() for _, _, block in pieces])
    matrix = csr_array((entries, (rows, columns)), shape=(writer.size, writer.size))
    matrix.eliminate_zeros()
    return matrix


def _error(program: Program) -> float:
    """Estimate the norm of the error by power iteration."""
    symbol = program.symbol
    probe = np.random.default_rng(0).standard_normal(program.nodes)
    for _ in range(8):
        probe /= np.linalg.norm(probe) or 1.0
        miss = program.run(probe)[program.auxiliaries :] - apply_symbol(symbol, probe)
        probe = program.run_back(miss)[: program.nodes] - apply_symbol(symbol.conj(), miss)
    return float(np.linalg.norm(miss))
