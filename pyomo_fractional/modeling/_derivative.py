"""A derivative in a model: which variables it joins, and the equalities that it adds."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.environ import Constraint, Var

from ..spectral import quadrature_error
from ..spectral._matrices import apply_symbol
from ._axis import (
    TimeAxis,
    index_sets,
    is_closed,
    is_waiting,
    join_index,
    split_index,
    time_axis,
    time_position,
)
from ._evaluation import values_or_zero
from ._formulations import Compressed, Dense, Formulation
from ._harmonic import Harmonic
from ._lines import OwnBlock
from ._live import undiscretised, waiting_reason
from ._operator import Operator
from ._quantity import Quantity
from ._units import member_units, per, times

logger = logging.getLogger(__name__)

MAX_COEFFICIENTS = 20_000_000
# The node counts from which the compressed form solves faster; docs/performance.md has the data.
CROSSOVER = {"infinite": 300, "finite": 700}


class DerivativeBlock(OwnBlock):
    """The Block that holds one derivative's equalities."""

    _derivative: Derivative


@dataclass(eq=False)
class Derivative:
    """``var = D state`` along `time`. `replaced` is a DerivativeVar that stands for it too."""

    block: Any
    state: Any
    var: Any
    time: Any
    operator: Operator
    formulation: str = "auto"
    time_units: Any = None
    replaced: Any = None
    time_scale: Quantity | None = None
    follows_state: bool = True
    # Known once every ContinuousSet of the state is discretised:
    indices: list[list[Any]] = field(default_factory=list)
    form: Formulation | None = None
    equalities: Any = None
    weight: float = 1.0  # what both sides of each equality are multiplied by
    links: list[Any] = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.operator.owner.name

    @property
    def declared(self) -> bool:
        """Whether the user declared it, rather than the transformation for a DerivativeVar."""
        return self.operator.owner is self.block

    @property
    def axis(self) -> TimeAxis:
        return time_axis(self.time, self.operator.period, self.time_units)

    def lines(self, component: Any) -> list[list[Any]]:
        """Return the members of the state, or of a component indexed like it, by trajectory."""
        return [[component[index] for index in line] for line in self.indices]

    def waiting_for(self) -> Any:
        """Return a ContinuousSet of the state that is not yet discretised, time first."""
        return next(filter(is_waiting, [self.time, *index_sets(self.state)]), None)

    def require_built(self) -> None:
        waiting = self.waiting_for()
        if self.form is None and waiting is not None:
            raise ValueError(f"{self.name}: {waiting_reason(waiting, waiting is self.time)}")

    def choose_form(self, nodes: int) -> type[Formulation]:
        """Return the formulation for this many nodes, or refuse a model too large to build."""
        operator = self.operator
        memory = operator.memory.value()
        finite = memory < np.inf and not operator.order.value().is_integer()
        large = nodes >= CROSSOVER["finite" if finite else "infinite"] and not operator.quadrature
        form: type[Formulation]
        if not operator.constant:
            form, per_node = (Harmonic, 2 * nodes) if operator.variable else (Dense, nodes)
            remedy = "Use fewer nodes, or constants, which allow the compressed formulation"
        elif self.formulation == "compressed" or (self.formulation == "auto" and large):
            form, per_node, remedy = (
                Compressed,
                min(nodes, 400 if finite else 250),
                "Use fewer nodes",
            )
        else:
            form, per_node, remedy = Dense, nodes, "Use fewer nodes, or formulation='compressed'"
        lines = len(self.state.index_set()) // len(self.time)
        size = lines * nodes * per_node
        if size > MAX_COEFFICIENTS:
            raise ValueError(
                f"{lines:,} x {nodes:,} nodes would need about {size:,} coefficients, past the "
                f"limit of {MAX_COEFFICIENTS:,}. {remedy}."
            )
        return form

    def advance(self) -> None:
        """Build the equalities if the sets are ready; until then, stop any solver."""
        if self.form is not None:
            return
        waiting = self.waiting_for()
        if waiting is None:
            with PauseGC():
                self._build()
            self.start()
        self.block.del_component("pending")
        if waiting is not None:
            stop = undiscretised(self.operator.owner, waiting, periodic=waiting is self.time)
            self.block.pending = Constraint(expr=stop == 0)

    def claim_replaced(self) -> None:
        """Make the replaced DerivativeVar an ordinary Var, so that pyomo.dae leaves it alone."""
        if self.replaced is not None:
            self.replaced.parent_block().reclassify_component_type(self.replaced, Var)

    def replaced_factor(self) -> float:
        """Return ``time_scale^(order - 1)`` now."""
        if self.time_scale is None:
            return 1.0
        return self.time_scale.value() ** (self.operator.order.value() - 1)

    def targets(self) -> list[tuple[Any, float]]:
        """Return each Var that this defines, with the multiple of the derivative that it holds."""
        replaced = [] if self.replaced is None else [(self.replaced, self.replaced_factor())]
        return [(self.var, 1.0), *replaced]

    def start(self) -> None:
        """Give what depends on the state the values that the state's own values imply."""
        if self.form is None:
            return
        symbol = self.operator.symbol(self.form.nodes)
        targets = self.targets()[0 if self.follows_state else 1 :]
        for place, line in enumerate(self.lines(self.state)):
            if all(member.value is None for member in line):
                continue
            values = values_or_zero(line)
            self.form.start(place, values)
            slopes = apply_symbol(symbol, values)
            for component, factor in targets:
                for index, slope in zip(
                    self.indices[place], (factor * slopes).tolist(), strict=True
                ):
                    if not component[index].fixed:
                        component[index].set_value(slope, skip_validation=True)

    def _build(self) -> None:
        labels = self.axis.labels
        form = self.choose_form(len(labels))(self.operator, len(labels))
        sets = index_sets(self.state)
        position = time_position(sets, self.time) or 0
        # The end point of another Fourier set is tied to its first, so it needs no equalities.
        ends = [(time_position(sets, s) or 0, s.last()) for s in sets if is_closed(s)]
        rests = dict.fromkeys(
            split_index(index, position)[1]
            for index in self.state.index_set()
            if not any(split_index(index, place)[0] == end for place, end in ends)
        )
        self.indices = [[join_index(label, rest, position) for label in labels] for rest in rests]
        try:
            states = self.lines(self.state)
        except KeyError as error:
            raise ValueError(
                f"the state '{self.state.name}' lacks a member: {error}. Give it one at every node."
            ) from None
        units = member_units(self.state)
        expressions = form.build(self.block, states, units) if states else []
        equalities = self.equalities = self.block.disc_eq
        conversion = per(self.var.get_units(), units)
        # In a small unit of time the coefficients are tiny, and solvers would drop or ignore them.
        norm = float(np.abs(self.operator.symbol(len(labels))).max())
        weight = 2.0 ** -round(math.log2(norm)) if 0 < norm < 0.01 else None
        self.weight = weight or 1.0
        for indices, line in zip(self.indices, expressions, strict=True):
            for index, expression in zip(indices, line, strict=True):
                sides = self.var[index], times(conversion, expression)
                equalities[index] = times(weight, sides[0]) == times(weight, sides[1])
        if self.replaced is not None:
            self._link()
        self.form = form
        self._warn_of_quadrature(len(labels))

    def _link(self) -> None:
        self.claim_replaced()
        factor = per(self.replaced.get_units(), self.var.get_units())
        if self.time_scale is not None:
            order = self.operator.algebra(self.operator.order)
            factor = times(factor, self.operator.algebra(self.time_scale) ** (order - 1))
        self.block.link_eq = Constraint(self.state.index_set())
        for line in self.indices:
            for index in line:
                self.block.link_eq[index] = self.replaced[index] == times(factor, self.var[index])
        self.links = list(self.block.link_eq.values())

    def _warn_of_quadrature(self, nodes: int) -> None:
        problem = quadrature_problem(self.operator, nodes)
        if problem:
            logger.warning("%s: %s", self.name, problem)


def quadrature_problem(operator: Operator, nodes: int) -> str | None:
    """Describe a rule that misses a harmonic by more than 1e-6."""
    if operator.quadrature is None:
        return None
    errors = quadrature_error(nodes, *operator.values(), operator.quadrature)
    if errors.max() <= 1e-6:
        return None
    return (
        f"the {operator.quadrature.points}-point rule misses harmonic {errors.argmax()} by a "
        f"relative {errors.max():.2e}, and harmonic 1 by {errors[1]:.2e}. Use more points, or "
        "quadrature=None for the converged matrix."
    )


def derivatives(block: Any, active: bool | None = True) -> list[Derivative]:
    """Return the derivatives in `block`, each after any whose ``var`` is its state."""
    found = [
        inner._derivative
        for inner in block.block_data_objects(active=active)
        if isinstance(inner, DerivativeBlock) and "_derivative" in vars(inner)
    ]
    makers = {id(c): d for d in found for c in (d.var, d.replaced) if c is not None}

    def depth(derivative: Derivative) -> int:
        maker = makers.get(id(derivative.state))
        return 0 if maker is None else 1 + depth(maker)

    return sorted(found, key=depth)
