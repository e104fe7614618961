"""The error of not knowing when an optimal control jumps, or turns a corner, on a mesh."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ...components.sets._trajectories import Trajectory
from ...model._linearisation import FEASIBLE, Linearisation
from ...model._system import System
from ...numerics._arrays import Floats
from ...numerics._grid import Truncation
from ...numerics.radau._junctions import Junction, Kind, junctions, root, slope_jump
from ...numerics.radau._mesh import RadauMesh
from ...numerics.radau._truncation import AFTER_A_SWITCH
from .._stationarity import Stationarity
from ._interpolants import tails
from ._parts import Part, in_the_mean
from ._switches import switching_function


class Controls:
    """Judges one control after another.

    Attributes
    ----------
    junctions
        The shares of the horizon at which those judged so far reach a limit.
    sensitivity
        The relative error of the answer, per share of the horizon by which their switches are off.
    """

    def __init__(self, point: Linearisation, system: System, conditions: Stationarity) -> None:
        self._point, self._system, self._conditions = point, system, conditions
        self.junctions: list[tuple[float, Kind]] = []
        self.sensitivity = 0.0

    def parts(
        self, control: Trajectory, values: Floats, states: Floats, limited: bool
    ) -> Iterator[Part]:
        """Yield the errors, for `values` and `states` relative to their sizes.

        Junctions need it `limited`.
        """
        system, mesh = self._system, self._system.grid
        uses = sum(control in dict(system.touched(c)) for c in system.unindexed if c.equality)
        if not isinstance(mesh, RadauMesh) or uses > 2 or mesh.points.max() == 1:
            return  # Its steps are those that the model allows.
        ends, firsts = mesh.firsts[1:] - 1, mesh.firsts[:-1]
        edges, jumps = np.append(0.0, mesh.fractions[ends]), mesh.jumps_at_edges(values)
        named = np.isin(mesh.edges, system.discretization.breaks)
        jumps *= ~named[:-1]
        found, error = list(junctions(mesh, values) if limited else ()), 0.0
        operators = (image.operator for image in system.images)
        order = min((o.present_order() for o in operators if o.differentiates), default=1.0)
        least = np.ptp(values[1:]) * AFTER_A_SWITCH ** (order - 1)
        weights = {j: max(slope_jump(mesh, states, j), least) for j in found if j.switch}
        switches = len(weights)
        self.sensitivity += sum(weights.values())
        force = switching_function(self._point, system, self._conditions, control)
        if switches and force is not None:
            force = np.append(force[0], force) / np.abs(force[mesh.error_weights[1:] > 0.03]).max()
            # The next mesh must give its root as exactly as a switch has to be known.
            local = tails(mesh, force)
            stricter = local._replace(errors=local.errors * max(weights.values()) / 2)
            yield in_the_mean(control.name, mesh, stricter, local.errors)
        for junction in found:
            edge = int(np.abs(edges - junction.fraction).argmin())
            distance = abs(junction.fraction - edges[edge])
            at_a_break = named[edge] and junction.before <= ends[edge - 1] < junction.after
            if at_a_break and (distance < 1e-9 or not junction.switch):
                continue  # The data make it jump there.
            if not junction.switch:
                self.junctions.append((junction.fraction, Kind.CORNER))
                if ends[edge - 1] == junction.before:  # It is only that far from the edge.
                    jumps[edge % jumps.size] *= min(distance / mesh.weights[junction.after], 1.0)
                continue
            fraction, known = self._switch(mesh, junction, force, switches)
            kind = Kind.STEP if fraction == junction.fraction else Kind.ROOT
            self.junctions.append((fraction, kind))
            jumps[edge % jumps.size] *= not known
            error += max(abs(fraction - edges[edge]), distance) * weights[junction]
        yield Part(control.name, min(error, 1.0), Truncation(*np.zeros((3, ends.size))))
        # A jump at an edge may belong anywhere between the nodes beside it, unless it is no more
        # than the interpolants' error.
        smooth = tails(mesh, values).errors
        jumps *= jumps > 30 * np.maximum(smooth, np.roll(smooth, 1))
        early, late = jumps * mesh.weights[firsts], np.roll(jumps, -1) * mesh.weights[ends]
        errors, sides = (early + late) / 2 / mesh.widths, np.sign(late - early)
        yield in_the_mean(control.name, mesh, Truncation(errors, np.ones(ends.size), sides))

    def _switch(
        self, mesh: RadauMesh, switch: Junction, force: Floats | None, switches: int
    ) -> tuple[float, bool]:
        """Return its time, and whether that is known better than the nodes beside it tell."""
        conditions = self._later_conditions
        if conditions >= switches:
            return switch.fraction, True
        found = None if force is None else root(mesh, force, switch)
        if found is None:
            return switch.fraction, False
        # A value between the limits puts the root at its node, and the switch is then between both.
        return (found if switch.between < 1e-7 else (found + switch.fraction) / 2), conditions <= 0

    @cached_property
    def _later_conditions(self) -> int:
        """How many conditions after the start are active, less the unknowns that can meet them."""
        point, system = self._point, self._system
        program, start = point.program, -1 if system.periodic else 0
        count = sum(system.places[id(member)][1] > start for member in system.conditions()[0])
        later = (c for c in system.occasional if any(n > start for _, n in system.touched(c)))
        rows = program.rows(later)
        slack = np.abs(program.offsets(point.x)[rows]) / point.scales.rows[rows]
        count += int((program.equality[rows] | (slack < FEASIBLE)).sum())
        inside = np.minimum(*point.gaps) > FEASIBLE
        parameters = filter(point.dynamic.is_parameter, program.variables)
        return count - int(inside[program.columns(parameters)].sum())
