"""Refuse a sensitivity from Pyomo's toolbox that would leave an operator out.

The toolbox puts a Var in the place of a Param wherever the constraints show that Param. An
operator's coefficients are computed from its arguments, so they do not show them.
"""

from collections.abc import Iterable

from pyomo.core.base import BlockData

from ..operators._quantity import Quantity
from ..pyomo_support._private import sensitivity_parameters, withdraw_sensitivity
from ..pyomo_support._walker import parameters_in


def refuse_hidden_parameters(
    block: BlockData, arguments: Iterable[Quantity], problem: str | None
) -> None:
    """Raise if the toolbox is to vary an argument that the equalities in `block` cannot follow.

    `problem` says why the operator's arguments give no equalities, if they do not.
    """
    varied = {id(parameter): parameter for parameter in sensitivity_parameters(block)}
    if not varied:
        return
    name = block.name
    for argument in arguments:
        if argument.variable:
            if problem and argument.free and id(argument.source) in varied:
                raise ValueError(
                    f"{name}: Pyomo's sensitivity toolbox has freed its {argument}, which its "
                    "equalities on a mesh do not contain. Fix that Var again, solve for two values "
                    "of it, and take the difference."
                )
            continue
        for parameter in parameters_in(argument.source):
            if id(parameter) in varied:
                withdraw_sensitivity(block)
                raise ValueError(
                    f"{name}: its {argument.name} depends on the Param '{parameter.name}' through "
                    "computed coefficients, which Pyomo's sensitivity toolbox cannot see. Declare "
                    "it as a fixed Var with bounds, and give the toolbox that Var."
                )
