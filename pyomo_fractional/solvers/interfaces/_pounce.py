"""Register POUNCE with Pyomo's ``SolverFactory``, under the name ``"pounce"``."""

import os
from collections.abc import Sequence
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.core.base import BlockData, VarData
from pyomo.environ import Constraint, Objective, SolverFactory, Var
from pyomo.opt import SolverResults
from pyomo.solvers.plugins.solvers.IPOPT import IPOPT
from pyomo.util.vars_from_expressions import get_vars_from_components

from ...pyomo_support._messages import listing


@SolverFactory.register("pounce", doc="POUNCE, a port of the Ipopt NLP solver")
class Pounce(IPOPT):
    """Pyomo's interface to Ipopt, run on the executable in the ``pounce-solver`` package.

    POUNCE reads Ipopt's command line and options file, and writes the same solution file.
    """

    def __init__(self, **keywords: Any) -> None:
        keywords.setdefault("name", "pounce")
        super().__init__(**keywords)
        self.type = "pounce"

    def solve(self, *args: Any, **keywords: Any) -> SolverResults:
        """Solve a model as Pyomo's other solvers do, unless it has free integer variables."""
        for model in args:
            if isinstance(model, BlockData):
                _refuse_integers(model)
        return super().solve(*args, **keywords)

    def create_command_line(self, executable: str, problem_files: Sequence[str]) -> Bunch:
        """Return Ipopt's command line, with the options file named by POUNCE's own flag."""
        command = super().create_command_line(executable, problem_files)
        arguments = []
        for argument in command.cmd:
            key, _, path = argument.partition("=")
            if key == "option_file_name":
                # In the form key=setting, POUNCE would split the path at each space.
                arguments += ["--options-file", path]
            else:
                arguments.append(argument)
        command.cmd = arguments
        return command

    def _default_executable(self) -> str | None:
        return self._installed  # Pyomo asks several times in each solve.

    @cached_property
    def _installed(self) -> str | None:
        """The path of the package's own executable, or None if it is not installed.

        The PATH is not searched: it may lack this environment, or lead to another release.
        """
        package = find_spec("pounce")  # Importing it would load SciPy.
        if package is None or package.origin is None:
            return None
        file_name = "pounce.exe" if os.name == "nt" else "pounce"
        executable = Path(package.origin).parent / "bin" / file_name
        return str(executable) if executable.is_file() else None


def _refuse_integers(model: BlockData) -> None:
    """Raise if the model uses a free integer variable. POUNCE would call its relaxation optimal."""
    # Reading the expressions is slow, and most models declare no integer at all.
    if not any(map(_is_free_integer, model.component_data_objects(Var))):
        return
    used = get_vars_from_components(model, (Constraint, Objective), active=True)
    names = [variable.parent_component().name for variable in used if _is_free_integer(variable)]
    if names:
        raise ValueError(
            f"The model has integer variables ({listing(names)}), which pounce would relax. "
            "Use a solver that branches, fix them, or make their domain Reals."
        )


def _is_free_integer(variable: VarData) -> bool:
    return not variable.fixed and variable.is_integer()
