"""Add nodes until the answer stops changing."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.environ import Var, value

from ..analysis._system import System, values
from ..formulations._formulation import OwnBlock
from ..spectral import FourierSeries
from ..spectral._checks import count, positive
from ..spectral._fourier import resample
from ._solve import prepare, run, warn_if_misleading
from ._solvers import SolveError, as_solver

if TYPE_CHECKING:
    import pandas

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Refinement:
    """What `refine` did. Print it for a report.

    Attributes
    ----------
    model
        The last and finest model, solved.
    history
        A pandas table with the columns ``nodes``, ``cost`` and ``error``, a row for each solve.
    converged
        Whether the last error estimate meets the tolerance.
    """

    model: BlockData
    history: pandas.DataFrame
    converged: bool

    def __str__(self) -> str:
        verdict = (
            "met the tolerance"
            if self.converged
            else "reached its node limit without meeting the tolerance"
        )
        table = self.history.to_string(
            index=False, formatters={"cost": "{:.12e}".format, "error": "{:.1e}".format}
        )
        return f"Refinement {verdict}.\n{table}"


def refine(
    build: Callable[[int], Any],
    tol: float = 1e-8,
    *,
    nodes: int = 9,
    max_nodes: int = 513,
    solver: Any = None,
    options: Mapping[str, Any] | None = None,
) -> Refinement:
    """Solve on more and more nodes, each time starting from the last solution.

    The error estimate is the relative change from the previous grid, so it errs on the safe side.
    With an objective, it is the change in the cost, or the square of the change in the states'
    harmonic amplitudes if that is larger. Without one, it is the change in those amplitudes and
    in any free scalar, such as a period.

    Parameters
    ----------
    build
        ``build(nodes)`` returns a new model on that many nodes, ready to solve.
    tol
        The error estimate to reach.
    nodes
        The first number of nodes. Each step goes from n to ``2 n - 1``, which is odd.
    max_nodes
        The limit. Reaching it without meeting `tol` logs a warning, and sets ``converged`` False.
    solver, options
        As for `solve`.
    """
    import pandas
    from tqdm import tqdm

    if not callable(build) or hasattr(build, "component"):
        raise TypeError("refine: build must be a function that takes nodes and returns a model.")
    tol = positive("refine: tol", tol)
    sizes = [count("refine: nodes", nodes, 2)]
    limit = count("refine: max_nodes", max_nodes, sizes[0])
    limit -= 1 - limit % 2
    while sizes[-1] < limit:
        sizes.append(min(2 * sizes[-1] - 1, limit))
    if len(sizes) > 2 and sizes[-1] < 1.25 * sizes[-2]:
        del sizes[-2]  # Two grids so alike would agree without either being right.
    solver = as_solver(solver)

    history, last, error = [], None, math.nan
    with tqdm(sizes, "refine", leave=False, disable=None) as progress:
        for size in progress:
            model = build(size)
            systems = prepare(model).required_systems()
            if all(system.nodes != size for system in systems):
                raise ValueError(
                    f"refine: build({size}) returned a model with {systems[0].nodes} nodes. "
                    "Use its argument as the number of nodes."
                )
            if last is not None:
                last.load(model, systems)
            try:
                run(systems[0].view, solver, options)
            except SolveError as failure:
                raise SolveError(
                    f"refine, at {size} nodes: {failure}", failure.results
                ) from failure
            solution = _Solution(model, systems)
            error = math.nan if last is None else solution.change_from(last)
            history.append((size, solution.cost, error))
            last = solution
            if error <= tol:
                break
    if not error <= tol:
        logger.warning(
            "refine reached its limit of %d nodes with an error estimate of %.1e, above the "
            "tolerance %.1e. Raise max_nodes or tol.",
            sizes[-1],
            error,
            tol,
        )
    warn_if_misleading(systems)
    return Refinement(
        model, pandas.DataFrame(history, columns=["nodes", "cost", "error"]), error <= tol
    )


class _Solution:
    """A solution by name, free of its grid."""

    def __init__(self, model: BlockData, systems: list[System]) -> None:
        objective = systems[0].objective
        self.cost = math.nan if objective is None else value(objective)
        self.optimised = objective is not None and any(c.touched(objective) for c in systems)
        self.series = {
            trajectory.name: FourierSeries(values(trajectory), 1.0)
            for system in systems
            for trajectory in system.used
            if np.isfinite(values(trajectory)).all()
        }
        watched = [
            trajectory
            for c in systems
            for trajectory in c.unknowns
            if trajectory in c.states or not c.states
        ]
        self.watched = [trajectory.name for trajectory in watched if trajectory.name in self.series]
        self.scalars = {v.name: v.value for v in _scalars(model, systems) if v.value is not None}

    def load(self, model: BlockData, systems: list[System]) -> None:
        pairs = [
            (v, self.scalars[v.name]) for v in _scalars(model, systems) if v.name in self.scalars
        ]
        for system in systems:
            for trajectory in system.used:
                if trajectory.name in self.series:
                    numbers = resample(self.series[trajectory.name], system.nodes).tolist()
                    pairs += zip(trajectory.present, numbers + numbers[:1], strict=False)
        for variable, number in pairs:
            if not variable.fixed and variable.is_continuous():
                variable.set_value(number, skip_validation=True)

    def change_from(self, other: _Solution) -> float:
        shapes = []
        for name in self.watched:
            if name in other.series:
                new, old = self.series[name].amplitudes, other.series[name].amplitudes
                shapes.append(_change(new, np.pad(old, (0, new.size - old.size))))
        if self.optimised:
            return max(_change(self.cost, other.cost), max(shapes, default=0.0) ** 2)
        shared = self.scalars.keys() & other.scalars.keys()
        return max([0.0, *shapes, *(_change(self.scalars[k], other.scalars[k]) for k in shared)])


def _change(new: Any, old: Any) -> float:
    """Return a relative change. Between two answers that are both solver noise, there is none."""
    size = max(np.max(np.abs(new)), np.max(np.abs(old)))
    return float(np.max(np.abs(new - old)) / size) if size > 1e-11 else 0.0


def _scalars(model: BlockData, systems: list[System]) -> list[VarData]:
    """Return the user's free variables that time does not index."""
    return [
        variable
        for variable in model.component_data_objects(Var)
        if not variable.fixed
        and not isinstance(variable.parent_block(), OwnBlock)
        and not any(id(variable) in system.places for system in systems)
    ]
