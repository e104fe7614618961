"""The frequencies that show a response and hold its margins, and its unwrapped phase."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arrays import Complexes, Flags, Floats, Indices

# Corners are sought this many decades to either side of the model's own time. Further out, a
# corner is more likely to come from the rounding of a coefficient than from the model.
_CORNER_DECADES = 18
_LAST_DECADE = 280  # Crossovers are sought nearly as far as floating point goes.
_VISIBLE_SLOPE = 0.05  # the change of slope at which a corner starts to show in Bode's plot
_FAINT_SLOPE = 1e-4  # the least change of slope that is taken for more than rounding
_PER_DECADE = 25  # A cubic spline through these follows a first-order lag to about 1e-6.
_BISECTIONS = 25  # They resolve a resonance with a damping ratio down to about 1e-8.
_PHASE_STEP = 0.1  # radians between two points, which draws a smooth Nyquist curve
_BEND = 4e-3  # the largest second difference of log G, which finds a peak to 0.1%
# A delay turns the phase without end. The first turns are drawn smoothly. Later ones get 16 points
# each, which is enough to count them and to bracket each crossover.
_SMOOTH_TURNS, _LATE_PHASE_STEP = 20, 0.4
MOST_TURNS = 6000  # python-control takes about half a minute to find the margins of this many.
_MOST_POINTS = 200_000  # about twice what those turns need
_MOST_PHASE = 1e8  # radians of delay, beyond which rounding hides the slope of the phase
_ROUNDING = 1e-11  # A gain this near 1, or a phase this near 180 degrees, is on neither side.
_UNDERFLOW = 1e-280


@dataclass(frozen=True, eq=False)
class Response:
    """A frequency response that can be evaluated anywhere.

    Attributes
    ----------
    evaluate
        Takes the angular frequencies, and whether the delays and the limits of memories count.
    time
        A time that is typical of the model, around which its corners are sought.
    delays
        Each delay or finite memory, as often as a signal can pass through it.
    """

    evaluate: Callable[[Floats, bool], Complexes]
    time: float
    delays: tuple[float, ...] = ()

    def __call__(self, omega: Floats) -> Complexes:
        if not omega.size:
            return np.zeros(0, complex)
        with np.errstate(all="ignore"):
            return self.evaluate(omega, True)

    def undelayed(self) -> "Response":
        """Return the response that the model would have with no delay and infinite memory."""
        return Response(lambda omega, _: self.evaluate(omega, False), self.time)

    def frequency_after(self, turns: float) -> float:
        """Return the frequency at which all the delays together have turned the phase so often."""
        return math.tau * turns / sum(self.delays) if self.delays else math.inf


class Frequencies(NamedTuple):
    """The default frequencies `omega`, in ascending order.

    Up to `resolved` they are so close that a curve through them follows the response. The margins
    depend on the response up to `needed`.
    """

    omega: Floats
    resolved: float
    needed: float


class _Survey(NamedTuple):
    """A response and its slopes ``d log G / d log omega``, wherever it stands above rounding."""

    omega: Floats
    values: Complexes
    slopes: Complexes
    is_central: Flags  # whether a point is among those at which corners are sought


def default_frequencies(response: Response) -> Frequencies:
    """Return frequencies that cover the corners, the delays and the crossovers of a response."""
    low, high, last_crossover = _range(response)
    first, last = math.floor(math.log10(low)), math.ceil(math.log10(high))
    omega: Floats = np.logspace(first, last, _PER_DECADE * (last - first) + 1)
    needed = resolved = float(omega[-1])
    if response.delays:
        needed = min(needed, _needed_by_margins(response, omega, last_crossover))
        resolved = min(resolved, response.frequency_after(_SMOOTH_TURNS))
        if needed <= response.frequency_after(MOST_TURNS):
            resolved = max(resolved, needed)
        omega = _with_every_turn(response, omega, resolved)
    omega, values, resolved = _bisected(response, omega, resolved)
    finite = np.isfinite(values)
    omega, values = omega[finite], values[finite]
    close = omega <= resolved
    crossovers = _crossovers(response, omega[close], values[close])
    return Frequencies(np.union1d(omega, crossovers), resolved, needed)


def _range(response: Response) -> tuple[float, float, float]:
    """Return the ends of the range to show, and a bound on the last gain crossover, or else 0."""
    undelayed = response.undelayed()
    survey = _surveyed(undelayed, math.inf)
    shown = _corners(survey, _VISIBLE_SLOPE) + _resonances(undelayed, survey)
    gain_crossovers = _surveyed_gain_crossovers(survey)
    if response.delays:
        shown += [0.1 / sum(response.delays), 10 / min(response.delays)]
        # Paths with different delays may cancel without them, so the real response is searched too.
        survey = _surveyed(response, 1 / sum(response.delays))
        gain_crossovers += _surveyed_gain_crossovers(survey)
        gain_crossovers += _last_delayed_crossover(response)
    before, after = _sign_changes(_phase_from_half_turn(survey.values))
    shown += [*survey.omega[before], *survey.omega[after]]
    for crossover in gain_crossovers:
        shown += [crossover / 10, crossover * 5]
    if not shown:
        shown = [0.01 / response.time, 100 / response.time]
    return min(shown), max(shown), max(gain_crossovers, default=0.0)


def _surveyed(response: Response, highest: float) -> _Survey:
    """Sample a response below the `highest` frequency, sparsely where it has no more corners."""
    central = np.logspace(-_CORNER_DECADES, _CORNER_DECADES, 6 * _CORNER_DECADES + 1)
    central = central / response.time
    outer = np.logspace(-_LAST_DECADE, _LAST_DECADE, _LAST_DECADE // 4 + 1)
    omega = np.union1d(central, outer[(outer < central[0]) | (outer > central[-1])])
    omega, step = omega[omega < highest], 1e-3
    before, values, after = (response(omega * math.exp(shift)) for shift in (-step, 0, step))
    forward, backward = _log_ratio(after, values) / step, _log_ratio(values, before) / step
    # The two slopes of a smooth curve differ by about the step, and those of noise by far more.
    sound = np.abs(forward - backward) < 10 * step
    # Far out, nothing is believed beyond the first sign of rounding or overflow.
    below, above = omega < central[0], omega > central[-1]
    sound[below] = np.logical_and.accumulate(sound[below][::-1])[::-1]
    sound[above] = np.logical_and.accumulate(sound[above])
    return _Survey(omega[sound], values[sound], forward[sound], ~(below | above)[sound])


def _corners(survey: _Survey, share: float) -> list[float]:
    """Return where the slope leaves its first asymptote and joins its last, if it changes.

    A departure counts if it is that `share` of the whole change, or of 1 if that is less.
    """
    omega, slopes = survey.omega[survey.is_central], survey.slopes[survey.is_central]
    from_first, from_last = np.abs(slopes - slopes[:1]), np.abs(slopes - slopes[-1:])
    least = max(share * min(from_first.max(initial=0), 1), _FAINT_SLOPE)
    leaves, joins = omega[from_first > least], omega[from_last > least]
    if not (leaves.size and joins.size):
        return []
    low, high = sorted([float(leaves[0]), float(joins[-1])])
    return [low / 2, 2 * high]


def _resonances(response: Response, survey: _Survey) -> list[float]:
    """Return the ends of the range that has sharp peaks, which may hardly change the slope."""
    ends = _corners(survey, 0.0)
    if not ends:
        return []
    low, high = ends
    omega = np.geomspace(low, high, 2 + round(_PER_DECADE * math.log10(high / low)))
    added = np.setdiff1d(_bisected(response, omega, high, rounds=1)[0], omega)
    return [added[0] / 2, 2 * added[-1]] if added.size else []


def _surveyed_gain_crossovers(survey: _Survey) -> list[float]:
    """Estimate each frequency with a gain of 1, from the straight lines of Bode's plot."""
    gains, logs = _log_gain(survey.values), np.log(survey.omega)
    before, after = _sign_changes(gains)
    shares = gains[before] / (gains[before] - gains[after])
    return np.exp(logs[before] + shares * (logs[after] - logs[before])).tolist()


def _last_delayed_crossover(response: Response) -> list[float]:
    """Return where a gain that ripples with the delays passes 1 for good, if it ever does.

    A sensitivity function ripples about 1 for ever, and so has no last crossover.
    """
    per_decade = 10
    lowest, highest = 0.1 / sum(response.delays), 10.0**_CORNER_DECADES / response.time
    count = max(round(per_decade * math.log10(highest / lowest)), 0)
    omega = np.geomspace(lowest, highest, count)
    gains = _log_gain(response(omega))
    _, after = _sign_changes(gains)
    if not after.size:
        return []
    # Three decades of samples do not all fall on one side of 1 by chance.
    later = gains[after[-1] :]
    has_settled = later.size > 3 * per_decade and not (np.abs(later) <= _ROUNDING).any()
    return [float(omega[after[-1]])] if has_settled else []


def _needed_by_margins(response: Response, omega: Floats, last_crossover: float) -> float:
    """Return the frequency beyond which a delayed response has no margin that matters.

    That is past the last gain crossover, and past any gain that exceeds those at the first phase
    crossovers, since the next turn of the phase would make it the least gain margin.
    """
    smooth = min(response.frequency_after(_SMOOTH_TURNS), float(omega[-1]))
    early = _with_every_turn(response, omega[omega <= smooth], smooth)
    values = response(early)
    before, after = _sign_changes(_phase_from_half_turn(values))
    gains = np.abs(values[np.r_[before, after]])
    needed = max(smooth, 1.2 * last_crossover)  # The crossover was only estimated.
    if gains.size:
        is_larger = np.abs(response(omega)) > (1 + _BEND) * gains.max()
        needed = max(needed, 1.2 * omega[is_larger].max(initial=0))
    return float(needed)


def _with_every_turn(response: Response, omega: Floats, highest: float) -> Floats:
    """Space the frequencies up to the `highest` so closely that no turn of a delay is missed."""
    spacing = (
        0.95 * _LATE_PHASE_STEP / sum(response.delays)
    )  # The lags turn the phase a little too.
    too_wide = omega[:-1][np.diff(omega) > spacing]
    start = float(too_wide.min(initial=highest))
    if start >= highest:
        return np.union1d(omega, [highest])
    even = np.linspace(start, highest, math.ceil((highest - start) / spacing) + 1)
    return np.concatenate([omega[omega < start], even, omega[omega > highest + spacing / 2]])


def _bisected(
    response: Response, omega: Floats, highest: float, rounds: int = _BISECTIONS
) -> tuple[Floats, Complexes, float]:
    """Add points up to the `highest` frequency, wherever the response turns or bends between two.

    Return the frequencies, the response there, and the frequency up to which that was completed.
    """
    values, coarse = response(omega), np.flatnonzero(omega[1:] <= highest)
    smooth = response.frequency_after(_SMOOTH_TURNS)
    for _ in range(rounds):
        room = max(_MOST_POINTS - omega.size, 0)
        if coarse.size > room:
            highest, coarse = float(omega[coarse[room]]), coarse[:room]
        middles = _middles(omega[coarse], omega[coarse + 1])
        between = response(middles)
        rise, rest = _log_ratio(between, values[coarse]), _log_ratio(values[coarse + 1], between)
        step = np.where(middles < smooth, _PHASE_STEP, _LATE_PHASE_STEP)
        split = (np.abs((rise + rest).imag) > step) | (np.abs(rise - rest) > _BEND)
        if not split.any():
            break
        places = coarse[split] + 1
        omega = np.insert(omega, places, middles[split])
        values = np.insert(values, places, between[split])
        new = places + np.arange(places.size)
        coarse = np.column_stack([new - 1, new]).ravel()
    return omega, values, highest


def _crossovers(response: Response, omega: Floats, values: Complexes) -> Floats:
    """Return the gain and phase crossovers between those frequencies, by regula falsi.

    python-control seeks them on a spline and to an absolute tolerance. With a point at each, its
    margins are right in any unit of time.
    """
    crossovers = []
    for measure in (_log_gain, _phase_from_half_turn):
        misses = measure(values)
        before, after = _sign_changes(misses)
        left, right, at_left, at_right = omega[before], omega[after], misses[before], misses[after]
        for _ in range(6):  # The measure is nearly linear here, so each round gains over a digit.
            roots = left + (right - left) * (at_left / (at_left - at_right))
            at_roots = measure(response(roots))
            like_left, like_right = at_roots * at_left > 0, at_roots * at_right > 0
            left, at_left = np.where(like_left, [roots, at_roots], [left, at_left])
            right, at_right = np.where(like_right, [roots, at_roots], [right, at_right])
        # python-control would list a crossover twice if a point were exactly on it.
        crossovers.append(roots[np.isfinite(at_roots)] * (1 + 1e-10))
    roots = np.unique(np.concatenate(crossovers))
    # Two points that nearly coincide would spoil the spline.
    places = np.searchsorted(omega, roots).clip(1, omega.size - 1)
    previous = np.maximum(omega[places - 1], np.append(0.0, roots[:-1]))
    return roots[np.minimum(roots - previous, omega[places] - roots) > 1e-9 * roots]


def _log_gain(values: Complexes) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(np.abs(values))


def _phase_from_half_turn(values: Complexes) -> Floats:
    """Return the phase less 180 degrees, in radians. It is NaN in the right half-plane."""
    return np.where(values.real < -_UNDERFLOW, np.angle(-values), np.nan)


def _sign_changes(misses: Floats) -> tuple[Indices, Indices]:
    """Return the places before and after each change of sign, but for those within rounding."""
    places = np.flatnonzero(~(np.abs(misses) <= _ROUNDING))
    signs = np.sign(np.where(np.isfinite(misses), misses, np.nan))[places]
    changes = signs[:-1] * signs[1:] < 0
    return places[:-1][changes], places[1:][changes]


def unwrapped_phase(response: Response, omega: Floats, resolving: Floats) -> Floats:
    """Return the phase at `omega` that is continuous from the lowest `resolving` frequency.

    Between two points it changes as its slopes at both predict, or else they are bisected. It is
    NaN from where its turns cannot be counted, and where the magnitude underflows.
    """
    lowest = min(omega.min(), resolving[0])
    highest = min(omega.max(), response.frequency_after(_MOST_PHASE / math.tau))
    highest = max(lowest, highest)
    decades = math.log10(highest) - math.log10(lowest)
    grid = np.unique(np.r_[omega, np.geomspace(lowest, highest, 2 + round(5 * decades)), resolving])
    grid = grid[grid <= highest]
    most_points = grid.size + 2 * _MOST_POINTS
    values, slopes = _with_slopes(response, grid)
    changes, doubtful = _phase_changes(grid, values, slopes)
    for _ in range(_BISECTIONS):
        places = np.flatnonzero(doubtful)[: most_points - grid.size] + 1
        if not places.size:
            break
        middles = _middles(grid[places - 1], grid[places])
        new_values, new_slopes = _with_slopes(response, middles)
        grid = np.insert(grid, places, middles)
        values, slopes = (
            np.insert(values, places, new_values),
            np.insert(slopes, places, new_slopes),
        )
        changes, doubtful = _phase_changes(grid, values, slopes)
    # At an undamped pole or zero the slopes say nothing, and the phase jumps by half a turn.
    is_jump = np.diff(grid) < 2.0 ** (1 - _BISECTIONS) * grid[1:]
    jumps = np.nan_to_num(_log_ratio(values[1:], values[:-1]).imag)
    changes = np.where(doubtful, np.where(is_jump, jumps, np.nan), changes)
    # At low frequencies s^n has the phase n pi / 2. A negative gain is half a turn off either way.
    first = float(np.angle(values[0]))
    turns = (slopes[0].real * math.pi / 2 - first) / math.tau
    first += math.tau * math.copysign(math.floor(abs(turns) + 0.3), turns)
    phase = np.where(np.abs(values) >= _UNDERFLOW, np.cumsum(np.append(first, changes)), np.nan)
    return np.append(phase, np.nan)[np.searchsorted(grid, omega)]


def _with_slopes(response: Response, omega: Floats) -> tuple[Complexes, Complexes]:
    """Return the response, and its slopes ``d log G / d log omega``."""
    # The step is short beside any resonance, and turns the delays by less than half a turn.
    beside = omega + np.minimum(1e-7 * omega, response.frequency_after(0.1))
    values = response(omega)
    return values, np.nan_to_num(_log_ratio(response(beside), values) * (omega / (beside - omega)))


def _phase_changes(omega: Floats, values: Complexes, slopes: Complexes) -> tuple[Floats, Flags]:
    """Return the change of phase in each interval, and whether it might be a turn off."""
    rates, widths = slopes.imag / omega, np.diff(omega)
    predicted = (rates[1:] + rates[:-1]) / 2 * widths
    misses = np.nan_to_num(_log_ratio(values[1:], values[:-1] * np.exp(1j * predicted)).imag)
    doubtful = (np.abs(np.diff(rates)) * widths > 1) | (np.abs(misses) > 0.5)
    is_visible = np.abs(values) >= _UNDERFLOW
    return predicted + misses, doubtful & is_visible[1:] & is_visible[:-1]


def _middles(left: Floats, right: Floats) -> Floats:
    """Return the geometric means, in a form that cannot overflow."""
    return np.sqrt(left) * np.sqrt(right)


def _log_ratio(above: Complexes, below: Complexes) -> Complexes:
    with np.errstate(all="ignore"):
        is_lost = np.minimum(np.abs(above), np.abs(below)) < _UNDERFLOW
        return np.where(is_lost, complex(np.nan, np.nan), np.log(above / below))
