"""Newton's iteration: ``x <- x - J(x)^-1 F(x)``, projected onto bounds.

The caller supplies the linear algebra and the measure of the error, which depend on its scales.
The error falls quadratically near a regular solution, so one that has stopped halving is taken for
rounding.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ._arrays import Floats

# The error at a point, and a function that returns the step from there, or None to give up.
Iterate = tuple[float, Callable[[], Floats | None]]
_MOST_HALVINGS = 30


def newton(
    linearised: Callable[[Floats], Iterate],
    x: Floats,
    tol: float,
    *,
    rounding: float = 0.0,
    steps: int = 30,
    bounds: tuple[Any, Any] = (-np.inf, np.inf),
    is_defined: Callable[[Floats], bool] = lambda x: True,
) -> tuple[Floats, bool]:
    """Return the last iterate, and whether its error is below `tol` or stalls below `rounding`.

    A step is halved until it ends at a point that `is_defined`.
    """
    before = np.inf
    for taken in range(steps + 1):
        error, step = linearised(x)
        if error <= tol or before / 2 <= error <= rounding:
            return x, True
        if taken == steps or (correction := step()) is None:
            break
        start, before = x, error
        for halvings in range(_MOST_HALVINGS):
            if is_defined(x := np.clip(start - correction / 2**halvings, *bounds)):
                break
    return x, False
