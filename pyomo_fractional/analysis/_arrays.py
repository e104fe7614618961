"""Small operations on arrays that the analysis shares."""

from __future__ import annotations

import numpy as np

from ..spectral._checks import Floats, Indices
from ..spectral._sparse import reduced


def among_kin(kin: Indices, numbers: Floats) -> Floats:
    """Return the largest number among the kin of each group or family."""
    return reduced(np.maximum, kin, numbers, kin.size)[kin]


def finite(numbers: Floats) -> Floats:
    return np.where(np.isfinite(numbers), numbers, 0.0)


def ratio(above: Floats, below: Floats | float) -> Floats:
    """Return the quotient where both are positive. Elsewhere it says nothing, and is infinite."""
    with np.errstate(all="ignore"):
        return np.where((above > 0) & (below > 0), above / below, np.inf)
