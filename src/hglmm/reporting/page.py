"""The page, and the choice of its plots."""

import base64
from dataclasses import replace
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from hglmm.analysis import replicas
from hglmm.analysis.checks import check
from hglmm.base.errors import InputError, escape_unprintable
from hglmm.base.version import __version__
from hglmm.base.work import ENTRY
from hglmm.io.files import FilePath, replacing, require_writable
from hglmm.io.svg import as_svg
from hglmm.reporting import figures, tables, words
from hglmm.results.fit import Fit, checked
from hglmm.results.summary import number
from hglmm.results.wald import Degrees

_MOST_WORK = 6e10 * ENTRY
"""That the simulation tests may take."""


def _tests(fit: Fit, notes: list[str]) -> pd.DataFrame | None:
    """Return the table of `check`, if it can be had soon. Its notes, or why there is none, are added to `notes`."""
    if not (fit.estimate.estimator.has_distribution and fit.design.likelihood.family.has_likelihood):
        return None
    if replicas.COUNTS[-1] * replicas.work_of_one(fit.estimate) > _MOST_WORK:
        notes.append("The simulation tests were left out, as they would take minutes. hglmm.check runs them.")
        return None
    try:
        table = check(fit)
    except InputError as error:
        notes.append(f"The simulation tests were left out. {error}")
        return None
    notes += table.attrs.get("notes", [])
    return table


def _image(choice: figures.Choice) -> str:
    """As an image, and not as inline markup, so that nothing in a label can act on the page."""
    return base64.b64encode(as_svg(choice.draw, choice.height)).decode()


def report(
    fit: Fit,
    path: FilePath,
    *,
    title: str | None = None,
    command: str | None = None,
    df: Degrees = None,
    cluster: Any = None,
) -> Path:
    """Write one HTML file that needs no network: the model in words, its estimates, notes, maps and checks.

    `command` is a command line to show as the way to reproduce it. `df` and `cluster` are as in `Fit.tidy`. The path
    is returned.
    """
    path, notes, inference = require_writable(path), checked(fit).notes, {"df": df, "cluster": cluster}
    summary = fit.summary(**inference)
    # That column is only for comparing with published tables, and would push the limits off a phone's screen.
    summary = replace(
        summary, tables={k: one.drop(columns="naive se", errors="ignore") for k, one in summary.tables.items()}
    )
    sections: dict[str, list[tuple[str, str]]] = {}
    for section, choices in figures.by_section(fit, inference).items():
        for choice in choices:
            try:
                image = _image(choice)
            except InputError as error:
                notes.append(f"A plot was left out. {error}")
            else:
                sections.setdefault(section, []).append((choice.caption, image))
    results = []
    for make in tables.MAKERS:
        try:
            results += make(fit, inference)
        except InputError as error:
            notes.append(f"A table was left out. {error}")
    tests = _tests(fit, notes)
    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True, trim_blocks=True)
    environment.filters["number"] = number
    page = environment.get_template("report.html").render(
        title=title or f"A model of {fit.design.formula.response.text}",
        fit=fit,
        summary=summary,
        results=results,
        notes=notes,
        sentences=words.describe(fit, inference),
        sections=sections,
        tests=tests,
        code=words.python_code(fit),
        command=command,
        version=__version__,
    )
    with replacing(path) as draft:
        draft.write_text(escape_unprintable(page), "utf-8")
    return path
