"""The error of the trajectories on Fourier nodes.

The equations' residual between the nodes gives a Newton step, harmonic by harmonic. What the
equations leave free, such as a control, is judged by the decay of its own harmonics instead.
"""

from collections.abc import Collection, Iterator
from functools import cached_property

import numpy as np

from ...components.sets._trajectories import Trajectory
from ...model._linearisation import Linearisation
from ...model._system import System
from ...model.equations._between import Between, sample_between
from ...model.equations._course import Course
from ...numerics._arrays import Complexes, Floats, finite, numbered
from ...numerics._grid import Truncation
from ...numerics.fourier._grid import FourierGrid
from ...numerics.fourier._harmonic_step import PeriodicJacobian, harmonic_step
from ._held import sampled_rows
from ._missed import edges_of_features
from ._parts import SAFETY, Cause, Edge, Part, ScaledUnknowns

_ROUNDING = 1e-12  # of a Jacobian's entry: one that varies by less is constant
_OWN_TAIL = 0.1  # of its step, from which a trajectory's own harmonics show its error
# A control's corner changes the cost by about its ripple, for this share of one gap between nodes.
_AT_A_CORNER = 0.25


class HarmonicErrors:
    """Judges the trajectories that the solver chose along one period."""

    def __init__(
        self, point: Linearisation, system: System, grid: FourierGrid, unknowns: ScaledUnknowns
    ) -> None:
        self._system, self._grid, self._unknowns = system, grid, unknowns
        self._trajectories, self._sizes = unknowns.trajectories, unknowns.sizes
        self._equations = equations = point.dynamic.equations(system)
        self._roles = roles = point.roles(system)
        rows = [equation.row for equation in roles.equations if equation.row is not None]
        rows = [row for row in rows if row.can_be_sampled]
        self._functions, self._course = equations.functions(rows), Course(equations)
        bases = {roles.sources[t].base for t in self._trajectories}
        self._given_bases = bases.difference(self._trajectories)
        self._is_determined = len(rows) >= len(bases - self._given_bases)

    def parts(self, rippling: Collection[Trajectory], for_rtol: bool) -> Iterator[Part]:
        """Yield each one's error. That of the `rippling` controls counts as it does in the cost."""
        grid, table = self._grid, self._unknowns.table
        corner_weight = _AT_A_CORNER / grid.size
        steps = SAFETY * self._steps(rippling, corner_weight)
        first_omitted, rates = grid.next_harmonics(table)
        sawteeth = grid.sawtooth_amplitudes(table)
        is_cornered = bool(rippling) and not self._is_determined
        if is_cornered:
            tails = corner_weight * first_omitted
        elif not self._is_determined or (for_rtol and self._has_samples):
            tails = np.maximum(grid.omitted(first_omitted, rates, self._unknowns.states), sawteeth)
        elif self._has_samples:
            # Nothing tells what samples do between the nodes, and a rate is as rough as they are.
            counts = np.array([t not in self._system.rates for t in self._trajectories])
            steps, tails = steps * counts, first_omitted * counts
        else:
            tails = sawteeth
        edges = self._edges() if for_rtol else []
        for place, trajectory in enumerate(self._trajectories):
            error = float(max(steps[place], tails[place]))
            tail_explains_it = max(first_omitted[place], tails[place]) >= _OWN_TAIL * steps[place]
            yield Part(
                trajectory.name,
                error,
                Truncation.rough(np.array([error])),
                edges,
                self._unknowns.variations[place],
                Cause.TAIL if tail_explains_it else Cause.RESIDUAL,
                is_shape=not (is_cornered and tails[place] > steps[place]),
            )

    @cached_property
    def _has_samples(self) -> bool:
        """Whether some data are known only at the nodes, as any are to an operator."""
        return bool(self._given_bases) or bool(sampled_rows(self._functions, self._course).any())

    @cached_property
    def _holds_between_nodes(self) -> bool:
        """Whether the rows are linear with constant numbers, so that the interpolants meet them."""
        functions = self._functions
        if not functions.rows:
            return True
        has_data = any(map(self._course.is_data, functions.columns))
        is_constant = functions.has_constant_numbers and not has_data
        return is_constant and bool(functions.at_nodes().structure.linear.all())

    def _edges(self) -> list[Edge]:
        """Return the edges that a mesh would need for the equations' kinks and narrow features."""
        return [] if self._holds_between_nodes else list(edges_of_features(self._between))

    @cached_property
    def _between(self) -> Between:
        return sample_between(self._functions, self._course)

    def _steps(self, rippling: Collection[Trajectory], corner_weight: float) -> Floats:
        """Return the largest step of each state, and the mean step of any other trajectory.

        Where a `rippling` trajectory has a varying coefficient, that residual is multiplied by the
        `corner_weight`.
        """
        if self._holds_between_nodes:
            return np.zeros(len(self._trajectories))
        jacobian, residuals = self._jacobian(), self._residuals()
        if rippling:
            ripples = np.array([t in rippling for t in self._trajectories])[jacobian.columns]
            entries = jacobian.entries
            varies = np.ptp(entries, axis=0) > _ROUNDING * np.abs(entries).max(axis=0)
            residuals[:, np.unique(jacobian.rows[ripples & varies])] *= corner_weight
        steps = harmonic_step(jacobian, residuals)
        changes = np.abs(np.fft.irfft(steps, self._between.count, axis=0, norm="forward"))
        largest, means = changes.max(axis=0), changes.mean(axis=0)
        return np.where(self._unknowns.states, largest, means) / self._sizes

    def _residuals(self) -> Complexes:
        """Return the residuals' harmonics, without what the solver has left at the nodes."""
        between, grid = self._between, self._system.grid
        count, fractions = between.count, (between.places.local + 1) / 2
        values = finite(between.values)
        if between.places.size > count:
            # Each point of the base rule takes the mean of the composite rule around it.
            cells = np.rint((fractions - fractions[0]) * count).astype(np.intp) % count
            means = np.zeros((count, values.shape[1]))
            np.add.at(means, cells, count * between.weights[:, None] * values)
            values = means
        harmonics = np.fft.rfft(values, axis=0, norm="forward")
        harmonics *= np.exp(-2j * np.pi * fractions[0] * np.arange(len(harmonics)))[:, None]
        nodal = finite(self._functions.at_nodes().values(self._course.at_nodes()))
        held = (grid.size + 1) // 2
        harmonics[:held] -= np.fft.rfft(nodal, axis=0, norm="forward")[:held]
        return harmonics

    def _jacobian(self) -> PeriodicJacobian:
        between, trajectories = self._between, self._trajectories
        rows, columns = between.algebra.structure.jacobian_at
        numbers = np.full(len(self._equations.symbols.subjects), -1)
        numbers[list(map(self._equations.symbols.column, trajectories))] = range(len(trajectories))
        kept = numbers[columns] >= 0
        entries = finite(between.algebra.jacobian(between.point)[: between.count, kept])

        sources = [self._roles.sources[t] for t in trajectories]
        size_of = dict(zip(trajectories, self._sizes.tolist(), strict=True))
        symbols = np.empty((between.count // 2 + 1, len(sources)), dtype=complex)
        by_operator: dict[int, Complexes] = {}
        for place, source in enumerate(sources):
            symbols[:, place] = size_of.get(source.base, 0.0)
            for image in source.steps:
                if id(image.operator) not in by_operator:
                    by_operator[id(image.operator)] = image.operator.grid_symbol(between.count)
                symbols[:, place] *= image.factor * by_operator[id(image.operator)]
        bases = numbered([id(source.base) for source in sources])
        return PeriodicJacobian(rows[kept], numbers[columns[kept]], entries, bases, symbols)
