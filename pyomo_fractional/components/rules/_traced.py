"""Run the user's code with a time that records what is computed from it.

A function such as ``math.exp`` reads a float without calling any of its methods, so a traced float
cannot tell that it has left the trace. Its sealed twin is no float, and has to be converted. That
twin runs once on each branch of the code, only to tell whether anything was converted.
"""

from __future__ import annotations

import bisect
import math
import operator
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any

import numpy as np
from pyomo.common.numeric_types import RegisterNumericType
from pyomo.core.expr import NumericValue

from ...numerics._trace import Numbers, StepKind, Trace
from ._stand_in import StandInTime, register_stand_in

_NUMBERS = (int, float, np.integer, np.floating, np.bool_)
_WAVES = {"sin", "cos", "tan"}
# NumPy's and SciPy's functions of one value that have no corner, except where that value is 0.
_SMOOTH = _WAVES | {
    "exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "sqrt", "cbrt", "square", "reciprocal",
    "sinh", "cosh", "tanh", "arctan", "arcsinh", "erf", "erfc", "expit", "deg2rad", "radians",
}  # fmt: skip


def _plain(number: Any) -> Any:
    return number.number if isinstance(number, Traced) else number


def _sources(number: Any) -> int:
    return number.sources if isinstance(number, Traced) else 0


def _binary(method: Callable[[Traced, Any, Any], Any]) -> tuple[Any, Any]:
    """Return an operator and its reflection, from a method that takes both operands in order.

    Pyomo's components and NumPy's arrays apply the operator themselves.
    """

    def forward(self: Traced, other: Any) -> Any:
        return method(self, self, other) if isinstance(other, _OPERANDS) else NotImplemented

    def reflected(self: Traced, other: Any) -> Any:
        return method(self, other, self) if isinstance(other, _OPERANDS) else NotImplemented

    return forward, reflected


class Traced:
    """A `number` computed from the time, by the steps of a `trace` in the mask `sources`."""

    number: float
    trace: Trace
    sources: int

    def _derived(self, number: Any, sources: int) -> Any:
        self.trace.computes = True
        if isinstance(number, complex):
            return number
        kind = TracedFloat if isinstance(self, float) else _SealedNumber
        return _with_trace(kind(number), float(number), self.trace, sources)

    def _signed(self, number: float, sources: int) -> Any:
        """Return a derived value that can be 0 where none of its operands is."""
        return self._derived(number, sources | self.trace.add_sign(number))

    def _curved(self, number: Any, sources: int) -> Any:
        self.trace.curving |= sources
        return self._derived(number, sources)

    def _add(self, left: Any, right: Any) -> Any:
        return self._signed(_plain(left) + _plain(right), _sources(left) | _sources(right))

    def _subtract(self, left: Any, right: Any) -> Any:
        return self._signed(_plain(left) - _plain(right), _sources(left) | _sources(right))

    def _multiply(self, left: Any, right: Any) -> Any:
        product = _plain(left) * _plain(right)
        if isinstance(left, Traced) and isinstance(right, Traced):
            return self._curved(product, left.sources | right.sources)
        return self._derived(product, self.sources)

    def _divide(self, left: Any, right: Any) -> Any:
        self.trace.curving |= _sources(right)
        return self._derived(_plain(left) / _plain(right), _sources(left) | _sources(right))

    def _power(self, left: Any, right: Any) -> Any:
        self.trace.curving |= _sources(left) | _sources(right)  # It holds even if this overflows.
        return self._derived(_plain(left) ** _plain(right), _sources(left) | _sources(right))

    def _divmod(self, left: Any, right: Any) -> tuple[float, Any]:
        quotient, remainder = divmod(_plain(left), _plain(right))
        sources = _sources(left) | _sources(right)
        self.trace.add_decision(
            StepKind.STAIR, _plain(left) / _plain(right), int(quotient), sources
        )
        return quotient, self._derived(remainder, sources)

    def _note_limit(self, other: Any) -> None:
        """Record a number that this one is compared with, if this one is the time itself."""

    def _is_less(self, left: Any, right: Any, or_equal: bool = False) -> Any:
        low, high = _plain(left), _plain(right)
        self._note_limit(high if left is self else low)
        outcome = low <= high if or_equal else low < high
        sources = _sources(left) | _sources(right)
        self.trace.add_decision(
            StepKind.COMPARISON, float(high - low), 0 if outcome else -1, sources
        )
        return outcome

    __add__, __radd__ = _binary(_add)
    __sub__, __rsub__ = _binary(_subtract)
    __mul__, __rmul__ = _binary(_multiply)
    __truediv__, __rtruediv__ = _binary(_divide)
    __pow__, __rpow__ = _binary(_power)
    __divmod__, __rdivmod__ = _binary(_divmod)
    __floordiv__, __rfloordiv__ = _binary(lambda self, *operands: self._divmod(*operands)[0])
    __mod__, __rmod__ = _binary(lambda self, *operands: self._divmod(*operands)[1])
    __lt__, __gt__ = _binary(_is_less)
    __le__, __ge__ = _binary(lambda self, left, right: self._is_less(left, right, or_equal=True))

    def __neg__(self) -> Any:
        return self._derived(-self.number, self.sources)

    def __pos__(self) -> Any:
        return self._derived(self.number, self.sources)

    def __abs__(self) -> Any:
        return -self if self < 0 else +self

    def __floor__(self) -> int:
        whole = math.floor(self.number)
        self.trace.add_decision(StepKind.STAIR, self.number, whole, self.sources)
        return whole

    def __ceil__(self) -> int:
        return -math.floor(-self)

    def __trunc__(self) -> int:
        return math.ceil(self) if self < 0 else math.floor(self)

    __int__ = __trunc__

    def __round__(self, digits: Any = None, /) -> Any:
        rounded, scale = round(self.number, digits), 10.0 ** (digits or 0)
        # Rounding to so many digits only tidies a float, and has more stairs than any mesh.
        if digits is not None and digits >= _TIDYING_DIGITS:
            return self._derived(rounded, self.sources)
        cell = round(rounded * scale)
        self.trace.add_decision(StepKind.STAIR, self.number * scale + 0.5, cell, self.sources)
        return rounded

    def __float__(self) -> float:
        self.trace.escapes = True
        return self.number

    def __bool__(self) -> bool:
        return bool(self.number)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.array(float(self), dtype)

    def item(self) -> Any:
        """Stand for one of NumPy's scalars, which its functions would have returned."""
        return self

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        name = ufunc.__name__
        if method == "__call__" and not options:
            # An array of no dimensions is how NumPy passes one of its scalars to a comparison.
            inputs = tuple(x[()] if isinstance(x, np.ndarray) else x for x in inputs)
            if name in _SMOOTH:
                return self._smooth(ufunc)
            if name in _UFUNCS and not any(isinstance(x, _SEQUENCES) for x in inputs):
                result = _UFUNCS[name](*(x.item() if type(x) in _SCALARS else x for x in inputs))
                return np.bool_(result) if type(result) is bool else result
            if name in _AGAINST_EACH:
                for array in (x for x in inputs if isinstance(x, _SEQUENCES)):
                    self._place_among(array, negated=name == "add")
        return getattr(ufunc, method)(*map(_escaped, inputs), **options)

    def _smooth(self, ufunc: Any) -> Any:
        sources = self.sources
        self.trace.curving |= sources
        if ufunc.__name__ in _WAVES:
            turns = 2 * self.number / math.pi
            sources |= self.trace.add(StepKind.PHASE, turns, math.floor(turns))
        elif not ufunc.__name__.startswith("log"):
            return self._derived(ufunc(self.number), sources)
        return self._signed(float(ufunc(self.number)), sources)

    def _place_among(self, array: Any, negated: bool) -> None:
        """Record between which two of an array's numbers this one lies."""
        with suppress(TypeError, ValueError):  # It may hold Pyomo's components.
            numbers = np.sort(np.asarray(array, dtype=float), axis=None)
            bisect.bisect(numbers, -self if negated else self, key=float)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        traced = _FUNCTIONS.get(function.__name__)
        if traced is not None:
            with suppress(TypeError):  # Only the plain uses, on one value, are traced.
                return traced(*arguments, **options)
        plain = {name: _escaped(option) for name, option in options.items()}
        return function(*map(_escaped, arguments), **plain)


def _with_trace(new: Any, number: float, trace: Trace, sources: int) -> Any:
    new.number, new.trace, new.sources = number, trace, sources
    return new


def _escaped(argument: Any) -> Any:
    if type(argument) in (list, tuple):
        return type(argument)(map(_escaped, argument))
    return float(argument) if isinstance(argument, Traced) else argument


class TracedFloat(Traced, float):
    """A derived value. It is the key of nothing, so no cache mistakes it for a plain float."""

    __hash__ = object.__hash__


class TracedTime(Traced, StandInTime):
    """The time itself, which as an index names a point of the set."""

    @property
    def value(self) -> Any:
        return +self

    def _note_limit(self, other: Any) -> None:
        self.trace.limits.append(other)


class _SealedNumber(Traced):
    """The twin of a TracedFloat."""

    def __init__(self, number: float) -> None:
        self.number = number

    def __eq__(self, other: object) -> Any:
        return self.number == _plain(other)

    __hash__ = object.__hash__


class _SealedTime(Traced):
    """The twin of a TracedTime."""

    def __init__(self, time: float, point: Any) -> None:
        self.point = point

    def __hash__(self) -> int:
        return hash(self.point)

    def __eq__(self, other: object) -> Any:
        if isinstance(other, NumericValue):
            return self.value == other
        return self.point == getattr(other, "point", other)

    @property
    def value(self) -> Any:
        return +self

    def is_constant(self) -> bool:
        return True


for _kind in (TracedFloat, _SealedNumber):
    RegisterNumericType(_kind)
for _stand_in in (TracedTime, _SealedTime):
    register_stand_in(_stand_in)

_OPERANDS = (*_NUMBERS, Traced)
_SEQUENCES = (np.ndarray, list, tuple)
_SCALARS = set(np.sctypeDict.values())
_TIDYING_DIGITS = 6
_AGAINST_EACH = {"add", "subtract", "less", "less_equal", "greater", "greater_equal"}


def _sign(number: Any) -> float:
    if number > 0:
        return 1.0
    return -1.0 if number < 0 else 0.0


def _heaviside(number: Any, at_zero: Any) -> Any:
    return (0.0, at_zero, 1.0)[int(_sign(number)) + 1]


_UFUNCS: dict[str, Callable[..., Any]] = {
    "add": operator.add, "subtract": operator.sub, "multiply": operator.mul,
    "divide": operator.truediv, "true_divide": operator.truediv, "power": operator.pow,
    "floor_divide": operator.floordiv, "remainder": operator.mod, "divmod": divmod,
    "negative": operator.neg, "positive": operator.pos, "absolute": abs, "fabs": abs,
    "less": operator.lt, "less_equal": operator.le, "greater": operator.gt,
    "greater_equal": operator.ge, "equal": operator.eq, "not_equal": operator.ne,
    "minimum": min, "fmin": min, "maximum": max, "fmax": max,
    "sign": _sign, "heaviside": _heaviside,
    "fmod": lambda number, divisor: number - int(number / divisor) * divisor,
    "floor": lambda number: np.float64(math.floor(number)),
    "ceil": lambda number: np.float64(math.ceil(number)),
    "trunc": lambda number: np.float64(math.trunc(number)),
    "rint": lambda number: np.float64(round(number)),
}  # fmt: skip


def _require_numbers(*arguments: Any) -> None:
    if not all(isinstance(argument, _OPERANDS) for argument in arguments):
        raise TypeError("only single numbers are traced")


def _searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    _require_numbers(v)
    search = bisect.bisect_left if side == "left" else bisect.bisect_right
    return np.intp(search(np.asarray(a), v, key=float))


def _digitize(x: Any, bins: Any, right: bool = False) -> Any:
    if np.any(np.diff(bins) < 0):
        raise TypeError("only rising bins are traced")
    return _searchsorted(bins, x, "left" if right else "right")


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    times, values = np.asarray(xp, dtype=float), np.asarray(fp, dtype=float)
    place = _searchsorted(times, x, "right")
    number = np.interp(x.number, times, values, left, right)
    return x._signed(float(number), x.sources) if 0 < place < times.size else number


def _where(condition: Any, x: Any, y: Any) -> Any:
    _require_numbers(condition, x, y)
    return x if condition else y


def _clip(a: Any, a_min: Any, a_max: Any) -> Any:
    _require_numbers(a)
    raised = a if a_min is None else max(a, a_min)
    return raised if a_max is None else min(raised, a_max)


def _round(a: Any, decimals: int = 0) -> Any:
    return round(a, decimals)


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "searchsorted": _searchsorted, "digitize": _digitize, "interp": _interp, "where": _where,
    "clip": _clip, "round": _round, "around": _round,
}  # fmt: skip


class TracedFunction:
    """A function from a time to numbers, as a function from a time to its Trace.

    As an index the time names the set's `point`, if there is one.
    """

    def __init__(self, function: Callable[[Any], Numbers], point: Any = None) -> None:
        self._function, self._point = function, point
        self._escapes: dict[Hashable, bool] = {}  # on each branch

    def __call__(self, time: float) -> Trace:
        trace = self._run(TracedFloat if self._point is None else TracedTime, time)
        if trace.numbers is None:
            # The code may need a true float. The steps up to its failure still hold.
            trace.escapes = True
            trace.numbers = self.numbers(time)
        elif not trace.escapes:
            if trace.branch not in self._escapes:
                twin = self.sealed(time)
                self._escapes[trace.branch] = twin.escapes or twin.numbers != trace.numbers
            trace.escapes = self._escapes[trace.branch]
        return trace

    def numbers(self, time: float) -> Numbers | None:
        """Return the result of a run without a trace, or None if it fails."""
        try:
            return self._function(time if self._point is None else StandInTime(time, self._point))
        except Exception:  # The code is the user's, and need not suit every time.
            return None

    def sealed(self, time: float) -> Trace:
        """Return the run of the sealed twin, which knows whether any value left the trace."""
        return self._run(_SealedNumber if self._point is None else _SealedTime, time)

    def _run(self, kind: Any, time: float) -> Trace:
        trace = Trace(time)
        stand_in = kind(time) if self._point is None else kind(time, self._point)
        with suppress(Exception):
            trace.numbers = self._function(_with_trace(stand_in, time, trace, trace.add_sign(time)))
        return trace


def final_number(number: Any) -> float:
    """Return a float for a number in a function's result, where a traced value does not escape."""
    if isinstance(number, Traced):
        number.trace.computes = True
        return number.number
    return float(number)
