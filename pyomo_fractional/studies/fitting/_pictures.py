"""Pictures of a fit: the data and the model, and the residuals below."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

from ...results._plots import finish, given_axes

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Curve(NamedTuple):
    """`readings` and `residuals` are `at` times or frequencies, and the `model` at `dense` ones."""

    name: str
    at: Any
    readings: Any
    residuals: Any
    dense: Any
    model: Any


def draw_in_time(curves: list[Curve], axes: Any) -> Figure:
    top, bottom = given_axes(axes, 2)
    for place, curve in enumerate(curves):
        style = {"color": f"C{place}", "ms": 3 if len(curve.at) < 500 else 1, "alpha": 0.5}
        top.plot(curve.at, curve.readings, "o", label=f"{curve.name}, measured", **style)
        colour = f"C{place}" if len(curves) > 1 else "black"
        top.plot(curve.dense, curve.model, color=colour, label=f"{curve.name}, fitted")
        bottom.plot(curve.at, curve.residuals, "o", **style)
    finish(top, "")
    return _finished(top, bottom, "time")


def draw_in_frequency(curve: Curve, axes: Any) -> Figure:
    """Nyquist's plot, with the imaginary axis turned over, as for an impedance."""
    top, bottom = given_axes(axes, 2, shared=False)
    top.plot(curve.readings.real, -curve.readings.imag, "o", ms=3, label="measured")
    top.plot(curve.model.real, -curve.model.imag, color="black", label="fitted")
    top.set(ylabel="minus the imaginary part", title=curve.name)
    top.set_aspect("equal", "datalim")
    finish(top, "real part")
    bottom.semilogx(curve.at, curve.residuals.real, "o", ms=3, label="real")
    bottom.semilogx(curve.at, curve.residuals.imag, "x", ms=3, label="imaginary")
    bottom.legend(fontsize="small")
    return _finished(top, bottom, "angular frequency")


def _finished(top: Any, bottom: Any, label: str) -> Figure:
    top.legend(fontsize="small")
    bottom.axhline(0, color="0.5", linewidth=0.8)
    bottom.set_ylabel("residual")
    finish(bottom, label)
    return top.figure
