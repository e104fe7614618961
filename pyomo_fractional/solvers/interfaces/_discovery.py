"""Find a solver, and know which defaults suit it."""

import importlib
import os
import shutil
import sys
from pathlib import Path
from typing import Any

from pyomo.common.fileutils import Executable
from pyomo.contrib.solver.common.base import Availability, LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory
from pyomo.environ import SolverFactory

from ...pyomo_support._threads import PYOMO_LOCK, quiet_pyomo

# Whatever ``SolverFactory`` returns. Pyomo's solver interfaces share no base class.
Solver = Any

IPOPT_TOLERANCES = {
    # POUNCE cannot always reach 1e-12, and 1e-8 loses digits of a small cost.
    "tol": 1e-10,
    "acceptable_tol": 1e-7,
    "bound_relax_factor": 1e-10,
    "honor_original_bounds": "yes",
}

_IPOPT_INTERFACES = ("ipopt", "ipopt_v2", "appsi_ipopt")
_HOW_TO_GET = {
    "cyipopt": "Install Ipopt's library, `pip install cyipopt`, then `pyomo build-extensions`.",
    "ipopt": "Run `idaes get-extensions`, or put an `ipopt` executable on the PATH.",
    "pounce": "Run `pip install --force-reinstall pounce-solver`.",
    "highs": "Run `pip install 'highspy[extras]'`.",
    "scip_": "Run `pip install pyscipopt`.",
    "knitro": "Run `pip install knitro`, and get a licence from Artelys (artelys.com).",
}


class SolveError(RuntimeError):
    """A solver is missing, or did not find a solution.

    Attributes
    ----------
    results
        Pyomo's results, where the solver returned any; otherwise ``None``.
    """

    def __init__(self, message: str, results: Any = None) -> None:
        super().__init__(message)
        self.results = results


class OutOfTime(SolveError):
    """The user's time limit has passed, so the solver must not run again."""


def get_solver(name: str | None = None) -> Solver:
    """Return a Pyomo solver that is ready to run, with tight tolerances if it is like Ipopt.

    Parameters
    ----------
    name
        Any name that ``SolverFactory`` knows. With none: Ipopt as installed by IDAES, else
        ``ipopt`` on the PATH, else the embedded POUNCE.

    Raises
    ------
    SolveError
        If the solver is missing or unlicensed. The message says which, and how to get it.
    """
    if name is not None and not isinstance(name, str):
        raise TypeError(f"get_solver: name is {name!r}. Pass a string, such as 'ipopt', or None.")
    with PYOMO_LOCK:
        executable = _ipopt_executable() if name in (None, *_IPOPT_INTERFACES) else None
        solver = _by_name(name or ("pounce" if executable is None else "ipopt"), executable)
    if is_like_ipopt(solver):
        stored_options(solver).update(IPOPT_TOLERANCES)
    return solver


def as_solver(solver: Solver | str | None) -> Solver:
    """Return a solver object from a name, None or a solver object."""
    if solver is None or isinstance(solver, str):
        return get_solver(solver)
    new_interface = isinstance(solver, SolverBase) and not isinstance(solver, LegacySolverWrapper)
    if new_interface or not hasattr(type(solver), "solve"):
        raise TypeError(
            f"solver is {solver!r}. Pass a name, or a solver from pyomo.environ.SolverFactory."
        )
    return solver


def solver_name(solver: Solver) -> str:
    """Return a lower-case name, which for a generic AMPL solver is that of its executable."""
    name = str(getattr(solver, "name", None) or type(solver).__name__).lower()
    if name == "legacysolver":  # APPSI's interfaces have no name
        return f"appsi_{type(solver).__bases__[-1].__name__.lower()}"
    if name == "asl":
        return Path(str(solver.options.solver)).stem.lower()
    return "cyipopt" if "cyipopt" in name else name


def stored_options(solver: Solver) -> Any:
    """Return the options that a solver object carries."""
    return (
        solver.config.options
        if solver_name(solver) == "cyipopt"
        else getattr(solver, "options", {})
    )


def is_like_ipopt(solver: Solver) -> bool:
    return any(name in solver_name(solver) for name in ("ipopt", "pounce"))


def _ipopt_executable() -> str | None:
    """Look where ``idaes get-extensions`` installs, then on the PATH."""
    if os.name == "nt":
        standard = Path(os.environ.get("LOCALAPPDATA", ""), "idaes")
    else:
        standard = Path(os.path.expanduser("~/.idaes"))
    # Importing IDAES creates folders and alters logging, so that waits until it has an Ipopt.
    folders = [Path(os.environ.get("IDAES_DATA", standard), "bin")]
    folders.append(getattr(sys.modules.get("idaes"), "bin_directory", None) or folders[0])
    found = shutil.which("ipopt", path=os.pathsep.join(map(str, folders)))
    if found is not None:
        importlib.import_module("idaes")  # It sets the paths to the executable's libraries.
    return found or shutil.which("ipopt")


def _by_name(name: str, executable: str | None) -> Any:
    candidates = ["knitroampl", "knitro_direct"] if name == "knitro" else [name]
    unlicensed, broken = False, None
    # Pyomo logs a page of warnings for a solver that it cannot find; the error below says more.
    with quiet_pyomo():
        for candidate in candidates:
            try:
                solver = _create(candidate, executable)
                if solver.available(exception_flag=False) and _has_libraries(solver):
                    if solver.license_is_valid():
                        return solver
                    unlicensed = True
            except ImportError as error:
                broken = None if isinstance(error, ModuleNotFoundError) else error
                continue
            if candidate in NewSolverFactory:
                status = NewSolverFactory(candidate).available()
                unlicensed |= status == Availability.BadLicense
    if unlicensed:
        vendor = "Artelys (artelys.com)" if "knitro" in name else "its vendor"
        problem = f"is installed, but has no valid licence. Get one from {vendor}."
    elif broken is not None:
        problem = (
            f"is installed, but cannot be imported: {broken}. Its packages may be of different "
            "releases, so install them again together."
        )
    else:
        advice = (text for key, text in _HOW_TO_GET.items() if key in name)
        problem = "is not installed. " + next(advice, "Check the name, and put it on the PATH.")
    other = "" if name == "pounce" else " Or use solver='pounce', which comes with this package."
    raise SolveError(f"The solver '{name}' {problem}{other}")


def _create(name: str, executable: str | None) -> Solver:
    if name == "ipopt" and executable is not None:
        return SolverFactory(name, executable=executable)
    solver = SolverFactory(name)
    if executable is not None:
        solver.config.executable = Executable(executable) if "appsi" in name else executable
    return solver


def _has_libraries(solver: Solver) -> bool:
    if solver_name(solver) != "cyipopt":
        return True
    from pyomo.contrib.pynumero.asl import AmplInterface

    return AmplInterface.available()
