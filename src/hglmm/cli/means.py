"""The command that gives marginal means and population averages."""

from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import hglmm
from hglmm.base.errors import InputError
from hglmm.cli import inputs
from hglmm.cli.outputs import check_outputs, deliver, show_results, with_labels, write_figure, write_table
from hglmm.results.fit import Fit

_RATIOS = ("ratio", "odds_ratio")


def means(options: Any) -> None:
    """Print the means of a saved fit by level, or their contrasts."""
    check_outputs([options.fit], table=options.out, plot=options.plot)
    found = hglmm.load(options.fit)
    columns, within = [*(options.columns or ()), *(options.by or ())], list(options.within or ())
    if not columns:
        raise InputError("Name the column whose levels get the means, as in: hglmm means trial.fit arm")
    inputs.require_saved(found.design, *within)
    control = options.control
    if control is not None and len(columns) == 1 and columns[0] in found.design.frame:
        control = inputs.value_like(found.design.frame[columns[0]], control, "control")
    at = inputs.values_by_column("at", options.at, found.design, found.design.new_columns)
    shared = {
        "at": {name: values if len(values) > 1 or name in columns else values[0] for name, values in at.items()},
        "control": control,
        **inputs.inference(options, found.design),
        **{name: getattr(options, name) for name in ("adjust", "alpha", "part")},
    }
    # A covariate with several values gets a mean at each, and is not averaged over them.
    within += [name for name, values in at.items() if len(values) > 1 and name not in (*columns, *within)]
    compute = _population_averages if options.population else _marginal_means
    table = compute(found, columns, within, shared, options)
    deliver(
        partial(show_results, table, "contrast", as_json=options.json),
        (options.out, partial(write_table, with_labels(table, "contrast"))),
        (options.plot, partial(_write_plot, found, table, within, options)),
    )


def _marginal_means(
    found: Fit, columns: list[str], within: list[str], shared: dict[str, Any], options: Any
) -> pd.DataFrame:
    own = {name: getattr(options, name) for name in ("kind", "pairwise", "contrast")}
    return hglmm.marginal_means(found, columns, within=within, **own, **shared)


def _population_averages(
    found: Fit, columns: list[str], within: list[str], shared: dict[str, Any], options: Any
) -> pd.DataFrame:
    if options.kind != "response":
        raise InputError("Population averages are on the response scale, so they take no --kind.")
    if len(columns) > 1:
        raise InputError("--population takes one column. Give the others with --within.")
    contrast = options.contrast or ("difference" if options.pairwise else None)
    return hglmm.average_effects(found, columns[0], by=within, contrast=contrast, **shared)


def _write_plot(found: Fit, table: pd.DataFrame, within: list[str], options: Any, path: Path) -> None:
    """Draw the table with the first column of --within along the axis, as a trial's visits are."""
    from hglmm.plot.style import GREY, response_label

    is_contrast = bool(options.pairwise or options.control is not None or options.contrast)
    is_on_link = is_contrast and not (options.contrast or options.population)
    label = response_label(found, "link" if is_on_link else options.kind, options.part)
    if is_contrast:
        label = f"{(options.contrast or 'difference').replace('_', ' ')}: {label}"
    elif "pvalue" in table:
        label = f"average slope of {label}"

    def draw(figure: Any) -> None:
        named = table.rename_axis([name or "contrast" for name in table.index.names])
        is_ratio = options.contrast in _RATIOS
        ax = hglmm.plot.index(named, next(iter(within), None), label=label, log=is_ratio, ax=figure.add_subplot())
        if "pvalue" in table:
            ax.set_autoscaley_on(b=True)
            ax.axhline(1 if is_ratio else 0, color=GREY, linewidth=0.8, linestyle=":")

    write_figure((7, 4.5), draw, path)
