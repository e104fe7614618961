"""What a polynomial leaves out: its next coefficients, if they fall as the last ones do."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from .._arrays import Flags, Floats, Indices
from .._grid import Truncation
from ._element import Element

# The shares of the horizon in which a state's error counts for less: after the start or a jump in
# the data, and after a control's switch, whose time is itself inexact.
INSTANT, AFTER_A_SWITCH = 1e-6, 1e-3
FAINT = 1e-6  # of the largest in its profile: a smaller trajectory is resolved no further
_SAMPLES = 40


class Age(NamedTuple):
    """A time since a singular point, and the `instant` that follows that point."""

    since: float
    instant: float

    def weights(self, later: Floats, brevity: Floats | float = 1.0) -> Floats:
        """Return what a state's error counts for in choosing a mesh, so much `later`.

        The weight fades in, because an error within the instant disturbs what follows it.
        """
        return np.minimum((self.since + later) / (self.instant * brevity), 1.0)

    def counts(self, later: Floats, brevity: Floats | float = 1.0) -> Flags:
        """Say whether the instant is over so much `later`, so that a state's error counts."""
        return self.weights(later, brevity) >= 1


@functools.cache
def error_samples(rule: Element) -> tuple[Floats, Floats]:
    """Return times at which to look for an element's largest error, and the basis there."""
    local = -np.cos(np.pi * np.arange(1, _SAMPLES + 1) / _SAMPLES)
    return rule.time(local), legendre.legvander(local, rule.count)


def peak(rule: Element, width: float, age: Age) -> float:
    """Return the largest value of an element's highest orthogonal polynomial, as it counts."""
    if rule.stretch == 1:
        return float(age.weights(np.array(width)))
    times, basis = error_samples(rule)
    values = np.abs(basis @ np.linalg.inv(rule.to_modes)[:, -1]) * age.weights(width * times)
    # Towards an end the last modes fall much faster than the earlier ones suggest.
    return float(values.max() / (4 if rule.stretch < 0 else 1))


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
