"""Errors that no single element shows: those that grow, and growth that the mesh damps."""

import numpy as np

from ...model._horizon import Horizon
from ...model._linearisation import Linearisation
from ...model._pointwise import Pointwise
from ...model._system import System
from ...numerics.radau._growth import FrozenModes, Linearised, corrections
from ...numerics.radau._mesh import RadauMesh
from .._finding import Finding, finding

_RICHER = 2  # more points on each element
_MOST_TIMES, _MOST_WORK = 400, 2_000_000_000  # eigenproblems, and the sum of their sizes' cubes


def growth(point: Linearisation, system: System, tol: float) -> Finding | None:
    """Find either, on a horizon whose initial values and inputs determine its solution."""
    if not isinstance(system, Horizon) or system.lacking:
        return None
    if not (pointwise := Pointwise(point, system)).square:
        return None
    with np.errstate(all="ignore"):
        equations = pointwise.linearised(pointwise.mesh.points + _RICHER)
        # An optimiser's controls answer an error, so it does not grow as it would with them held.
        return _damped(system, pointwise, equations) or (
            None if pointwise.inputs else _accumulated(system, pointwise, equations, tol)
        )


def _damped(system: System, pointwise: Pointwise, equations: Linearised) -> Finding | None:
    mesh = pointwise.mesh
    modes = FrozenModes(pointwise.derivatives, pointwise.sizes, mesh.widths.max())
    # Of the elements that have the same coefficients, the widest damps the most.
    widest = np.argsort(-mesh.widths, kind="stable")
    places = np.sort(widest[np.unique(equations.entries[widest, -1], axis=0, return_index=True)[1]])
    count = min(places.size, _MOST_TIMES, _MOST_WORK // modes.size**3)
    for place in places[np.linspace(places.size - 1, 0, count).astype(int)[::-1]].tolist():
        least = (mesh.points + _RICHER) / mesh.widths[place]
        found = modes.growing(
            equations.rows, equations.columns, equations.entries[place, -1], least
        )
        if found.size:
            span, end = mesh.edges[-1] - mesh.edges[0], float(mesh.edges[place + 1])
            rate, width = found.real.max() / span, span * mesh.points / 2 / np.abs(found).max()
            text = (
                f"at {system.time.name} = {end:.12g} a disturbance grows e-fold in {1 / rate:.1e}, "
                f"but elements this wide damp it. Use elements under {width:.1e} wide, or check "
                "the signs in the equations."
            )
            names = (t.name for t in system.used if t in system.states)
            data = {"times": [end], "growth_rate": float(rate), "width": float(width)}
            return finding("unresolved", "damped growth", names, text, **data)
    return None


def _accumulated(
    system: System, pointwise: Pointwise, equations: Linearised, tol: float
) -> Finding | None:
    mesh, sizes = pointwise.mesh, pointwise.sizes
    richer = RadauMesh(mesh.edges, mesh.points + _RICHER)
    states = np.array([t in system.states - system.rates for t in pointwise.unknowns])
    steps = corrections(richer, equations, pointwise.derivatives, pointwise.start, sizes)
    for end, weight, step in zip(mesh.edges[1:], mesh.element_error_weights, steps, strict=True):
        if (wrong := states & ~(weight * np.abs(step) <= tol * sizes)).any():
            text = (
                f"small errors add up to over {tol:g} of the amplitude by {system.time.name} = "
                f"{end:.12g}. Use more elements or points, or a shorter horizon; refine finds how "
                "many elements."
            )
            names = (pointwise.unknowns[k].name for k in np.flatnonzero(wrong))
            return finding("unresolved", "accumulation", names, text, times=[float(end)])
    return None
