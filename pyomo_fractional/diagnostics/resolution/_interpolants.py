"""What the interpolants leave out, for the trajectories of one system."""

from collections.abc import Collection

import numpy as np

from ...components.sets._trajectories import Trajectory
from ...model._system import System
from ...numerics._arrays import Floats
from ...numerics._grid import Grid, Truncation
from ...numerics.radau._mesh import RadauMesh
from ...numerics.radau._remainders import (
    FEWEST_POINTS,
    integrated_remainders,
    mean_remainders,
    omitted_modes,
    shares_beyond_instants,
)
from ...pyomo_support._values import rescalings
from ._parts import SAFETY


def tails(grid: Grid, values: Floats) -> Truncation:
    """Return what the interpolant of one trajectory leaves out, where that may jump."""
    local = grid.truncation(values[None], np.array([False])).row(0)
    if isinstance(grid, RadauMesh):
        return local._replace(errors=omitted_modes(grid, values[None])[0])
    return local


def interpolation_errors(
    system: System,
    trajectories: list[Trajectory],
    table: Floats,
    sizes: Floats,
    truncated: Floats,
    stepped: Collection[Trajectory],
) -> Floats:
    """Return each state's largest error on each element, and any other trajectory's mean error.

    `table` has the nodal values, which like the errors are relative to the `sizes`. `truncated`
    has the errors by `Grid.truncation`. Newton's step is known for those that are `stepped`.
    """
    mesh = system.grid
    if not isinstance(mesh, RadauMesh):
        return truncated.copy()
    modes = omitted_modes(mesh, table)
    # Too few points after a jump cannot tell it from an error, so the step alone judges those.
    blind = np.isin(mesh.edges[:-1], system.discretization.breaks) & (mesh.points < FEWEST_POINTS)
    modes[np.outer([t in stepped for t in trajectories], blind)] = 0.0
    states = np.array([t in system.states for t in trajectories])
    errors = np.where(
        states[:, None],
        truncated * shares_beyond_instants(mesh),
        SAFETY * mean_remainders(mesh, modes),
    )

    # A state's own modes only hint at the next one, whereas its derivative's omitted mode is known.
    places = {trajectory: place for place, trajectory in enumerate(trajectories)}
    for image in (*system.images, *system.dae_images):
        state, rate = places.get(image.source), places.get(image.target)
        order = image.operator.present_order()
        if state is None or rate is None or image.replaced or not 0 < order <= 1:
            continue
        if (rescalings([image.source.members[0], image.target.members[0]]) != 1).any():
            continue
        gain = image.operator.length.value() ** order * sizes[rate] / sizes[state]
        implied = gain * integrated_remainders(mesh, modes[rate], order)
        # Only a plain integral of a polynomial is one. What any other leaves out is in the step.
        complete = (image.source in stepped) | ((order == 1) & (mesh.stretch == 1))
        errors[state, complete] = np.minimum(errors[state], implied)[complete]
    return errors
