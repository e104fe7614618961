"""What the nodes miss of the equalities and the integrands, and where a mesh needs new edges."""

from collections.abc import Collection, Iterator

import numpy as np

from ...components.sets._trajectories import Trajectory
from ...model._linearisation import Linearisation
from ...model._pointwise import Pointwise
from ...model._reading import Reader
from ...model.equations._between import Between, sample_between
from ...model.equations._course import Course
from ...model.equations._data import NodalData, with_start
from ...model.equations._equations import Equations, RowFunctions
from ...model.equations._rows import EquationRow
from ...numerics._arrays import Flags, Floats, finite
from ...numerics._grid import Truncation
from ...numerics.radau._junctions import Kind
from ...numerics.radau._truncation import INSTANT
from ...pyomo_support._values import rescaling
from ._held import HeldRows, sampled_rows
from ._interpolants import tails
from ._parts import LEAST_VARIATION, SAFETY, Cause, Edge, Part, in_the_mean

_ROUGHNESS = 0.1  # The midpoint rule knows an integral to this share of that of its absolute value.
_SLIGHT_CHANGE = 1e-2  # of each variable's scale
_NEGLIGIBLE = 1e-6  # of a pulse's height: terms this small give it nothing to be compared with
_EARLY = 1e-3  # of the way to the nearest edge, since an edge's node must stay on its own branch
_NARROW = 0.02  # of an element: a wider feature shows at the nodes, and needs no edges of its own
_JUMP = 1e-9  # of an element: a narrower change is a jump, as far as the samples can tell
_OF_SAMPLES = 3  # times the tail of sampled data: what a product with them may lose to that tail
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
            part = in_the_mean(row.name, grid, Truncation.rough(errors))
            yield part._replace(edges=list(_edges(between, number)), cause=Cause.RESIDUAL)


def missed_barriers(pointwise: Pointwise) -> Iterator[Part]:
    """Yield an error of 1 if an element hides a feature that may hold the unknowns back."""
    errors = pointwise.barriers().astype(float)
    if errors.any():
        between = pointwise.between
        row = between.rows[between.algebra.structure.level_rows[between.changes.levels[0]]]
        local = Truncation.rough(errors)
        yield Part(row.name, 1.0, local, list(edges_of_features(between)), cause=Cause.RESIDUAL)


def missed_integrals(
    point: Linearisation, equations: Equations, exact: bool, net: bool
) -> Iterator[Part]:
    """Yield the error of each sum over time, relative to the integral of its integrand's size.

    Unless the sum is to be `exact`, the roughness of sampled data does not count. An integrand that
    drifts on Fourier nodes is for `drift_errors` to judge. If `net`, the errors of different
    elements may cancel.
    """
    rows = [row for row in equations.integrands if not row.joins_nodes]
    rows = [row for row, gain in zip(rows, _gains(equations, rows), strict=True) if not gain]
    if not rows:
        return
    grid, functions, course = equations.system.grid, equations.functions(rows), Course(equations)
    between = sample_between(functions, course)
    at_nodes, values = functions.at_nodes(), course.at_nodes()
    nodal = with_start(grid, finite(at_nodes.values(values)))
    through_nodes = NodalData(grid, nodal).at(between.places)
    misses = finite(between.values - through_nodes)
    errors = _errors_of_sums(between, misses)
    if net:
        totals = errors.sum(axis=0)
        errors *= np.abs(between.weights @ misses) / np.where(totals > 0, totals, 1.0)
    if not exact:
        errors = np.maximum(errors - _roughness(functions, course), 0.0)
    # A cost that is all but zero is compared with what a slight change does to it.
    changed = at_nodes.values(values + _slight_change(point, equations))
    sizes = grid.weights @ np.abs([nodal, with_start(grid, finite(changed)) - nodal])
    sizes = np.maximum(sizes.max(axis=0), errors.sum(axis=0))
    for number, row in enumerate(rows):
        if sizes[number]:
            means = errors[:, number] / grid.widths / sizes[number]
            local = Truncation.rough(means)
            if not grid.uniform:  # The next mesh is chosen by how the modes fall.
                _, rates, sides = tails(grid, nodal[:, number])
                local = Truncation(
                    means,
                    np.where(between.covered, 1.0, rates),
                    np.where(between.covered, 0.0, sides),
                )
            part = in_the_mean(f"the integrand of {row.name}", grid, local)
            part = part._replace(edges=list(_edges(between, number)), cause=Cause.ALIASING)
            if grid.is_layer(int(errors[:, number].argmax())):
                part = part._replace(name=row.name, cause=Cause.SPIKE)
            yield part


def _errors_of_sums(between: Between, misses: Floats) -> Floats:
    """Return each sum's error on each element, from what its interpolant `misses` at the places."""
    errors = np.abs(between.integrals(misses))
    doubts = _ROUGHNESS * between.integrals(np.abs(misses)) * between.covered[:, None]
    if not between.grid.uniform:
        return np.maximum(SAFETY * errors, doubts)
    # Twice as many Fourier nodes are far better than a composite rule, unless they miss a feature.
    return np.maximum(np.abs(misses[: between.count].mean(axis=0)), errors - doubts)


def missed_expressions(
    point: Linearisation, equations: Equations, rippling: Collection[Trajectory]
) -> Iterator[Part]:
    """Yield the mean error of each Expression's interpolant, relative to its variation.

    Data to which an operator applies count as Expressions, since it takes their interpolant. An
    Expression of a `rippling` control has that control's corners, and is left out.
    """
    system = equations.system
    operands = dict.fromkeys(image.source for image in system.images)
    given = [t for t in operands if all(member.fixed for member in t.members[system.weighted])]
    outputs = [equations.output(t.name, t.members[system.weighted]) for t in given]
    rows = [
        row
        for row in equations.expressions + outputs
        if row.can_be_sampled and not any(t in rippling for t in equations.trajectories_in(row))
    ]
    if not rows:
        return
    grid, functions, course = equations.system.grid, equations.functions(rows), Course(equations)
    between = sample_between(functions, course)
    at_nodes, values = functions.at_nodes(), course.at_nodes()
    nodal = with_start(grid, at_nodes.values(values))
    gains = _gains(equations, rows)
    through_nodes = NodalData(grid, nodal - np.outer(grid.fractions, gains)).at(between.places)
    through_nodes += np.outer(grid.fractions_at(between.places), gains)
    misses = finite(between.values - through_nodes)
    errors = between.integrals(np.abs(misses))
    errors = np.maximum(errors - _roughness(functions, course), 0.0)
    changed = at_nodes.values(values + _slight_change(point, equations))
    slight = np.abs(finite(with_start(grid, changed) - nodal)).max(axis=0)
    everywhere = finite(np.vstack([nodal, through_nodes + misses]))
    rounding = LEAST_VARIATION * np.abs(everywhere).max(axis=0)
    sizes = np.max([np.ptp(everywhere, axis=0), slight, rounding], axis=0)
    # An operator takes the whole area of a pulse in its data, so the pulse's height is no measure.
    is_operand = np.array([row in outputs for row in rows])
    smooth_sizes = np.max([np.ptp(finite(nodal), axis=0), errors.sum(axis=0), rounding], axis=0)
    sizes = np.where(is_operand, np.minimum(sizes, np.maximum(smooth_sizes, slight)), sizes)
    for number, row in enumerate(rows):
        if sizes[number] and np.isfinite(nodal[:, number]).all():
            means = errors[:, number] / grid.widths / sizes[number]
            part = in_the_mean(row.name, grid, Truncation.rough(means))
            yield part._replace(cause=Cause.ALIASING, is_shape=True)


def _gains(equations: Equations, rows: list[EquationRow]) -> list[float]:
    """Return what each row gains in a period, unless the grid's interpolant holds such a ramp."""
    system = equations.system
    if not system.drifts or system.grid.holds_ramps:
        return [0.0] * len(rows)
    reader = Reader(system)
    return [reader.gain(list(row.members)) for row in rows]


def _roughness(functions: RowFunctions, course: Course) -> Floats:
    """Return what each row's error on each element may owe to the roughness of its samples.

    Samples have the finest detail of their data on any grid, and mean nothing between the nodes.
    """
    grid = functions.equations.system.grid
    roughness = np.zeros((grid.widths.size, len(functions.rows)))
    sampled = np.flatnonzero(sampled_rows(functions, course)).tolist()
    if sampled:
        held = HeldRows(functions.equations, [functions.rows[number] for number in sampled])
        for number, data in zip(sampled, held.at_nodes().T, strict=True):
            roughness[:, number] = _OF_SAMPLES * grid.widths * tails(grid, data).errors
    return roughness


def _terms(between: Between) -> Floats:
    """Return the size of each row's largest term at the points of the base rule."""
    rows, columns = between.algebra.structure.jacobian_at
    products = between.algebra.jacobian(between.point) * between.point[:, columns]
    sizes = np.zeros(len(between.rows))
    np.maximum.at(sizes, rows, np.abs(finite(products[: between.count])).max(axis=0))
    return sizes


def _slight_change(point: Linearisation, equations: Equations) -> Floats:
    """Return a small change in each column, with signs that do not cancel."""
    scales = column_scales(point, equations)
    return _SLIGHT_CHANGE * scales * np.cos(np.arange(scales.size))


def column_scales(point: Linearisation, equations: Equations) -> Floats:
    """Return a change that matters in each column. Data have 0."""
    scales = []
    for subject in equations.symbols.subjects:
        members = subject.members[::-1] if isinstance(subject, Trajectory) else [subject]
        scale = point.scale_of(members, 0.0)
        scales.append(scale and scale / abs(rescaling(members[0])))
    return np.array(scales)


def instants_after_switches(between: Between) -> Flags:
    """Say which elements lie within the instant after an equation has switched its branch.

    A state's error does not count there, as after a jump in the data. At a low order, floats could
    not place the switch well enough.
    """
    widths, breaks = between.grid.widths, between.algebra.structure.level_breaks
    if not breaks.any():
        return np.zeros(widths.size, dtype=bool)
    branches = between.algebra.levels(between.point)[: between.count, breaks] > 0
    switching = between.places.elements[1 : between.count][np.diff(branches, axis=0).any(axis=1)]
    ends, latest_switch = np.cumsum(widths), np.full(widths.size, -np.inf)
    latest_switch[switching] = (ends - widths)[switching]
    return ends - np.maximum.accumulate(latest_switch) <= INSTANT


def edges_of_features(between: Between) -> Iterator[Edge]:
    """Yield the edges that a mesh would need for the features of all the rows."""
    for number in range(len(between.rows)) if between.changes.places.size else ():
        yield from _edges(between, number)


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
