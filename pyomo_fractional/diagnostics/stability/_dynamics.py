"""The equations that say how a disturbance evolves, and the inputs that it leaves alone."""

from collections.abc import Iterable

import numpy as np

from ...components.sets._trajectories import Trajectory
from ...model._roles import Equation, Roles
from ...pyomo_support._messages import listing
from ._cycle import Cycle, Refused


class Dynamics:
    """The dynamics, without what only picks one solution, such as a phase condition.

    Attributes
    ----------
    equations, unknowns
        As many of one as of the other. No unknown is a derivative.
    inputs
        The trajectories that are held although the model does not fix them.
    """

    def __init__(self, cycle: Cycle, named: Iterable[Trajectory]) -> None:
        system = cycle.system
        discrete = [t for t in system.unknowns if not t.members[-1].is_continuous()]
        self.inputs = [
            t for t in dict.fromkeys([*named, *discrete]) if not all(v.fixed for v in t.members)
        ]
        equations = cycle.point.dynamic.equations(system)
        roles = Roles(equations, self.inputs)
        chosen, idle = _free_inputs(roles)
        conditions = ([t for t, _ in system.touched(c)] for c in roles.conditions)
        self.inputs += chosen
        self.roles = roles = Roles(equations, self.inputs) if chosen else roles
        self.equations = [equation for equation in roles.equations if equation.name not in idle]
        self.unknowns = _bases(roles, self.equations)
        mixed = sum(
            any(roles.sources[t].base in chosen for t in used) and any(map(roles.moves, used))
            for used in (conditions if chosen else ())
        )
        freedom = len(self.unknowns) - len(self.equations)
        if (chosen and freedom) or freedom > 0 or mixed > 2:
            names = listing(t.name for t in chosen or self.unknowns)
            raise Refused(
                f"the equations do not tell which of {names} are the inputs. Name those in "
                "inputs=. If none is, write each equation at single nodes, and a delay as a "
                "PeriodicDelayVar."
            )
        if freedom:
            raise Refused(
                f"{len(self.equations)} equations hold at each time, but only {len(self.unknowns)} "
                f"trajectories can move ({listing(t.name for t in self.unknowns)}). Name no state "
                "or output in inputs=, and deactivate an equation that only sets a target."
            )
        for equation in (equation for equation in self.equations if not equation.local):
            raise Refused(
                f"{equation.name} joins different nodes, so it does not say how a disturbance "
                "evolves. Write a delay as a PeriodicDelayVar. If it only shapes an input, name "
                "that in inputs=."
            )


def _bases(roles: Roles, equations: list[Equation]) -> list[Trajectory]:
    used = {roles.sources[t].base for equation in equations for t in equation.uses}
    return [t for t in roles.sources if t in used]


def _free_inputs(roles: Roles) -> tuple[list[Trajectory], set[str]]:
    """Return the algebraic trajectories that the equations leave free to move the states.

    What is free but moves no state, such as the two halves of an absolute value, is idle. The
    names of its equations come second.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    if len(_bases(roles, roles.equations)) <= len(roles.equations):
        return [], set()
    free = roles.underdetermined(t for equation in roles.equations for t in equation.uses)
    pattern = np.zeros((len(free), len(roles.equations)))
    for row, places in enumerate(free.values()):
        pattern[row, places] = 1.0
    parts = dict(zip(free, connected_components(csr_array(pattern @ pattern.T))[1], strict=True))
    dynamic = {parts[source] for source in free if source.order}
    idle = (place for source in free if parts[source] not in dynamic for place in free[source])
    inputs = [source.base for source in free if parts[source] in dynamic and not source.order]
    return inputs, {roles.equations[place].name for place in idle}
