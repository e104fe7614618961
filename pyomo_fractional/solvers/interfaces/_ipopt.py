"""Ipopt's options file, which each of Pyomo's interfaces to Ipopt treats differently.

Ipopt reads one file, which overrules its command line, and before 3.14 it takes most options from
that file alone. So each call gets a new file, with the settings that have prevailed.
"""

import re
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from pyomo.contrib.solver.solvers.ipopt import Ipopt, ipopt_command_line_options

from ...pyomo_support._private import appsi_ipopt_files
from ._discovery import Solver, solver_name

_FILE = "option_file_name"


def read_options_file(solver: Solver, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options in the file that Ipopt or POUNCE would read by itself."""
    usual = ["pounce.opt", "ipopt.opt"] if "pounce" in solver_name(solver) else ["ipopt.opt"]
    path = next(
        filter(Path.is_file, map(Path, [options[_FILE]] if _FILE in options else usual)), None
    )
    if path is None:
        return {}
    tokens = re.findall(r'#.*|"[^"]*"|\S+', path.read_text(errors="replace"))
    words = [token.strip('"') for token in tokens if not token.startswith("#")]
    return dict(zip(words[::2], map(_parsed, words[1::2]), strict=False))


def passed_to_ipopt(solver: Solver, options: dict[str, Any], stack: ExitStack) -> dict[str, Any]:
    """Return the ``options=`` that make these reach Ipopt, for as long as `stack` is open."""
    name, from_file = solver_name(solver), read_options_file(solver, options)
    if "pounce" in name:
        # Its command line overrules its file. What the file says already is not repeated, since
        # only a file can hold a setting with a space.
        return {key: setting for key, setting in options.items() if setting != from_file.get(key)}
    options = {key: setting for key, setting in options.items() if key != _FILE}
    filed = {
        key: f'"{setting}"' if " " in str(setting) else setting
        for key, setting in options.items()
        if key not in ipopt_command_line_options or key in from_file
    }
    if isinstance(solver, Ipopt):
        # It writes the file itself, if some option needs one. Otherwise Ipopt reads "ipopt.opt".
        filed = {key: filed[key] for key in filed.keys() - ipopt_command_line_options}
        return options | (filed or {"print_timing_statistics": "no"})
    rest = {key: setting for key, setting in options.items() if key not in filed}
    text = "".join(f"{key} {setting}\n" for key, setting in filed.items())
    if name == "appsi_ipopt":
        stack.enter_context(appsi_ipopt_files(solver, text))
        return rest
    path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "ipopt.opt")
    path.write_text(text)
    return rest | {_FILE: str(path)}


def _parsed(word: str) -> Any:
    """Return a setting as a number if it is one. Ipopt allows Fortran's 1d-8."""
    if re.fullmatch(r"[-+]?[\d.]+([de][-+]?\d+)?", word, re.IGNORECASE):
        for kind in (int, float):
            with suppress(ValueError):
                return kind(word.lower().replace("d", "e"))
    return word
