"""Which formulation a derivative gets, and the sizes that are refused."""

import math

from ..numerics.radau._mesh import MAX_POINTS
from ..operators._operator import Galerkin, Operator
from ._formulation import Formulation
from .fourier._circulant import Dense, Shift
from .fourier._compressed import Compressed
from .fourier._harmonic import Harmonic
from .radau._causal import STAGE, Causal, Staged

MAX_COEFFICIENTS = 20_000_000
# The node counts from which the compressed form solves faster; docs/performance.md has the data.
CROSSOVER = {"infinite": 300, "finite": 700, "mesh": 150}


def choose_formulation(
    operator: Operator, wanted: str, nodes: int, trajectories: int
) -> type[Formulation]:
    """Return the class for the user's ``formulation=wanted``."""
    if isinstance(operator, Galerkin):
        form, per_node, remedy = _on_a_mesh(operator, wanted, nodes)
    elif operator.is_delay:
        form, per_node, remedy = _for_a_delay(operator, nodes)
    else:
        form, per_node, remedy = _on_fourier_nodes(operator, wanted, nodes)
    size = trajectories * nodes * per_node
    if size > MAX_COEFFICIENTS:
        raise ValueError(
            f"{trajectories:,} x {nodes:,} nodes would need about {size:,} coefficients, past the "
            f"limit of {MAX_COEFFICIENTS:,}. {remedy}."
        )
    return form


def _on_a_mesh(operator: Galerkin, wanted: str, nodes: int) -> tuple[type[Formulation], int, str]:
    remedy, varies = "Use fewer elements, or fewer points on each", not operator.order.constant
    if operator.ordinary:
        return Causal, min(nodes, MAX_POINTS + 1), remedy
    if wanted == "dense" or (wanted == "auto" and nodes < (STAGE if varies else CROSSOVER["mesh"])):
        per_node = nodes * (10 if varies else 1) // (1 if operator.periodic else 2)
        return Causal, per_node, f"{remedy}, or formulation='compressed'"
    return Staged, min(nodes, 80) * (10 if varies else 1), remedy + ", or a constant order" * varies


def _for_a_delay(operator: Operator, nodes: int) -> tuple[type[Formulation], int, str]:
    period, _, delay = operator.values()
    remedy, steps = "Use fewer nodes, or a constant delay of whole steps", nodes * delay / period
    if operator.constant and math.isclose(steps, round(steps), rel_tol=1e-14):
        return Shift, 1, remedy
    return (Harmonic, 3 * nodes, remedy) if operator.variable else (Dense, nodes, remedy)


def _on_fourier_nodes(
    operator: Operator, wanted: str, nodes: int
) -> tuple[type[Formulation], int, str]:
    finite = operator.memory.value() < math.inf and not operator.order.value().is_integer()
    large = nodes >= CROSSOVER["finite" if finite else "infinite"] and not operator.quadrature
    if not operator.constant:
        if wanted == "compressed":
            changing = next(q for q in operator.quantities if not q.constant)
            raise ValueError(
                f"formulation='compressed' needs constants, but {changing} can change. "
                "Pass a number, or formulation='auto'."
            )
        remedy = "Use fewer nodes, or constants, which allow the compressed formulation"
        return (Harmonic, 2 * nodes, remedy) if operator.variable else (Dense, nodes, remedy)
    if wanted == "compressed" or (wanted == "auto" and large):
        return Compressed, min(nodes, 400 if finite else 250), "Use fewer nodes"
    return Dense, nodes, "Use fewer nodes, or formulation='compressed'"
