"""The manual's code runs, page by page."""

import re
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

import hglmm
from hglmm.design.catalog import builders
from hglmm.design.formula import functions
from hglmm.families import FAMILIES

ROOT = Path(__file__).parents[1]
PAGES = [
    page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))) if "```python" in page.read_text("utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_code_runs_and_its_fits_converge(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    scope = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(compile(block, str(page), "exec"), scope)
    pyplot.close("all")
    fits = [value for value in scope.values() if isinstance(value, hglmm.Fit)]
    assert fits and all(fit.converged for fit in fits)


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("terms", builders({})),
        ("families", FAMILIES),
        ("formulas", [name for name in functions.NAMES if not name.startswith("contr.")]),
        ("api", hglmm.__all__),
    ],
)
def test_the_reference_pages_leave_nothing_out(page, names):
    text = (ROOT / "docs" / f"{page}.md").read_text("utf-8")
    assert [name for name in names if not re.search(rf"\b{name}\b", text)] == []
