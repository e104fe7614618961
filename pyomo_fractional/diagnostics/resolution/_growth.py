"""Errors that no single element shows: those that grow, and growth that the mesh damps."""

import numpy as np

from ...model._pointwise import Pointwise
from ...model._system import System
from ...numerics.radau._growth import FrozenModes
from ...numerics.radau._stepping import Corrections
from .._finding import Finding, finding

_MOST_TIMES, _MOST_WORK = 400, 2_000_000_000  # eigenproblems, and the sum of their sizes' cubes


def damped(system: System, pointwise: Pointwise) -> Finding | None:
    if not pointwise.derivatives.orders.any():
        return None
    equations, richer = pointwise.linearised, pointwise.richer
    entries = equations.entries[richer.firsts[1:] - 2]
    mesh = pointwise.mesh
    span = mesh.edges[-1] - mesh.edges[0]
    modes = FrozenModes(pointwise.derivatives, pointwise.sizes, mesh.widths.max())
    # Of the elements that have the same coefficients, the widest damps the most.
    widest = np.argsort(-mesh.widths, kind="stable")
    places = np.sort(widest[np.unique(entries[widest], axis=0, return_index=True)[1]])
    count = min(places.size, _MOST_TIMES, _MOST_WORK // modes.size**3)
    for place in places[np.linspace(places.size - 1, 0, count).astype(int)[::-1]].tolist():
        least = richer.points[place] / mesh.widths[place]
        found = modes.growing(
            equations.rows, equations.columns, entries[place], least, span / least
        )
        if found.size:
            end = float(mesh.edges[place + 1])
            rate, width = (
                found.real.max() / span,
                span * mesh.points[place] / 2 / np.abs(found).max(),
            )
            text = (
                f"at {system.time.name} = {end:.12g} a disturbance grows e-fold in {1 / rate:.1e}, "
                f"but elements this wide damp it. Use elements under {width:.1e} wide, or check "
                "the signs in the equations."
            )
            names = (t.name for t in system.used if t in system.states)
            data = {"times": [end], "growth_rate": float(rate), "width": float(width)}
            return finding("unresolved", "damped growth", names, text, **data)
    return None


def accumulated(
    system: System, pointwise: Pointwise, carried: Corrections, tol: float
) -> Finding | None:
    mesh, sizes, states = pointwise.mesh, pointwise.sizes, system.states - system.rates
    is_state = np.array([t in states for t in pointwise.unknowns])
    for end, weight, step in zip(
        mesh.edges[1:],
        mesh.element_error_weights,
        np.split(carried.steps, pointwise.richer.firsts[1:-1] - 1),
        strict=True,
    ):
        if (wrong := is_state & ~(weight * np.abs(step[-1]) <= tol * sizes)).any():
            text = (
                f"small errors add up to over {tol:g} of the amplitude by {system.time.name} = "
                f"{end:.12g}. Use more elements or points, or a shorter horizon; refine finds how "
                "many elements."
            )
            names = (pointwise.unknowns[k].name for k in np.flatnonzero(wrong))
            return finding("unresolved", "accumulation", names, text, times=[float(end)])
    return None
