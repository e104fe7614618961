"""Floquet's modes ``exp(s t) p(t)`` with p periodic, from as large a Hill's matrix as they need."""

import math
import threading
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

from ._contours import Contours
from ._frozen import RUNAWAY, Frozen
from ._modes import Modes, by_eigenvalues
from ._variational import Variational

ROUGH = 2e-2  # the highest harmonics of a coefficient, over its largest
_FIRST, _LEAST, _GROWTH = 20, 5, 1.6  # harmonics on each side
_CHEAP = 300
_BLAS = threading.RLock()  # The limit is the process's, so two threads would restore each other's.


class Effort(NamedTuple):
    """The most rows of an eigenproblem, and whether more than a verdict is wanted.

    A determinant is needed hundreds of times, so it may have half as many.
    """

    rows: int
    thorough: bool


def floquet(
    equations: Variational, neutral: int, effort: Effort, guess: complex | None = None
) -> Modes:
    """Return the modes. A `guess` at a growing one can spare the search for the others."""
    # On these many small matrices, NumPy's and SciPy's threads only wait for each other.
    with _BLAS, _thread_pools().limit(limits=1, user_api="blas"):
        return _search(equations, neutral, effort, guess) if equations.states else Modes()


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  # The controller finds only what is loaded.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _search(equations: Variational, neutral: int, effort: Effort, guess: complex | None) -> Modes:
    whole = not (equations.has_cuts or equations.span)
    orders = equations.orders
    rows = round(sum(orders.values())) if whole else 2 * len(orders)  # for each harmonic
    most = (effort.rows // rows - 1) // 2
    top = min(max(equations.bandwidth + 3, _LEAST + 2), _FIRST, most) if equations.bandwidth else 0
    while 0 < top < most and equations.roughness(top)[0] > ROUGH:
        top = _larger(top, most)
    if most < 0 or (equations.bandwidth and (top < _LEAST or equations.roughness(top)[0] > ROUGH)):
        return Modes(doubt=f"its {len(orders)} states need more than {effort.rows:,} rows")
    search: Callable[[int], Modes] = partial(by_eigenvalues, equations, neutral=neutral)
    frozen, unseen = Frozen(equations), False
    if not whole:
        contours = Contours(equations, frozen, neutral)
        if guess is not None and (modes := contours.confirmed(top, guess)):
            return modes
        search = contours.growing
        while top and not unseen and frozen.has_modes_above(top / 2):
            unseen = frozen.has_modes_above(most / 2)
            top = top if unseen else _larger(top, most)
    runs_away = cache(frozen.runs_away)
    while True:
        modes, larger = search(top), _larger(top, most)
        modes.runaway = (modes.unlisted or 0.0) > RUNAWAY and runs_away()
        undecided = modes.stable is None and (modes.doubt or top < equations.bandwidth)
        wanted = undecided or (effort.thorough and 2 * larger * rows < _CHEAP)
        if modes.sharp or not wanted or larger == top:
            break
        top = larger
    if unseen:
        modes.doubt = f"it has a lightly damped mode too fast for {2 * most + 1} harmonics"
    cheap = effort.thorough and top * rows < _CHEAP / 2
    if modes.stable and cheap and not (whole or equations.has_cuts):
        contours.add_decaying(top, modes)
    return modes


def _larger(top: int, most: int) -> int:
    return min(math.ceil(_GROWTH * top), most)
