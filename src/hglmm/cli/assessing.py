"""The commands that compare, test and validate saved fits."""

import json
from contextlib import ExitStack
from functools import partial
from typing import Any

import pandas as pd

import hglmm
from hglmm.base.errors import InputError, choose, import_optional
from hglmm.cli import inputs
from hglmm.cli.outputs import (
    check_outputs,
    deliver,
    null_if_not_finite,
    show,
    show_results,
    with_labels,
    write_figure,
    write_table,
)
from hglmm.io.tables import export
from hglmm.reporting.columns import FORMATS
from hglmm.results.summary import text_table


def compare(options: Any) -> None:
    """Print the information criteria and likelihood-ratio tests of saved fits."""
    if len(options.fits) < 2:
        raise InputError("compare takes two saved fits or more.")
    table = hglmm.anova(*map(hglmm.load, options.fits))
    table = table.set_axis([str(options.fits[place]) for place in table.index])
    if options.json:
        show(json.dumps([{"fit": name, **null_if_not_finite(row)} for name, row in table.iterrows()], indent=2))
        return
    shown = table.drop(columns=["formula", "deviance"])
    if not table["llf_error"].any():
        shown = shown.drop(columns="llf_error")
    criteria = ["llf", "aic", "aicc", "delta_aicc", "weight", "bic"]
    shown = shown[list(dict.fromkeys(["family", "method", "n_params", *criteria, *shown]))]
    for name in criteria:
        shown[name] = table[name].map(("{:.3f}" if name == "weight" else "{:,.2f}").format)
    formulas = [f"{name}: {formula}" for name, formula in table["formula"].items()]
    show(text_table("Fit", shown), "", *formulas)


def table(options: Any) -> None:
    """Print saved fits side by side."""
    form = choose("format", options.format, FORMATS)
    headings = [path.stem for path in options.fits]
    if len(set(headings)) < len(headings):
        headings = [str(path) for path in options.fits]
    named = {name: getattr(options, name) for name in ("digits", "stars", "limits", "exponentiate")}
    fits = dict(zip(headings, map(hglmm.load, options.fits), strict=True))
    first, *others = (inputs.inference(options, one.design) for one in fits.values())
    if any(one != first for one in others):
        raise InputError("These fits were made with different --df or --cluster. Give one for all, or --cluster none.")
    found = hglmm.side_by_side(fits, **first, **named)
    show(getattr(found, form)())


def cv(options: Any) -> None:
    """Cross-validate a saved fit."""
    check_outputs([options.fit], table=options.out)
    found = hglmm.load(options.fit)
    folds = options.folds
    inputs.require_saved(found.design, options.group, options.ahead, None if folds and folds.isdecimal() else folds)
    if options.out:
        export.check_rows(pd.DataFrame(index=range(found.nobs)), options.out)
    with ExitStack() as stack:
        client = stack.enter_context(_connect_to_dask(options.scheduler)) if options.scheduler else None
        result = hglmm.cross_validate(
            found,
            int(folds) if folds and folds.isdecimal() else folds,
            group=options.group,
            block=options.block,
            ahead=options.ahead,
            seed=options.seed,
            n_jobs=options.jobs,
            executor=client or None,
        )
    facts = null_if_not_finite(result.scores) | {"failed": result.failed}
    if result.by_level is not None:
        facts["by_level"] = {level: null_if_not_finite(scores) for level, scores in result.by_level.iterrows()}
    shown = json.dumps(facts, indent=2) if options.json else result
    rows = result.predictions.rename_axis(["row"] * result.predictions.index.nlevels).reset_index(allow_duplicates=True)
    deliver(partial(show, shown), (options.out, partial(write_table, rows)))


def _connect_to_dask(address: str) -> Any:
    try:
        return import_optional("distributed", "dask").Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at '{address}': {error}") from None


def check(options: Any) -> None:
    """Test a saved fit against simulations from it."""
    check_outputs([options.fit], table=options.out, plot=options.plot)
    found = hglmm.load(options.fit)
    seed = 0 if options.seed is None else options.seed
    tests = hglmm.check(found, simulations=options.simulations, seed=seed, n_jobs=options.jobs)

    def draw(figure: Any) -> None:
        for against, ax in zip(("normal", "fitted"), figure.subplots(1, 2), strict=True):
            hglmm.plot.residuals(found, against, seed=seed, ax=ax)

    deliver(
        partial(show_results, tests, "test", as_json=options.json),
        (options.out, partial(write_table, with_labels(tests, "test"))),
        (options.plot, partial(write_figure, (10, 4.2), draw)),
    )
