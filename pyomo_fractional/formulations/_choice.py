"""Which formulation a derivative gets, and the sizes that are refused."""

from __future__ import annotations

import math

from ._compressed import Compressed
from ._dense import Dense
from ._formulation import Formulation
from ._harmonic import Harmonic
from ._operator import Operator

MAX_COEFFICIENTS = 20_000_000
# The node counts from which the compressed form solves faster; docs/performance.md has the data.
CROSSOVER = {"infinite": 300, "finite": 700}


def choose_formulation(
    operator: Operator, wanted: str, nodes: int, trajectories: int
) -> type[Formulation]:
    """Return the class for the user's ``formulation=wanted``."""
    finite = operator.memory.value() < math.inf and not operator.order.value().is_integer()
    large = nodes >= CROSSOVER["finite" if finite else "infinite"] and not operator.quadrature
    form: type[Formulation]
    if not operator.constant:
        form, per_node = (Harmonic, 2 * nodes) if operator.variable else (Dense, nodes)
        remedy = "Use fewer nodes, or constants, which allow the compressed formulation"
    elif wanted == "compressed" or (wanted == "auto" and large):
        form, per_node, remedy = Compressed, min(nodes, 400 if finite else 250), "Use fewer nodes"
    else:
        form, per_node, remedy = Dense, nodes, "Use fewer nodes, or formulation='compressed'"
    size = trajectories * nodes * per_node
    if size > MAX_COEFFICIENTS:
        raise ValueError(
            f"{trajectories:,} x {nodes:,} nodes would need about {size:,} coefficients, past the "
            f"limit of {MAX_COEFFICIENTS:,}. {remedy}."
        )
    return form
