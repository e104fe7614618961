"""The search that both fits share, and its report."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ...diagnostics._finding import Finding, finding
from ...numerics._arrays import Floats
from ...numerics.identification._least_squares import Estimate, Problem, Scale, least_squares
from ...pyomo_support._threads import Logger, progress_bar
from ._unknowns import Unknowns

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

logger = Logger(__name__)

_STRONG, _ALIKE = 0.95, 0.99999  # correlations
_ONLY_NOTED = ("correlated", "after a jump", "unweighted")  # These leave the estimates sound.


def search(
    unknowns: Unknowns,
    start: Floats,
    data: Floats,
    predicted: Callable[[Floats, bool], Floats],
    scale: Callable[[], Scale],
    steps: Floats | None = None,
    spacings: Floats | None = None,
) -> Estimate:
    """Fit weighted `data`. Only at the `start` does a failure of the model end the search.

    The other arguments are as in `Problem`.
    """

    def residuals(values: Floats, near: bool) -> Floats | None:
        progress.update()
        try:
            found = data - predicted(values, near)
        except (ArithmeticError, RuntimeError, TypeError, ValueError) as failure:
            logger.info("The model fails at %s: %s", values, failure)
            return None
        return found if np.isfinite(found).all() else None

    with np.errstate(all="ignore"), progress_bar(None, "fit") as progress:
        first = data - predicted(start, False)
        if not np.isfinite(first).all():
            raise ValueError(
                "the model is not finite at the start. Give the unknowns other values."
            )
        known = (0 * start if given is None else given for given in (steps, spacings))
        limits = start, unknowns.lower, unknowns.upper
        return least_squares(Problem(residuals, *limits, scale, unknowns.delays, *known), first)


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `fit` and `fit_response` return. Print it for a report.

    Attributes
    ----------
    values, errors
        pandas Series of the estimates and their standard errors, in the order of the unknowns. An
        error is infinite where the data do not determine the unknown.
    covariance
        A DataFrame of the estimates' covariance.
    residuals
        The readings less the model: a DataFrame like theirs, or a complex Series by frequency.
    findings
        What to know before trusting it: a `Finding` of the kind ``not converged``, ``on a bound``,
        ``undetermined``, ``correlated``, ``after a jump`` or ``unweighted`` for each, and then any
        fault that `diagnose` finds at the estimates.
    """

    values: pandas.Series
    errors: pandas.Series
    covariance: pandas.DataFrame
    residuals: Any
    findings: list[Finding]
    _summary: str
    _draw: Callable[[Any], Figure] = field(repr=False)

    @classmethod
    def of(
        cls, unknowns: Unknowns, estimate: Estimate, count: int,
        noise: Callable[[float], str] | None, residuals: Any,
        draw: Callable[[Any], Figure], more: list[Finding],
    ) -> Fit:  # fmt: skip
        """Report a fit of `count` readings.

        `noise` is None if their standard deviations were given. Otherwise it describes the noise
        for the summary, given the deviation of the weighted residuals.
        """
        import pandas

        names, squares = unknowns.names, float(estimate.residuals @ estimate.residuals)
        freedom = count - len(names)
        variance = squares / freedom if freedom > 0 else np.inf
        with np.errstate(invalid="ignore"):
            scaled = estimate.covariance * (1.0 if noise is None else variance)
        covariance = np.where(np.isinf(estimate.covariance), np.inf, scaled)
        measure = f"chi-square {squares:.4g}" if noise is None else noise(variance**0.5)
        summary = f"{count:,} readings, {freedom:,} degrees of freedom, residual {measure}"
        findings = [*_findings(unknowns, estimate), *more]
        for found in findings:
            if found.kind not in _ONLY_NOTED:
                logger.warning("%s", found.message, extra={"finding": found})
        return cls(
            pandas.Series(estimate.values, names, name="estimate"),
            pandas.Series(np.sqrt(covariance.diagonal()), names, name="standard error"),
            pandas.DataFrame(covariance, names, names), residuals, findings, summary, draw,
        )  # fmt: skip

    def plot(self, *, axes: Any = None) -> Figure:
        """Draw the data and the fit, and the residuals below, in two `axes`. Return the figure."""
        return self._draw(axes)

    def __repr__(self) -> str:
        formats = {"estimate": "{:.6g}".format, "standard error": "{:.2g}".format}
        table = self.values.to_frame().join(self.errors).to_string(formatters=formats)
        return "\n".join([table, self._summary, *(found.message for found in self.findings)])


def _findings(unknowns: Unknowns, estimate: Estimate) -> list[Finding]:
    names, found = unknowns.names, []

    def add(kind: str, places: Any, message: str) -> None:
        found.append(finding(kind, kind, [names[place] for place in places], message))

    if not estimate.converged:
        remedy = "Start from other values, or bound them to where the model has a solution."
        add("not converged", range(len(names)), f"the search did not converge. {remedy}")
    for place in np.flatnonzero(estimate.bounds):
        side = "lower" if estimate.bounds[place] < 0 else "upper"
        remedy = "so its standard error says little. Widen the bound, or fix it there."
        if unknowns.is_held_at_1(int(place), estimate.values[place]):
            remedy += (
                " An order can cross 1 only if it is declared above 1, with its Block's rate fixed "
                "at the start and no past."
            )
        add("on a bound", [place], f"the estimate is on its {side} bound, {remedy}")
    for group in map(np.flatnonzero, estimate.undetermined):
        if group.size > 1:
            add("undetermined", group, "the data cannot tell these apart. Fix one of them.")
        else:
            remedy = "Fix it, or start it where it has an effect."
            add(
                "undetermined",
                group,
                f"the data do not depend on it, so they cannot tell it. {remedy}",
            )
    errors = np.sqrt(estimate.covariance.diagonal())
    for pair in itertools.combinations(np.flatnonzero(np.isfinite(errors)), 2):
        correlation = estimate.covariance[pair] / errors[list(pair)].prod()
        if abs(correlation) > _ALIKE:
            add("undetermined", pair, "the data can hardly tell these apart. Fix one of them.")
        elif abs(correlation) > _STRONG:
            add("correlated", pair, f"their errors have a correlation of {correlation:.4f}.")
    return found
