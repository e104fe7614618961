"""The modes that one of Hill's matrices shows. The period is 2 pi.

An exponent comes again at every whole step up the imaginary axis, with its harmonics moved along.
The copies near the matrix's edge are distorted, and may even grow, so only those count whose
harmonics it holds.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from .._arrays import Complexes, Floats
from ._hill import Hill
from ._variational import Variational

MARGINAL = 1e-9  # a real part below this is no growth and no decay
RESOLVED = 1e-4  # the highest harmonics of a mode, over all of them
CERTAIN = 1e-3  # the largest error in an exponent that is listed
_SHARP = 1e-10
_DOOMED = -math.log(1e3) / math.tau  # a mode that loses this much needs no closer look


@dataclass
class Modes:
    """What one matrix shows.

    Attributes
    ----------
    exponents, errors
        Those that it resolves, less the `neutral` ones, which a symmetry holds at 0.
    doubt
        Why the rest may grow, or nothing if they do not.
    marginal
        Whether one that is not listed neither grows nor decays.
    unlisted
        The most that the real part of the rest can be, if there are any.
    runaway
        Whether one of the rest grows, too quickly and unevenly to be resolved.
    sharp
        Whether a larger matrix would show no more.
    """

    exponents: Complexes = field(default_factory=lambda: np.zeros(0, dtype=complex))
    errors: Floats = field(default_factory=lambda: np.zeros(0))
    neutral: int = 0
    doubt: str = ""
    marginal: bool = False
    unlisted: float | None = None
    runaway: bool = False
    sharp: bool = True

    def distrust(self, hill: Hill) -> None:
        self.doubt, self.sharp = f"{hill.harmonics.size} harmonics do not resolve every mode", False

    @property
    def stable(self) -> bool | None:
        margins = MARGINAL + 3 * self.errors
        if self.runaway or (self.exponents.real > margins).any():
            return False
        decay = (self.exponents.real < -margins).all()
        return True if decay and not (self.doubt or self.marginal) else None


def tails(shares: Floats) -> Floats:
    """Return the size of the two highest harmonics on each side. One alone is exact."""
    return np.sqrt(shares[[0, 1, -2, -1]].sum(axis=0)) if len(shares) > 1 else 0 * shares[0]


def folded(exponents: Complexes, errors: Floats) -> Complexes:
    """Return the copies between -i / 2 and i / 2, with a real multiplier made exactly so."""
    turns = exponents.imag - np.round(exponents.imag)
    doubt = np.minimum(MARGINAL + 3 * errors, 1e-3)
    turns = np.where(np.abs(turns) < doubt, 0.0, np.where(np.abs(turns) > 0.5 - doubt, 0.5, turns))
    return exponents.real + 1j * turns


def by_eigenvalues(equations: Variational, top: int, neutral: int) -> Modes:
    """Return the modes of equations whose orders are all whole."""
    hill = Hill(equations, top)
    zeros, vectors = hill.eigenpairs()
    if not zeros.size:
        return Modes()
    shares, harmonics = hill.shares(vectors), hill.harmonics
    rough, offsets = tails(shares), harmonics @ shares
    central = (np.abs(offsets) <= top / 4 + 1) & (np.abs(harmonics) @ shares <= 0.75 * top)
    chosen = central
    if top:
        # A fast mode has no copy near the real axis, so there is a strip for each band.
        stride = max(1, top // 2)
        strips = stride * np.round((zeros.imag + offsets) / stride + 0.0137)
        chosen = central & (np.round(zeros.imag - 0.0713) == strips)
    others = Hill(equations, top, True).eigenpairs(False)[0]
    moves = np.abs(zeros[:, None] - others).min(axis=1, initial=np.inf)
    sound = (rough <= RESOLVED) & ((moves <= CERTAIN + 1e-9 * np.abs(zeros)) | (not top))
    found, errors, rough_found = (array[chosen & sound] for array in (zeros, moves, rough))
    modes = Modes(folded(found, errors + rough_found**2), errors)
    modes.sharp = bool(np.maximum(rough_found**2, errors).max(initial=0.0) < _SHARP)
    if found.size != zeros.size / harmonics.size:
        rest = central & ~sound
        modes.sharp, modes.unlisted = False, float(zeros[rest].real.max()) if rest.any() else 0.0
        # A multiple exponent is resolved, but rounding scatters it.
        harmless = zeros.real < np.where(
            rough <= RESOLVED, np.maximum(-20 * moves, _DOOMED), _DOOMED
        )
        if not (rest.any() and harmless[rest].all()) or found.size > zeros.size / harmonics.size:
            modes.distrust(hill)
    sizes = np.abs(modes.exponents)
    excused = [p for p in np.argsort(sizes)[:neutral] if sizes[p] < 1e-6 + 3 * errors[p]]
    modes.exponents, modes.errors = (np.delete(a, excused) for a in (modes.exponents, errors))
    modes.neutral = len(excused)
    if excused and top:  # Rounding splits a double zero by the square root of its size.
        modes.errors = np.maximum(modes.errors, 1e-6)
    return modes
