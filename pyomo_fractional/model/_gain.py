"""What a variable or an expression gains in a period."""

from typing import Any

import numpy as np
from pyomo.core.base import BlockData, SetData, VarData

from ..components._drift import drift_value, drifts
from ..components.sets._axis import is_mesh
from ..numerics.fourier._series import FourierSeries
from ..pyomo_support._evaluation import evaluate, evaluated
from ..pyomo_support._values import present_value, rescaling


class Gains:
    """The drifts along one time set, at the model's present values."""

    def __init__(self, model: BlockData, time: SetData) -> None:
        self._on_mesh = is_mesh(time)
        self._drifts = {key: drift_value(own) for key, own in drifts(model, time).items()}

    def of(self, members: list[Any]) -> float:
        """Return the gain of what has these nodal members.

        An expression gains what its variables' drifts make it gain, unless its data drift with
        them, as in ``angle - speed * t``. Whichever leaves it smoother is taken.
        """
        if not self._drifts:
            return 0.0
        gain = float(evaluate(members[0], self._a_period_on) - evaluate(members[0], present_value))
        if not gain or not np.isfinite([gain, *(numbers := evaluated(members))]).all():
            return 0.0
        if isinstance(members[0], VarData):
            return self._drifts[id(members[0])] * rescaling(members[0])
        if self._on_mesh:
            return min((gain, 0.0), key=lambda own: abs(numbers[-1] - numbers[0] - own))
        tails = {
            own: FourierSeries(numbers, 1.0, drift=own).amplitudes[-2:].sum() for own in (gain, 0.0)
        }
        return min(tails, key=tails.__getitem__)

    def _a_period_on(self, variable: VarData) -> float:
        return present_value(variable) + self._drifts.get(id(variable), 0.0) * rescaling(variable)
