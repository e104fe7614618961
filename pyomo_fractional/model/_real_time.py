"""Find a rule that was written in real time, on a set whose members are fractions of its length.

Where a period or a duration can change, the set runs from 0 to 1. A rule that takes its members for
hours then shows only its first hour. It gives itself away when it is run beyond the set.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from pyomo.core.base import BlockData, ParamData, SetData, VarData
from pyomo.core.expr import NumericValue, RelationalExpression

from ..components._definition import definitions
from ..components.rules._kinds import rules_of
from ..components.rules._stand_in import StandInTime
from ..components.rules._traced import TracedFunction
from ..components.rules._tracing import time_use
from ..components.sets._axis import is_periodic, span_of
from ..numerics._arrays import Floats
from ..numerics._trace import Numbers
from ..operators._quantity import Quantity
from ..pyomo_support._evaluation import evaluate
from ..pyomo_support._patches import watching_reads
from ..pyomo_support._walker import nodes_in

_SAMPLES = 97  # over the real length: four in each hour of a day, and a prime, to avoid aliasing
_MOST_RULES = 16  # of one component's other indices
_SAME = 1e-6  # as a share of a rule's range: values that differ by less are equal
_ROUNDING = 1e-13  # relative to a rule's values
_PAST_THE_END = 1.01  # A rule may compare a fraction with 1 and a tolerance.
# How many times its range on the set a rule's range over the real length must be. Half a sine
# wave in fractions has twice the range beyond the set, so a rule that closes must have more. One
# that levels off must have so much more that nobody would use so small a part of it.
# Less will do if it oscillates or saturates, which a slow decay in fractions does not.
_LARGER, _FAR_LARGER, _WELL_LARGER = 2.2, 20.0, 3.0
_LEVEL = 1.1  # by how much a second length may widen a range that has levelled off; a root adds 0.4
_TINY_LENGTH = 0.05  # A pulse in fractions seldom ends within so small a share of the set.
_UNBOUNDED_LENGTH = 100.0  # how far to look where the solver may choose any length


def rules_in_real_time(model: BlockData) -> Iterator[str]:
    """Yield the refusal for each component whose rule takes a fraction for a real time."""
    lengths = {id(d.time): (d.time, d.operator.length) for d in definitions(model) if d.declared}
    for time, length in lengths.values():
        if not math.isclose(span_of(time) or 0.0, 1.0) or time.first() != 0:
            continue
        reaches = _reaches(length)
        # The stand-in indexes like a member that is a float. The ends may have other equations.
        inner = [label for label in list(time)[1:-1] if type(label) is float]
        if not (reaches and inner):
            continue
        for rule in rules_of(model, time):
            functions = rule.functions_of_time() if time_use(rule).matters else []
            for function in functions[:: math.ceil(len(functions) / _MOST_RULES) or 1]:
                probe = _RuleProbe(function, inner[len(inner) // 2], length)
                if any(_is_in_real_time(probe, reach, is_periodic(time)) for reach in reaches):
                    yield _refusal(rule.component.name, time, length)
                    break


def _refusal(name: str, time: SetData, length: Quantity) -> str:
    return (
        f"{name}: its rule seems to be written in real time, but the members of '{time.name}' are "
        f"fractions, from 0 to 1, of the {length}. Multiply the member by the {length.name} to get "
        "the real time, and use Pyomo's sin, exp or Expr_if on that. Or give the set its real "
        "length, as a number. If fractions are meant, let the rule use the member modulo 1, or "
        "give its values as a table."
    )


def _reaches(length: Quantity) -> list[float]:
    """Return the real lengths to try: the present one, and the most that a solver may choose."""
    reaches = [length.value()]
    if length.free:
        upper = length.source.ub
        reaches.append(_UNBOUNDED_LENGTH if upper is None else upper * length.factor)
    return [reach for reach in reaches if not math.isclose(reach, 1.0)]


class _RuleProbe:
    """A rule as a number at any time: its residual, with an arbitrary value for each variable.

    Attributes
    ----------
    uses_length
        Whether the rule has used the Param or the Var that is the real length.
    """

    def __init__(self, rule: Callable[[Any], Any], point: float, length: Quantity) -> None:
        self._rule, self._point, self._length = rule, point, length.source
        self._values: dict[int, tuple[VarData, float]] = {}
        with watching_reads() as read, suppress(Exception):
            rule(point)  # This also keeps a Param from making a member under the stand-in.
        is_member = isinstance(self._length, (ParamData, VarData))
        self.uses_length = is_member and self._length.parent_component() in read

    def __call__(self, times: Floats, stretch: float = 1.0) -> Floats:
        """Return its values, were the real length so many times as long. A failure is NaN."""
        with self._stretched(stretch):
            return np.array([self._at(time) for time in times.tolist()])

    def has_threshold(self, low: float, high: float) -> bool:
        """Whether the rule compares the time itself with a number between these two."""

        def run(time: Any) -> Numbers:
            self._rule(time)
            return {}

        function = TracedFunction(run, self._point)
        times = high * (np.arange(_SAMPLES) + 0.382) / _SAMPLES
        limits = (limit for time in times.tolist() for limit in function(time).limits)
        return any(low < limit < high for limit in limits)

    @contextmanager
    def _stretched(self, stretch: float) -> Iterator[None]:
        """Give the length another value for a while, since a rule may read that value."""
        length = self._length
        if not isinstance(length, (ParamData, VarData)):
            yield
            return
        present = length(exception=False)
        try:
            with suppress(ValueError):  # Its domain may not allow that.
                _set(length, stretch * (present or 1.0))
            yield
        finally:
            _set(length, present)

    def _at(self, time: float) -> float:
        try:
            result = self._rule(StandInTime(time, self._point))
            parts = result if isinstance(result, (tuple, list)) else [result]
            if isinstance(result, RelationalExpression):
                parts = result.args
            # No two parts have the same weight, so their changes do not cancel.
            return sum(self._number(p) / math.sqrt(k) for k, p in enumerate(parts, 1))
        except Exception:  # The rule is the user's, and need not be defined beyond the set.
            return math.nan

    def _number(self, part: Any) -> float:
        if isinstance(part, RelationalExpression):  # a constraint of a Block
            return self._number(part.args[0] - 2 * part.args[1])
        if not isinstance(part, NumericValue):
            return float(part) if isinstance(part, (int, float, np.number)) else 0.0
        if not self.uses_length:
            self.uses_length = any(node is self._length for node in nodes_in(part))
        return float(evaluate(part, self._variable))

    def _variable(self, variable: VarData) -> float:
        """Return a value from 0.5 to 1, where logarithms and roots are defined."""
        if variable is self._length:
            return variable.value
        arbitrary = 0.5 + 0.5 * (len(self._values) * math.sqrt(2) % 1)
        return self._values.setdefault(id(variable), (variable, arbitrary))[1]


def _set(length: ParamData | VarData, number: float | None) -> None:
    if isinstance(length, VarData):
        length.set_value(number, skip_validation=True)
    else:
        length.set_value(number)


def _is_in_real_time(probe: _RuleProbe, reach: float, periodic: bool) -> bool:
    """Whether a rule suits the real length `reach` clearly better than it suits the set."""
    fractions = (np.arange(_SAMPLES) + 0.382) / _SAMPLES
    times = reach * fractions
    real = probe(times)
    real[np.isinf(real)] = math.nan
    if probe.uses_length and _range(real) > _noise(real):
        if _agree(probe(times / 2, stretch=2), real):
            return False  # It depends on the member times the length, which is the real time.
        if _agree(probe(times * 2, stretch=2), real):
            return True  # It divides the member by the length, although that is a fraction.
    if reach > _PAST_THE_END and probe.has_threshold(_PAST_THE_END, reach):
        return True
    if np.isnan(real).any() or _range(real) <= _noise(real):
        return False
    if reach < 1:
        return _fits_a_short_length(probe, times, real, reach, fractions)

    folded = probe(times % 1)
    if _agree(folded, real):
        return False  # It repeats with the set.
    on_set = np.concatenate([folded, probe(fractions)])
    if _range(on_set) <= _noise(on_set):
        return _range(real[times > _PAST_THE_END]) > _noise(real)

    later = probe(times + reach)
    repeats = _agree(later, real)
    if repeats and periodic and (reach <= 2 or not _closes(probe, 1.0, _range(on_set))):
        return True
    if repeats or _closes(probe, reach, _range(real)):
        return _range(real) > _LARGER * _range(on_set)
    levels_off = _range(np.concatenate([real, later])) < _LEVEL * _range(real)
    steps = np.diff(np.concatenate([real, later]))
    is_monotonic = (steps >= 0).all() or (steps <= 0).all()
    # A decay reaches its limit only by rounding, through ever smaller steps.
    saturates = _range(later) == 0 and np.abs(steps[steps != 0]).min() > _SAME * _range(real)
    factor = _FAR_LARGER if is_monotonic and not saturates else _WELL_LARGER
    return levels_off and _range(real) > factor * _range(on_set)


def _fits_a_short_length(
    probe: _RuleProbe, times: Floats, real: Floats, reach: float, fractions: Floats
) -> bool:
    """Whether a rule repeats with a real length below 1, or does all that it does within it."""
    if _agree(probe(times + reach), real):
        return True
    if reach > _TINY_LENGTH:
        return False
    return _range(probe(reach + (1 - reach) * fractions)) <= _SAME * _range(real)


def _closes(probe: _RuleProbe, end: float, size: float) -> bool:
    """Whether a rule has come back to its first value by the time `end`."""
    first, last = probe(end * np.array([1e-10, 1 - 1e-10]))
    return bool(abs(last - first) <= _SAME * size)


def _agree(values: Floats, reference: Floats) -> bool:
    tolerance = _SAME * _range(reference) + _noise(reference)
    return bool(np.all(np.abs(values - reference) <= tolerance))


def _range(values: Floats) -> float:
    """Return the spread of some values, which is NaN if the rule failed at any."""
    return float(np.ptp(values)) if values.size else 0.0


def _noise(values: Floats) -> float:
    return _ROUNDING * float(np.abs(values).max())
