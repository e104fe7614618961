"""Narrow features that an unknown may take far longer to cross than their area shows.

Newton's step counts a missed feature by its area along the present trajectory. That fails if the
feature changes the rate at which it is itself crossed: a state may all but stop in a melting peak,
however narrow, or never get past a place where its rate changes sign.
"""

import numpy as np

from .._arrays import Flags, Floats, finite, reduced
from ._element_rows import Linearised

_STRONG = 0.5  # of a rate: a weaker feature at most doubles the time that it takes
_BRIEF = 0.02  # of an element: a wider feature has an area to match
_FOOT = 0.1  # of a feature's height, above which a residual belongs to it


def hides_a_barrier(
    equations: Linearised, unknowns: Floats, is_rate: Flags, feeds_back: Flags, shares: Floats,
    between: Floats,
) -> bool:  # fmt: skip
    """Whether a row that `feeds_back` has a strong and brief residual inside one element.

    The `equations` and the `unknowns` are at its points. The residuals `between` are on a composite
    rule with those `shares`. One that reaches an end of the element is only the rest of a switch.
    """
    residuals = np.abs(finite(between))
    peaks = residuals.max(axis=0)
    is_high = residuals > _FOOT * peaks
    is_brief = feeds_back & (shares @ is_high < _BRIEF) & ~is_high[0] & ~is_high[-1]
    if not is_brief.any():
        return False
    terms = np.abs(equations.entries * unknowns[:, equations.columns]).max(axis=0)
    of_rates = is_rate[equations.columns]
    rates = reduced(np.maximum, equations.rows[of_rates], terms[of_rates], peaks.size)
    largest = reduced(np.maximum, equations.rows, terms, peaks.size)
    sizes = np.where(np.isfinite(rates), rates, largest)
    return bool((is_brief & (peaks > _STRONG * sizes)).any())
