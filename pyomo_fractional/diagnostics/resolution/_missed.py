"""What the nodes miss of the equalities and the integrands, and where a mesh needs new edges."""

from collections.abc import Iterator

import numpy as np

from ...components.sets._trajectories import Trajectory
from ...model._linearisation import Linearisation
from ...model.equations._between import Between, sample_between
from ...model.equations._course import Course
from ...model.equations._data import NodalData, with_start
from ...model.equations._equations import Equations
from ...numerics._arrays import Floats, finite
from ...numerics._grid import Truncation
from ...numerics.radau._junctions import Kind
from ...pyomo_support._values import rescaling
from ._interpolants import tails
from ._parts import SAFETY, Edge, Part, in_the_mean

_ROUGHNESS = 0.1  # The midpoint rule knows an integral to this share of that of its absolute value.
_SLIGHT_CHANGE = 1e-2  # of each variable's scale
_NEGLIGIBLE = 1e-6  # of a pulse's height: terms this small give it nothing to be compared with
_EARLY = 1e-3  # of the way to the nearest edge, since an edge's node must stay on its own branch
_NARROW = 0.02  # of an element: a wider feature shows at the nodes, and needs no edges of its own
_JUMP = 1e-9  # of an element: a narrower change is a jump, as far as the samples can tell
_REACH = 6  # times its half-width, beyond which little is left of a peak


def missed_residuals(point: Linearisation, between: Between, everywhere: bool) -> Iterator[Part]:
    """Yield each equality's mean residual between the nodes, relative to the equality's scale.

    Unless it counts `everywhere`, it does so only on the elements that have a feature. Newton's
    step on a richer mesh judges the others better.
    """
    grid, covered = between.grid, between.covered
    if not (everywhere or covered.any()):
        return
    sizes = np.abs(finite(between.values))
    integrals = between.integrals(sizes) * (covered | everywhere)[:, None]
    terms = _terms(between)
    for number, row in enumerate(between.rows):
        scales = point.scales.rows[point.program.rows(row.members)]
        scale = scales.max(initial=0.0) / abs(rescaling(row.members[-1]))
        if terms[number] < _NEGLIGIBLE * sizes[between.count :, number].max(initial=0.0):
            scale = min(scale, integrals[:, number].sum())
        if scale and integrals[:, number].any():
            errors = SAFETY * integrals[:, number] / grid.widths / scale
            part = in_the_mean(row.name, grid, Truncation(errors, np.ones_like(errors), 0 * errors))
            yield part._replace(edges=list(_edges(between, number)))


def missed_integrals(point: Linearisation, equations: Equations) -> Iterator[Part]:
    """Yield the error of each sum over time, relative to the integral of its integrand's size."""
    rows = [row for row in equations.integrands if not row.joins_nodes]
    if not rows:
        return
    grid, functions, course = equations.system.grid, equations.functions(rows), Course(equations)
    between = sample_between(functions, course)
    at_nodes, values = functions.at_nodes(), course.at_nodes()
    nodal = with_start(grid, finite(at_nodes.values(values)))
    through_nodes = NodalData(grid, nodal).at(between.places)
    misses = finite(between.values - through_nodes)
    errors = SAFETY * np.abs(between.integrals(misses))
    errors = np.maximum(
        errors, _ROUGHNESS * between.integrals(np.abs(misses)) * between.covered[:, None]
    )
    # A cost that is all but zero is compared with what a slight change does to it.
    changed = at_nodes.values(values + _SLIGHT_CHANGE * _column_scales(point, equations))
    sizes = grid.weights @ np.abs([nodal, with_start(grid, finite(changed)) - nodal])
    sizes = np.maximum(sizes.max(axis=0), errors.sum(axis=0))
    for number, row in enumerate(rows):
        if sizes[number]:
            _, rates, sides = tails(grid, nodal[:, number])
            local = Truncation(
                errors[:, number] / grid.widths / sizes[number],
                np.where(between.covered, 1.0, rates),
                np.where(between.covered, 0.0, sides),
            )
            part = in_the_mean(row.name, grid, local)
            yield part._replace(edges=list(_edges(between, number)))


def _terms(between: Between) -> Floats:
    """Return the size of each row's largest term at the points of the base rule."""
    rows, columns = between.algebra.structure.jacobian_at
    products = between.algebra.jacobian(between.point) * between.point[:, columns]
    sizes = np.zeros(len(between.rows))
    np.maximum.at(sizes, rows, np.abs(finite(products[: between.count])).max(axis=0))
    return sizes


def _column_scales(point: Linearisation, equations: Equations) -> Floats:
    """Return a change that matters in each column, with signs that do not cancel. Data have 0."""
    scales = []
    for subject in equations.symbols.subjects:
        members = subject.members[::-1] if isinstance(subject, Trajectory) else [subject]
        scale = point.scale_of(members, 0.0)
        scales.append(scale and scale / abs(rescaling(members[0])))
    return np.array(scales) * np.cos(np.arange(len(scales)))


def _edges(between: Between, row: int) -> Iterator[Edge]:
    """Yield an edge just before each of a row's breaks, and edges around each narrow feature."""
    grid, structure = between.grid, between.algebra.structure
    places, levels = between.changes
    is_ours = structure.level_rows[levels] == row
    places, breaks = places.take(is_ours), structure.level_breaks[levels[is_ours]]
    fractions = grid.fractions_at(places)
    landmarks = np.concatenate([[0.0], np.cumsum(grid.widths), fractions])
    fine = between.fine_by_element() if places.size else {}
    for number, element in enumerate(places.elements.tolist()):
        fraction, element_width = float(fractions[number]), grid.widths[element]
        offsets = grid.fractions_at(between.places.take(fine[element])) - fraction
        width = _half_width(offsets, between.values[fine[element], row], element_width)
        is_peak = _JUMP < width / element_width < _NARROW
        if is_peak:
            yield Edge(element, fraction + _REACH * width, Kind.PEAK)
        if places.local[number] == -1:
            continue  # This is only the rest of a feature in the element before.
        if is_peak:
            yield Edge(element, fraction - _REACH * width, Kind.PEAK)
        if breaks[number]:
            distances = np.append(np.abs(landmarks - fraction), [width] if is_peak else [])
            nearest = distances[distances > 1e-12 * element_width].min()
            yield Edge(element, float(fraction - _EARLY * nearest), Kind.KINK)
        elif is_peak:
            yield Edge(element, fraction, Kind.PEAK)


def _half_width(offsets: Floats, values: Floats, element_width: float) -> float:
    """Return the distance from a feature at which a row has made half of its change near it."""
    distances = np.abs(offsets)
    changes = np.abs(finite(values - values[distances.argmin()]))
    nearby = changes[distances < 5 * _NARROW * element_width].max()
    return float(distances[changes > nearby / 2].min(initial=np.inf))
