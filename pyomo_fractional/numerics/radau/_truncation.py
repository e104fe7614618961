"""What a polynomial leaves out: its next coefficients, if they fall as the last ones do."""

import functools

import numpy as np
from numpy.polynomial import legendre

from .._arrays import Floats, Indices
from .._grid import Truncation
from ._element import Element

# The share of the horizon after a singular point, in which a state's error counts for less.
INSTANT = 1e-6
_SAMPLES = 40


@functools.cache
def error_samples(rule: Element) -> tuple[Floats, Floats]:
    """Return times at which to look for an element's largest error, and the basis there."""
    local = -np.cos(np.pi * np.arange(1, _SAMPLES + 1) / _SAMPLES)
    return rule.time(local), legendre.legvander(local, rule.count)


def peak(rule: Element, width: float, innermost: bool) -> float:
    """Return the largest value of an element's highest orthogonal polynomial."""
    if rule.stretch == 1 and not innermost:
        return 1.0
    times, basis = error_samples(rule)
    values = np.abs(basis @ np.linalg.inv(rule.to_modes)[:, -1])
    # Towards an end the last modes fall much faster than the earlier ones suggest.
    values /= 4 if rule.stretch < 0 else 1
    return float((values * np.minimum(width * times / INSTANT if innermost else 1, 1)).max())


def extrapolated(modes: Floats, degrees: Indices, factors: Floats) -> Truncation:
    """Return it for `modes` by trajectory and element, times the `factors`."""

    def mode(back: Indices | int) -> Floats:
        places = np.maximum(degrees - back, 0)[..., None]
        return np.take_along_axis(modes, places, -1)[..., 0] * (degrees > back)

    # Symmetry can empty every other mode, so they are taken in pairs.
    last, before, reach = np.abs(mode(0)), np.abs(mode(1)), np.clip(degrees - 2, 1, 4)
    paired = np.maximum(last, before * (degrees > 2))
    earlier = np.maximum(np.abs(mode(reach)), np.abs(mode(reach + 1)))
    with np.errstate(all="ignore"):
        rates = np.clip(np.nan_to_num(paired / earlier, nan=0.0) ** (1 / reach), 0.05, 1.0)
    errors = np.maximum(last, before * rates * (degrees > 2)) * rates / np.maximum(1 - rates, 0.4)
    # A singular point at the end gives the modes one sign, and one at the start alternates them.
    signs = np.array([np.sign(mode(back) * mode(back + 1)) for back in range(4)])
    agreed = np.abs(signs.sum(axis=0)) == np.abs(signs).sum(axis=0)
    return Truncation(errors * factors, rates, signs[0] * agreed)
