"""A branch of cycles, as a table and a diagram."""

from __future__ import annotations

import itertools
import math
import operator
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base import BlockData, VarData

from ...components._starting import start_from_states
from ...components.sets._trajectories import values
from ...diagnostics.stability._cycle import Cycle, Refused, fourier_system, linearised
from ...model._dynamic_model import DynamicModel
from ...model._system import System
from ...numerics._arclength import Stuck
from ...numerics._arguments import count, positive, real
from ...numerics.fourier._series import FourierSeries, extremes
from ...pyomo_support._messages import describe, listing
from ...pyomo_support._threads import Logger, progress_bar
from ...pyomo_support._values import Snapshot
from ...results._plots import finish, given_axes, with_units
from ._following import Following, Row, load

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

logger = Logger(__name__)

_LINES: dict[bool | None, dict[str, Any]] = {
    True: {"label": "stable", "linestyle": "-"},
    False: {"label": "unstable", "linestyle": "--"},
    None: {"label": "no verdict", "linestyle": ":"},
}
_MARKS = {"fold": ("o", "fold"), "stability": ("s", "stability changes")}


class Branch:
    """What `continuation` found. Print it for a summary.

    Attributes
    ----------
    table
        A pandas table with a row for each cycle, in order along the branch. Its columns are the
        parameter; ``stable``, which is ``None`` for no verdict; ``event``, which is ``"fold"``,
        ``"stability"`` where that changes without a fold, or empty; ``resolved``; each unknown that
        time does not index; and ``x_min``, ``x_mean`` and ``x_max`` for each trajectory x.
    folds
        The parameter at each fold.
    reason
        Why the branch ends before its goal, or ``None`` if it got there.
    """

    def __init__(
        self,
        system: System,
        variables: list[VarData],
        rows: list[Row],
        table: pandas.DataFrame,
        reason: str | None,
    ) -> None:
        self.table, self.reason, self._parameter = table, reason, variables[-1]
        self._levels = [float(row.x[-1]) for row in rows]
        self.folds = [at for at, row in zip(self._levels, rows, strict=True) if row.event == "fold"]
        self._rows, self._variables = rows, variables
        self._derivatives = system.definitions
        first = [t for t in system.unknowns if t in system.states] or system.unknowns or system.used
        self._shown = f"{first[0].name}_max", first[0].members[0].get_units()

    def load(self, row: Any) -> None:
        """Put the parameter and the cycle of one row into the model, by the row or its number."""
        try:
            x = self._rows[operator.index(getattr(row, "name", row))].x
        except (TypeError, IndexError) as error:
            raise type(error)(
                f"load: row is {row!r}. Pass one row of the table, or its number, from 0 to "
                f"{len(self._rows) - 1}."
            ) from None
        load(self._variables, x)
        start_from_states(self._derivatives)

    def plot(self, column: str | None = None, *, axes: Any = None) -> Figure:
        """Draw a column against the parameter, and return the matplotlib figure.

        Stable parts are solid, unstable parts dashed, and folds marked. The default column is the
        largest value of the first state. `axes` is a matplotlib Axes to draw in.
        """
        name, units = self._shown if column is None else (column, None)
        if name not in self.table:
            raise ValueError(f"plot: no column is named {name!r}. Try {listing(self.table, 12)}.")
        (ax,) = given_axes(axes, 1)
        points = np.array([self._levels, self.table[name].sort_index()], dtype=float)
        kinds = [_kind(*pair) for pair in itertools.pairwise(self._rows)]
        place, styles = 0, {kind: dict(style) for kind, style in _LINES.items()}
        for kind, run in itertools.groupby(kinds):
            length = len(list(run))
            ax.plot(*points[:, place : place + length + 1], color="C0", **styles[kind])
            place, styles[kind]["label"] = place + length, None
        for event, (marker, words) in _MARKS.items():
            if marked := [n for n, row in enumerate(self._rows) if row.event == event]:
                ax.plot(*points[:, marked], marker, color="C3", ms=5, label=words)
        if kinds:
            ax.legend(fontsize="small")
        ax.set_ylabel(with_units(name, units))
        finish(ax, with_units(self._parameter.name, self._parameter.get_units()))
        return ax.figure

    def __str__(self) -> str:
        name, levels = self._parameter.name, self._levels
        report = [f"{len(levels)} cycles, from {name} = {levels[0]:.10g} to {levels[-1]:.10g}."]
        report += [
            f"  {_MARKS[row.event][1]} at {name} = {level:.10g}"
            for level, row in zip(levels, self._rows, strict=True)
            if row.event
        ]
        return "\n".join(report + ([self.reason] if self.reason else []))


def continuation(
    model: BlockData, parameter: VarData, to: float, *, step: float = 0.05, max_points: int = 2000
) -> Branch:
    """Follow the cycle in a model as a fixed Var moves to a value, around any folds.

    If the branch does not get there, it is returned as far as it goes, with a warning and the
    ``reason``. It ends where it would break a bound or an inequality. The model is left as it was.

    Parameters
    ----------
    model
        A solved periodic model on Fourier nodes, with as many equations as unknowns.
    parameter
        A fixed Var: a coefficient, an order, a memory, a delay or the period.
    to
        The value at which to stop.
    step
        The longest step, as a fraction of the way. Steps shorten where the branch bends.
    max_points
        The most rows.

    Raises
    ------
    ValueError
        If the model's values are not an isolated solution.
    """
    import pandas

    dynamic, to = DynamicModel(model), _checked_goal(model, parameter, to)
    step = positive("continuation: step", step)
    most = count("continuation: max_points", max_points, 1)
    rows: list[Row] = []
    records, reason, given = [], None, Snapshot(model)
    try:
        system = fourier_system(dynamic)
        _check_range(dynamic, parameter, to)
        cycle = Cycle(system, linearised(dynamic), parameter)
        following = Following(cycle, parameter, to, step)
        scalars = list(filter(dynamic.is_parameter, following.variables))
        with PauseGC(), progress_bar(None, "continuation") as progress:
            for row in following:
                if len(rows) == most:
                    raise Stuck(f"it has max_points={most} rows")
                rows.append(row)
                records.append(_record(system, parameter, scalars, row))
                progress.update()
    except Refused as refusal:
        raise ValueError(f"continuation: {refusal}") from None
    except Stuck as stuck:
        last = records[-1][parameter.name]
        reason = f"The branch ends at {parameter.name} = {last:.10g}, short of {to:g}: {stuck}."
        logger.warning("continuation: %s", reason)
    finally:
        given.restore()
    branch = Branch(system, following.variables, rows, pandas.DataFrame(records), reason)
    _warn(rows, branch._levels, parameter, system.nodes)
    return branch


def _checked_goal(model: BlockData, parameter: Any, to: Any) -> float:
    if not isinstance(parameter, VarData):
        raise TypeError(
            f"continuation: the parameter is {describe(parameter)}. Pass a single fixed Var; in "
            "place of a Param, declare a Var and fix it."
        )
    name, to = parameter.name, real("continuation: to", to)
    if parameter.model() is not model.model():
        raise ValueError(f"continuation: '{name}' is of another model. Pass this one's.")
    if not (parameter.fixed and parameter.is_continuous()) or parameter.value is None:
        raise ValueError(
            f"continuation: '{name}' is not a continuous Var fixed to a value. Fix it, and solve."
        )
    lower, upper = parameter.bounds
    for title, level in (("to", to), (f"'{name}'", parameter.value)):
        inside = (lower is None or lower <= level) and (upper is None or level <= upper)
        if not (inside and math.isfinite(level)):
            raise ValueError(
                f"continuation: {title} is {level:g}. Pass a finite value within the bounds "
                f"{parameter.bounds} of '{name}', or widen them."
            )
    return to


def _check_range(dynamic: DynamicModel, parameter: VarData, to: float) -> None:
    for definition in dynamic.definitions:
        for quantity in definition.operator.arguments:
            if quantity.source is parameter:
                quantity.checked(
                    f"continuation: to, as the {quantity.name} of {definition.name},", to
                )


def _record(system: System, parameter: VarData, scalars: list[VarData], row: Row) -> dict[str, Any]:
    record = {parameter.name: parameter.value, "stable": row.stable, "event": row.event}
    record["resolved"] = not row.unresolved
    record |= {variable.name: variable.value for variable in scalars}
    for t in system.unknowns + [t for t in system.used if t in system.rates]:
        series = FourierSeries(values(t), 1.0, drift=system.gain(t))
        least, largest = extremes(series)
        record |= {f"{t.name}_min": least, f"{t.name}_mean": series.mean, f"{t.name}_max": largest}
    return record


def _warn(rows: list[Row], levels: list[float], parameter: VarData, nodes: int) -> None:
    def where(flags: list[Any]) -> str:
        runs = itertools.groupby(zip(flags, levels, strict=True), lambda pair: bool(pair[0]))
        spans = [[level for _, level in run] for flag, run in runs if flag]
        return f"{parameter.name} " + listing(f"from {min(s):.4g} to {max(s):.4g}" for s in spans)

    if names := [name for row in rows for name in row.unresolved]:
        logger.warning(
            "continuation: %d nodes do not resolve %s for %s, so those rows are not to be trusted. "
            "Use more nodes.",
            nodes,
            listing(names),
            where([row.unresolved for row in rows]),
        )
    if any(doubts := [row.stable is None and not row.unresolved and row.doubt for row in rows]):
        logger.warning(
            "continuation: there is no verdict on stability for %s, since %s.",
            where(doubts),
            next(filter(None, doubts)),
        )


def _kind(first: Row, second: Row) -> bool | None:
    verdicts = {row.stable for row in (first, second) if not row.event} or {False}
    return verdicts.pop() if len(verdicts) == 1 else None
