"""The commands and their help. The numeric stack is imported only when one of them runs."""

import os
import sys
import warnings
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any

import typer
from typer import Argument, Option

import hglmm
from hglmm.base.errors import InputError
from hglmm.cli.messages import reworded
from hglmm.cli.options import (
    Above,
    Alpha,
    AsJson,
    Cluster,
    Constants,
    DayFirst,
    Decimal,
    Delimiter,
    Df,
    Encoding,
    Header,
    Jobs,
    Layers,
    Log,
    Missing,
    New,
    Part,
    Per,
    Plot,
    Results,
    Saved,
    Seed,
    Sheet,
    Text,
)

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def _run(module: str, command: str, options: dict[str, Any]) -> None:
    """Run the function of that name in one of this package's modules, and exit with its status."""
    action = getattr(import_module(f"hglmm.cli.{module}"), command)
    status = action(SimpleNamespace(**options))
    raise typer.Exit(status or 0)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"hglmm {hglmm.__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[bool, Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Generalized linear mixed models for data that are correlated by group, space, time or network.

    \b
    From a spreadsheet to maps:
      hglmm fit nests.xlsx "eggs ~ elevation + exponential(x, y)" \\
          --family poisson --report nests.html

    The exit status is 0; 1 for a fit that did not converge; or 2 for bad input
    or an output that could not be written.
    """


@app.command()
def demo(out: Annotated[Path, Option(help="Where to write the report.")] = Path("hglmm-demo.html")) -> None:
    """Fit the North Carolina data, predict, and write a report."""
    _run("fitting", "demo", locals())


@app.command()
def fit(
    data: Annotated[Path, Argument(help="CSV, TSV, Excel, Parquet, GeoJSON, GeoPackage or a shapefile.")],
    formula: Annotated[str, Argument(help='In quotes, such as "count ~ depth + (1 | site)".')],
    family: Annotated[
        list[str] | None,
        Option(
            help="gaussian (the default), poisson, binomial, negative_binomial, gamma, tweedie, ...; or LEVEL=FAMILY."
        ),
    ] = None,
    link: Annotated[
        list[str] | None, Option(help="Such as probit, or LEVEL=LINK; by default the family's own.")
    ] = None,
    family_by: Annotated[str | None, Option(metavar="COLUMN", help="Its levels each have a family.")] = None,
    unit: Annotated[str | None, Option(metavar="COLUMN", help="For occupancy: the site that a row visits.")] = None,
    detection: Annotated[str | None, Option(metavar="FORMULA", help='For occupancy, such as "~ wind".')] = None,
    trials: Annotated[str | None, Option(metavar="COLUMN", help="The binomial trials.")] = None,
    weights: Annotated[str | None, Option(metavar="COLUMN", help="Prior weights.")] = None,
    frequencies: Annotated[str | None, Option(metavar="COLUMN", help="How many times each row occurs.")] = None,
    zero: Annotated[
        str | None, Option(metavar="FORMULA", help='For the zeros, such as "~ depth + (1 | site)".')
    ] = None,
    dispersion: Annotated[str | None, Option(metavar="FORMULA", help='For the dispersion, such as "~ sex".')] = None,
    residual: Annotated[
        str | None, Option(metavar="STRUCTURE", help='Within subjects, such as "us(visit | id)".')
    ] = None,
    se: Annotated[str | None, Option(metavar="COLUMN", help="The known standard error of each response.")] = None,
    graph: Annotated[
        list[str] | None,
        Option(metavar="W=FILE[::SHEET]", help="Edges (from, to), a labelled matrix, or polygons that touch."),
    ] = None,
    shapes: Annotated[
        str | None, Option(metavar="FILE[::LAYER]", help="The areas' polygons, for maps, if --graph is not those.")
    ] = None,
    estimator: Annotated[str, Option(help="auto, laplace, quasi, pql, cloning or mcmc.")] = "auto",
    approximation: Annotated[
        str | None, Option(help="auto, laplace, ep or quadrature; laplace if --method or --estimator laplace is given.")
    ] = None,
    method: Annotated[str | None, Option(help="reml, ml or ml-gls.")] = None,
    integrate: Annotated[bool, Option("--integrate", help="Average the fit over its hyperparameters.")] = False,
    fix: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="Hold a hyperparameter.")] = None,
    start: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="Start a hyperparameter here.")] = None,
    bounds: Annotated[list[str] | None, Option(metavar="NAME=LOW:HIGH", help="Either side may be empty.")] = None,
    budget: Annotated[float | None, Option(help="The work allowed, as a multiple of the usual.")] = None,
    solver: Annotated[str, Option(help="auto, dense, sparse, iterative or vecchia.")] = "auto",
    neighbors: Annotated[int | None, Option(help="Use the Vecchia solver with so many neighbours.")] = None,
    knots: Annotated[int | None, Option(help="Keep fields on so many knots, for speed before accuracy.")] = None,
    tie: Annotated[
        list[str] | None, Option(metavar="NAME=OTHER", help="Give a hyperparameter another's value.")
    ] = None,
    draws: Annotated[int | None, Option(help="For each chain of cloning or mcmc.")] = None,
    chains: Annotated[int | None, Option(help="For cloning or mcmc.")] = None,
    clones: Annotated[int | None, Option(help="For cloning; by default as many as are needed.")] = None,
    seed: Seed = None,
    jobs: Jobs = 1,
    df: Df = None,
    cluster: Cluster = None,
    json: AsJson = False,
    keep: Annotated[list[str] | None, Option(metavar="COLUMN", help="Save this column of the data too.")] = None,
    save: Annotated[Path | None, Option(metavar="FILE", help="Keep the fit for the other commands.")] = None,
    report: Annotated[Path | None, Option(metavar="FILE.html", help="Write a report with maps and checks.")] = None,
    sheet: Sheet = None,
    header: Header = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    day_first: DayFirst = None,
    missing: Missing = None,
    text: Text = None,
) -> None:
    """Fit a model to a table.

    \b
    Examples:
      hglmm fit birds.csv "count ~ forest + (1 | site)" --family poisson
      hglmm fit plots.xlsx "present ~ depth + exponential(x, y)" \\
          --family binomial --save plots.fit --report plots.html
      hglmm fit cases.csv "cases ~ offset(log(people)) + bym2(area, graph=W)" \\
          --family poisson --graph W=edges.csv --estimator mcmc --seed 1
    """
    _run("fitting", "fit", locals())


@app.command()
def predict(
    fit: Saved,
    new: New = None,
    kind: Annotated[str, Option(help="link, response, expected, observation or probabilities.")] = "response",
    part: Part = None,
    alpha: Alpha = 0.05,
    above: Above = None,
    per: Per = None,
    out: Annotated[
        Path | None,
        Option(help=".csv, .tsv, .xlsx, .parquet, .geojson, .gpkg, or for a grid .tif; else CSV is printed."),
    ] = None,
    map: Annotated[Path | None, Option(metavar="FILE.png", help="Draw the predictions and their errors.")] = None,
    by: Annotated[list[str] | None, Option(metavar="COLUMN", help="Give the map a panel for each level.")] = None,
    log: Log = False,
    layer: Layers = None,
    constant: Constants = None,
    sheet: Sheet = None,
    header: Header = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    day_first: DayFirst = None,
    missing: Missing = None,
    text: Text = None,
) -> None:
    """Add estimate, se, lower and upper to rows, or make them the bands of a grid.

    \b
    Examples:
      hglmm predict plots.fit grid.csv --out predicted.xlsx --map predicted.png
      hglmm predict cases.fit --per 1 --above 1 --out risks.gpkg --map risks.png
      hglmm predict plots.fit depth.tif --layer heat=sst.tif --set year=2024 \\
          --out predicted.tif
    """
    _run("predicting", "predict", locals())


@app.command()
def aggregate(
    fit: Saved,
    new: New = None,
    by: Annotated[
        list[str] | None,
        Option(metavar="COLUMN", help="Give a total for each level. Rows that lack it are repeated for each."),
    ] = None,
    weights: Annotated[
        str | None, Option(metavar="COLUMN|NUMBER", help="Multiply each row by this, such as a cell's area.")
    ] = None,
    average: Annotated[bool, Option("--average", help="Give weighted means in place of totals.")] = False,
    kind: Annotated[str, Option(help="expected, observation or response.")] = "expected",
    part: Part = None,
    alpha: Alpha = 0.05,
    above: Above = None,
    per: Per = None,
    draws: Annotated[int, Option(help="The joint draws behind the limits.")] = 4000,
    seed: Seed = None,
    jobs: Jobs = 1,
    json: AsJson = False,
    out: Annotated[
        Path | None, Option(help="Write .csv, .tsv, .xlsx or .parquet; or by area, .geojson or .gpkg.")
    ] = None,
    plot: Plot = None,
    map: Annotated[Path | None, Option(metavar="FILE.png", help="Draw totals by area on their polygons.")] = None,
    log: Log = False,
    layer: Layers = None,
    constant: Constants = None,
    sheet: Sheet = None,
    header: Header = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    day_first: DayFirst = None,
    missing: Missing = None,
    text: Text = None,
) -> None:
    """Add up predictions, with the uncertainty of each total.

    \b
    Examples:
      hglmm aggregate tows.fit grid.csv --by year --weights 4 --plot index.png
      hglmm aggregate cases.fit --by county --per 1 --above 1 --out risks.gpkg
    """
    _run("predicting", "aggregate", locals())


@app.command()
def means(
    fit: Saved,
    columns: Annotated[list[str] | None, Argument(metavar="COLUMN...", help="Whose levels get the means.")] = None,
    by: Annotated[list[str] | None, Option(metavar="COLUMN", help="The same, as an option.")] = None,
    within: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="Give the means, and compare them, within each of its levels.")
    ] = None,
    at: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Hold a column at this value; repeat it for several.")
    ] = None,
    population: Annotated[
        bool, Option("--population", help="Average over the rows and the random effects; for a number, the slope.")
    ] = False,
    pairwise: Annotated[bool, Option("--pairwise", help="Compare each pair of levels.")] = False,
    control: Annotated[str | None, Option(metavar="LEVEL", help="Compare each other level with this one.")] = None,
    contrast: Annotated[str | None, Option(help="Compare them as a difference, ratio or odds_ratio.")] = None,
    adjust: Annotated[str, Option(help="tukey (dunnett with --control), bonferroni, holm or none.")] = "tukey",
    kind: Annotated[str, Option(help="response or link.")] = "response",
    part: Part = None,
    df: Df = None,
    cluster: Cluster = None,
    alpha: Alpha = 0.05,
    json: AsJson = False,
    out: Results = None,
    plot: Plot = None,
) -> None:
    """Give estimated marginal means or population averages, and their contrasts.

    \b
    Examples:
      hglmm means trial.fit arm --within visit --plot arms.png
      hglmm means trial.fit arm --within visit --control placebo --df kenward-roger
      hglmm means infections.fit treatment --population --contrast difference
    """
    _run("means", "means", locals())


@app.command()
def check(
    fit: Saved,
    simulations: Annotated[int | None, Option(help="By default 199, or fewer for a large model.")] = None,
    seed: Seed = None,
    jobs: Jobs = 1,
    json: AsJson = False,
    out: Results = None,
    plot: Annotated[Path | None, Option(metavar="FILE.png", help="Draw the residuals.")] = None,
) -> None:
    """Test a fit's dispersion, zeros, residuals and spatial pattern by simulation.

    \b
    Example:
      hglmm check plots.fit --plot residuals.png
    """
    _run("assessing", "check", locals())


@app.command()
def compare(
    fits: Annotated[list[Path], Argument(metavar="FIT FIT...", help="Saved fits.")], json: AsJson = False
) -> None:
    """Compare fits by AIC, AICc, Akaike weights and likelihood-ratio tests.

    \b
    Example:
      hglmm compare plain.fit spatial.fit
    """
    _run("assessing", "compare", locals())


@app.command()
def table(
    fits: Annotated[list[Path], Argument(metavar="FIT...", help="Saved fits.")],
    format: Annotated[str, Option(help="text, markdown, latex or html.")] = "text",
    digits: Annotated[int, Option(help="The decimals to show.")] = 3,
    stars: Annotated[bool, Option("--stars", help="Mark small p-values.")] = False,
    limits: Annotated[bool, Option("--limits", help="Show 95% limits in place of standard errors.")] = False,
    exponentiate: Annotated[bool, Option("--exponentiate", help="Show ratios, such as odds ratios.")] = False,
    df: Df = None,
    cluster: Cluster = None,
) -> None:
    """Print fits side by side, as the table for a paper.

    \b
    Example:
      hglmm table plain.fit spatial.fit --format latex --exponentiate --limits
    """
    _run("assessing", "table", locals())


@app.command()
def cv(
    fit: Saved,
    folds: Annotated[str | None, Option(help="A number, or a column of the model; else one row is left out.")] = None,
    group: Annotated[str | None, Option(metavar="COLUMN", help="Keep its levels whole within the folds.")] = None,
    block: Annotated[float | None, Option(help="Keep squares of the map with this side whole.")] = None,
    ahead: Annotated[str | None, Option(metavar="COLUMN", help="Predict each time from the earlier ones.")] = None,
    seed: Seed = None,
    jobs: Jobs = 1,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler for the refits.")] = None,
    out: Annotated[Path | None, Option(help="Write the held-out predictions.")] = None,
    json: AsJson = False,
) -> None:
    """Score a fit by cross-validation.

    \b
    Examples:
      hglmm cv plots.fit
      hglmm cv plots.fit --folds 10 --block 500 --seed 1 --jobs 2
    """
    _run("assessing", "cv", locals())


@app.command()
def report(
    fit: Saved,
    out: Annotated[Path, Option(metavar="FILE.html", help="Where to write it.")],
    df: Df = None,
    cluster: Cluster = None,
) -> None:
    """Write the report of a saved fit.

    \b
    Example:
      hglmm report plots.fit --out plots.html
    """
    _run("fitting", "report", locals())


def main() -> None:
    """Run the command line, with each warning and error as one line on standard error."""
    warnings.showwarning = lambda message, *where, **more: print(f"Warning: {reworded(message)}", file=sys.stderr)
    if hasattr(sys.stdout, "reconfigure"):
        # A file or a pipe gets UTF-8, as --out does, whatever the system's own code page is.
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    try:
        try:
            app(prog_name="hglmm")
        except SystemExit:
            if sys.stdout:
                sys.stdout.flush()
            raise
    except (InputError, OSError, MemoryError) as error:
        with suppress(OSError):
            print(f"Error: {reworded(error) or 'The machine ran out of memory.'}", file=sys.stderr)
        sys.exit(2)
    finally:
        _drop_unwritten()


def _drop_unwritten() -> None:
    """Discard output that cannot be flushed. Python would try again at exit, print an error and change the status."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            with suppress(OSError), open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())
