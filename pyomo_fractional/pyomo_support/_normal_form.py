"""Compare constraints by their structure, whatever values their variables have.

An expression becomes a sum of monomials with numeric coefficients. A factor of a monomial is a
variable, a mutable Param, or an operation on such sums. Two expressions with the same normal form
are equal everywhere. Two that are equal may have different forms, and then count as different.
"""

import functools
import math
from collections.abc import Iterable
from numbers import Real
from typing import Any

from pyomo.core import expr as nodes
from pyomo.core.base import ConstraintData, ParamData, VarData
from pyomo.core.expr import native_types

from ._evaluation import value_or_nan
from ._walker import DESCEND, walk

Monomial = tuple[int, ...]
# Each monomial's coefficient, and the size of the terms that add up to that.
NormalForm = dict[Monomial, tuple[float, float]]
_DATA, _ROUNDING = 1e-9, 1e-13  # relative errors of a coefficient, and of one beside the others


class NormalForms:
    """`substitutions` replace variables. With `present`, a mutable Param counts as its value."""

    def __init__(self, substitutions: Iterable[tuple[VarData, Any]], present: bool) -> None:
        self._substitutions = {id(variable): given for variable, given in substitutions}
        self._present = present
        self._operations: dict[Any, list[tuple[int, list[NormalForm]]]] = {}
        self._kinds: dict[int, Any] = {}  # what each factor shares with those at other times

    def of(self, expression: Any) -> NormalForm:
        return walk(expression, self._leaf, self._combined)

    def excesses(self, constraint: ConstraintData) -> list[NormalForm]:
        """Return what a constraint requires to be at most 0, or for an equality to be 0."""
        lower, body, upper = constraint.to_bounded_expression()
        form = self.of(body)
        limits = [(1, upper)] if constraint.equality else [(1, upper), (-1, lower)]
        return [
            _sum([_scaled(form, sign), _scaled(self.of(limit), -sign)])
            for sign, limit in limits
            if limit is not None
        ]

    def constant(self, form: NormalForm) -> float | None:
        """Return the number that a form is but for rounding, if it is one."""
        left = {key: number for key, (number, size) in form.items() if abs(number) > _DATA * size}
        return None if any(left) else left.get((), 0.0)

    def same(
        self, one: ConstraintData, other: ConstraintData, like: Iterable[ConstraintData] = ()
    ) -> bool:
        """Whether two constraints are the same, to the rounding of their coefficients.

        Data such as sin(2 pi) show that they are rounding only beside the constraints `like` them.
        """
        first, second = self.excesses(one), self.excesses(other)
        if one.equality != other.equality or len(first) != len(second):
            return False
        misses = [
            (self._pattern(key), abs(number))
            for a, b in zip(first, second, strict=True)
            for key, (number, size) in _sum([a, _scaled(b, -1)]).items()
            if not abs(number) <= _DATA * size
        ]
        for constraint in like if misses else ():
            sizes = {
                self._pattern(k): s for f in self.excesses(constraint) for k, (_, s) in f.items()
            }
            if not (misses := [(p, m) for p, m in misses if not m <= _ROUNDING * sizes.get(p, 0)]):
                break
        return not misses

    def _pattern(self, monomial: Monomial) -> frozenset[Any]:
        return frozenset(map(self._kinds.__getitem__, monomial))

    def _leaf(self, parent: Any, node: Any, place: int) -> tuple[bool, Any]:
        if type(node) in native_types:
            return False, _number(float(node)) if isinstance(node, Real) else self._operation(
                node, []
            )
        if node.is_expression_type():
            return DESCEND
        if id(node) in self._substitutions:
            return False, self.of(self._substitutions[id(node)])
        mutable = isinstance(node, ParamData) and not (self._present or node.is_constant())
        if mutable or node.is_variable_type():
            self._kinds[id(node)] = id(node.parent_component())
            return False, {(id(node),): (1.0, 1.0)}
        return False, _number(value_or_nan(node))

    def _combined(self, node: Any, arguments: list[NormalForm]) -> NormalForm:
        if isinstance(node, nodes.SumExpression) or node.is_named_expression_type():
            return _sum(arguments)
        if isinstance(node, nodes.NegationExpression):
            return _scaled(arguments[0], -1)
        if isinstance(node, nodes.ProductExpression):
            return self._product(*arguments)
        named = isinstance(node, (nodes.UnaryFunctionExpression, nodes.ExternalFunctionExpression))
        if (name := node.getname() if named else type(node)) in ("sin", "cos", "tan"):
            phase, size = arguments[0].get((), (0.0, 0.0))
            arguments = [arguments[0] | {(): (math.remainder(phase, math.tau), size)}]
        if name in ("sin", "cos", "tan", "exp", "tanh"):  # Their arguments have no units.
            arguments = [_pruned(arguments[0], least=1.0)]
        numbers = [None if any(form) else form.get((), (0.0,))[0] for form in arguments]
        if None not in numbers:
            return _number(value_or_nan(node.create_node_with_local_data(tuple(numbers))))
        if isinstance(node, nodes.PowExpression) and numbers[1] in (2, 3, 4):
            return functools.reduce(self._product, arguments[:1] * int(numbers[1] or 0))
        if isinstance(node, nodes.DivisionExpression):
            inverse = _number(1 / numbers[1]) if numbers[1] else self._operation("/", arguments[1:])
            return self._product(arguments[0], inverse)
        return self._operation((name, getattr(node, "strict", None)), arguments)

    def _product(self, first: NormalForm, second: NormalForm) -> NormalForm:
        if len(first) > 1 < len(second):
            first, second = _pruned(first), _pruned(second)
        if len(first) > 1 < len(second):  # Multiplying out could take exponential time.
            first, second = (self._operation("+", [form]) for form in (first, second))
        return {
            tuple(sorted(one + other)): (a * b, a_size * b_size)
            for one, (a, a_size) in first.items()
            for other, (b, b_size) in second.items()
        }

    def _operation(self, name: Any, arguments: list[NormalForm]) -> NormalForm:
        """Return the factor for an operation: the same one each time that it is met."""
        known = self._operations.setdefault((name, len(arguments)), [])
        for factor, others in known:
            differences = (
                _sum([a, _scaled(b, -1)]) for a, b in zip(arguments, others, strict=True)
            )
            if not any(map(_pruned, differences)):
                return {(factor,): (1.0, 1.0)}
        known.append((factor := -1 - len(self._kinds), arguments))
        self._kinds[factor] = name
        return {(factor,): (1.0, 1.0)}


def _number(number: float) -> NormalForm:
    return {(): (number, abs(number))} if number else {}


def _scaled(form: NormalForm, sign: int) -> NormalForm:
    return {key: (sign * number, size) for key, (number, size) in form.items()}


def _sum(forms: list[NormalForm]) -> NormalForm:
    total: NormalForm = {}
    for form in forms:
        for key, (number, size) in form.items():
            before = total.get(key, (0.0, 0.0))
            total[key] = before[0] + number, before[1] + size
    return total


def _pruned(form: NormalForm, least: float = 0.0) -> NormalForm:
    """Return a form without the terms that are rounding beside its largest, or beside `least`."""
    noise = _ROUNDING * max([least, *(size for _, size in form.values())])
    return {key: term for key, term in form.items() if not abs(term[0]) <= noise}
