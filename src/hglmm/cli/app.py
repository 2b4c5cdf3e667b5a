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

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

Saved = Annotated[Path, Argument(metavar="FIT", help="A file written by fit --save.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]
Seed = Annotated[int | None, Option(help="Makes a random result repeatable.")]
Jobs = Annotated[int, Option(help="The number of processes; -1 for one on each core.")]
Sheet = Annotated[str | None, Option(help="A workbook's sheet, or a GeoPackage's layer.")]
Header = Annotated[int | None, Option(help="The row of the column names, from 1.")]
Delimiter = Annotated[str | None, Option(help="The character between cells, or tab.")]
Decimal = Annotated[str | None, Option(help="The decimal mark: . or ,")]
Encoding = Annotated[str | None, Option(help="Of a text file, such as cp1250.")]
DayFirst = Annotated[bool | None, Option("--day-first/--month-first", help="How to read 03/04/2024.")]
Missing = Annotated[list[str] | None, Option(metavar="WORD", help="One more spelling of a missing value.")]
Text = Annotated[list[str] | None, Option(metavar="COLUMN", help="A column of labels that look like numbers.")]


def _run(command: str, options: dict[str, Any]) -> None:
    """Run the function of that name in `actions`, and exit with its status."""
    action = getattr(import_module("hglmm.cli.actions"), command)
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
    _run("demo", locals())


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
    json: AsJson = False,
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
    _run("fit", locals())


@app.command()
def predict(
    fit: Saved,
    new: Annotated[Path, Argument(help="The rows to predict, in any kind of file that fit reads; or a GeoTIFF.")],
    kind: Annotated[str, Option(help="link, response, expected, observation or probabilities.")] = "response",
    part: Annotated[
        str | None, Option(help="main, zero, dispersion or detection; by default the whole response.")
    ] = None,
    alpha: Annotated[float, Option(help="0.05 gives 95% limits.")] = 0.05,
    above: Annotated[float | None, Option(help="Add the probability that the value exceeds this.")] = None,
    out: Annotated[
        Path | None,
        Option(help=".csv, .tsv, .xlsx, .parquet, .geojson, .gpkg, or for a grid .tif; else CSV is printed."),
    ] = None,
    map: Annotated[Path | None, Option(metavar="FILE.png", help="Draw the predictions and their errors.")] = None,
    layer: Annotated[list[str] | None, Option(metavar="NAME=FILE.tif", help="A further covariate on the grid.")] = None,
    constant: Annotated[
        list[str] | None, Option("--set", metavar="NAME=VALUE", help="One value for the whole grid.")
    ] = None,
    sheet: Sheet = None,
    header: Header = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    day_first: DayFirst = None,
    missing: Missing = None,
    text: Text = None,
) -> None:
    """Add estimate, se, lower and upper to new rows, or make them the bands of a grid.

    \b
    Examples:
      hglmm predict plots.fit grid.csv --out predicted.xlsx --map predicted.png
      hglmm predict plots.fit depth.tif --layer heat=sst.tif --set year=2024 \\
          --out predicted.tif
    """
    _run("predict", locals())


@app.command()
def compare(
    fits: Annotated[list[Path], Argument(metavar="FIT FIT...", help="Saved fits.")], json: AsJson = False
) -> None:
    """Compare fits by AIC and likelihood-ratio tests.

    \b
    Example:
      hglmm compare plain.fit spatial.fit
    """
    _run("compare", locals())


@app.command()
def table(
    fits: Annotated[list[Path], Argument(metavar="FIT...", help="Saved fits.")],
    format: Annotated[str, Option(help="text, markdown, latex or html.")] = "text",
    digits: Annotated[int, Option(help="The decimals to show.")] = 3,
    stars: Annotated[bool, Option("--stars", help="Mark small p-values.")] = False,
    limits: Annotated[bool, Option("--limits", help="Show 95% limits in place of standard errors.")] = False,
    exponentiate: Annotated[bool, Option("--exponentiate", help="Show ratios, such as odds ratios.")] = False,
    df: Annotated[str | None, Option(help="satterthwaite or kenward-roger.")] = None,
    cluster: Annotated[str | None, Option(metavar="COLUMN", help="Of the model, for robust errors.")] = None,
) -> None:
    """Print fits side by side, as the table for a paper.

    \b
    Example:
      hglmm table plain.fit spatial.fit --format latex --exponentiate --limits
    """
    _run("table", locals())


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
    _run("cv", locals())


@app.command()
def report(fit: Saved, out: Annotated[Path, Option(metavar="FILE.html", help="Where to write it.")]) -> None:
    """Write the report of a saved fit.

    \b
    Example:
      hglmm report plots.fit --out plots.html
    """
    _run("report", locals())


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
