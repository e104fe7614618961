"""Errors that no single element shows: those that grow, and growth that the mesh damps."""

import numpy as np

from ...model._linearisation import Linearisation
from ...model._pointwise import Pointwise
from ...model._roles import controls
from ...model._system import System
from ...numerics.radau._growth import FrozenModes, Linearised, corrections
from ...numerics.radau._mesh import RadauMesh
from ...pyomo_support._messages import listing

_RICHER = 2  # more points on each element
_MOST_TIMES, _MOST_WORK = 400, 2_000_000_000  # eigenproblems, and the sum of their sizes' cubes


def growth(point: Linearisation, system: System, tol: float) -> str | None:
    """Describe either, on a horizon whose initial values and inputs determine its solution."""
    if system.periodic or system.start.lacking:
        return None
    inputs = controls(point.grouping, system) - system.rates
    pointwise = Pointwise(point, system, inputs)
    if not pointwise.square:
        return None
    with np.errstate(all="ignore"):
        equations = pointwise.linearised(pointwise.mesh.points + _RICHER)
        # An optimiser's controls answer an error, so it does not grow as it would with them held.
        return _damped(system, pointwise, equations) or (
            None if inputs else _accumulated(system, pointwise, equations, tol)
        )


def _damped(system: System, pointwise: Pointwise, equations: Linearised) -> str | None:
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
            span = mesh.edges[-1] - mesh.edges[0]
            return (
                f"{listing(t.name for t in system.used if t in system.states)}: at "
                f"{system.time.name} = {mesh.edges[place + 1]:.12g} a disturbance grows e-fold in "
                f"{span / found.real.max():.1e}, but elements this wide damp it. Use elements "
                f"under {span * mesh.points / 2 / np.abs(found).max():.1e} wide, or check the "
                "signs in the equations."
            )
    return None


def _accumulated(
    system: System, pointwise: Pointwise, equations: Linearised, tol: float
) -> str | None:
    mesh, sizes = pointwise.mesh, pointwise.sizes
    richer = RadauMesh(mesh.edges, mesh.points + _RICHER)
    states = np.array([t in system.states - system.rates for t in pointwise.unknowns])
    steps = corrections(richer, equations, pointwise.derivatives, pointwise.start, sizes)
    for end, importance, step in zip(mesh.edges[1:], mesh.element_importance, steps, strict=True):
        if (wrong := states & ~(importance * np.abs(step) <= tol * sizes)).any():
            return (
                f"{listing(pointwise.unknowns[k].name for k in np.flatnonzero(wrong))}: small "
                f"errors add up to over {tol:g} of the swing by {system.time.name} = {end:.12g}. "
                "Use more elements or points, or a shorter horizon; refine finds how many elements."
            )
    return None
