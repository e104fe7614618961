"""One Newton step for a cycle, with the Jacobian replaced by its mean over the period.

The linearised equations are then time-invariant, so each harmonic k has a small system of its own:

    A(k) step(k) = -residual(k),    A(k)[row, base] = sum of mean entry * symbol(k)

The sum is over the base itself and its images, such as its derivatives. Where A(k) is singular, or
has more columns than rows, the least step is taken.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Complexes, Floats, Indices

# A pivot counts as zero below this share of its row's terms, whose square is far above rounding.
_LEAST_PIVOT = 1e-6
# The mean stands for a varying entry only roughly, so it cannot tell a sharper resonance than this
# share of the variation.
_DOUBT = 0.1
_MOST_DENSE = 24  # rows or bases, beyond which a sparse factorisation is faster


class PeriodicJacobian(NamedTuple):
    """The Jacobian of some equations with respect to trajectories, along one period.

    Attributes
    ----------
    rows, columns, entries
        The equation and the trajectory of each entry, and its values with a row for each time.
    bases
        For each trajectory, the number of the one of which it is an image.
    symbols
        By harmonic and trajectory, its response to a change of one scale in its base.
    """

    rows: Indices
    columns: Indices
    entries: Floats
    bases: Indices
    symbols: Complexes


def harmonic_step(jacobian: PeriodicJacobian, residuals: Complexes) -> Complexes:
    """Return the step by harmonic and trajectory, for `residuals` by harmonic and equation."""
    rows, symbols = jacobian.rows, jacobian.symbols[:, jacobian.columns]
    means = jacobian.entries.mean(axis=0)
    variations = np.abs(jacobian.entries - means).mean(axis=0)
    # A derivative's symbol vanishes for the mean, which must not leave its row without a size.
    gains = np.maximum(np.abs(symbols), np.abs(symbols[1]))
    sizes, doubts = np.zeros((2, *residuals.shape))
    np.add.at(sizes.T, rows, (gains * (np.abs(means) + variations)).T)
    np.add.at(doubts.T, rows, (np.abs(symbols) * variations).T)
    sizes[sizes == 0] = 1.0
    damping = (_LEAST_PIVOT + _DOUBT * doubts / sizes) ** 2

    width = int(jacobian.bases.max()) + 1
    solve = _dense_steps if max(width, residuals.shape[1]) <= _MOST_DENSE else _sparse_steps
    places = rows, jacobian.bases[jacobian.columns]
    steps = solve(places, means * symbols / sizes[:, rows], width, damping, -residuals / sizes)
    return steps[:, jacobian.bases] * jacobian.symbols


def _dense_steps(
    places: tuple[Indices, Indices],
    entries: Complexes,
    width: int,
    damping: Floats,
    right: Complexes,
) -> Complexes:
    """Return ``A^H (A A^H + damping)^-1 right`` for each harmonic's A."""
    harmonics, height = right.shape
    flat = np.zeros((harmonics, height * width), dtype=complex)
    np.add.at(flat.T, places[0] * width + places[1], entries.T)
    matrices = flat.reshape(harmonics, height, width)
    adjoints = matrices.conj().transpose(0, 2, 1)
    normal = matrices @ adjoints + damping[:, :, None] * np.eye(height)
    return (adjoints @ np.linalg.solve(normal, right[:, :, None]))[:, :, 0]


def _sparse_steps(
    places: tuple[Indices, Indices],
    entries: Complexes,
    width: int,
    damping: Floats,
    right: Complexes,
) -> Complexes:
    """Return the same steps from the augmented system, which a dense column does not fill in."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    harmonics, height = right.shape
    blocks = np.arange(harmonics)[:, None]
    rows, columns = (blocks * height + places[0]).ravel(), (blocks * width + places[1]).ravel()
    shape = harmonics * height, harmonics * width
    matrix = sparse.coo_matrix((entries.ravel(), (rows, columns)), shape)
    augmented = sparse.bmat(
        [[sparse.identity(shape[1]), matrix.conj().T], [matrix, -sparse.diags(damping.ravel())]],
        format="csc",
    )
    factors = splu(augmented, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
    return factors.solve(np.append(np.zeros(shape[1]), right))[: shape[1]].reshape(-1, width)
