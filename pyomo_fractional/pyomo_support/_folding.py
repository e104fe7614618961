"""Fold a Pyomo expression into its form and its numbers, which is how all algebra is read.

Whatever is affine in the leaves is multiplied out. So the members of a constraint have the same
form even where Pyomo has dropped a factor of 1 or a summand of 0, and differ only in their numbers.
"""

from __future__ import annotations

import copy
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from pyomo.core import expr as nodes
from pyomo.core.base import BlockData, ConstraintData, VarData
from pyomo.core.expr import native_numeric_types, native_types
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from ..numerics._algebra import Folded
from ..numerics._arrays import Floats
from ..numerics._forms import Argument, Form, FormStep
from ._evaluation import ARITHMETIC, evaluate, operate, value_or_nan
from ._messages import subject
from ._values import present_value
from ._walker import DESCEND, walk

_HIGH_POWER = 8  # Any higher one can be as steep as an exponential.
_LONG_SUM = 8  # terms, from which a product with a sum is multiplied out, to keep the forms small
_ARGUMENTS, _IS_FIXED = operator.attrgetter("args"), operator.attrgetter("fixed")
_FUNCTIONS = frozenset(
    {"abs", "ceil", "floor", "exp", "log", "log10", "sqrt"}
    | {f"{a}{name}{h}" for a in ("", "a") for name in ("sin", "cos", "tan") for h in ("", "h")}
)


class Unreadable(Exception):
    """The model cannot be evaluated as algebra."""

    def message(self, block: BlockData) -> str:
        return f"Nothing was checked, since {subject(block)} cannot be read as algebra: {self}"


class FormVaries(Exception):
    """Expressions cannot be folded at once, since a number that differs decides their form."""


# An array has a number for each of several expressions that are folded at once.
Number = float | Floats


class _Sum(NamedTuple):
    """A constant, plus multiples of leaves, plus multiples of nonlinear operations."""

    constant: Any
    leaves: list[Any]
    coefficients: list[Any]
    operations: list[tuple[Any, _Operation]]


class _Operation(NamedTuple):
    name: str
    arguments: list[_Sum]


Folding = _Sum | Number  # what a node folds into


_AnyFolder = TypeVar("_AnyFolder", bound="Folder")


class Folder:
    """Folds expressions. Each named Expression that they share is folded once.

    By default, the free variables are the leaves, and all else is a number at its present value.

    Parameters
    ----------
    frozen
        The numbers or the leaves that stand for some nodes, by their ids.

    Attributes
    ----------
    met_external
        Whether an external function was taken at its present value, although it has variables.
    """

    reads_flat_sums = True  # A subclass whose leaves are not the free variables must walk them.

    def __init__(self, frozen: Mapping[int, Folding] | None = None) -> None:
        self._known: dict[int, Folding] = dict(frozen or {})
        self._named: list[Any] = []  # They must stay alive while their ids are keys.
        self._literals: Iterator[Number] | None = None
        self.met_external = False

    def with_literals(self: _AnyFolder, literals: Sequence[Number]) -> _AnyFolder:
        """Return a folder for one use, which takes these for the literal numbers that it meets."""
        folder = copy.copy(self)
        folder._known, folder._literals = {}, iter(literals)
        return folder

    def fold(self, expression: Any) -> Folded:
        return _flattened(self.part(expression))

    def fold_difference(self, left: Any, right: Any, factor: float = 1.0) -> Folded:
        """Fold ``factor * (left - right)``."""
        return _flattened(scaled(_added([self.part(left), scaled(self.part(right), -1.0)]), factor))

    def fold_body(self, constraint: ConstraintData) -> tuple[float, Folded, float]:
        """Return a constraint's lower limit, body and upper limit. The body has no constant."""
        try:
            lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
        except ValueError as error:
            raise Unreadable(error) from error
        folded = _flattened(_with_each_leaf_once(self.part(body)))
        constant, folded.constants[0] = folded.constants[0], 0.0
        return (
            -math.inf if lower is None else lower - constant,
            folded,
            math.inf if upper is None else upper - constant,
        )

    def part(self, expression: Any) -> Folding:
        return walk(expression, self._before, self._combined)

    def variable(self, variable: Any) -> Folding:
        """Return what a variable stands for."""
        return present_value(variable) if variable.fixed else leaf(variable)

    def datum(self, node: Any) -> Folding | None:
        """Return what a Param, or an expression of Params, stands for. None is to descend."""
        return _number(node)

    def named(self, expression: Any) -> Folding | None:
        """Return what a named Expression stands for. None is to fold what it holds."""
        return None

    def _before(self, parent: Any, node: Any, place: int) -> tuple[bool, Any]:
        kind = type(node)
        if kind in native_numeric_types:
            return False, float(node) if self._literals is None else next(self._literals)
        if kind is nodes.LinearExpression and self.reads_flat_sums:
            flat = _flat_sum(node)
            if flat is not None:
                return False, flat
        if kind in ARITHMETIC and id(node) not in self._known:
            return DESCEND
        if kind is VarData:
            return False, self.variable(node)
        if kind in native_types:
            return False, float(node) if isinstance(node, (bool, np.bool_)) else math.nan
        if not hasattr(node, "is_potentially_variable"):
            return False, _number(node)
        if node.is_variable_type():
            return False, self.variable(node)
        part = self._known.get(id(node))
        if part is None and node.is_named_expression_type():
            part = self.named(node)
        elif part is None and isinstance(node, nodes.ExternalFunctionExpression):
            self.met_external = self.met_external or not node.is_fixed()
            part = float(evaluate(node, present_value))
        elif part is None and not node.is_potentially_variable():
            part = self.datum(node)
        if part is None and not node.is_expression_type():
            raise Unreadable(f"{node} is no number")
        return DESCEND if part is None else (False, part)

    def _combined(self, node: Any, parts: list[Folding]) -> Folding:
        if isinstance(node, nodes.SumExpression):
            return _added(parts)
        if isinstance(node, nodes.ProductExpression):
            return _product(*parts)
        if node.is_named_expression_type():
            if self.met_external:  # Each row that uses it must meet that function.
                return parts[0]
            self._named.append(node)
            return self._known.setdefault(id(node), parts[0] if parts else math.nan)
        if isinstance(node, nodes.NegationExpression):
            return scaled(parts[0], -1.0)
        if all(type(part) is float for part in parts):
            return _number(node.create_node_with_local_data(tuple(parts)))
        if _Sum not in map(type, parts):
            numbers = np.asarray(operate(node, parts), dtype=float)
            if not np.isfinite(numbers).all():  # Python's errors differ from NumPy's infinities.
                raise FormVaries
            return numbers
        return _nonlinear(node, parts)


def leaf(subject: Any, coefficient: float = 1.0) -> Folding:
    """Return a multiple of one leaf, which may be any object."""
    return _Sum(0.0, [subject], [coefficient], [])


def scaled(part: Folding, factor: Number) -> Folding:
    if not isinstance(part, _Sum):
        return factor * part
    if _is_always(factor, 1):
        return part
    if _is_always(factor, 0):  # The solver does not see such a term either.
        return 0.0
    return _Sum(
        factor * part.constant,
        part.leaves,
        [factor * coefficient for coefficient in part.coefficients],
        [(factor * weight, operation) for weight, operation in part.operations],
    )


def _is_always(part: Folding, number: float) -> bool:
    return bool((part == number).all()) if isinstance(part, np.ndarray) else part == number


def _single(number: Number) -> float:
    """Return a number that decides a form."""
    if isinstance(number, np.ndarray):
        raise FormVaries
    return number


def _number(node: Any) -> float:
    """Return the present value of a constant, or NaN if it has no real one."""
    try:
        return float(value_or_nan(node) if callable(node) else node)
    except TypeError:  # such as a negative number to a fractional power
        return math.nan
    except RuntimeError as refusal:  # from a Param that this package computes
        raise Unreadable(refusal) from refusal


def _flat_sum(node: nodes.LinearExpression) -> _Sum | None:
    """Return a sum of multiples of free variables without walking it, if it is one.

    An operator's rows are such sums, and hold nearly all of a model's coefficients.
    """
    terms, constant = node.args, 0.0
    if terms and type(terms[-1]) not in native_types and terms[-1].is_parameter_type():
        terms, constant = terms[:-1], _number(terms[-1])  # what the past adds to a row
    if set(map(type, terms)) != {nodes.MonomialTermExpression}:
        return None
    in_turn = list(itertools.chain.from_iterable(map(_ARGUMENTS, terms)))
    coefficients, leaves = in_turn[::2], in_turn[1::2]
    if not set(map(type, coefficients)) <= {float, int}:
        coefficients = list(map(_number, coefficients))
    fixed = list(itertools.compress(itertools.count(), map(_IS_FIXED, leaves)))
    for place in reversed(fixed):
        constant += coefficients.pop(place) * present_value(leaves.pop(place))
    if not any(coefficients):
        return None
    return _Sum(constant, leaves, coefficients, [])


def _added(parts: list[Folding]) -> Folding:
    constant: Number = 0.0
    leaves, coefficients, operations = [], [], []
    for part in parts:
        if not isinstance(part, _Sum):
            constant = constant + part
        else:
            constant = constant + part.constant
            leaves += part.leaves
            coefficients += part.coefficients
            operations += part.operations
    return _Sum(constant, leaves, coefficients, operations) if leaves or operations else constant


def _with_each_leaf_once(part: Folding) -> Folding:
    """Add up the multiples of each leaf. The row of an order that can change repeats many."""
    if not isinstance(part, _Sum) or len(set(map(id, part.leaves))) == len(part.leaves):
        return part
    leaves = dict(zip(map(id, part.leaves), part.leaves, strict=True))
    totals = dict.fromkeys(leaves, 0.0)
    for key, coefficient in zip(map(id, part.leaves), part.coefficients, strict=True):
        totals[key] += coefficient
    return part._replace(leaves=list(leaves.values()), coefficients=list(totals.values()))


def _applied(name: str, *parts: Folding) -> Folding:
    arguments = [part if isinstance(part, _Sum) else _Sum(part, [], [], []) for part in parts]
    return _Sum(0.0, [], [], [(1.0, _Operation(name, arguments))])


def _product(first: Folding, second: Folding) -> Folding:
    if not isinstance(first, _Sum):
        return scaled(second, first)
    if not isinstance(second, _Sum):
        return scaled(first, second)
    if len(second.operations) > len(first.operations):
        return _term_by_term(second, first, lambda term: _applied("product", first, term))
    return _term_by_term(first, second, lambda term: _applied("product", term, second))


def _term_by_term(total: Folding, other: _Sum, apply: Callable[[Folding], Folding]) -> Folding:
    """Apply a linear map to a sum, as a free final time multiplies an Integral."""
    if not isinstance(total, _Sum) or len(total.operations) < _LONG_SUM or other.operations:
        return apply(total)
    terms = [_Sum(0.0, [], [], [weighted]) for weighted in total.operations]
    return _added([apply(term) for term in (total._replace(operations=[]), *terms)])


def _nonlinear(node: Any, parts: list[Folding]) -> Folding:
    """Return an operation other than a sum or a product, of which some argument is no number."""
    if isinstance(node, nodes.DivisionExpression):
        above, below = parts
        if isinstance(below, np.ndarray):
            return scaled(above, 1 / np.where(below == 0, math.nan, below))
        if not isinstance(below, _Sum):
            return scaled(above, 1 / below if below else math.nan)
        if _is_always(above, 0):
            return 0.0
        return _term_by_term(above, below, lambda term: _applied("quotient", term, below))
    if isinstance(node, nodes.PowExpression):
        return _power(*parts)
    if isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in _FUNCTIONS:
        return _applied(node.getname(), *parts)
    if isinstance(node, (MaxExpression, MinExpression)):
        name, extreme = "max" if isinstance(node, MaxExpression) else "min", parts[0]
        for part in parts[1:]:
            extreme = _applied(name, extreme, part)
        return extreme
    if isinstance(node, nodes.Expr_ifExpression):
        if not isinstance(parts[0], _Sum):
            return parts[1] if _single(parts[0]) else parts[2]
        return _applied("if", *parts)
    if isinstance(node, nodes.EqualityExpression):
        return _comparison("eq", *parts)
    if isinstance(node, nodes.InequalityExpression):
        return _comparison("lt" if node.strict else "le", *parts)
    if isinstance(node, nodes.RangedExpression):
        low, high = ("lt" if strict else "le" for strict in node.strict)
        return _product(_comparison(low, *parts[:2]), _comparison(high, *parts[1:]))
    raise Unreadable(f"{type(node).__name__} is no algebraic operation")


def _power(base: Folding, exponent: Folding) -> Folding:
    if isinstance(exponent, _Sum):
        return _applied("high_power", base, exponent)
    exponent = _single(exponent)
    if exponent in (0, 1):
        return base if exponent else 1.0
    if abs(exponent) > _HIGH_POWER:
        return _applied("high_power", base, exponent)
    return _applied("low_power" if exponent > 0 and exponent % 1 == 0 else "power", base, exponent)


def _comparison(name: str, left: Folding, right: Folding) -> Folding:
    difference = _added([left, scaled(right, -1.0)])
    if not isinstance(difference, _Sum):
        return float(getattr(operator, name)(_single(difference), 0))
    return _applied(name, difference)


def _flattened(part: Folding) -> Folded:
    if not isinstance(part, _Sum):
        return Folded((), [], [], [], [part])
    slots, constants = [0] * len(part.leaves), [part.constant]
    if not part.operations:
        return Folded((), slots, part.leaves, part.coefficients, constants)
    leaves, coefficients, forms = list(part.leaves), list(part.coefficients), list[Form]()
    for weight, last in part.operations:
        operations, steps = _in_order(last), []
        places = {id(operation): place for place, operation in enumerate(operations)}
        for operation in operations:
            arguments = []
            for argument in operation.arguments:
                slots += [len(constants)] * len(argument.leaves)
                leaves += argument.leaves
                coefficients += argument.coefficients
                constants.append(argument.constant)
                inner = []
                for multiple, earlier in argument.operations:
                    constants.append(multiple)
                    inner.append(places[id(earlier)])
                arguments.append(Argument(bool(argument.leaves), tuple(inner)))
            steps.append(FormStep(operation.name, tuple(arguments)))
        constants.append(weight)
        forms.append(tuple(steps))
    return Folded(tuple(forms), slots, leaves, coefficients, constants)


def _in_order(last: _Operation) -> list[_Operation]:
    """Return the operations that lead to one, each once and after all that it uses."""
    done: dict[int, _Operation] = {}
    waiting = [last]
    while waiting:  # A recursion would limit the depth of an expression.
        operation = waiting[-1]
        needed = [
            inner
            for argument in operation.arguments
            for _, inner in argument.operations
            if id(inner) not in done
        ]
        if needed:
            waiting += needed
        else:
            done.setdefault(id(operation), waiting.pop())
    return list(done.values())
