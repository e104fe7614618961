"""What differs between Pyomo's solver interfaces: how they take options, and which give duals."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from pyomo.contrib.solver.common.base import LegacySolverWrapper

from ..formulations._compat import reset_native_options, set_before_rows
from ._solvers import Solver, is_like_ipopt, own_options, solver_name

ORDERING, SMALLEST = "mumps_pivot_order", "small_matrix_value"


def gives_duals(solver: Solver) -> bool:
    """Whether it is safe to ask. Some solvers raise where they have none."""
    return is_like_ipopt(solver) or solver_name(solver) in ("highs", "appsi_highs", "knitroampl")


def users_options(solver: Solver, options: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return what the user has set: on the solver object, for this call, or in Ipopt's file."""
    given = {**own_options(solver), **(options or {})}
    return given | _in_ipopt_file(solver, given)


@contextmanager
def for_one_solve(solver: Solver, options: dict[str, Any], duals: bool) -> Iterator[dict[str, Any]]:
    """Yield what to pass as ``options=`` to add these to the solver's own. Then take them back."""
    own, name = dict(own_options(solver)), solver_name(solver)
    added, options = bool(options), own | options
    with ExitStack() as stack:
        stack.callback(_restore, solver, own)
        if added:
            stack.callback(reset_native_options, solver)
        if SMALLEST in options and hasattr(solver, "add_block"):
            stack.enter_context(set_before_rows(solver, SMALLEST, options[SMALLEST]))
        if name == "ipopt" and ORDERING in options:
            options = _with_ordering_in_a_file(solver, options, stack)
        if name == "ipopt" and duals and isinstance(solver, LegacySolverWrapper):
            # Its presolve removes rows, and it then refuses to give any dual.
            writer = solver.config.writer_config
            stack.callback(setattr, writer, "linear_presolve", writer.linear_presolve)
            writer.linear_presolve = False
        yield options


def _restore(solver: Solver, options: dict[str, Any]) -> None:
    """The newer interfaces keep the options of a call."""
    if dict(kept := own_options(solver)) != options:
        for key in set(kept) - set(options):
            del kept[key]
        kept.update(options)


def _with_ordering_in_a_file(
    solver: Solver, options: dict[str, Any], stack: ExitStack
) -> dict[str, Any]:
    """Before 3.14, Ipopt takes this option only from a file, and it reads only one file."""
    filed = _in_ipopt_file(solver, options)
    if isinstance(solver, LegacySolverWrapper):  # It writes that file itself.
        return options | filed
    rest = {key: setting for key, setting in options.items() if key != ORDERING}
    if any(key.startswith("OF_") for key in rest):  # So does this one, once it has a reason.
        return {f"OF_{ORDERING}": options[ORDERING]} | rest
    path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "ipopt.opt")
    entries = {ORDERING: options[ORDERING]} | filed
    quoted = {key: f'"{own}"' if " " in str(own) else own for key, own in entries.items()}
    path.write_text("".join(f"{key} {setting}\n" for key, setting in quoted.items()))
    return rest | {"option_file_name": str(path)}


def _in_ipopt_file(solver: Solver, options: Mapping[str, Any]) -> dict[str, str]:
    """Return the options in the file that an Ipopt executable would read."""
    path = Path(options.get("option_file_name", "ipopt.opt"))
    replaced = any(str(key).startswith("OF_") for key in options)
    if solver_name(solver) != "ipopt" or replaced or not path.is_file():
        return {}
    tokens = re.findall(r'#.*|"[^"]*"|\S+', path.read_text(errors="replace"))
    words = [token.strip('"') for token in tokens if not token.startswith("#")]
    return dict(zip(words[::2], words[1::2], strict=False))
