"""The frequency response, and its table and plots."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core.base import BlockData

from ...numerics._arguments import real_array
from ...numerics._arrays import Complexes, Floats
from ...numerics.identification._bode import (
    Frequencies,
    Response,
    default_frequencies,
    unwrapped_phase,
)
from ...pyomo_support._folding import Unreadable
from ...pyomo_support._messages import prefixed
from ...results._plots import finish, given_axes
from ._instant import Instant, at_an_instant
from ._small_signal import SmallSignal

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_MOST = 1_000_000  # frequencies


def frequency_response(
    model: BlockData, input: Any, output: Any, omega: Any = None
) -> FrequencyResponse:
    """Return the exact response of an output to an input, with no mesh and no approximation.

    A nonlinear model is linearised at the steady state for its inputs' present values. Other
    inputs and all parameters are held. The model may be discretised or not, and is left as it was.

    Parameters
    ----------
    model
        A model over a horizon or a period. Its conditions, inequalities and objective do not count.
    input
        A Var or a mutable Param, such as a `TabulatedParam`, that is indexed by time alone or not
        at all, or a slice that leaves only time open.
    output
        Anything that `interpolate` accepts, such as an Expression.
    omega
        Angular frequencies above 0, in radians per unit of time. The default shows the model's
        corners, resolves its resonances, and includes its gain and phase crossovers.

    Raises
    ------
    ValueError
        If a coefficient varies in time, a nonlinear model has no steady state or an input with no
        value, or the equations do not determine the output from the input.
    """
    wanted = None if omega is None else checked_frequencies("frequency_response", omega)
    with reading("frequency_response", model, input, output) as instant:
        linear = SmallSignal(instant).linear()
        linear = replace(linear, operators=[operator.frozen() for operator in linear.operators])
        exact = Response(linear, instant.system.axis.length.value(), linear.delays())
        return FrequencyResponse(exact, instant.names, wanted)


def checked_frequencies(caller: str, given: Any) -> Floats:
    omega = np.atleast_1d(real_array(f"{caller}: omega", given))
    if omega.ndim > 1 or not 0 < omega.size <= _MOST or omega.min() <= 0:
        raise ValueError(
            f"{caller}: omega has the shape {omega.shape}, and starts from "
            f"{omega.min(initial=np.inf):g}. Pass a flat sequence of 1 to {_MOST:,} angular "
            "frequencies above 0."
        )
    return omega


@contextmanager
def reading(
    caller: str,
    model: BlockData,
    source: Any,
    target: Any,
    first: Callable[[], Any] = bool,
    unknowns: Sequence[Any] = (),
) -> Iterator[Instant]:
    """Yield the model's equations at one instant, and name the caller in any error."""
    with prefixed(caller), at_an_instant(model, source, target, first, unknowns) as instant:
        try:
            yield instant
        except Unreadable as reason:
            raise ValueError(reason.message(model)) from None


class FrequencyResponse:
    """What `frequency_response` returns.

    Attributes
    ----------
    omega, values
        NumPy arrays of the angular frequencies, and of the complex output for an input of 1.
    """

    def __init__(self, exact: Response, names: list[str], omega: Floats | None) -> None:
        self._exact, self._names, self._is_default = exact, names, omega is None
        self.omega: Floats = self._default.omega if omega is None else omega
        self.values: Complexes = exact(self.omega)
        if not np.isfinite(self.values).any():
            raise ValueError(
                f"the linearised equations do not determine {names[1]}. Check that none repeats "
                "another, and that no frequency is an undamped pole."
            )

    @cached_property
    def _default(self) -> Frequencies:
        return default_frequencies(self._exact)

    @cached_property
    def table(self) -> pandas.DataFrame:
        """By ``omega``: the ``magnitude``, the ``phase`` in degrees, ``real`` and ``imag``.

        The phase is unwrapped from the lowest frequencies, however few are shown. It is NaN where
        its turns cannot be counted, as after millions of turns of a delay.
        """
        import pandas

        phase = np.degrees(unwrapped_phase(self._exact, self.omega, self._default.omega))
        columns = {"magnitude": np.abs(self.values), "phase": phase}
        columns |= {"real": self.values.real, "imag": self.values.imag}
        return pandas.DataFrame(columns, pandas.Index(self.omega, name="omega"))

    def plot(self, kind: str = "bode", *, axes: Any = None) -> Figure:
        """Draw a ``"bode"`` or a ``"nyquist"`` plot, in two `axes` or one. Return the figure."""
        if kind not in ("bode", "nyquist"):
            raise ValueError(f"plot: kind is {kind!r}. Pass 'bode' or 'nyquist'.")
        first, *others = given_axes(axes, 2 if kind == "bode" else 1)
        table, label = self.table.sort_index(), "{} to {}".format(*self._names)
        if kind == "nyquist":
            resolved = self._default.resolved if self._is_default else np.inf
            close, apart = table[table.index <= resolved], table[table.index > resolved]
            (line,) = first.plot(close["real"], close["imag"], label=label)
            if len(apart):  # A line through these would cut across the turns of a delay.
                first.plot(apart["real"], apart["imag"], ".", ms=2, color=line.get_color())
            first.set_ylabel("imaginary part")
            first.set_aspect("equal", "datalim")
            finish(first, "real part")
        else:
            first.loglog(table.magnitude, label=label)
            others[0].semilogx(table.phase)
            first.set_ylabel("magnitude")
            others[0].set_ylabel("phase [degrees]")
            finish(first, "")
            finish(others[0], "angular frequency")
        first.legend(fontsize="small")
        return first.figure

    def to_control(self) -> Any:
        """Return python-control's ``FrequencyResponseData``, for margins and loop design.

        It gives the exact response at any frequency, and so do its sums, products and feedback
        loops with numbers and transfer functions.
        """
        try:
            from ._control import ExactResponseData
        except ImportError as error:
            raise ImportError(
                "to_control needs python-control. Run `pip install control`."
            ) from error
        if self._is_default:
            return ExactResponseData(self._exact, None, self._default)
        return ExactResponseData(self._exact, np.unique(self.omega))

    def __repr__(self) -> str:
        return (
            f"<FrequencyResponse from {self._names[0]} to {self._names[1]}: {self.omega.size} "
            f"frequencies from {self.omega.min():g} to {self.omega.max():g}>"
        )
