"""Where a model's rules jump, turn a corner or do something narrow."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base import BlockData, SetData
from pyomo.environ import Param

from ...components.rules._kinds import Rule, rules_of
from ...components.rules._read_data import ReadData
from ...components.rules._traced import Traced, TracedFunction
from ...components.sets._axis import ends_of, span_of
from ...numerics._feature_search import MOST_CHANGES, FeatureSearch
from ...numerics._trace import Numbers, Trace
from ...pyomo_support._hierarchy import EVERYWHERE, VARIABLES, as_tuple, split_index
from ...pyomo_support._private import stored_keys
from ...pyomo_support._threads import quiet_pyomo
from ._numbers import NumberReader

_SPARE_CHANGES = 200  # that are followed on a given grid, beyond a few for each of its points
MOST_SAMPLED = 16  # of one component's other indices
_MOST_CHECKED = 9  # members along time, to tell whether the user has overwritten a rule
_MOST_COMPARED = 4  # earlier indices, whose records a new one is compared with


class Narrow(NamedTuple):
    """A smooth feature of the component `name`, which makes half its change within `width`."""

    time: float
    width: float
    name: str


@dataclass
class Features:
    """What the rules along a set do that nodes can miss. Times are in the set's coordinate.

    Attributes
    ----------
    breaks
        The jumps and corners, each with the name of a component that has it. At that time the rule
        still has its value from before, so a jump may be listed a few floats early.
    narrow
        The smooth features that are narrower than about a fiftieth of the horizon, and some others.
    searches
        The search that found them in each rule, with its component's name.
    """

    breaks: dict[float, str] = field(default_factory=dict)
    narrow: list[Narrow] = field(default_factory=list)
    searches: list[tuple[str, FeatureSearch]] = field(default_factory=list)

    def add(self, name: str, search: FeatureSearch) -> None:
        self.breaks |= dict.fromkeys(search.breaks, name)
        self.narrow += [Narrow(peak.time, peak.width, name) for peak in search.peaks]
        self.searches.append((name, search))


_SHARED: ContextVar[list[tuple[SetData, Features]] | None] = ContextVar("features", default=None)


@contextmanager
def sharing_features() -> Iterator[None]:
    """Let each grid that the body tries reuse the features that were found with samples.

    The user has no turn within the body, so the rules cannot change.
    """
    token = _SHARED.set([])
    try:
        yield
    finally:
        _SHARED.reset(token)


def grid_features(model: BlockData, time: SetData, periodic: bool) -> Features:
    """Return the features along a set that has its points, without dense samples."""
    for shared_time, features in reversed(_SHARED.get() or []):
        if shared_time is time:
            return features
    if not span_of(time):
        return Features()
    middle = list(time)[len(time) // 2]  # The ends may have other equations.
    return rule_features(model, time, middle, periodic, samples=False)


def rule_features(
    model: BlockData, time: SetData, point: Any, periodic: bool, samples: bool
) -> Features:
    """Return the features of the rules in force. The model has members at the inner `point`.

    With `samples`, a rule that computes with the time is also sampled densely.
    """
    features, reader = Features(), NumberReader(time)
    first, last = map(float, ends_of(time) if periodic else (time.first(), time.last()))
    most = MOST_CHANGES if samples else min(_SPARE_CHANGES + 4 * len(time), MOST_CHANGES)

    def search(function: TracedFunction, dense: bool) -> FeatureSearch:
        return FeatureSearch(function, first, last, dense, most, periodic)

    with trying_rules(model):
        rules = list(rules_of(model, time))
        data = ReadData(rules, time, point)
        for rule in rules:
            functions = _timed_functions(rule, data, reader, point)
            for its_search in _searches(rule, functions, search, samples):
                features.add(rule.component.name, its_search)
    shared = _SHARED.get()
    if samples and shared is not None:
        shared.append((time, features))
    return features


@contextmanager
def trying_rules(model: BlockData) -> Iterator[None]:
    """Keep Pyomo's log quiet, and take out any member that a rule makes under a traced time."""
    sparse = list(model.model().component_objects((Param, *VARIABLES), descend_into=EVERYWHERE))
    sizes = [len(stored_keys(component)) for component in sparse]
    with quiet_pyomo(), np.errstate(all="ignore"):
        try:
            yield
        finally:
            for component, size in zip(sparse, sizes, strict=True):
                for index in stored_keys(component)[size:]:
                    if any(isinstance(part, Traced) for part in as_tuple(index)):
                        del component[index]


def _timed_functions(
    rule: Rule, data: ReadData, reader: NumberReader, point: Any
) -> list[TracedFunction | None]:
    """Return the rule at each of its other indices, or None where it does no more than index."""
    functions: list[TracedFunction | None] = []
    for run in rule.functions_of_time():
        function = TracedFunction(partial(_numbers_of, data.followed(run), reader), point)
        try:
            run(point)  # A cache inside the rule must not keep another time's value under this one.
        except Exception:  # The expansion will say what is wrong with it.
            functions.append(None)
        else:
            functions.append(None if _only_indexes(function.sealed(float(point))) else function)
    return functions


def _numbers_of(run: Callable[[Any], Any], reader: NumberReader, time: Any) -> Numbers:
    return reader(run(time))


def _only_indexes(trace: Trace) -> bool:
    uses_time = trace.computes or trace.escapes or trace.branch
    return trace.numbers is not None and not uses_time


def _searches(
    rule: Rule,
    functions: list[TracedFunction | None],
    search: Callable[[TracedFunction, bool], FeatureSearch],
    samples: bool,
) -> Iterator[FeatureSearch]:
    """Yield each search that finds anything, but for those that would repeat an earlier one."""
    if not any(functions):
        return
    timed = [pair for pair in zip(functions, rule.courses().values(), strict=True) if pair[0]]
    stride = math.ceil(len(timed) / MOST_SAMPLED)
    records: list[list[Trace]] = []
    for place, (function, indices) in enumerate(timed):
        assert function is not None
        dense = samples and place % stride == 0
        if not dense and any(_repeats(function, record) for record in records[-_MOST_COMPARED:]):
            continue
        its_search = search(function, dense)
        if its_search.breaks or its_search.peaks or its_search.times.size:
            if not _is_in_force(rule, indices):
                continue
            yield its_search
        if place + 1 < len(timed):
            records.append(its_search.witnesses())


def _is_in_force(rule: Rule, indices: list[Any]) -> bool:
    """Whether at least half the members at these indices along time hold what the rule gives."""
    ends = rule.time.first(), rule.time.last()
    inner = [index for index in indices if split_index(index, rule.position or 0)[0] not in ends]
    checked = inner[:: math.ceil(len(inner) / _MOST_CHECKED)] if inner else indices
    try:
        return 2 * sum(map(rule.is_overwritten, checked)) <= len(checked)
    except Exception:  # The rule is the user's, and may no longer run at all.
        return False


def _repeats(function: TracedFunction, witnesses: list[Trace]) -> bool:
    """Whether a function takes the same steps as these runs, and changes only where they do."""
    runs: list[Trace] = []
    for witness in witnesses:
        runs.append(function(witness.time))
        if runs[-1].steps != witness.steps:
            return False
    return _changed_numbers(runs) == _changed_numbers(witnesses)


def _changed_numbers(runs: list[Trace]) -> list[int]:
    """Return how many numbers differ between each run and the first."""
    numbers = [set((run.numbers or {}).items()) for run in runs]
    return [len(later ^ numbers[0]) for later in numbers]
