"""Starting values for the variables that an operator defines."""

from collections.abc import Iterable

import numpy as np

from ..discretization._registry import discretization_of
from ..discretization._schemes import is_closed
from ..pyomo_support._hierarchy import index_sets, join_index, position_of, split_index
from ..pyomo_support._values import rescalings, set_free_values
from ._definition import Definition, DefinitionData
from ._drift import drift_value


def start_from_states(definitions: Iterable[Definition]) -> None:
    """Give what depends on each state the values that the state's values imply."""
    for definition in definitions:
        for data in definition.trajectories:
            if any(member.value is not None for member in data.state):
                _start(data)


def _start(data: DefinitionData) -> None:
    definition, form, values = data.definition, data.form, data.state_values()
    for variables, numbers in form.implied(data.place, values):
        set_free_values(variables, numbers)
    drift, time, weighted = drift_value(data.drift), definition.time, form.grid.weighted
    indices, image = data.indices[weighted], form.apply(values, data.history or drift)[weighted]
    factors = form.factor_values()
    if is_closed(time):
        ends = discretization_of(time).ends
        kept, position = ends(0, -1)[0], position_of(index_sets(definition.state), time) or 0
        rest = split_index(indices[0], position)[1]
        indices = [*indices, join_index(ends(time.first(), time.last())[1], rest, position)]
        image = np.append(image, image[kept] + drift * data.operator.dc_gain)
        factors = np.append(factors, factors[kept])
    # A jump in a guess is a huge rate on a small element. It gets no more than on the widest.
    most = np.abs(image * factors).max() / factors.max()
    rounding = form.rounding * np.abs(values).max() / factors
    targets = list(zip(definition.targets, (factor for _, factor in data.targets()), strict=True))
    for component, factor in targets[0 if definition.follows_state else 1 :]:
        members = [component[index] for index in indices]
        units = factor * rescalings(members)
        given = np.array([member.value for member in members], dtype=float)
        # On a small element the image is mostly rounding, so a value that fits as well stays.
        fits = np.abs(given - units * image) <= np.abs(units) * rounding
        set_free_values(members, np.where(fits, given, units * np.clip(image, -most, most)))
