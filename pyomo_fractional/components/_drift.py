"""What a state gains in one period. Its values include that ramp."""

from collections.abc import Mapping
from typing import Any

from pyomo.core.base import BlockData, SetData, VarData
from pyomo.core.expr import NumericValue
from pyomo.core.expr.compare import compare_expressions
from pyomo.environ import Param, Var
from pyomo.environ import units as pyomo_units

from ..numerics._arguments import real, real_array
from ..pyomo_support._evaluation import evaluate
from ..pyomo_support._hierarchy import index_sets, position_of, split_index
from ..pyomo_support._messages import describe
from ..pyomo_support._values import rescaling
from ._definition import Definition, definitions
from ._followers import followers

Drifts = dict[int, Any]  # by the id of a trajectory's first member


def checked_drift(given: Any) -> Any:
    """Return the user's ``drift=``, or None for none."""
    if isinstance(given, (NumericValue, Param, Var, Mapping)):
        return given
    if hasattr(given, "is_indexed"):
        raise TypeError(f"drift is {describe(given)}. Pass a number, a Param or a Var.")
    return float(real_array("drift", real("drift", given))) or None


def stated_drifts(definition: Definition) -> Drifts:
    """Return what a derivative's ``drift=`` says of each trajectory, in the state's units."""
    if definition.drift is None:
        return {}
    position, found = position_of(index_sets(definition.state), definition.time) or 0, {}
    for index, member in definition.subject.items():
        label, rest = split_index(index, position)
        if label == definition.time.first():
            drift = _entry(definition.drift, rest)
            if isinstance(drift, NumericValue) or drift:
                found[id(member)] = _in_units_of(member, drift)
    return found


def drifts(model: BlockData, time: SetData) -> Drifts:
    """Return each drift along `time`. It belongs to the state, whichever derivative states it."""
    found = {key: other for f in followers(model) for key, other in f.free_drifts(time).items()}
    along = [other for other in definitions(model, active=None) if other.time is time]
    for definition in along:
        found.update(stated_drifts(definition))
    return found | delayed_drifts(along, found)


def delayed_drifts(along: list[Definition], known: Drifts) -> Drifts:
    """Return the drift of each delayed trajectory on one set, which is that of its state."""
    found: Drifts = {}
    for delay in (definition for definition in along if known and definition.operator.dc_gain):
        for index, member in delay.state.items():
            if (drift := found.get(id(member), known.get(id(member)))) is not None:
                found[id(delay.var[index])] = drift
    return found


def check_agreement(new: Definition) -> None:
    """Refuse a drift that another derivative of the same state contradicts."""
    stated = stated_drifts(new)
    for other in definitions(new.block.model(), active=None) if stated else ():
        if other is new or other.time is not new.time:
            continue
        known = {id(d.state[0]): d.drift for d in other.trajectories} or stated_drifts(other)
        if not all(_same(known[key], stated[key]) for key in known.keys() & stated.keys()):
            raise ValueError(
                f"its drift differs from the one that '{other.name}' has for the same state. "
                "Give it once, to the first derivative that you declare, and before any delay."
            )


def drift_value(drift: Any) -> float:
    """Return a drift's present value, in the units from before any 'core.scale_model'."""
    if drift is None:
        return 0.0
    return float(evaluate(drift, lambda variable: (variable.value or 0.0) / rescaling(variable)))


def _entry(given: Any, rest: tuple[Any, ...]) -> Any:
    if not (isinstance(given, Mapping) or getattr(given, "is_indexed", bool)()):
        return given
    try:
        entry = given[rest[0] if len(rest) == 1 else rest]
    except (KeyError, ValueError):
        raise ValueError(
            f"drift is {describe(given)}, which has no entry for {list(rest)}. Index it like the "
            "state without time, or pass a single value."
        ) from None
    return checked_drift(entry)


def _in_units_of(member: VarData, drift: Any) -> Any:
    wanted = member.get_units()
    if wanted is None:
        return drift
    if str(pyomo_units.get_units(drift)) == "dimensionless":
        return drift * wanted
    try:
        return pyomo_units.convert(drift, wanted)
    except Exception as error:
        raise ValueError(f"drift must be in the state's units, {wanted}: {error}") from None


def _same(one: Any, other: Any) -> bool:
    return one is not None and compare_expressions(one, other)
