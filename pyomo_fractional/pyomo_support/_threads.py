"""What threads that work on separate models still share."""

import functools
import importlib
import io
import logging
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from pyomo.common.log import LoggingIntercept

# For Pyomo's global state. Above all, it redirects the whole process's log or output while it
# expands a model, looks for a solver, or runs one in Python.
PYOMO_LOCK = threading.RLock()


_HELD: ContextVar[list[Callable[[], None]] | None] = ContextVar("held", default=None)


class Logger(logging.LoggerAdapter):
    """A logger that waits until no solver has the output, in which its message would be lost."""

    def __init__(self, name: str) -> None:
        super().__init__(logging.getLogger(name), {})

    def log(self, level: int, msg: Any, *args: Any, **kwargs: Any) -> None:
        if level >= logging.WARNING and (held := _HELD.get()) is not None:
            held.append(functools.partial(self.log, level, msg, *args, **kwargs))
        elif self.isEnabledFor(level):
            with PYOMO_LOCK:
                self.logger.log(level, msg, *args, stacklevel=2, **kwargs)


@contextmanager
def held_warnings() -> Iterator[list[Callable[[], None]]]:
    """Keep this thread's warnings back, in a list of functions that each log one."""
    held: list[Callable[[], None]] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


@contextmanager
def quiet_pyomo() -> Iterator[None]:
    """Drop what Pyomo logs. It has one log for the whole process, so other threads wait."""
    with PYOMO_LOCK, LoggingIntercept(io.StringIO(), "pyomo"):
        yield


def progress_bar(items: Iterable[Any] | None, label: str, total: int | None = None) -> Any:
    """Return tqdm's bar, which shows only at a terminal."""
    from tqdm import tqdm

    with PYOMO_LOCK:
        return tqdm(items, label, total, leave=False, disable=None)


def import_scipy_in_turn() -> None:
    """SciPy's modules import each other, so two threads that first need them at once can fail."""
    if threading.active_count() > 1:
        _import_scipy()


@functools.cache
def _import_scipy() -> None:
    with PYOMO_LOCK:
        for name in ("linalg", "optimize", "sparse.csgraph", "sparse.linalg"):
            importlib.import_module(f"scipy.{name}")
