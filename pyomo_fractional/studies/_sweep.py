"""Solve one model for many cases, here or on an executor's workers."""

from __future__ import annotations

import math
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future, as_completed
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from pyomo.core.base import BlockData
from pyomo.core.expr import NumericValue
from pyomo.environ import value

from ..diagnostics._checks import run_checks
from ..diagnostics._finding import faults
from ..model._dynamic_model import DynamicModel
from ..pyomo_support._messages import describe, listing
from ..pyomo_support._threads import PYOMO_LOCK, Logger, progress_bar
from ..solvers._solve import solved
from ..solvers.interfaces._discovery import Solver, as_solver

if TYPE_CHECKING:
    import pandas

logger = Logger(__name__)

_COLUMNS = ("cost", "ok", "error")


class _Outcome(NamedTuple):
    error: str | None
    cost: float = math.nan
    measured: Mapping[Any, Any] = {}
    unchecked: tuple[str, ...] = ()


def sweep(
    build: Callable[..., BlockData],
    cases: Iterable[Mapping[str, Any]],
    *,
    solver: Solver | str | None = None,
    measure: Callable[[BlockData], Mapping[str, Any]] | None = None,
    executor: Executor | None = None,
) -> pandas.DataFrame:
    """Solve ``build(**case)`` for each case, check it as `solve` does, and return a table.

    A case that fails costs only its row.

    Parameters
    ----------
    build
        A function that returns a new model, ready to solve.
    cases
        A dict of its arguments for each case, or a pandas table with a column for each argument.
    solver
        As for `solve`. With an executor, pass a name.
    measure
        ``measure(model)`` returns a dict of further columns for a solved model.
    executor
        Any ``concurrent.futures.Executor``, such as a ``ProcessPoolExecutor`` or Dask's
        ``Client.get_executor()``. It is left running. With none, the cases run in this process.

    Returns
    -------
    pandas.DataFrame
        A row for each case, in order: its arguments, ``cost``, ``ok``, ``error``, and the columns
        from `measure`. If the case failed or its solution has a fault, ``ok`` is false and
        ``error`` says why. Otherwise ``error`` is ``None``.
    """
    import pandas

    if not callable(build) or hasattr(build, "component"):
        raise TypeError("sweep: build must be a function that takes a case and returns a model.")
    if not (measure is None or callable(measure)):
        raise TypeError(f"sweep: measure is {describe(measure)}. Pass a function of the model.")
    if not (executor is None or isinstance(executor, Executor)):
        raise TypeError(
            f"sweep: executor is {executor!r}. Pass a concurrent.futures.Executor, such as "
            "ProcessPoolExecutor() or a Dask Client's get_executor()."
        )
    listed = _checked(cases.to_dict("records") if isinstance(cases, pandas.DataFrame) else cases)
    if solver is not None and (executor is None or not isinstance(solver, str)):
        as_solver(solver)  # A cluster may have a solver that this machine lacks.
    arguments = list(dict.fromkeys(name for case in listed for name in case))
    task = partial(_solved, build, solver, measure, {*arguments, *_COLUMNS})
    finished = enumerate(map(task, listed)) if executor is None else _spread(executor, task, listed)
    done = dict(progress_bar(finished, "sweep", len(listed)))
    outcomes = [done[place] for place in range(len(listed))]
    _warn(outcomes)
    rows = [
        {**case, "cost": outcome.cost, "ok": outcome.error is None, **outcome.measured}
        for case, outcome in zip(listed, outcomes, strict=True)
    ]
    measured = dict.fromkeys(name for outcome in outcomes for name in outcome.measured)
    table = pandas.DataFrame(rows, columns=[*arguments, *_COLUMNS, *measured])
    table["error"] = pandas.Series([outcome.error for outcome in outcomes], dtype=object)
    return table


def _checked(cases: Any) -> list[dict[str, Any]]:
    listed = list(cases) if isinstance(cases, Iterable) and not isinstance(cases, Mapping) else None
    wrong = [cases] if listed is None else [c for c in listed if not isinstance(c, Mapping)]
    if listed is None or wrong:
        raise TypeError(
            f"sweep: cases has {wrong[0]!r}. Pass a list with a dict of arguments for each case, "
            "such as [{'order': 0.5}, {'order': 0.8}]."
        )
    if taken := [name for case in listed for name in _COLUMNS if name in case]:
        raise ValueError(
            f"sweep: the table already has a column {taken[0]!r}. Rename that argument."
        )
    return list(map(dict, listed))


def _solved(
    build: Callable[..., BlockData],
    solver: Solver | str | None,
    measure: Callable[[BlockData], Any] | None,
    taken: set[str],
    case: dict[str, Any],
    attempt: str = "",
) -> _Outcome:
    """Run one case. A new `attempt` keeps Dask from answering with an earlier one's result."""
    outcome = _Outcome(None)
    try:
        with PYOMO_LOCK:  # The user's functions need not be safe in threads.
            model = build(**case)
        verification = solved(model, solver, None).verification
        dynamic = DynamicModel(model) if verification is None else verification.dynamic
        findings = [] if verification is None else run_checks(verification)
        outcome = _Outcome(
            " ".join(f"[{f.kind}] {f.message}" for f in faults(findings)) or None,
            math.nan if dynamic.objective is None else value(dynamic.objective),
            unchecked=tuple(f.message for f in findings if f.kind == "unchecked"),
        )
        if measure is not None:
            with PYOMO_LOCK:
                return outcome._replace(measured=_columns(measure(dynamic.block), taken))
    except (Exception, SystemExit) as error:
        return outcome._replace(error=_described(error))
    return outcome


def _columns(measured: Any, taken: set[str]) -> dict[Any, Any]:
    if not isinstance(measured, Mapping):
        raise TypeError(f"measure returned {describe(measured)}. Return a dict of columns.")
    if clashes := taken & measured.keys():
        raise ValueError(f"measure returned {listing(clashes)}, which the table has. Rename it.")
    return {
        k: value(entry) if isinstance(entry, NumericValue) else entry
        for k, entry in measured.items()
    }


def _spread(
    executor: Executor, task: Callable[..., _Outcome], cases: list[dict[str, Any]]
) -> Iterator[tuple[int, _Outcome]]:
    """Yield each case's place and outcome, as they finish."""
    futures: dict[Future[_Outcome], int] = {}

    def submitted(place: int) -> Future[_Outcome]:
        try:
            future = executor.submit(task, cases[place], uuid.uuid4().hex)
        except Exception as error:
            future = Future()
            future.set_exception(error)
        futures[future] = place
        return future

    try:
        lost = []
        for future in as_completed(list(map(submitted, range(len(cases))))):
            if future.cancelled() or future.exception() is not None:
                lost.append(futures[future])
            else:
                yield futures[future], future.result()
        # A worker that dies takes its queue with it. Alone, a case can harm no other.
        for place in sorted(lost):
            try:
                outcome = submitted(place).result()
            except Exception as error:
                outcome = _Outcome(_described(error) + _advice(error))
            yield place, outcome
    finally:
        for future in futures:
            future.cancel()


def _described(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def _advice(error: Exception) -> str:
    if isinstance(error, BrokenExecutor):
        return ". A worker died on this case or another. Run these rows again on a new executor."
    pickling = "pickl" in _described(error).lower() or "local object" in str(error)
    return ". Define build and measure in a module, and have them pass plain values." * pickling


def _warn(outcomes: list[_Outcome]) -> None:
    if errors := [outcome.error for outcome in outcomes if outcome.error is not None]:
        logger.warning(
            "sweep: %d of %d cases are not ok. The first: %s", len(errors), len(outcomes), errors[0]
        )
    for message in dict.fromkeys(message for outcome in outcomes for message in outcome.unchecked):
        logger.warning("sweep: %s", message)
