"""What the nodes miss where the unknowns pass the kink of an ``abs``, an ``Expr_if`` or a root.

The function's argument is smooth, and so is the whole expression on either branch. Their
interpolants give the expression between the nodes, and the time of each change of branch.
"""

from collections.abc import Sequence

import numpy as np

from ...numerics._arrays import Floats, finite
from ...numerics._grid import Grid, Truncation
from ...pyomo_support._contents import kinks_in
from ...pyomo_support._evaluation import evaluate
from ...pyomo_support._values import present_value
from ._aliasing import Terms, total
from ._parts import Part, in_the_mean

_SAFETY = 3  # since the cells at an element's start place a kink no better
_EARLY = 1e-3  # of the way to the nearest edge, since an edge's node must stay on its own branch


def missed_kinks(name: str, grid: Grid, by_node: Sequence[Terms], size: float, roots: bool) -> Part:
    """Return the mean error, relative to `size`, of the sum of the terms at each node.

    Square roots and other powers below 1 count only with `roots`.
    """
    found = [_branches(terms, roots) for terms in by_node]
    totals = np.array([total(terms, present_value, None) for terms in by_node])
    table = np.full((max(map(len, found)), 4, grid.size), np.nan)
    for node, rows in enumerate(found):
        table[: len(rows), :, node] = np.reshape(rows, (-1, 4))
    errors, edges = np.zeros(grid.widths.size), []
    for powers, levels, above, below in table:
        power = np.nanmax(powers)
        jumps = (above - below) / (levels**power if power else 1.0)
        nodal = np.array([levels, jumps, totals - below])
        for element, (fractions, weights, (level, jump, seen)) in enumerate(grid.finely(nodal)):
            changes = np.flatnonzero(np.diff(level > 0))
            if power or changes.size:
                between = jump * (level > 0) * np.abs(level) ** power
                errors[element] += weights @ finite(np.abs(between - seen) / size)
            if not power and changes.size <= 2:  # More are a polynomial's wiggles.
                edges += [(element, _edge(fractions, level, place)) for place in changes.tolist()]
    part = in_the_mean(name, grid, Truncation(_SAFETY * errors, np.ones_like(errors), 0 * errors))
    return part._replace(edges=edges)


def _edge(fractions: Floats, level: Floats, place: int) -> float:
    """Return a fraction just before the level changes sign, after that `place`."""
    share = level[place] / (level[place] - level[place + 1])
    zero = fractions[place] + share * (fractions[place + 1] - fractions[place])
    return float(zero - _EARLY * np.abs(zero - fractions[[0, -1]]).min())


def _branches(terms: Terms, roots: bool) -> list[list[float]]:
    """Return, for each kink, its power, its level, and the sum on either branch."""
    found = {id(k.node): k for _, term in terms for k in kinks_in(term) if roots or not k.power}
    rows = []
    for key, kink in found.items():
        level, *sides = (evaluate(e, present_value) for e in (kink.level, kink.above, kink.below))
        rows.append([kink.power, level, *(total(terms, present_value, {key: s}) for s in sides)])
    return rows
