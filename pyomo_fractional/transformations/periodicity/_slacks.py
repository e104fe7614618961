"""Room for the condition that sets the level of a conserved total.

That condition is needed, though a count says that it is one too many. So one derivative's
equalities get a slack, whose bounds hold it at zero: the model is the same, and the count is right.
"""

from dataclasses import dataclass

import numpy as np
from pyomo.core.base import VarData
from pyomo.environ import Set, Var

from ...components._definition import Definition, DefinitionData
from ...pyomo_support._conditional import ConditionalConstraint
from ...pyomo_support._walker import linear
from ._totals import Total


def give_slacks(along: list[Definition], totals: list[Total]) -> None:
    """Free the slacks of each of the totals, and fix any others."""
    needed = [total.pivot for total in totals]
    for data in (data for definition in along for data in definition.trajectories):
        if data in needed and not data.slacks:
            _add_slacks(data)
        for slack in data.slacks:
            slack.set_value(0.0)
            slack.fixed = data not in needed


def _add_slacks(data: DefinitionData) -> None:
    block, grid = data.definition.block, data.form.grid
    if block.component("growth") is None:
        units = data.definition.var.get_units()
        block.growth = Var(Set(dimen=2), bounds=(0, 0), initialize=0, units=units)
        block.no_sawtooth = ConditionalConstraint()
    signs, blind = ((-1.0) ** np.arange(grid.size)[grid.weighted]).tolist(), False
    if grid.has_sawtooth:  # An odd order is blind to it, as it is to the mean.
        symbol = data.operator.grid_symbol(grid.size)[-1]
        blind = abs(symbol.real) <= 1e-12 * abs(symbol)
    indices = [(data.place, mode) for mode in range(1 + blind)]
    block.growth.index_set().update(indices)
    data.slacks = [block.growth[index] for index in indices]
    factors = data.form.factor_values().tolist()
    for equality, factor, sign in zip(data.equalities, factors, signs, strict=True):
        left, right = equality.expr.args
        equality.set_value(
            left == right + linear([factor, factor * sign][: 1 + blind], data.slacks)
        )
    if blind:
        of_ramp = 0 if data.drift is None else -data.drift / 2
        relation = linear(signs, data.state) == of_ramp
        block.no_sawtooth.put(data.place, relation, _IsFree(data.slacks[1]))


@dataclass(eq=False)
class _IsFree:
    slack: VarData

    def __call__(self) -> bool:
        return not self.slack.fixed
