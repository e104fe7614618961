"""Run the Python in the README and the manual. The blocks of one page share their names."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import pyomo_fractional
from pyomo_fractional import spectral

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PAGES = [page for page in PAGES if BLOCK.search(page.read_text(encoding="utf-8"))]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs_and_its_assertions_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(BLOCK.findall(page.read_text(encoding="utf-8")))
    names = {}
    exec(compile(code, str(page), "exec"), names)
    plt.close("all")
    if page.name == "README.md":
        assert pyomo_fractional.diagnose(names["m"]).ok
    else:
        assert "assert " in code, "a page's code should check its answers"


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "reference" / "api.md").read_text(encoding="utf-8")
    for name in pyomo_fractional.__all__ + spectral.__all__:
        assert re.search(rf":: pyomo_fractional(\.spectral)?\.{name}$", reference, re.MULTILINE)
