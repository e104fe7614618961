"""Find where smooth levels change sign or dip towards zero, and integrate across those places.

A narrow feature can hide between any samples. But it nearly always has a smooth quantity inside it
that changes sign, such as ``T - 36.2`` in a Gaussian, and that shows at samples far from it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ._arrays import Floats, Indices
from ._places import NOWHERE, Places

# In the local coordinate, whose range is 2:
_LOCATED = 1e-12  # the width of a bracket that needs no more narrowing
_SHORTEST_ARC = 1e-7  # the least gap over which a parabola shows more than rounding
_GRADED = 2 * 3.0 ** -np.arange(1, 21)  # Midpoints in this ratio integrate a peak to a tenth.
_AT_START = -1 + 1e-13  # No Radau rule has a point here, but a level may change right after it.

_MOST_ROUNDS = 30  # A level that jumps gains only a factor of 3 in each.
_MOST_NEW = 8  # samples in a round for each possible change. More only chase rounding.
_ROUNDING = 1e-14  # of a level's largest size
_DIP = 0.5  # of the nearest samples, to which a level must fall between them


class Crossings(NamedTuple):
    """The `places` at which levels pass or approach zero, and the number of each one's level."""

    places: Places
    levels: Indices


NO_CROSSINGS = Crossings(NOWHERE, NOWHERE.elements)


def crossings(levels_at: Callable[[Places], Floats], base: Places) -> Crossings:
    """Search the elements of some `base` places. The levels have a row for each place.

    The samples gather where one level changes sign, so they also reveal the changes of another
    that happen only there, as at the two sides of ``(y - 4)**2 <= 1e-6``.
    """
    with np.errstate(all="ignore"):
        return _searched(levels_at, _with_ends(base))


def _searched(levels_at: Callable[[Places], Floats], places: Places) -> Crossings:
    levels = levels_at(places)
    noise = _ROUNDING * np.fmax.reduce(np.abs(levels) * np.isfinite(levels), axis=0)
    most_changes = 2 * np.bincount(places.elements)  # of one level, on each element
    dips = _before_the_starts(places, levels, noise)
    for _ in range(_MOST_ROUNDS):
        gaps, changing = _brackets(places, levels, noise, most_changes)
        vertices, heights = _vertices(places, levels, noise)
        new = vertices.places.joined(_narrowing(places, levels, gaps, changing))
        if not 0 < new.size <= _MOST_NEW * most_changes.sum() * levels.shape[1]:
            break
        new_levels = levels_at(new)
        if new_levels.shape[1] != levels.shape[1]:  # A branch of a rule has brought new levels.
            return _searched(levels_at, _distinct(places.joined(new))[0])
        deep = np.abs(new_levels[np.arange(heights.size), vertices.levels]) < _DIP * heights
        dips = _joined(dips, Crossings(vertices.places.take(deep), vertices.levels[deep]))
        places, levels = _merged(places.joined(new), np.vstack([levels, new_levels]))
    gaps, changing = _brackets(places, levels, noise, most_changes)
    roots = Places(places.elements[gaps], (places.local[gaps] + places.local[gaps + 1]) / 2)
    return _joined(Crossings(roots, changing), dips)


def _before_the_starts(places: Places, levels: Floats, noise: Floats) -> Crossings:
    """Return the start of each element just before which a level was at 0.

    The rest of that feature may lie between the start and the element's first point.
    """
    starts = np.flatnonzero(places.local == _AT_START)
    at_start, at_first_point = levels[starts], levels[starts + 1]
    has_left = (np.abs(at_first_point) > 2 * np.abs(at_start)) & (np.abs(at_first_point) > noise)
    owners, leaving = np.nonzero(has_left & (at_start * at_first_point >= 0))
    return Crossings(Places(places.elements[starts[owners]], -np.ones(owners.size)), leaving)


def _with_ends(base: Places) -> Places:
    elements = np.unique(base.elements)
    starts, ends = (Places(elements, np.full(elements.size, end)) for end in (_AT_START, 1.0))
    return _distinct(base.joined(starts, ends))[0]


def _distinct(places: Places) -> tuple[Places, Indices]:
    """Return the places in order and each once, with their numbers among those given."""
    order = places.order()
    elements, local = places.take(order)
    is_new = np.ones(order.size, dtype=bool)
    is_new[1:] = (elements[1:] != elements[:-1]) | (local[1:] != local[:-1])
    return places.take(order[is_new]), order[is_new]


def _merged(places: Places, levels: Floats) -> tuple[Places, Floats]:
    places, kept = _distinct(places)
    return places, levels[kept]


def _joined(first: Crossings, second: Crossings) -> Crossings:
    return Crossings(first.places.joined(second.places), np.append(first.levels, second.levels))


def _brackets(
    places: Places, levels: Floats, noise: Floats, most_changes: Indices
) -> tuple[Indices, Indices]:
    """Return each gap, by its first place, in which a level changes sign, and that level.

    A level that does so more often than an element's `most_changes` is left out there. It is
    rounding, or else it is so far from resolved that the nodes show that.
    """
    before, after = levels[:-1], levels[1:]
    changes = ((before > 0) & (after <= 0)) | ((before <= 0) & (after > 0))
    changes &= (places.elements[:-1] == places.elements[1:])[:, None]
    gaps, changing = np.nonzero(changes)
    if not gaps.size:
        return gaps, changing
    owners = places.elements[gaps]
    keys = owners * levels.shape[1] + changing
    _, groups, counts = np.unique(keys, return_inverse=True, return_counts=True)
    sizes = np.maximum(np.abs(before[gaps, changing]), np.abs(after[gaps, changing]))
    is_wide = places.local[gaps + 1] - places.local[gaps] > _SHORTEST_ARC
    kept = (counts[groups] <= most_changes[owners]) & ~(is_wide & (sizes <= noise[changing]))
    return gaps[kept], changing[kept]


def _narrowing(places: Places, levels: Floats, gaps: Indices, changing: Indices) -> Places:
    """Return new samples: on both sides of each secant's root, and thirds in case that is poor."""
    starts, widths = places.local[gaps], places.local[gaps + 1] - places.local[gaps]
    wide = widths > _LOCATED
    gaps, changing, starts, widths = gaps[wide], changing[wide], starts[wide], widths[wide]
    before, after = levels[gaps, changing], levels[gaps + 1, changing]
    root = np.nan_to_num(before / (before - after), nan=0.5)
    # The secant's error goes as the square of the width.
    margin = np.maximum(np.minimum(widths, 0.2) / 4, _LOCATED / widths / 4)
    shares = np.array([root - margin, root + margin, 0 * root + 1 / 3, 0 * root + 2 / 3])
    local = starts + widths * shares.clip(0, 1)
    return _distinct(Places(np.tile(places.elements[gaps], 4), local.ravel()))[0]


def _vertices(places: Places, levels: Floats, noise: Floats) -> tuple[Crossings, Floats]:
    """Return where a parabola through three samples dips well below them, and their least size."""
    widths = np.where(np.diff(places.elements) == 0, np.diff(places.local), np.nan)[:, None]
    widths[widths < _SHORTEST_ARC] = np.nan
    sizes = np.abs(levels)
    slopes = np.diff(sizes, axis=0) / widths
    curvatures = np.diff(slopes, axis=0) / (widths[:-1] + widths[1:])
    middle_slopes = slopes[:-1] + curvatures * widths[:-1]
    offsets = -middle_slopes / (2 * curvatures)
    least = np.minimum(np.minimum(sizes[:-2], sizes[2:]), sizes[1:-1])
    dips = (curvatures > 0) & (-widths[:-1] < offsets) & (offsets < widths[1:]) & (least > noise)
    dips &= sizes[1:-1] + middle_slopes * offsets / 2 < _DIP * least
    dips &= (levels[:-2] * levels[1:-1] > 0) & (levels[1:-1] * levels[2:] > 0)
    firsts, dipping = np.nonzero(dips)
    middles = places.take(firsts + 1)
    vertices = Places(middles.elements, middles.local + offsets[firsts, dipping])
    return Crossings(vertices, dipping), least[firsts, dipping]


def composite_rule(
    base: Places, narrow: Places, breaks: Places, stretch: Indices
) -> tuple[Places, Floats]:
    """Return a midpoint rule on each element that has a feature. Its weights add up to 1 there.

    Its cells end at the `base` places and at the `breaks`, and shrink towards the `narrow` places.
    """
    covered = np.unique(np.append(narrow.elements, breaks.elements))
    if not covered.size:
        return NOWHERE, np.zeros(0)
    ends = Places(np.repeat(covered, 2), np.tile([-1.0, 1.0], covered.size))
    coarse = _distinct(base.take(np.isin(base.elements, covered)).joined(ends))[0]
    narrow = _apart(narrow)
    offsets = np.concatenate([-_GRADED, _GRADED])
    graded = (narrow.local[:, None] + offsets).clip(-1, 1).ravel()
    around = Places(np.repeat(narrow.elements, offsets.size), graded)
    borders = _distinct(coarse.joined(_cells(coarse)[0], breaks, narrow, around))[0]
    midpoints, firsts = _cells(borders)
    return midpoints, np.diff(borders.shares(stretch))[firsts]


def _apart(places: Places) -> Places:
    """Return the places without those that all but repeat the one before."""
    elements, local = places.take(places.order())
    is_new = np.ones(local.size, dtype=bool)
    is_new[1:] = (np.diff(elements) != 0) | (np.diff(local) > 2 * _LOCATED)
    return Places(elements[is_new], local[is_new])


def _cells(borders: Places) -> tuple[Places, Indices]:
    """Return the middle of each gap within an element, and the number of its first border."""
    firsts = np.flatnonzero(np.diff(borders.elements) == 0)
    middles = (borders.local[firsts] + borders.local[firsts + 1]) / 2
    return Places(borders.elements[firsts], middles), firsts
