"""Params along time must have true values at the new nodes."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from pyomo.core.base import BlockData, SetData
from pyomo.core.base.initializer import Initializer
from pyomo.environ import Param, value

from ...pyomo_support._hierarchy import EVERYWHERE, index_sets, join_index, position_of, split_index
from ...pyomo_support._messages import listing
from ...pyomo_support._private import has_rule, rerun_rule
from ...pyomo_support._threads import Logger

logger = Logger(__name__)

_REMEDY = "make it an Expression, or declare the set with all its nodes."


def require_defaults(block: BlockData, time: SetData, points: list[float]) -> None:
    """Refuse a Param that would have no value at the new `points`, before a rule meets it."""
    for param, _ in _along(block, time) if points else ():
        if param.default() is Param.NoValue:
            raise ValueError(
                f"the Param '{param.name}' has no value at the new nodes {listing(points, 3)}. "
                f"Give it default= (a rule of time), {_REMEDY}"
            )


def check_params(block: BlockData, time: SetData, points: list[float]) -> None:
    """Refuse a table that its default has padded at the new `points`."""
    old = len(time) - len(points)
    padded = []
    for param, position in _along(block, time) if points else ():
        tables: dict[Any, list[Any]] = {}
        for index in param.sparse_keys():
            tables.setdefault(split_index(index, position)[1], []).append(index)
        for rest, given in tables.items():
            filler = _filler(param, given, [join_index(point, rest, position) for point in points])
            if filler is not None and len(given) == old:
                raise ValueError(
                    f"the Param '{param.name}' has a value at every point, but its default "
                    f"({filler}) would fill the new nodes {listing(points, 3)} between them. Make "
                    f"its default a rule that interpolates, {_REMEDY}"
                )
            padded += [f"{param.name} ({filler})"] * (filler is not None)
    if padded:
        logger.warning(
            "%s: the default fills the new nodes of '%s', so each given value holds at one node "
            "alone. If it should last longer, make the default a rule of time.",
            listing(padded),
            time.name,
        )


def _along(block: BlockData, time: SetData) -> Iterator[tuple[Param, int]]:
    for param in block.component_objects(Param, descend_into=EVERYWHERE):
        position = position_of(index_sets(param), time)
        if position is not None and not param.is_reference():
            yield param, position


def _filler(param: Param, given: list[Any], new: list[Any]) -> Any:
    """Return the one default that the `new` indices take, if it is not what the table says."""
    sources = [partial(Initializer(param.default()), param.parent_block())]
    for source in sources + [partial(rerun_rule, param)] * has_rule(param):
        with suppress(LookupError, TypeError, ValueError):  # a rule that only suits the new nodes
            defaults = {value(source(index)) for index in given + new}
            taken, listed = ({value(param[index]) for index in indices} for indices in (new, given))
            if len(defaults) == 1 and taken == defaults != listed:
                return defaults.pop()
    return None
