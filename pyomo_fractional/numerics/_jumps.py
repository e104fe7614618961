"""Where values at the nodes jump, and when between two nodes that happens.

A jump is a difference quotient several times those nearby. The time of a control's switch is the
root of its switching function, by Pontryagin's principle.
"""

import math

import numpy as np

from ._arrays import Flags, Floats

_STEEPER, _THAN_FLAT = 5, 1e3  # than the slopes nearby, or than the two beside it
_STENCIL = 3  # nodes on each side


def jumps(times: Floats, values: Floats, periodic: bool, least: float) -> Flags:
    """Say after which nodes the values jump, by over `least` of their range. A period is 1 long."""
    changes = np.diff(values, append=values[0] if periodic else values[-1])
    slopes = np.abs(changes) / np.diff(times, append=times[0] + 1 + (not periodic))
    padded = np.pad(slopes, 2, "wrap") if periodic else np.pad(slopes[:-1], (2, 3), "reflect")
    near = np.array([padded[shift : shift + slopes.size] for shift in (0, 1, 3, 4)])
    # One of the four may be the rest of this jump, or the next one.
    steep = slopes > np.minimum(_STEEPER * np.sort(near, axis=0)[2], _THAN_FLAT * near[1:3].max(0))
    if not periodic:  # The ends of a horizon are steep by nature.
        steep[[0, -2]] = False
    return steep & (np.abs(changes) > least * np.ptp(values) + 1e-12 * np.abs(values).max())


def crossing(times: Floats, values: Floats, periodic: bool, node: int) -> float | None:
    """Return the time, in or beside the gap after a node, at which smooth values change sign."""
    places = node + np.arange(1 - _STENCIL, 1 + _STENCIL)
    places = places if periodic else places[(places >= 0) & (places < times.size)]
    laps, wrapped = np.divmod(places, times.size)
    at = times[wrapped] + laps
    roots = np.polynomial.Polynomial.fit(at, values[wrapped], at.size - 1).roots()
    low, high = at[np.abs(places - node - 0.5) < 2][[0, -1]]
    found = roots.real[(roots.imag == 0) & (low <= roots.real) & (roots.real <= high)]
    return float(found[0]) if found.size == 1 else None


def roundest(low: float, high: float) -> float:
    """Return the number with the fewest digits in an interval."""
    slack, digits = 1e-9 * (high - low), -math.ceil(math.log10(high - low))
    while not low - slack <= (number := round((low + high) / 2, digits)) <= high + slack:
        digits += 1
    return number
