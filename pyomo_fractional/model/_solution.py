"""A solution by name, free of its grid, from which another grid's model can start."""

import numpy as np
from pyomo.core.base import VarData
from pyomo.environ import Var

from ._dynamic_model import DynamicModel
from ._reading import Reader


class Solution:
    """`series` has each trajectory's interpolant on [0, 1], by the names of its set and itself."""

    def __init__(self, dynamic: DynamicModel) -> None:
        readers = {system: Reader(system) for system in dynamic.systems}
        self.series = {
            (system.time.name, t.name): system.grid.series(
                numbers, 1.0, 0.0, reader.shape(t.members)
            )
            for system, reader in readers.items()
            for t in system.used
            if np.isfinite(numbers := reader.values(t.members)).all()
        }
        self._parameters = {v.name: v.value for v in parameters(dynamic) if v.value is not None}

    def load(self, dynamic: DynamicModel) -> None:
        known = (v for v in parameters(dynamic) if v.name in self._parameters)
        pairs = [(variable, self._parameters[variable.name]) for variable in known]
        for system in dynamic.systems:
            for t in system.used:
                if (series := self.series.get((system.time.name, t.name))) is not None:
                    pairs += zip(t.present, system.grid.at_nodes(series).tolist(), strict=False)
        for variable, number in pairs:
            if not variable.fixed and variable.is_continuous():
                variable.set_value(number, skip_validation=True)


def parameters(dynamic: DynamicModel) -> list[VarData]:
    members = (variable for var in dynamic.components(Var) for variable in var.values())
    return list(filter(dynamic.is_parameter, members))
