"""The user's time limit, which holds for all the solver's runs in one call together."""

import re
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

# Its names in Ipopt and POUNCE, Knitro, HiGHS, Gurobi, CPLEX, SCIP, Bonmin and CBC.
_NAMES = re.compile(
    r"max_(cpu|wall)_time|max_?time(_cpu|_real)?|(bonmin\.)?time_?lim(it)?|limits/time|sec(onds)?",
    re.IGNORECASE,
)


def time_limits(options: Mapping[str, Any]) -> dict[str, float]:
    """Return the options that limit the time, in seconds."""
    limits = {}
    for key in filter(_NAMES.fullmatch, map(str, options)):
        with suppress(TypeError, ValueError):  # The solver will say what is wrong with it.
            limits[key] = float(options[key])
    return limits


class Stopwatch:
    """The wall-clock time since the solver first ran."""

    def __init__(self) -> None:
        self._start: float | None = None

    def start(self) -> None:
        if self._start is None:
            self._start = time.monotonic()

    def elapsed(self) -> float:
        return 0.0 if self._start is None else time.monotonic() - self._start
