"""The equations that say how a disturbance evolves, and the inputs that it leaves alone."""

from collections.abc import Iterable

from ...components.sets._trajectories import Trajectory
from ...model._roles import Roles
from ...pyomo_support._folding import Unreadable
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
        equations = cycle.equations
        try:
            roles = Roles(equations, self.inputs)
        except Unreadable as error:
            raise Refused(f"the equations cannot be differentiated: {error}") from None
        chosen, idle = _free_inputs(roles)
        conditions = ([t for t, _ in system.touched(c)] for c in roles.conditions)
        self.inputs += chosen
        self.roles = roles = Roles(equations, self.inputs) if chosen else roles
        self.equations = [equation for equation in roles.equations if equation.name not in idle]
        self.unknowns = roles.bases(self.equations)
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


def _free_inputs(roles: Roles) -> tuple[list[Trajectory], set[str]]:
    """Return the algebraic trajectories that the equations leave free to move the states.

    What is free but moves no state, such as the two halves of an absolute value, is idle. The
    names of its equations come second.
    """
    inputs, idle = set[Trajectory](), set[str]()
    for group in roles.free_groups():
        if any(source.order for source in group):
            inputs.update(source.base for source in group if not source.order)
        else:
            idle.update(roles.equations[n].name for numbers in group.values() for n in numbers)
    return [t for t in roles.sources if t in inputs], idle
