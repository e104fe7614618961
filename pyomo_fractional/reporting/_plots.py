"""Pictures of a solution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.set import SetData
from pyomo.environ import units as pyomo_units

from ..analysis._evidence import NOISE
from ..analysis._linearisation import Linearisation
from ..analysis._problem import Unreadable
from ..analysis._residuals import residuals
from ..analysis._sampling import Sampler
from ..analysis._selection import select
from ..analysis._system import System, solved_values
from ..analysis._view import ModelView
from ..components._axis import TimeAxis
from ..components._derivative import DerivativeBlock
from ..components._trajectories import Trajectory
from ..formulations._messages import listing
from ..spectral._checks import Floats
from ..spectral._fourier import resample

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANELS = ("trajectories", "spectrum", "feasibility")
_MOST_CURVES = 6
_MOST_MARKERS = 200
_FLOOR = 1e-17


@dataclass(frozen=True)
class _Curve:
    name: str
    units: Any
    axis: TimeAxis
    values: Floats
    colour: str
    scale: float  # in the model, or 0 if it is no unknown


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
        indices, or of column names from `to_dataframe`. The default is the first six
        unknowns, states first.
    panels
        Any of ``"trajectories"``, ``"spectrum"`` and ``"feasibility"``. The default is all three,
        or as many of them, in that order, as there are `axes`.
    axes
        A matplotlib Axes for each panel. Without them a new figure is made, in which each
        trajectory has its own row.
    wrt
        The time set, where the model has several.
    """
    system = ModelView(model).one_system(wrt)
    curves = _curves(system, components)
    given = None if axes is None else list(np.ravel(axes))
    if panels is None:
        panels = _PANELS if given is None else _PANELS[: len(given)]
    chosen = [panels] if isinstance(panels, str) else list(dict.fromkeys(panels))
    if not chosen or not set(chosen) <= set(_PANELS):
        raise ValueError(f"plot: panels is {panels!r}. Choose from {_PANELS}.")
    if given is not None and len(given) != len(chosen):
        raise ValueError(
            f"plot: got {len(given)} axes for {len(chosen)} panels. Pass one for each."
        )

    if given is None:
        places = _new_axes(chosen, len(curves))
    else:
        places = {panel: [ax] for panel, ax in zip(chosen, given, strict=True)}
    rows = places.get("trajectories", [])
    for row, ax in enumerate(rows):
        _trajectories(ax, curves if len(rows) == 1 else [curves[row]], ax is rows[-1])
    for ax in places.get("spectrum", []):
        _spectrum(ax, curves)
    for ax in places.get("feasibility", []):
        _feasibility(ax, system)
    return places[chosen[0]][0].figure


def _curves(system: System, components: Any) -> list[_Curve]:
    if components is None:
        unknowns = sorted(system.unknowns, key=lambda trajectory: trajectory not in system.states)
        components = [
            trajectory.name for trajectory in (unknowns or system.variables)[:_MOST_CURVES]
        ]
    elif not isinstance(components, (list, tuple)):
        components = [components]
    if not components:
        raise ValueError("plot: there is no trajectory to draw. Pass components=[...].")
    trajectories = {
        trajectory.name: trajectory for trajectory in system.variables + system.expressions
    }
    found = [item for component in components for item in _resolve(system, trajectories, component)]
    numbers = [solved_values(name, members) for name, _, members in found]
    scales = _scales(system, [members for _, _, members in found])
    return [
        _Curve(name, _units(members[0]), axis, numbers[place], f"C{place}", scales[place])
        for place, (name, axis, members) in enumerate(found)
    ]


def _scales(system: System, trajectories: list[Any]) -> list[float]:
    try:
        point = Linearisation.of(system.view)
    except Unreadable:
        return [0.0] * len(trajectories)
    return [point.of_variables(point.scales.variables, members, 0.0) for members in trajectories]


def _resolve(
    system: System, trajectories: dict[str, Trajectory], component: Any
) -> list[tuple[str, TimeAxis, Any]]:
    """Return the trajectories that one entry of `components` stands for."""
    if isinstance(component, str):
        if component not in trajectories:
            raise ValueError(
                f"plot: no trajectory is named {component!r}. Try {listing(trajectories)}."
            )
        return [(component, system.axis, trajectories[component].members)]
    whole = component._derivative.var if isinstance(component, DerivativeBlock) else component
    own = [
        trajectory
        for trajectory in trajectories.values()
        if trajectory.members[0].parent_component() is whole
    ]
    if len(own) > 1:
        return [(trajectory.name, system.axis, trajectory.members) for trajectory in own]
    name, axis, members = select(component)
    if isinstance(component, IndexedComponent_slice):
        name = next(
            (
                trajectory.name
                for trajectory in trajectories.values()
                if trajectory.members[0] is members[0]
            ),
            name,
        )
    return [(name, axis, members)]


def _units(member: Any) -> Any:
    return member.get_units() if hasattr(member, "get_units") else None


def _new_axes(panels: list[str], curves: int) -> dict[str, list[Any]]:
    import matplotlib.pyplot as plt

    counts = [curves if panel == "trajectories" else 1 for panel in panels]
    others = [panel for panel in panels if panel != "trajectories"]
    columns = [
        c for c in (["trajectories"] * curves if "trajectories" in panels else [], others) if c
    ]
    height = max(3.2, 1.6 * max(counts), 2.6 * len(others))
    figure = plt.figure(figsize=(5.5 * len(columns), height), layout="constrained")
    grid = figure.add_gridspec(1, len(columns))
    places: dict[str, list[Any]] = {}
    for place, column in enumerate(columns):
        shared = column[0] == "trajectories"
        stack = grid[place].subgridspec(len(column), 1).subplots(sharex=shared, squeeze=False)
        for panel, ax in zip(column, stack[:, 0], strict=True):
            places.setdefault(panel, []).append(ax)
    return places


def _trajectories(ax: Any, curves: list[_Curve], last: bool) -> None:
    for curve in curves:
        smooth = resample(curve.axis.series(curve.values), max(400, 4 * curve.axis.nodes))
        label = _label(curve.name, curve.units)
        times = _times(curve.axis, smooth.size, closed=True)
        ax.plot(times, np.r_[smooth, smooth[0]], color=curve.colour, label=label)
        size = 3.5 if curve.axis.nodes <= _MOST_MARKERS else 0.8
        ax.plot(
            _times(curve.axis, curve.axis.nodes), curve.values, "o", color=curve.colour, ms=size
        )
    levels = np.concatenate([curve.values for curve in curves])
    level, scale = levels.mean(), max(curve.scale for curve in curves)
    if np.ptp(levels) < 1e-12 * abs(level) + NOISE * scale:
        # Zooming in on the solver's noise would make a steady state look like a cycle.
        ax.set_ylim(level + np.array([-0.05, 0.05]) * max(scale, abs(level)))
    if len(curves) == 1:
        ax.set_ylabel(label, fontsize="small" if len(label) > 18 else None, wrap=True)
    else:
        ax.legend(fontsize="small")
    _finish(ax, _label("time", curves[0].axis.units) if last else "")


def _spectrum(ax: Any, curves: list[_Curve]) -> None:
    for curve in curves:
        amplitudes = np.maximum(curve.axis.series(curve.values).amplitudes, _FLOOR)
        size = 4 if curve.axis.nodes <= _MOST_MARKERS else 1
        ax.semilogy(amplitudes, "o", color=curve.colour, ms=size, label=curve.name)
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set_ylabel("amplitude")
    ax.legend(fontsize="small")
    _finish(ax, "harmonic")


def _feasibility(ax: Any, system: System) -> None:
    measured = [r for r in residuals(Sampler(system)) if r.at_nodes.size == system.nodes]
    between = [r.between for r in measured if r.between is not None]
    if between:
        worst = np.max(between, axis=0, initial=_FLOOR).reshape(system.nodes, -1).max(axis=1)
        midpoints = _times(system.axis, 2 * system.nodes)[1::2]
        ax.semilogy(midpoints, worst, color="0.5", lw=1, label="between the nodes")
    worst = np.max([np.full(system.nodes, _FLOOR), *(r.at_nodes for r in measured)], axis=0)
    size = 3.5 if system.nodes <= _MOST_MARKERS else 0.8
    ax.semilogy(_times(system.axis, system.nodes), worst, "ko", ms=size, label="at the nodes")
    ax.set_ylabel("feasibility error")
    ax.legend(fontsize="small")
    _finish(ax, _label("time", system.axis.units))


def _times(axis: TimeAxis, points: int, *, closed: bool = False) -> Floats:
    return axis.start + axis.period.value() * np.arange(points + closed) / points


def _label(name: str, units: Any) -> str:
    text = "" if units is None else str(pyomo_units.get_units(units))
    return name if text in ("", "dimensionless") else f"{name} [{text}]"


def _finish(ax: Any, label: str) -> None:
    ax.set_xlabel(label)
    ax.grid(alpha=0.25)
