"""A mesh as a table with a row for each element, as ``Diagnosis.mesh`` and ``mesh=`` have it."""

from typing import Any

import numpy as np
from pyomo.core.base import SetData

from ...numerics._arguments import count, real_array
from ...numerics._arrays import Floats
from ...numerics.radau._element import MAX_POINTS, MAX_STRETCH
from ...numerics.radau._mesh import RadauMesh
from ...pyomo_support._messages import listing

_COLUMNS = ("start", "end", "points", "stretch")


def mesh_table(mesh: RadauMesh) -> Any:
    import pandas

    columns = mesh.edges[:-1], mesh.edges[1:], mesh.points, mesh.stretch
    return pandas.DataFrame(dict(zip(_COLUMNS, columns, strict=True))).rename_axis("element")


def read_mesh_table(table: Any, time: SetData) -> tuple[Floats, list[int], list[int]]:
    """Return the edges, the points and the stretches. The rows may be in any order."""
    try:
        given = [np.asarray(table[name]) for name in _COLUMNS]
    except (KeyError, IndexError, TypeError, ValueError):
        found = listing(table) if hasattr(table, "keys") else f"a {type(table).__name__}"
        raise TypeError(
            f"mesh has to be a table with the columns {listing(_COLUMNS)}, but got {found}. Pass "
            "diagnose(model).mesh."
        ) from None
    columns = [_numbers(name, column) for name, column in zip(_COLUMNS, given, strict=True)]
    if len({column.shape for column in columns}) > 1 or columns[0].ndim != 1 or not given[0].size:
        raise ValueError("mesh has no rows, or uneven columns. Pass a row for each element.")
    starts, ends, points, stretch = np.array(columns)[:, np.argsort(columns[0])]
    # A file may have rounded the last digits.
    known, slack = np.array(list(time), dtype=float), 1e-9 * (ends - starts).min()
    slack = max(slack, 2 * np.spacing(np.abs(known).max()))
    needed, found_at = np.append(known[0], ends), np.append(starts, known[-1])
    if (gaps := np.flatnonzero(np.abs(needed - found_at) > slack)).size or (ends <= starts).any():
        place = gaps[0] if gaps.size else np.argmax(ends <= starts)
        raise ValueError(
            f"mesh breaks off at {needed[place]:.12g}. Its elements must follow each other from "
            f"{known[0]:g} to {known[-1]:g}, in the set's coordinate."
        )
    nearest = np.searchsorted((needed[1:] + needed[:-1]) / 2, known)
    if (stray := known[np.abs(needed[nearest] - known) > slack]).size:
        raise ValueError(
            f"its points {listing(stray)} end no element of mesh. Remove them, or cut the elements "
            "there."
        )
    needed[nearest] = known
    stretches = [count("mesh['stretch']", q, -MAX_STRETCH, MAX_STRETCH) for q in stretch]
    if 0 in stretches:
        raise ValueError("mesh['stretch'] is 0. Pass 1 for an element that is not stretched.")
    return needed, [count("mesh['points']", n, 1, MAX_POINTS) for n in points], stretches


def _numbers(name: str, column: Any) -> Floats:
    if text := [cell for cell in column.flat if isinstance(cell, str)]:
        raise TypeError(f"mesh['{name}'] has the text {text[0]!r}. Pass numbers.")
    return real_array(f"mesh['{name}']", column)
