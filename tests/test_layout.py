"""What the package imports, and in which direction."""

import ast
import graphlib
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


def modules_with(*names):
    """Return the modules that import any of these names."""
    found = set()
    for path in PACKAGE.rglob("*.py"):
        if any(name[-1] in names for name in imported(path)):
            found.add(path.relative_to(PACKAGE).as_posix())
    return found


def test_no_imports_run_in_a_circle():
    """Those for type checking count too."""
    graph = {
        (PACKAGE.name, *path.relative_to(PACKAGE).with_suffix("").parts): {
            tuple(name[:-1]) for name in imported(path)
        }
        for path in PACKAGE.rglob("*.py")
    }
    order = list(graphlib.TopologicalSorter(graph).static_order())
    walker, solve = ("pyomo_support", "_walker"), ("solvers", "_solve")
    assert order.index((PACKAGE.name, *walker)) < order.index((PACKAGE.name, *solve))


def test_each_basic_tool_has_one_home():
    assert modules_with("StreamBasedExpressionVisitor") == set()
    assert modules_with("casadi") == {"numerics/_forms.py"}
    assert modules_with("NLWriter") == {"pyomo_support/_patches.py"}  # It writes a sample there.
    assert modules_with("differentiate", "pounce", "parse_nl_text") == set()


def test_the_layers_that_read_a_model_know_no_kind_of_operator_or_discretisation():
    """Stability needs Fourier nodes, parts of the estimate a mesh, and the planner chooses."""
    kinds = "Delay", "FactoredDerivative", "FourierNodes", "RadauElements", "RadauMesh", "is_mesh"
    above = tuple(LAYERS[LAYERS.index("model") :])
    assert {path for path in modules_with(*kinds) if path.startswith(above)} == {
        "model/_horizon.py",
        "model/_pointwise.py",
        "diagnostics/resolution/_controls.py",
        "diagnostics/resolution/_interpolants.py",
        "solvers/adaptivity/_planner.py",
        "diagnostics/stability/_cycle.py",
    }


def test_every_package_has_its_place():
    assert {path.parent.name for path in PACKAGE.glob("*/*.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    names = [name for path in (PACKAGE / layer).rglob("*.py") for name in imported(path)]
    layers = {name[1] for name in names if name[0] == PACKAGE.name}
    assert layers <= set(LAYERS[: LAYERS.index(layer) + 1])
    assert any(name[0] == "pyomo" for name in names) == (layer != "numerics")


@pytest.mark.slow
def test_importing_loads_no_heavy_library():
    code = "import sys, pyomo_fractional; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert {"casadi", "scipy", "pandas", "matplotlib", "idaes", "distributed", "pint"}.isdisjoint(
        loaded.stdout.split()
    )
