"""The memory of a derivative on a mesh as a sum of exponentials, and its compression at an edge.

    t^(-a - 1) / Gamma(-a) = -sin(pi a) / pi * integral over r > 0 of r^a exp(-r t) dr

That is Euler's integral for the gamma function. The trapezoid rule in ``log r`` gives the sum, and
balanced truncation shortens it.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .._arrays import Floats
from ._element import Element
from ._mesh import RadauMesh
from ._moments import moments

_STEP = 0.3  # of the trapezoid rule in the logarithm of the decay rate; its error is 1e-12
_SLOW, _SLOW_RATES = 0.5, 10  # below that decay over the horizon, this many rates stand for all
_FASTEST = 1e13  # the decay over the least gap between two nodes
_RUNG = 0.15  # between the logarithms of the times that stand for the past and the future
_ROUNDING = 1e-14
_BALANCE = 1e-11  # the accuracy of a derivative's mean, whatever the tolerance

_Sized = tuple[Element, float]  # with its width


class Basis(NamedTuple):
    """The maps from the exponentials to a history, and back."""

    compress: Floats
    expand: Floats


class Exponentials:
    """``t^(-order - 1) / Gamma(-order)`` for several orders, on a horizon or a period of 1.

    The last exponential stands for all that are faster, and joins only the end of one element to
    the start of the next. `closest` is the least time between two nodes, and `stretch` the greatest
    that crowds towards an edge between two elements.
    """

    def __init__(self, orders: Floats, closest: float, stretch: int = 1) -> None:
        a = self._orders = orders[:, None]
        # A fast exponential sees an element's end value alone, but for a root of its rate.
        power = 1.4 / (1 - orders.max() + 1 / stretch) if stretch > 1 else 1
        fastest = _FASTEST ** np.clip(power, 1, 8) / closest
        fast = np.exp(np.arange(math.log(_SLOW), math.log(fastest), _STEP))
        factor = -_STEP * np.sin(np.pi * np.minimum(a, 1 - a)) / np.pi
        weights, gap = factor * fast ** (1 + a), _STEP * np.maximum(1 - a, 1e-300)
        weights[:, -1:] = np.sinc(1 - a) * gap / np.expm1(-gap) * fast[-1] ** (1 + a)
        # An exponential's value times its rate is smooth in the rate, even on a cycle.
        slow, powers = (chebyshev.chebpts1(_SLOW_RATES) + 1) / 2, np.arange(_SLOW_RATES)
        sums = factor * _SLOW ** (1 + a) / np.expm1(_STEP * (a + powers))
        shares = np.linalg.solve(slow ** powers[:, None], sums.T).T
        self.rates = np.append(_SLOW * slow, fast)
        self._weights = np.hstack([shares * slow, weights])
        self.on_element = functools.lru_cache(maxsize=32)(self._on_element)

    def _on_element(self, rule: Element, width: float) -> tuple[Floats, Floats, Floats]:
        """Return the maps from the exponentials to the rows, from the nodes to them, and on."""
        decays = self.rates * width
        out = (moments(rule, decays, False) / rule.weights).T
        out = out * (self._weights * width**self._orders)[:, None, :]
        return out, width * moments(rule, decays, True), np.exp(-decays)


class Kernel(Exponentials):
    """Those for a mesh.

    Attributes
    ----------
    cycles
        Each exponential's value after all earlier periods, over its value after one.
    """

    def __init__(self, mesh: RadauMesh, orders: Floats) -> None:
        inner = mesh.stretch.copy()
        if not mesh.periodic:
            inner[0], inner[-1] = min(inner[0], 1), max(inner[-1], 1) if inner.size > 1 else 1
        gap = mesh.widths.min() / mesh.points.max() ** 2
        super().__init__(orders, gap, int(np.abs(inner).max()))
        self._mesh = mesh
        self.cycles = -1 / np.expm1(-self.rates) if mesh.periodic else np.ones(self.rates.size)
        self._bases = functools.lru_cache(maxsize=32)(self._basis)

    def basis(self, edge: int) -> Basis:
        """Return what of the past, less the value at an edge, the future can tell apart."""
        mesh, past, future = self._mesh, 1.0, 1.0
        if not mesh.periodic:
            spans = mesh.widths[:edge].sum(), mesh.widths[edge:].sum()
            past, future = (2.0 ** math.ceil(math.log2(span)) for span in spans)
        before, after = (
            (mesh.elements[place], mesh.widths[place])
            for place in (edge - 1, edge % mesh.widths.size)
        )
        return self._bases(before, after, past, future)

    def _basis(self, before: _Sized, after: _Sized, past: float, future: float) -> Basis:
        """Balanced truncation, for a state whose derivative has the size 1."""
        (inputs, amplitudes), outputs = self._behind(*before, past), self._ahead(*after, future)
        left, sizes, right = np.linalg.svd(outputs @ (inputs * amplitudes), full_matrices=False)
        kept = sizes > max(self._mesh.tol, _ROUNDING * sizes[0])
        # In these units a history is a mean of past values.
        units = np.linalg.norm(right[kept] / amplitudes, axis=1)
        compress = (left[:, kept] / (sizes[kept] * units)).T @ outputs
        return Basis(compress, (inputs * amplitudes) @ right[kept].T * units)

    def _behind(self, rule: Element, width: float, span: float) -> tuple[Floats, Floats]:
        """Return what the last element and earlier times leave, and how large each may be."""
        least, ages = 1 / self._mesh.size, _ladder(width, span)
        inputs = [
            self.on_element(rule, width)[1][:, :-1],
            _RUNG * ages * np.exp(-self.rates[:, None] * ages),
        ]
        lengths = np.append(width * rule.weights[:-1], _RUNG * ages)
        ages = np.append(width * (1 - rule.points[:-1]), ages)
        if not self._mesh.periodic:  # the time at rest
            inputs.append((np.exp(-self.rates * ages[-1]) / self.rates)[:, None])
            lengths, ages = np.append(lengths, span), np.append(ages, span)
        sizes = np.maximum(ages, least) ** self._orders.min() / np.sqrt(np.maximum(lengths, least))
        return np.hstack(inputs) * self.cycles[:, None], sizes

    def _ahead(self, rule: Element, width: float, span: float) -> Floats:
        """Return what the exponentials do to the next element and after it, weighted by time."""
        some, least = slice(None, None, max(1, self._orders.size // 8)), 1 / self._mesh.size
        shares = np.sqrt(np.maximum(width * rule.weights, least))
        near = self.on_element(rule, width)[0][some] / width ** self._orders[some, None]
        near = near * (shares * rule.scales ** self._orders[some])[..., None]
        times = _ladder(width, span)[:, None]
        later = np.sqrt(np.maximum(_RUNG * times, least)) * np.exp(-self.rates * times)
        later = later * self.cycles
        if self._mesh.periodic:  # A conserved total rests on the derivative's mean being zero.
            later = np.vstack([later, max(1, self._mesh.tol / _BALANCE) / self.rates])
        effects = np.hstack([near * self.cycles, later * self._weights[some, None]])
        return effects.reshape(-1, self.rates.size)


def _ladder(first: float, last: float) -> Floats:
    """Return times in equal ratios, from `first` to just past `last`."""
    return np.exp(np.arange(math.log(first), math.log(last) + _RUNG, _RUNG))
