"""The manual's code runs, page by page."""

import re
import shlex
from itertools import pairwise
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot
from support import districts, table
from typer.testing import CliRunner

import hglmm
from hglmm.cli.app import app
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


def write_examples():
    """The files that the manual's commands read."""
    deaths, squares = districts()
    deaths.assign(deaths=deaths["deaths"].where(deaths["deaths"] >= 5, "<5")).to_excel("deaths.xlsx", index=False)
    squares.to_file("districts.gpkg")
    rows = table(120, family="gaussian").assign(patient=lambda d: d.index // 3, visit=lambda d: d.index % 3)
    arms = rows["patient"].mod(2).map({0: "placebo", 1: "drug"})
    rows.assign(score=rows["r"], base=rows["z"], arm=arms, visit="v" + rows["visit"].astype(str)).to_excel("trial.xlsx")
    tows = table(120, family="tweedie").assign(year=lambda d: 2020 + d.index % 2).rename(columns={"z": "depth"})
    tows.rename(columns={"r": "density"}).to_csv("tows.csv", index=False)
    tows[["x", "y", "depth"]].to_csv("cells.csv", index=False)
    hglmm.datasets.load("nc_sids").to_csv("sids.csv", index=False)


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README.md", "docs/command-line.md"])
def test_the_commands_run_and_write_their_files(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_examples()
    blocks = "".join(re.findall(r"```sh\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL))
    lines = [shlex.split(line, comments=True) for line in blocks.replace("\\\n", "").splitlines()]
    for words in (words for words in lines if words[0] == "hglmm"):
        result = CliRunner().invoke(app, words[1:], catch_exceptions=False)
        assert result.exit_code == 0, (words, result.output)
        for option, name in pairwise(words):
            assert option not in ("--out", "--map", "--plot", "--save", "--report") or Path(name).stat().st_size
