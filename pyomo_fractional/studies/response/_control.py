"""A response as python-control's ``FrequencyResponseData``. Importing this imports that library."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import cached_property, partial
from numbers import Number
from typing import Any

import control
import numpy as np

from ...numerics._arrays import Complexes, Floats
from ...numerics.identification._bode import (
    MOST_TURNS,
    Frequencies,
    Response,
    default_frequencies,
)


class ExactResponseData(control.FrequencyResponseData):
    """Frequency response data that evaluate the model, where python-control would interpolate.

    A sum, product or feedback loop with a number or a continuous-time system is again of this
    class. Unless the user gave the frequencies, it has its own, since its crossovers are elsewhere.

    Parameters
    ----------
    exact
        The response at any frequency.
    given
        The user's frequencies in ascending order, or None for the default.
    default
        The default frequencies, if they have been chosen already.
    """

    def __init__(
        self, exact: Response, given: Floats | None, default: Frequencies | None = None
    ) -> None:
        super().__init__([0.0], [1.0])
        # The data are computed when they are first read, because a plant in large units may have
        # no usable frequencies until it is multiplied by its controller.
        for placeholder in ("omega", "frdata", "fresp"):
            self.__dict__.pop(placeholder, None)
        self._exact, self._given, self._default = exact, given, default
        self.sysname = self.name  # bode_plot fails without it.

    @cached_property
    def omega(self) -> Floats:
        """The frequencies, which python-control joins by a curve to find margins and phases."""
        if self._given is not None:
            return self._given
        omega, resolved, needed = self._default or default_frequencies(self._exact)
        if needed > resolved:
            raise ValueError(
                f"to_control: the margins depend on frequencies up to {needed:.3g}, but the "
                f"response can be resolved only up to {resolved:.3g}. A delay turns its phase over "
                f"{MOST_TURNS:,} times before its gain falls, or it is lost in rounding. If it is "
                "a plant, multiply it by its controller first. To draw a part of it, pass omega= "
                "to frequency_response."
            )
        return omega[omega <= resolved]

    @cached_property
    def frdata(self) -> Complexes:
        """The response at `omega`, by output, input and frequency."""
        return self._exact(self.omega).reshape(1, 1, -1)

    @cached_property
    def fresp(self) -> Complexes:
        """The name that `frdata` has before python-control 0.10.2."""
        return self.frdata

    def eval(self, omega: Any, squeeze: bool | None = None) -> Any:
        """Return the exact response at any real angular frequencies."""
        wanted = np.atleast_1d(omega)
        if wanted.ndim > 1 or np.iscomplex(wanted).any():
            raise ValueError(f"eval: omega is {omega!r}. Pass a flat sequence of real frequencies.")
        wanted = wanted.real.astype(float)
        values = self._exact(np.abs(wanted))
        if not np.isfinite(values).all():
            raise ValueError(
                f"eval: the response is not finite at the frequency "
                f"{wanted[~np.isfinite(values)][0]:g}, as at a pole. Leave that frequency out."
            )
        # The base class shapes the answer as the user's settings of python-control ask.
        values = np.where(wanted < 0, values.conj(), values)
        places = np.arange(wanted.size)
        table = control.FrequencyResponseData(values, places)
        return table.eval(places if np.ndim(omega) else 0, squeeze)

    def __neg__(self) -> Any:
        return self * -1

    def __add__(self, other: Any) -> Any:
        return self._combined(other, operator.add)

    def __radd__(self, other: Any) -> Any:
        return self._combined(other, operator.add)

    def __mul__(self, other: Any) -> Any:
        return self._combined(other, operator.mul)

    def __rmul__(self, other: Any) -> Any:
        return self._combined(other, _reversed_product)

    def __truediv__(self, other: Any) -> Any:
        return self._combined(other, operator.truediv)

    def __rtruediv__(self, other: Any) -> Any:
        return self._combined(other, _reversed_quotient)

    def __pow__(self, other: int) -> Any:
        if not isinstance(other, int):
            raise ValueError(f"the exponent is {other!r}. Pass an integer.")
        exact = self._exact
        evaluate = partial(_evaluate_both, operator.pow, exact.evaluate, partial(_constant, other))
        power = Response(evaluate, exact.time, exact.delays * abs(other))
        return ExactResponseData(power, self._given)

    def feedback(self, other: Any = 1, sign: float = -1) -> Any:
        """Return the closed loop, with `other` in the return path."""
        return self._combined(other, partial(_closed_loop, sign))

    def _combined(self, other: Any, combine: Callable[[Any, Any], Any]) -> Any:
        """Return the system whose response is ``combine(this response, the other's)``."""
        given, delays = self._given, self._exact.delays
        evaluate: Callable[[Floats, bool], Any]
        if isinstance(other, ExactResponseData):
            evaluate, delays = other._exact.evaluate, delays + other._exact.delays
            if other._given is not None:
                given = other._given if given is None else np.union1d(given, other._given)
        elif isinstance(other, Number):
            evaluate = partial(_constant, other)
        elif _is_rational_function_of_s(other):
            evaluate = partial(_rational, other)
        else:
            return self._combined_as_data(other, combine)
        both = partial(_evaluate_both, combine, self._exact.evaluate, evaluate)
        return ExactResponseData(Response(both, self._exact.time, delays), given)

    def _combined_as_data(self, other: Any, combine: Callable[[Any, Any], Any]) -> Any:
        """Combine with measured data, a matrix or a sampled system, as python-control does.

        The result is plain data with no spline, so it refuses any frequency that it does not hold.
        """
        omega = other.omega if isinstance(other, control.FrequencyResponseData) else self.omega
        combined = combine(control.FrequencyResponseData(self._exact(omega), omega), other)
        combined.sysname = combined.name
        return combined


def _is_rational_function_of_s(system: Any) -> bool:
    is_rational = isinstance(system, (control.TransferFunction, control.StateSpace))
    return is_rational and system.issiso() and system.isctime()


def _constant(number: Any, omega: Floats, delayed: bool) -> Any:
    return number


def _rational(system: Any, omega: Floats, delayed: bool) -> Complexes:
    return system(1j * omega, squeeze=False, warn_infinite=False)[0, 0]


def _evaluate_both(
    combine: Callable[[Any, Any], Any],
    first: Callable[[Floats, bool], Any],
    second: Callable[[Floats, bool], Any],
    omega: Floats,
    delayed: bool,
) -> Complexes:
    return combine(first(omega, delayed), second(omega, delayed))


def _reversed_product(first: Any, second: Any) -> Any:
    return second * first


def _reversed_quotient(first: Any, second: Any) -> Any:
    return second / first


def _closed_loop(sign: float, forward: Any, backward: Any) -> Any:
    return forward / (1 - sign * forward * backward)
