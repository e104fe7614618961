"""Frequencies that show a response, and its phase. Both follow the slope ``d log G / d log w``."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._arrays import Complexes, Floats

Response = Callable[[Floats], Complexes]

_DECADES, _PER_DECADE = 18, 25  # that are searched to either side, and the least points in each
_LEVELS, _MOST_POINTS = 25, 3000  # of bisection
_STEP, _BEND = 0.1, 2e-3  # the most that the phase may change between points, and log G bend
_UNDERFLOW = 1e-280


def frequencies(response: Response, corners: Response, times: Sequence[float]) -> Floats:
    """Return some that resolve a `response`, whose `corners` are those without its delays.

    The `times` are a typical one, and then the delays.
    """
    low, high = _range(corners, times[0])
    if times[1:]:
        low = min(low, 0.1 / max(times[1:]))
        high = max(high, 10 / min(times[1:]))
    elif low > high:
        low, high = 0.01 / times[0], 100 / times[0]
    first, last = math.floor(math.log10(low)), math.ceil(math.log10(high))
    omega = np.logspace(first, last, _PER_DECADE * (last - first) + 1)
    values, coarse = response(omega), np.arange(omega.size - 1)
    for _ in range(_LEVELS):
        if not (coarse := coarse[: _MOST_POINTS - omega.size]).size:
            break
        found = response(middles := np.sqrt(omega[coarse] * omega[coarse + 1]))
        rise, rest = _log_ratio(found, values[coarse]), _log_ratio(values[coarse + 1], found)
        needed = (np.abs((rise + rest).imag) > _STEP) | (np.abs(rise - rest) > 2 * _BEND)
        places = coarse[needed] + 1
        omega, values = (
            np.insert(omega, places, middles[needed]),
            np.insert(values, places, found[needed]),
        )
        coarse = ((places + np.arange(places.size))[:, None] - [1, 0]).ravel()
    return omega[np.isfinite(values)]


def _range(response: Response, time: float) -> tuple[float, float]:
    """Return where the slope leaves its first asymptote and joins its last. It may be empty."""
    omega = np.logspace(-_DECADES, _DECADES, 6 * _DECADES + 1) / time
    before, values, after = (response(omega * math.exp(step)) for step in (-1e-3, 0, 1e-3))
    slopes, others = 1e3 * _log_ratio(after, values), 1e3 * _log_ratio(values, before)
    sound = np.abs(slopes - others) < 1e-2  # Elsewhere it is rounding.
    omega, slopes, above = omega[sound], slopes[sound], np.abs(values[sound]) > 1
    left, right = (np.abs(slopes - end) for end in (slopes[:1], slopes[-1:]))
    change = left.max(initial=0)
    least = max(0.05 * min(change, 1), 0.005 * change, 1e-4)
    low, high = omega[left > least].min(initial=np.inf), omega[right > least].max(initial=0)
    if high:
        low, high = min(low, high) / 2, 2 * max(low, high)
    # A loop's margins need the gain of 1. That depends on the units, so it must not be far off.
    for crossing in omega[1:][above[1:] != above[:-1]].tolist():
        if not high or low / 1e3 < crossing < high * 1e3:
            low, high = min(low, crossing / 20), max(high, 10 * crossing)
    return float(low), float(high)


def unwrapped_phase(response: Response, omega: Floats, resolving: Floats) -> Floats:
    """Return the phase that is continuous from the lowest of those frequencies and the others.

    Between two points it changes as its slopes at both predict, or else they are bisected.
    """
    ends = np.log10([min(omega.min(), resolving[0]), omega.max()])
    filling = np.logspace(ends[0], ends[1], 2 + round(5 * np.ptp(ends)))
    grid = np.unique(np.r_[omega, filling, resolving[resolving < omega.max()]])
    table = np.array([response(grid), response(grid * (1 + 1e-7))])
    for level in range(_LEVELS + 1):
        slopes, gaps = np.nan_to_num(1e7 * _log_ratio(table[1], table[0])), np.diff(grid)
        rates = slopes.imag / grid
        predicted = (rates[1:] + rates[:-1]) / 2 * gaps
        misses = np.nan_to_num(
            _log_ratio(table[0, 1:], table[0, :-1] * np.exp(1j * predicted)).imag
        )
        places = np.flatnonzero((np.abs(np.diff(rates)) * gaps > 1) | (np.abs(misses) > 0.5)) + 1
        places = places[np.abs(table[0, [places - 1, places]]).min(axis=0) >= _UNDERFLOW]
        if level == _LEVELS or not places.size or grid.size > 30 * (_MOST_POINTS + omega.size):
            break
        middles = np.sqrt(grid[places - 1] * grid[places])
        table = np.insert(
            table, places, [response(middles), response(middles * (1 + 1e-7))], axis=1
        )
        grid = np.insert(grid, places, middles)
    # At an undamped pole or zero the slopes say nothing.
    jumps = np.nan_to_num(_log_ratio(table[0, 1:], table[0, :-1]).imag)
    changes = np.where(np.isin(np.arange(1, grid.size), places), jumps, predicted + misses)
    # At low frequencies s^n has the phase n pi / 2. A negative gain is half a turn off either way.
    first = float(np.angle(table[0, 0]))
    turns = (slopes[0].real * math.pi / 2 - first) / math.tau
    first += math.tau * math.copysign(math.floor(abs(turns) + 0.3), turns)
    phase = np.where(np.abs(table[0]) >= _UNDERFLOW, np.cumsum(np.append(first, changes)), np.nan)
    return phase[np.searchsorted(grid, omega)]


def _log_ratio(above: Complexes, below: Complexes) -> Complexes:
    with np.errstate(all="ignore"):
        is_lost = np.minimum(np.abs(above), np.abs(below)) < _UNDERFLOW
        return np.where(is_lost, complex(np.nan, np.nan), np.log(above / below))
