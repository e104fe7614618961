"""Is a stationary point a saddle?

At an optimum ``d' H d >= 0``, for the Lagrangian's Hessian H and each direction d that keeps the
equalities and the active limits. That is the second-order necessary condition.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ...model._linearisation import FEASIBLE, Linearisation
from ...model._projection import Projection, Undecided, along_constraints
from ...numerics._arrays import Flags, Floats, sums_at
from ...numerics._sparse import Sparse
from ...pyomo_support._messages import listing
from .._finding import Finding, finding
from .._stationarity import Stationarity
from .._verification import Verification

_FLAT = 1e-6
_PROBE, _TRIALS = 0.25, 8  # the length of a trial step, in scales, and how many are made
_MOST_WORK = 1_000_000_000  # entries of the factors, times solves with them
_MOST_DENSE, _SMALL = 2_000, 500


def check_saddle(verification: Verification) -> Iterator[Finding]:
    if (conditions := verification.conditions) is None:
        return
    point, shift = verification.point, verification.shift
    if (direction := verification.attempt("curvature", _descent, point, conditions, shift)) is None:
        return
    moved = verification.moved_by(direction)
    text = (
        f"the point is stationary, but no optimum: a change in {listing(moved)} improves it. Start "
        "from other values, or use multistart."
    )
    yield finding("saddle", "curvature", [point.dynamic.objective.name], text, variables=moved)


def _descent(
    point: Linearisation, conditions: Stationarity, phase: Callable[[Linearisation], Floats | None]
) -> Floats | None:
    """Return a feasible direction along which the cost curves downward, if there is one.

    ``phase(point)`` returns the direction of a shift in time that nothing resists, to be left out.
    """
    if not point.program.hessian_at[0].size:
        return None
    active, weakly_active = conditions.active(point)
    hessian = point.hessian(conditions.multipliers)
    noise = _FLAT * max(1.0, np.abs(hessian.entries).max()) + 10 * conditions.error
    if (direction := _flat_descent(point, hessian, ~active, noise)) is not None:
        return direction
    if _plainly_convex(hessian, point.jacobian, ~active, noise):
        return None
    inward = np.where(np.less(*point.gaps), 1.0, -1.0) * weakly_active
    free, shift, asked = ~active, None, False
    for _ in range(8):
        curvature, direction = _least(hessian, Projection(point, 1.0 * free, shift), free, noise)
        if curvature >= -noise:
            if (free == ~active).all():
                return None
            break
        if not asked:
            shift, asked = phase(point), True
            if shift is not None:
                continue
        # A weakly active limit may be left, but only inward.
        moves = inward * direction / np.abs(direction).max()
        blocked = min(moves < -FEASIBLE, moves > FEASIBLE, key=lambda b: np.abs(moves[b]).sum())
        if not blocked.any():
            return direction
        free = free & ~blocked
    raise Undecided("the cost curves downward across limits that are weakly active")


def _flat_descent(
    point: Linearisation, hessian: Sparse, free: Flags, noise: float
) -> Floats | None:
    """Try steps in nonlinear variables whose curvature vanishes, as a cube's does at zero."""
    program, grouping, width = point.program, point.grouping, point.x.size
    flat = sums_at(hessian.rows, np.abs(hessian.entries), free.size) <= noise
    suspects = grouping.nonlinear & (grouping.by_group(1.0 * ~flat) == 0)
    if not (grouping.to_columns(suspects, False) & free[:width]).any():
        return None
    tangent, chance = Projection(point, 1.0 * (free & flat)), np.random.default_rng(0)
    roots, cost = np.sqrt(point.counts), program.cost(point.x)
    better = cost - noise * _PROBE * point.scales.objective - 1e-14 * abs(cost)
    for trial in range(_TRIALS):
        # Each variable moves as a whole at first, and then node by node.
        wish = grouping.to_columns(suspects * chance.normal(size=suspects.size))
        wish *= 1.0 if trial < _TRIALS / 2 else chance.normal(size=width)
        wish = np.pad(wish, (0, free.size - width)) * tangent.weights / roots
        direction = tangent.project(wish)
        if not np.linalg.norm(direction) > _FLAT * np.linalg.norm(wish):
            return None
        for length in np.array([_PROBE, -_PROBE]) / np.abs(direction * roots).max():
            move = along_constraints(point, tangent, length * direction)
            if (
                move is None
                or (np.abs(move) * roots > np.where(move < 0, *point.gaps) + _FLAT).any()
            ):
                continue
            if program.cost(point.x + point.units * move[:width]) < better:
                return move
    return None


def _plainly_convex(hessian: Sparse, jacobian: Sparse, free: Flags, noise: float) -> bool:
    """Try a sufficient condition that needs no projection.

    For a small model, the Hessian is positive once a penalty on the constraints is added. For a
    large one, its diagonal dominates once that is scaled to 1.
    """
    if max(jacobian.shape) <= _SMALL:
        normals = jacobian.dense() * free
        penalty = normals.T @ normals
        total = hessian.dense() + 1e8 * penalty / penalty.max(initial=1.0)
        try:
            np.linalg.cholesky(total[free][:, free] + noise * np.eye(free.sum()))
        except np.linalg.LinAlgError:
            return False
        return True
    rows, columns, entries, _ = hessian
    diagonal = sums_at(rows, entries * (rows == columns), free.size)
    roots = np.where(free, np.sqrt(np.abs(diagonal)), np.inf)
    sums = sums_at(rows, np.abs(entries) / np.maximum(roots, 1e-150)[columns], free.size)
    return bool(((diagonal >= 0) & (sums <= 2 * roots * (1 + 1e-12)))[free].all())


def _least(given: Sparse, tangent: Projection, free: Flags, noise: float) -> tuple[float, Floats]:
    """Return the least eigenvalue of the projected Hessian, if it is negative, and its vector."""
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

    hessian = csr_array((given.entries, (given.rows, given.columns)), given.shape)
    curved = np.flatnonzero(free & (np.diff(hessian.indptr) > 0))
    solves = _MOST_WORK // (2 * tangent.work)
    if not curved.size:
        return 0.0, np.zeros(free.size)
    if curved.size <= min(solves, _MOST_DENSE):
        picks = np.zeros((free.size, curved.size))
        picks[curved, np.arange(curved.size)] = 1.0
        images = tangent.project(picks)
        weights, vectors = np.linalg.eigh(images[curved])
        kept = weights > _FLAT / 100
        basis = images @ (vectors[:, kept] / np.sqrt(weights[kept]))
        curvatures, directions = np.linalg.eigh(basis.T @ (hessian @ basis))
        return (curvatures[0], basis @ directions[:, 0]) if kept.any() else (0.0, images[:, 0])

    # The shift makes ARPACK's relative tolerance one on the Hessian's scale.
    shift = 2 * abs(hessian).sum(axis=1).max()

    def apply(vector: Floats) -> Floats:
        return tangent.project(free * (hessian @ tangent.project(free * vector))) - shift * vector

    try:
        [curvature], direction = eigsh(
            LinearOperator(hessian.shape, apply, dtype=float),
            1,
            which="SA",
            v0=tangent.project(free * np.random.default_rng(0).normal(size=free.size)),
            ncv=40,
            maxiter=max(2, solves // 40),
            tol=10 * noise / shift,
        )
    except ArpackNoConvergence:
        raise Undecided(f"the least of {curved.size:,} curvatures did not converge") from None
    return curvature + shift, direction[:, 0]
