"""Checks on plain numbers, so that every entry point refuses bad input in the same words."""

import math
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from ._arrays import Floats

MAX_NODES = 100_000


def real(name: str, given: Any) -> float:
    """Return `given` as a float; NumPy scalars and fractions are ordinary input."""
    if isinstance(given, np.ndarray) and given.ndim == 0:
        given = given.item()
    if isinstance(given, bool) or not isinstance(given, (Real, Decimal)):
        raise TypeError(f"{name} must be a real number, but got {given!r}. Pass an int or a float.")
    return float(given)


def positive(name: str, given: Any, *, infinite: bool = False) -> float:
    """Return `given` as a float above zero, which must be finite unless `infinite`."""
    number = real(name, given)
    if not number > 0 or (math.isinf(number) and not infinite):
        wanted = "a number above 0, or math.inf" if infinite else "a finite number above 0"
        raise ValueError(f"{name} is {number:g}. Pass {wanted}.")
    return number


def non_negative(name: str, given: Any) -> float:
    """Return `given` as a finite length of time."""
    if not 0 <= (number := real(name, given)) < math.inf:
        raise ValueError(f"{name} is {number:g}. Pass a finite time of 0 or more.")
    return number


def count(name: str, given: Any, least: int, most: int = MAX_NODES) -> int:
    """Return `given` as an int between `least` and `most`."""
    number = real(name, given)
    if not number.is_integer() or number < least:
        raise ValueError(f"{name} is {given}. Pass a whole number of at least {least}.")
    if number > most:
        raise ValueError(f"{name} is {number:,.0f}, past the limit of {most:,}. Use fewer.")
    return int(number)


def real_array(name: str, given: Any) -> Floats:
    """Return `given` as a new array of finite floats."""
    if np.asarray(given).dtype.kind not in "iufO":
        raise TypeError(f"{name} must hold real numbers, but got {given!r}.")
    array = np.array(given, dtype=float)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN, None or an infinity. Pass finite numbers.")
    return array
