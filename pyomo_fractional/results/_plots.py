"""Pictures of a solution."""

from __future__ import annotations

import datetime
import math
import re
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core.base import BlockData, SetData
from pyomo.environ import units as pyomo_units

from ..components.sets._axis import TimeAxis
from ..components.sets._labels import Clock
from ..diagnostics.resolution._residuals import ResidualReport
from ..model._dynamic_model import DynamicModel
from ..model._system import System
from ..model.equations._equations import Equations
from ..numerics._arrays import Floats
from ..numerics._grid import SAMPLES
from ._curves import Curves, Line, is_constant

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANELS = ("trajectories", "spectrum", "feasibility", "elements")
_LINE = 18  # characters of a label that fit beside a row
_MOST_MARKERS = 200
_FLOOR = 1e-17


def plot(
    model: BlockData,
    components: Any = None,
    *,
    panels: str | Sequence[str] | None = None,
    axes: Any = None,
    wrt: SetData | None = None,
) -> Figure:
    """Draw a solution, and return the matplotlib figure.

    Parameters
    ----------
    model
        A solved model.
    components
        What to draw: a list of anything that `interpolate` accepts, of Vars with further
        indices, or of column names from `to_dataframe`. The default is what varies among
        the states, the inputs, and what Ports carry or else the algebraic variables. It fills up
        to six rows, shared by a Var's members if need be, and a note names what is left out.
    panels
        Any of ``"trajectories"``, ``"spectrum"``, ``"feasibility"`` and ``"elements"``. The default
        is the first three, or as many of them, in that order, as there are `axes`.
    axes
        A matplotlib Axes for each panel. Without them a new figure is made, in which each
        of the `components` has a row.
    wrt
        The time set, where the model has several.
    """
    dynamic = DynamicModel(model)
    system = dynamic.one_system(wrt)
    choice = Curves(dynamic, system, components)
    curves = [curve for row in choice.rows for curve in row]
    given = None if axes is None else list(np.ravel(axes))
    if panels is None:
        panels = _PANELS[: 3 if given is None else min(len(given), 3)]
    chosen = [panels] if isinstance(panels, str) else list(dict.fromkeys(panels))
    if not chosen or not set(chosen) <= set(_PANELS):
        raise ValueError(f"plot: panels is {panels!r}. Choose from {_PANELS}.")
    if given is not None and len(given) != len(chosen):
        raise ValueError(
            f"plot: got {len(given)} axes for {len(chosen)} panels. Pass one for each."
        )

    if given is None:
        places = _new_axes(chosen, len(choice.rows))
    else:
        places = {panel: [ax] for panel, ax in zip(chosen, given, strict=True)}
    rows = places.get("trajectories", [])
    for row, ax in enumerate(rows):
        _trajectories(ax, curves if len(rows) == 1 else choice.rows[row], ax is rows[-1])
    for ax in places.get("spectrum", []):
        # The colours are those of the trajectories, so a long legend can be spared.
        _spectrum(ax, curves, len(curves) <= 6 or not rows)
    for ax in places.get("feasibility", []):
        _feasibility(ax, system)
    for ax in places.get("elements", []):
        _elements(ax, system)
    first = places[chosen[0]][0]
    if choice.left_out and given is None:
        note = textwrap.fill(choice.left_out, int(14 * first.figure.get_figwidth()))
        first.figure.supxlabel(note, fontsize="small", color="0.35")
    elif choice.left_out:
        first.set_title(textwrap.fill(choice.left_out, 70), fontsize="x-small", color="0.35")
    return first.figure


def _new_axes(panels: list[str], curves: int) -> dict[str, list[Any]]:
    import matplotlib.pyplot as plt

    counts = [curves if panel == "trajectories" else 1 for panel in panels]
    others = [panel for panel in panels if panel != "trajectories"]
    columns = [
        c for c in (["trajectories"] * curves if "trajectories" in panels else [], others) if c
    ]
    height = max(3.2, 1.6 * max(counts), 2.6 * len(others))
    figure = plt.figure(figsize=(6 * len(columns), height), layout="constrained")
    grid = figure.add_gridspec(1, len(columns))
    places: dict[str, list[Any]] = {}
    for place, column in enumerate(columns):
        shared = column[0] == "trajectories"
        stack = grid[place].subgridspec(len(column), 1).subplots(sharex=shared, squeeze=False)
        for panel, ax in zip(column, stack[:, 0], strict=True):
            places.setdefault(panel, []).append(ax)
    return places


def _trajectories(ax: Any, curves: list[Line], last: bool) -> None:
    names = [curve.name for curve in curves]
    stem = names[0].partition("[")[0]
    alike = len(curves) > 1 and all(name.startswith(f"{stem}[") for name in names)
    for curve in curves:
        label = (
            curve.name[len(stem) :].strip("[]") if alike else with_units(curve.name, curve.units)
        )
        axis, grid = curve.axis, curve.axis.discretization.grid
        series = axis.series(curve.values, curve.shape)
        fractions, smooth = grid.outline(series, axis.length.value(), axis.start)
        ax.plot(_times(axis, fractions), smooth, color=curve.colour, label=label)
        size = 3.5 if grid.size <= _MOST_MARKERS else 0.8
        ax.plot(_times(axis, grid.fractions), curve.values, "o", color=curve.colour, ms=size)
    levels = np.concatenate([curve.values for curve in curves])
    level, scale = levels.mean(), max(curve.scale for curve in curves)
    if is_constant(levels, scale) and (scale or level):
        # Zooming in on the solver's noise would make a steady state look like a cycle.
        ax.set_ylim(level + np.array([-0.05, 0.05]) * max(scale, abs(level)))
    else:
        ax.ticklabel_format(axis="y", useOffset=np.ptp(levels) < 1e-5 * abs(level))
    if alike or len(curves) == 1:
        label = with_units(stem if alike else names[0], curves[0].units)
        if len(label) > _LINE:
            pieces = re.sub(r"(?<=\.)(?=\D)| (?=\[)|(?<! )(?=\[)", "\n", label)
            label = "\n".join(textwrap.fill(piece, _LINE + 4) for piece in pieces.splitlines())
        ax.set_ylabel(label, fontsize="small" if "\n" in label else None)
    if len(curves) > 1:
        place = {"loc": "center left", "bbox_to_anchor": (1, 0.5)} if alike else {}
        ax.legend(fontsize="small", frameon=not alike, **place)
    _finish_time(ax, curves[0].axis, last)


def _spectrum(ax: Any, curves: list[Line], named: bool) -> None:
    for curve in curves:
        fractions, sizes = curve.axis.discretization.grid.decay(curve.values, curve.shape)
        places = np.arange(sizes.size) if fractions is None else _times(curve.axis, fractions)
        size, sizes = 4 if sizes.size <= _MOST_MARKERS else 1, np.maximum(sizes, _FLOOR)
        ax.semilogy(places, sizes, "o", color=curve.colour, ms=size, label=curve.name)
    if named:
        ax.legend(fontsize="small")
    if fractions is None:
        ax.xaxis.get_major_locator().set_params(integer=True)
        ax.set_ylabel("amplitude")
        finish(ax, "harmonic")
    else:
        ax.set_ylabel(curve.axis.discretization.coefficient)
        _finish_time(ax, curve.axis, True)


def _feasibility(ax: Any, system: System) -> None:
    residuals, grid = ResidualReport(Equations(system)), system.grid
    between = [residuals.equalities_at_samples, *(limit.at_samples for limit in residuals.limits)]
    midpoints = grid.samples[SAMPLES // 2 :: SAMPLES]
    worst = np.max(between, axis=0, initial=_FLOOR)[: SAMPLES * midpoints.size]
    worst = worst.reshape(-1, SAMPLES).max(axis=1)
    ax.semilogy(_times(system.axis, midpoints), worst, color="0.5", lw=1, label="between the nodes")
    by_node = [errors for errors in residuals.at_nodes if errors.size == system.nodes]
    worst = np.max([np.full(system.nodes, _FLOOR), *by_node], axis=0)
    size = 3.5 if system.nodes <= _MOST_MARKERS else 0.8
    ax.semilogy(_times(system.axis, grid.fractions), worst, "ko", ms=size, label="at the nodes")
    ax.set_ylabel("feasibility error")
    ax.legend(fontsize="small")
    _finish_time(ax, system.axis, True)


def _elements(ax: Any, system: System) -> None:
    """Each is a bar as high as its points. Their number shows where bars are too narrow to see."""
    grid = system.grid
    edges = np.append(0.0, np.cumsum(grid.widths))
    ends = np.flatnonzero(grid.element_ends)
    points = np.diff(ends, prepend=0) if ends.size else [grid.size]
    times = _times(system.axis, edges)
    ax.bar(times[:-1], points, np.diff(times), align="edge", color="0.85", edgecolor="0.3", lw=0.5)
    ax.yaxis.get_major_locator().set_params(integer=True)
    ax.set_ylabel(f"points on {len(points)} element{'s' * (len(points) > 1)}")
    _finish_time(ax, system.axis, True)


def _times(axis: TimeAxis, fractions: Floats) -> Any:
    times = axis.times(fractions)
    if axis.calendar is not None:
        return (times if times.tz is None else times.tz_convert(None)).to_numpy()
    if axis.clock is None:
        return times
    return times.to_pydatetime() if axis.clock.has_dates else times.total_seconds().to_numpy()


def _finish_time(ax: Any, axis: TimeAxis, labelled: bool) -> None:
    from matplotlib import dates, ticker

    clock = axis.clock if axis.calendar is None else Clock.of([axis.calendar.origin])
    if clock is not None and clock.has_dates:
        locator = dates.AutoDateLocator(clock.stamps.tz)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, clock.stamps.tz))
    elif clock is not None:  # matplotlib has no axis for durations
        ticks = clock.stamps[:: math.ceil(len(clock.stamps) / 4)].total_seconds()
        ax.xaxis.set_major_locator(ticker.FixedLocator(ticks))
        ax.xaxis.set_major_formatter(lambda seconds, _: str(datetime.timedelta(seconds=seconds)))
    finish(ax, with_units("time", None if clock else axis.units) if labelled else "")


def given_axes(axes: Any, count: int, shared: bool = True) -> list[Any]:
    """Return the user's matplotlib Axes, or that many new ones above each other."""
    import matplotlib.pyplot as plt

    if axes is None:
        axes = plt.subplots(count, sharex=shared, figsize=(6, 3 + count), layout="constrained")[1]
    if len(found := list(np.ravel(axes))) != count:
        raise ValueError(f"plot: got {len(found)} axes. Pass {count}.")
    return found


def with_units(name: str, units: Any) -> str:
    text = "" if units is None else str(pyomo_units.get_units(units))
    return name if text in ("", "dimensionless") else f"{name} [{text}]"


def finish(ax: Any, label: str) -> None:
    ax.set_xlabel(label)
    ax.grid(alpha=0.25)
