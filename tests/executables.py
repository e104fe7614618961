"""A stand-in for the Ipopt 3.13 executable that IDAES ships."""

import os
import sys

import pytest
from pyomo.contrib.solver.solvers.ipopt import ipopt_command_line_options

from pyomo_fractional import get_solver

posix_only = pytest.mark.skipif(os.name == "nt", reason="the stand-in is a script")

SCRIPT = """#!{python}
import json, os, pathlib, re, sys

if sys.argv[1:] in (["--version"], ["-v"]):
    sys.exit(print("Ipopt 3.13.2 (x86_64-pc-linux-gnu), ASL(20190605)"))
options = dict(word.replace('"', "").split("=", 1) for word in sys.argv[1:] if "=" in word)
for key in options:
    if key not in {allowed}:
        sys.exit(f"Unknown keyword '{{key}}'")
file = pathlib.Path(options.pop("option_file_name", "ipopt.opt"))
words = re.sub("#.*", "", file.read_text()).split() if file.is_file() else []
options.update(zip(words[::2], words[1::2]))
with open("{folder}/calls", "a") as calls:
    print(json.dumps(options), file=calls)
options.pop("linear_solver", None)
os.environ.pop("ipopt_options", None)
given = [os.path.abspath(w) if w[0] != "-" else w for w in sys.argv[1:] if "=" not in w]
os.chdir("{folder}")
os.execv("{pounce}", ["pounce", *given, *(f"{{k}}={{v}}" for k, v in options.items())])
"""


def stand_in(folder):
    """Write an `ipopt` that takes options as strictly, records them, and lets POUNCE work."""
    folder.mkdir(parents=True)
    script = folder / "ipopt"
    script.write_text(
        SCRIPT.format(
            python=sys.executable,
            allowed=sorted(ipopt_command_line_options),
            folder=folder,
            pounce=get_solver("pounce").executable(),
        )
    )
    script.chmod(0o755)
    return script
