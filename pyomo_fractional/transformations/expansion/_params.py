"""Params along time must have true values at the new nodes."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from pyomo.core.base import BlockData, SetData
from pyomo.core.base.initializer import Initializer
from pyomo.environ import Param, value

from ...components.data._tabulated import table_of
from ...pyomo_support._hierarchy import EVERYWHERE, index_sets, join_index, position_of, split_index
from ...pyomo_support._messages import listing
from ...pyomo_support._private import declared_settings, has_rule, rerun_rule

_REMEDY = "make it an Expression, or declare the set with all its nodes."


def require_defaults(block: BlockData, time: SetData, points: list[float]) -> None:
    """Refuse a Param that would have no value at the new `points`, before a rule meets it."""
    for param, _ in params_along(block, time) if points else ():
        if param.default() is Param.NoValue:
            raise ValueError(
                f"the Param '{param.name}' has no value at the new nodes {listing(points, 3)}. "
                f"Give it default= (a rule of time), {_REMEDY}"
            )


def check_params(block: BlockData, time: SetData, points: list[float]) -> None:
    """Refuse a table that its default has padded at the new `points`."""
    old = len(time) - len(points)
    for param, position in params_along(block, time) if points else ():
        tables: dict[Any, list[Any]] = {}
        for index in param.sparse_keys():
            tables.setdefault(split_index(index, position)[1], []).append(index)
        for rest, given in tables.items():
            new = [join_index(point, rest, position) for point in points]
            if _was_set_against_its_rule(param, given, new):
                raise ValueError(
                    f"the Param '{param.name}' was set point by point, but the new nodes "
                    f"{listing(points, 3)} would have the values of its rule. Put those values in "
                    f"that rule, use a TabulatedParam, {_REMEDY}"
                )
            filler = _filler(param, given, new)
            if filler is None:
                continue
            where = "every point" if len(given) == old else listing(given, 3)
            raise ValueError(
                f"the Param '{param.name}' has a value at {where}, but its default ({filler}) "
                f"would fill the new nodes {listing(points, 3)}, so each value would hold for an "
                "instant alone. Use a TabulatedParam, make its default a rule of time, "
                f"{_REMEDY}"
            )


def params_along(block: BlockData, time: SetData) -> Iterator[tuple[Param, int]]:
    """Yield each Param along time that is no table, with the position of time in its index."""
    for param in block.component_objects(Param, descend_into=EVERYWHERE):
        position = position_of(index_sets(param), time)
        if position is not None and not param.is_reference() and table_of(param) is None:
            yield param, position


def _was_set_against_its_rule(param: Param, given: list[Any], new: list[Any]) -> bool:
    """Whether values were assigned at several old points, and its rule of time ignores them."""
    if not param.mutable:
        return False
    old = set(given).difference(new)
    with suppress(LookupError, TypeError, ValueError):  # a rule that only suits the new nodes
        pairs = [declared_settings(param[index])["value"] for index in old]
        assigned = [now for now, declared in pairs if not math.isclose(now, declared)]
        if len(assigned) > 1:
            # A rule that holds or interpolates the Param's own values stays within them.
            values, taken = [now for now, _ in pairs], [value(param[index]) for index in new]
            is_within = min(values) <= min(taken) and max(taken) <= max(values)
            return len(set(taken)) > 1 and not is_within
    return False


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
