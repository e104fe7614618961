"""Can a small oscillation beat the best steady state?"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base import BlockData

from ...numerics._arguments import count, real_array
from ...numerics._arrays import Floats
from ...pyomo_support._messages import listing, subject
from ...pyomo_support._threads import Logger
from ...solvers._call import Call
from ...solvers._posedness import prepare
from ...solvers.interfaces._discovery import Solver, as_solver
from ._second_variation import SecondVariation

logger = Logger(__name__)


@dataclass(frozen=True, eq=False)
class PiTest:
    """What `pi_test` found. Print it for a report.

    Attributes
    ----------
    improving
        The harmonics that beat the steady state; in a scan, the angular frequencies that do.
    frequencies
        The angular frequencies tested.
    values
        The least second variation at each, signed so that a negative value is an improvement.
        Its size is in the units of the objective and the variables.
    best_period
        The period of the oscillation that improves fastest in the model's scales, or
        ``None`` if none does.
    steady_cost, steady_state
        The objective at the optimal steady state, and each trajectory's level there by name.
    notes
        What limits the conclusion, such as an active bound.
    """

    improving: list[Any]
    frequencies: Floats
    values: Floats
    best_period: float | None
    steady_cost: float
    steady_state: dict[str, float]
    notes: list[str]

    def __str__(self) -> str:
        report = [f"The optimal steady state has objective {self.steady_cost:.6g}."]
        if self.best_period is None:
            report.append(f"No small oscillation beats it, of the {self.values.size} tested.")
        else:
            kind = "harmonic" if isinstance(self.improving[0], int) else "frequency"
            report.append(
                f"It is beaten at {kind} {listing(f'{item:g}' for item in self.improving)}. "
                f"The best of these has period {self.best_period:.6g}."
            )
        return "\n".join(report + self.notes)


def pi_test(
    model: BlockData,
    harmonics: int | Iterable[int] = 16,
    solver: Solver | str | None = None,
    *,
    frequencies: Any = None,
    options: Mapping[str, Any] | None = None,
) -> PiTest:
    """Test whether a small oscillation beats the optimal steady state of a time-invariant model.

    The steady state is a local optimum, sought from the mean of the present values. An unknown
    order, period or memory is held at its present value. The model is left as it was.

    Parameters
    ----------
    model
        A model with an objective, in which nothing depends on time explicitly.
    harmonics
        Test harmonics 1 to this number, or those listed. They may lie beyond the grid.
    solver, options
        As for `solve`.
    frequencies
        Angular frequencies to scan instead of the harmonics, to find a good period.
    """
    wanted = harmonic_list("pi_test", harmonics)
    if frequencies is not None:
        frequencies = real_array("pi_test: frequencies", frequencies).ravel()
        if not frequencies.size or frequencies.min() <= 0:
            raise ValueError("pi_test: frequencies must be above 0. Pass a positive array.")
    dynamic = prepare(model, "pi_test")
    systems = dynamic.systems
    if len(systems) > 1:
        raise ValueError(
            f"pi_test: {subject(model)} has the periodic sets "
            f"{listing(c.time.name for c in systems)}. Test a model with one."
        )
    system = systems[0]
    variation = SecondVariation(system, Call(dynamic, as_solver(solver), options))
    base = 2 * math.pi / system.axis.length.value()
    omega = base * np.array(wanted) if frequencies is None else frequencies
    labels = wanted if frequencies is None else frequencies.tolist()
    found = [variation.along(frequency / base) for frequency in omega]
    improving = [
        label for label, oscillation in zip(labels, found, strict=True) if oscillation.improves
    ]
    best = np.argmin(
        [oscillation.curvature if oscillation.improves else math.inf for oscillation in found]
    )

    steady, notes = variation.steady, []
    if steady.active:
        notes.append(
            f"At the steady state {listing(steady.active)} is active, and the test holds it so. "
            "A large cycle that leaves them may still be better; try multistart."
        )
    if steady.weakly_active:
        notes.append(
            f"At the steady state {listing(steady.weakly_active)} is weakly active. The test "
            "cannot take that into account, so an improving oscillation may be infeasible."
        )
        logger.warning("pi_test: %s", notes[-1])
    return PiTest(
        improving,
        omega,
        np.array([oscillation.value for oscillation in found]),
        float(2 * math.pi / omega[best]) if improving else None,
        steady.cost,
        {trajectory.name: level for trajectory, level in steady.levels.items()},
        notes,
    )


def harmonic_list(caller: str, harmonics: Any) -> list[int]:
    """Return 1 to `harmonics`, or the harmonics listed."""
    name = f"{caller}: harmonics"
    if isinstance(harmonics, Iterable) and not isinstance(harmonics, str):
        listed = [count(name, harmonic, 1) for harmonic in harmonics]
        if not listed:
            raise ValueError(f"{name} is empty. Pass a number, or list at least one.")
        return list(dict.fromkeys(listed))
    return list(range(1, count(name, harmonics, 1) + 1))
