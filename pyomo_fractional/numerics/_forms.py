"""The form of a nonlinear term, and its exact derivatives from CasADi.

A form is a function of some *slots*. In a model, each slot is a number or an affine function of the
variables, so ``exp(-((T - 36.2) / 0.3) ** 2)`` and ``exp(-x ** 2)`` have one form. A model has few
forms, however many rows it has, and each is differentiated once and evaluated for all its terms in
one call.
"""

from __future__ import annotations

import functools
import operator
import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ._arrays import Flags, Floats, Indices

# CasADi's symbols, and the buffers below, may be used by one thread at a time.
_LOCK = threading.RLock()

# The operations that jump or turn a corner where their level, defined below, changes sign.
_BREAKING = frozenset({"lt", "le", "eq", "abs", "max", "min", "floor", "ceil"})
# These vary no faster than their arguments do, so they make no narrow feature by themselves.
_GENTLE = frozenset({"product", "low_power", "sin", "cos", "if"})
_TRIAL_STEP = 0.1  # of a slot, which is enough for any effect to show beyond rounding


class Argument(NamedTuple):
    """A slot, plus a multiple of the result of each `inner` step. Each multiple is a slot too.

    `moves` says whether the first slot depends on a variable.
    """

    moves: bool
    inner: tuple[int, ...]


class FormStep(NamedTuple):
    """One operation of a form, which may use the results of the steps before it."""

    operation: str
    arguments: tuple[Argument, ...]


# The slots follow the order of the arguments. One more slot multiplies the last step's result.
Form = tuple[FormStep, ...]


class BatchedFunction:
    """One output of a form, which it evaluates for many rows of slots at once."""

    def __init__(self, slots: Any, output: Any) -> None:
        import casadi

        self.size: int = output.nnz()
        self._function = casadi.Function("form", [slots], [output])
        self._buffer = functools.lru_cache(maxsize=32)(self._new_buffer)

    def __call__(self, slots: Floats) -> Floats:
        """Return the output along the last axis, which in `slots` runs over the form's slots."""
        result = np.empty((*slots.shape[:-1], self.size))
        if result.size:
            inputs = np.ascontiguousarray(slots, dtype=float)
            with _LOCK:
                # Converting to and from CasADi's matrices would cost more than the arithmetic.
                buffer, evaluate = self._buffer(result.size // self.size)
                buffer.set_arg(0, inputs.data)
                buffer.set_res(0, result.data)
                evaluate()
        return result

    def _new_buffer(self, count: int) -> tuple[Any, Callable[[], None]]:
        return self._function.map(count).buffer()


class SparseDerivative(NamedTuple):
    """The entries that are not always zero, with the one or two `slots` that each belongs to."""

    entries: BatchedFunction
    slots: tuple[Indices, ...]


class Levels(NamedTuple):
    """The intermediate values that change sign, or come close to 0, at a narrow feature.

    `breaks` says at which of them the term jumps or turns a corner.
    """

    values: BatchedFunction
    breaks: Flags


class CompiledForm:
    """A form in CasADi's symbols. Each derivative is built when it is first needed."""

    def __init__(self, form: Form) -> None:
        import casadi

        self._form = form
        self.size = 1 + sum(1 + len(a.inner) for step in form for a in step.arguments)
        self._slots = casadi.SX.sym("slot", self.size)
        unused = iter(enumerate(casadi.vertsplit(self._slots)))
        self._arguments: list[list[Any]] = []
        self._last_slots: list[Any] = []  # the affine part of each step's last argument
        moving, results = [], list[Any]()
        for step in form:
            self._arguments.append([])
            for argument in step.arguments:
                place, slot = next(unused)
                total = slot
                if argument.moves:
                    moving.append(place)
                for inner in argument.inner:
                    total = total + next(unused)[1] * results[inner]
                self._arguments[-1].append(total)
            self._last_slots.append(slot)
            results.append(_operation(step.operation)(*self._arguments[-1]))
        self._value = next(unused)[1] * results[-1]
        self._moving = np.array(moving, dtype=np.intp)
        self.value = BatchedFunction(self._slots, self._value)

    @cached_property
    def gradient(self) -> SparseDerivative:
        with _LOCK:
            gradient = self._differentiated(self._value)
            _, columns = gradient.sparsity().get_triplet()
            return SparseDerivative(
                BatchedFunction(self._slots, gradient), (self._moving[columns],)
            )

    def mended_gradient(self, slots: Floats) -> Floats:
        """Return the gradient's entries, with 0 for a NaN in a slot that has no effect.

        The chain rule multiplies 0 by infinity for the slope of ``sqrt(u * z)`` in z at u = 0.
        """
        slopes = self.gradient.entries(slots)
        if not np.isnan(slopes).any():
            return slopes
        for entry, slot in enumerate(self.gradient.slots[0].tolist()):
            is_undefined = np.isnan(slopes[..., entry])
            if is_undefined.any():
                moved = slots.copy()
                moved[..., slot] += _TRIAL_STEP * np.where(slots[..., slot], slots[..., slot], 1.0)
                is_flat = (self.value(moved) == self.value(slots))[..., 0]
                slopes[is_undefined & is_flat, entry] = 0.0
        return slopes

    @cached_property
    def hessian(self) -> SparseDerivative:
        """Both triangles."""
        with _LOCK:
            hessian = self._differentiated(self._differentiated(self._value).T, symmetric=True)
            rows, columns = hessian.sparsity().get_triplet()
            slots = self._moving[rows], self._moving[columns]
            return SparseDerivative(BatchedFunction(self._slots, hessian), slots)

    @cached_property
    def levels(self) -> Levels:
        """The arguments of each operation that is not gentle, and all that they are made from."""
        import casadi

        watched = {place for place, step in enumerate(self._form) if step.operation not in _GENTLE}
        levels, breaks = [], []
        with _LOCK:
            for place, step in reversed(list(enumerate(self._form))):
                if place in watched:
                    watched.update(inner for argument in step.arguments for inner in argument.inner)
                    for level in _levels(step, self._arguments[place]) + self._hill_levels(place):
                        levels.append(level)
                        breaks.append(step.operation in _BREAKING)
            values = casadi.vertcat(casadi.SX(0, 1), *levels)
            return Levels(BatchedFunction(self._slots, values), np.array(breaks, dtype=bool))

    def _hill_levels(self, place: int) -> list[Any]:
        """Return ``K**n - x**n`` for Hill's ``x**n / (K**n + x**n)``, which is steep at x = K.

        The denominator is a slot S plus the power P, so twice the slot less it is S - P.
        """
        step = self._form[place]
        inner = step.arguments[-1].inner
        if step.operation == "quotient" and any(
            self._form[k].operation == "high_power" for k in inner
        ):
            return [2 * self._last_slots[place] - self._arguments[place][-1]]
        return []

    @cached_property
    def breaking_slots(self) -> Indices:
        """The slots that decide where the term jumps or turns a corner."""
        import casadi

        with _LOCK:
            pairs = zip(self._form, self._arguments, strict=True)
            deciding = [a for step, given in pairs if step.operation in _BREAKING for a in given]
            stacked = casadi.vertcat(casadi.SX(0, 1), *deciding)
            return np.flatnonzero(casadi.which_depends(stacked, self._slots, 1, False))

    def _differentiated(self, expression: Any, symmetric: bool = False) -> Any:
        import casadi

        # In reverse mode, a NaN on the branch that is not taken would reach the derivative.
        branches = any(step.operation == "if" for step in self._form)
        options = {"allow_reverse": False} if branches else {"symmetric": symmetric}
        return casadi.jacobian(expression, self._slots[self._moving.tolist()], options)


@functools.lru_cache(maxsize=512)
def compiled(form: Form) -> CompiledForm:
    with _LOCK:
        return CompiledForm(form)


def _operation(name: str) -> Callable[..., Any]:
    import casadi

    operations: dict[str, Callable[..., Any]] = {
        "product": operator.mul,
        "quotient": operator.truediv,
        "low_power": operator.pow,
        "power": operator.pow,
        "high_power": operator.pow,
        "lt": lambda difference: difference < 0,
        "le": lambda difference: difference <= 0,
        "eq": lambda difference: casadi.eq(difference, 0),
        "if": casadi.if_else,
        "abs": casadi.fabs,
        "max": casadi.fmax,
        "min": casadi.fmin,
    }
    return operations.get(name) or getattr(casadi, name)


def _levels(step: FormStep, arguments: list[Any]) -> list[Any]:
    import casadi

    if step.operation in ("max", "min"):
        return [arguments[0] - arguments[1]]
    if step.operation in ("floor", "ceil"):
        return [casadi.sin(np.pi * arguments[0])]
    if step.operation in ("lt", "le", "eq", "abs"):
        return arguments
    pairs = zip(arguments, step.arguments, strict=True)
    levels = [value for value, argument in pairs if argument.moves or argument.inner]
    if step.operation == "if":
        return levels[1:]  # The condition has its own level.
    if step.operation == "high_power":  # It is all but 0 until its base is nearly 1.
        levels.append(1 - arguments[0] ** 2)
    return levels
