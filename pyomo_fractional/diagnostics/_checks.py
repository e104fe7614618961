"""The checks, in the order in which they run. A finding that explains another hides it."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from ..model._dynamic_model import DynamicModel
from ._finding import Finding, merged
from ._verification import Verification
from .checks._collapse import check_collapse
from .checks._coverage import check_coverage
from .checks._data import check_data
from .checks._deleted import check_deleted
from .checks._feasibility import check_feasibility
from .checks._initial_values import check_initial_values
from .checks._optimality import check_optimality
from .checks._phase import check_phase
from .checks._quadrature import check_quadrature
from .checks._repetition import check_repetition
from .checks._saddle import check_saddle
from .checks._sawtooth import check_sawtooth
from .checks._slopes import check_slopes
from .checks._steady import check_steady
from .checks._uniqueness import check_uniqueness
from .resolution._resolution import check_resolution


class Check(NamedTuple):
    """A `final` check's finding hides those of later checks, except the ones that run `always`.

    A check is also skipped after a finding of the kind that it is `hidden_by`.
    """

    run: Callable[[Verification], Iterable[Finding]]
    final: bool = False
    hidden_by: str | None = None
    always: bool = False


# These need no solution. `solve` refuses a model that fails one.
MODEL_CHECKS = (check_deleted, check_data)
CHECKS = (
    Check(check_feasibility, final=True),
    Check(check_initial_values, final=True),
    Check(check_slopes, final=True),
    Check(check_sawtooth, final=True),
    Check(check_collapse, final=True),
    Check(check_optimality, final=True),
    Check(check_steady),
    Check(check_saddle, hidden_by="steady"),
    Check(check_uniqueness),
    Check(check_phase, hidden_by="underdetermined"),
    Check(check_repetition, hidden_by="underdetermined"),
    Check(check_resolution, hidden_by="underdetermined"),
    Check(check_coverage),
    Check(check_quadrature, always=True),
)


def run_checks(verification: Verification) -> list[Finding]:
    found: list[Finding] = []
    ended = False
    for check in CHECKS:
        if (check.always or not ended) and all(f.kind != check.hidden_by for f in found):
            new = merged(check.run(verification))
            found, ended = found + new, ended or (check.final and bool(new))
    return found


def model_finding(dynamic: DynamicModel) -> Finding | None:
    return next((found for check in MODEL_CHECKS for found in check(dynamic)), None)
