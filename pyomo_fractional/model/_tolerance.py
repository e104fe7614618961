"""The tolerance that the last solve was given, and the set whose discretisation it may choose."""

from typing import Any, NamedTuple

from pyomo.common.collections import ComponentSet
from pyomo.core.base import BlockData, SetData
from pyomo.dae import ContinuousSet, DerivativeVar

from ..components.sets._calendar import dated_params
from ..discretization._schemes import is_chosen, is_fractional_scheme, is_waiting
from ..numerics._arguments import real
from ..transformations._steps import users

RTOL, _LEAST, _MOST = 1e-6, 1e-10, 1e-1
TOL = 1e-3  # the error to allow on points that the user gave, where there is no `rtol`


class Tolerance(NamedTuple):
    """`limit` says what ended a search that missed it, and may have `explained` the cause too.

    `points` is the size of the last grid that was chosen afresh.
    """

    rtol: float
    limit: str = ""
    explained: bool = False
    points: int = 0


def checked_rtol(caller: str, given: Any) -> float | None:
    if given is None:
        return None
    if not _LEAST <= (rtol := real(f"{caller}: rtol", given)) <= _MOST:
        raise ValueError(f"{caller}: rtol is {rtol:g}. Pass one from {_LEAST:g} to {_MOST:g}.")
    return rtol


def tolerance_of(block: BlockData) -> Tolerance | None:
    return block.model().private_data(__name__).get("tolerance")


def set_tolerance(block: BlockData, tolerance: Tolerance | None) -> None:
    block.model().private_data(__name__)["tolerance"] = tolerance


def is_overgrown(time: SetData, points: int) -> bool:
    """Whether a mesh that began with so many points is better chosen afresh than refined again."""
    return len(time) > 1.5 * points


def adaptive_set(model: BlockData) -> SetData | None:
    """Return the time set, if it is the only one to be discretised or was chosen before.

    The Block of a larger model shares its set with the rest, so it leaves the set as it is.
    """
    if model is not model.model():
        return None
    sets = list(model.component_objects(ContinuousSet))
    ours = ComponentSet(user.time for user in users(model))
    rates = model.component_objects(DerivativeVar)
    used = ours | ComponentSet(s for rate in rates for s in rate.get_continuousset_list())
    waiting = [t for t in sets if is_waiting(t) and (t in used or dated_params(t))]
    if not waiting:
        return next(filter(is_chosen, sets), None)
    # Beside a set that has this package's operators or points, another is space.
    is_time = waiting[0] in ours or not (ours or any(map(is_fractional_scheme, sets)))
    return waiting[0] if len(waiting) == 1 and is_time else None
