"""What the package imports, and in which direction."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).resolve().parents[1] / "pyomo_fractional"
LAYERS = [
    "numerics",
    "pyomo_support",
    "operators",
    "discretization",
    "components",
    "transformations",
    "model",
    "diagnostics",
    "solvers",
    "results",
    "studies",
]


def imported(path):
    """Yield the full name of each import, those inside functions included."""
    here = [PACKAGE.name, *path.relative_to(PACKAGE).parts]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = here[: -node.level] if node.level else []
            module = node.module.split(".") if node.module else []
            yield from ([*base, *module, alias.name] for alias in node.names)


def test_every_package_has_its_place():
    assert {path.parent.name for path in PACKAGE.glob("*/*.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    names = [name for path in (PACKAGE / layer).rglob("*.py") for name in imported(path)]
    own = {name[1] for name in names if name[0] == PACKAGE.name}
    assert own <= set(LAYERS[: LAYERS.index(layer) + 1])
    assert any(name[0] == "pyomo" for name in names) == (layer != "numerics")


@pytest.mark.slow
def test_importing_loads_no_heavy_library():
    code = "import sys, pyomo_fractional; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert {"scipy", "pandas", "matplotlib", "idaes", "distributed", "pounce", "pint"}.isdisjoint(
        loaded.stdout.split()
    )
