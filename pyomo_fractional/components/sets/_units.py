"""Units of time and of derivatives. None stands for a model that does not use units."""

import math
from contextlib import suppress
from typing import Any

from pyomo.core.base import BlockData, SetData
from pyomo.core.base.units_container import UnitsError
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.environ import Var
from pyomo.environ import units as pyomo_units

from ...operators._quantity import Quantity
from ...pyomo_support._hierarchy import VARIABLES
from ...pyomo_support._units import member_units, per
from ._axis import implied_length


def time_units(
    model: BlockData, time: SetData, replaces: DerivativeVar | None = None, *given: Quantity | None
) -> Any:
    """Return the unit that time is measured in, as far as the model shows it.

    A Set has no units, so the evidence is, in order: the period of a PeriodicSet, the units of a
    first-order DerivativeVar along the set, and the arguments `given`.
    """
    length = implied_length(time)
    if length is not None and length.units is not None:
        return length.units
    rates = [] if replaces is None else [replaces]
    if isinstance(time, ContinuousSet):
        rates += [c for c in model.component_objects(VARIABLES) if isinstance(c, DerivativeVar)]
    for rate in rates:
        along = rate.get_continuousset_list()
        if len(along) == 1 and along[0] is time and rate.get_units() is not None:
            units = pyomo_units.get_units(per(member_units(rate.get_state_var()), rate.get_units()))
            if str(units) != "dimensionless":
                return units
    return next((q.units for q in given if q is not None and q.units is not None), None)


def check_one_unit(rates: list[DerivativeVar], time: SetData) -> None:
    """Refuse rates that measure `time` in different units. The set's numbers have only one."""
    known: list[tuple[DerivativeVar, Any]] = []
    for rate in rates:
        along = rate.get_continuousset_list()
        if rate.get_units() is None or any(other is not time for other in along):
            continue
        ratio = per(member_units(rate.get_state_var()), rate.get_units())
        per_time = pyomo_units.get_units(ratio ** (1 / len(along)))
        for other, unit in known:
            with suppress(UnitsError):
                if not math.isclose(pyomo_units.convert_value(1.0, per_time, unit), 1):
                    raise ValueError(
                        f"{other.name} is per {unit}, but {rate.name} is per {per_time}, and the "
                        "set's numbers can have only one unit. Give every rate its state's units "
                        "over that one, and convert in the equations."
                    )
        known += [(rate, per_time)] * all(str(per_time) != str(unit) for _, unit in known)


def derivative_units(state: Var, time: SetData, order: float) -> Any:
    """Return the state's units over the units `time` to the power of the order."""
    units = member_units(state)
    return units if time is None else pyomo_units.get_units(per(units, time**order))
