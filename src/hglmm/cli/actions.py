"""What the commands do. Each takes its options, and returns its exit status if that is not 0."""

import io
import json
import math
import shlex
import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import hglmm
from hglmm.base.errors import DataWarning, InputError, choose, import_optional, quoted, rows_at, warn
from hglmm.cli import inputs
from hglmm.io.files import UnwritableError, as_path, replacing, require_writable
from hglmm.io.maps import rasters
from hglmm.io.tables import export
from hglmm.io.tables.originals import restore_types
from hglmm.observations.parts import FURTHER_PARTS
from hglmm.reporting.columns import FORMATS
from hglmm.results.fit import Fit
from hglmm.results.summary import text_table


class _Estimator(NamedTuple):
    method: str
    """The method of `Model` that runs it."""
    options: tuple[str, ...]
    """The options that apply to it, of those that do not apply to all."""


_SAMPLING = ("draws", "chains", "seed")
_ESTIMATORS = {
    "auto": _Estimator("fit", ("method", "approximation", "budget", "tie")),
    "laplace": _Estimator("fit", ("method", "approximation", "budget", "tie")),
    "quasi": _Estimator("fit_quasi", ("method",)),
    "pql": _Estimator("fit_pql", ("method",)),
    "cloning": _Estimator("fit_cloning", (*_SAMPLING, "clones")),
    "mcmc": _Estimator("sample", _SAMPLING),
}
_SUFFIXES = {
    "report": (".html", ".htm", ""),
    "map": (".png", ".pdf", ".svg", ".jpg"),
    "table": export.SUFFIXES,
    "grid": rasters.SUFFIXES,
}
_SUFFIXES_OF_DATA = {*export.SUFFIXES, *rasters.SUFFIXES, ".xls", ".xlsm", ".ods", ".shp", ".dbf", ".json", ".html"} - {
    ""
}


def _null_if_not_finite(values: Any) -> dict[str, Any]:
    """Replace NaN and infinities, which JSON lacks, by None."""
    return {name: None if isinstance(one, float) and not math.isfinite(one) else one for name, one in values.items()}


def _check_outputs(sources: list[Any], **outputs: Path | None) -> None:
    """Raise, before any long work, if an output cannot be written or would replace a file that the command needs."""
    taken = {as_path(source).resolve() for source in sources}
    for kind, path in outputs.items():
        if path is None:
            continue
        if require_writable(path).resolve() in taken:
            raise InputError(f"Writing '{path}' would replace another of this command's files. Choose another name.")
        suffix = path.suffix.casefold()
        if kind in _SUFFIXES and suffix not in _SUFFIXES[kind]:
            raise InputError(f"The {kind} cannot be a '{suffix}' file. Use {', '.join(filter(None, _SUFFIXES[kind]))}.")
        if str(path).startswith("-") or (kind == "fit" and suffix in _SUFFIXES_OF_DATA):
            raise InputError(
                f"'{path}' is no name for a {kind}. Use one such as model{_SUFFIXES.get(kind, ['.fit'])[0]}."
            )
        if kind == "table":
            export.check_target(path)
        taken.add(as_path(path).resolve())


def _print(*parts: object, sep: str = "\n", end: str = "\n") -> None:
    try:
        print(*parts, sep=sep, end=end, flush=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise UnwritableError(f"Cannot write to standard output: {error.strerror or error}.") from None


def _deliver(show: Callable[[], object], *files: tuple[Path | None, Callable[[Path], object]]) -> None:
    """Print, and then write each file that was asked for. One that fails does not stop the others."""
    failures: list[Exception] = []
    steps: list[Callable[[], object]] = [show, *(partial(write, path) for path, write in files if path)]
    for step in steps:
        try:
            step()
        except Exception as error:
            failures.append(error)
    # A closed pipe, as after `| head`, is reported only if nothing else failed.
    failures = [error for error in failures if not isinstance(error, BrokenPipeError)] or failures
    if len(failures) > 1 and all(isinstance(error, InputError | OSError) for error in failures):
        raise InputError(" ".join(map(str, failures)))
    if failures:
        raise failures[0]


def _announce_file(path: Path, layer: str | None = None) -> None:
    print(f"Wrote {path}" + (f", layer '{layer}'" if layer else ""), file=sys.stderr)


def _write_fit(found: Fit, path: Path) -> None:
    hglmm.save(found, path)
    _announce_file(path)


def _write_table(table: pd.DataFrame, path: Path) -> None:
    _announce_file(path, export.write_table(table, path))


def _write_grid(grid: Any, path: Path) -> None:
    hglmm.write_grid(grid, path)
    _announce_file(path)


def _write_map(draw: Callable[..., object], path: Path) -> None:
    from matplotlib.figure import Figure

    figure, buffer = Figure((11, 4.5), layout="constrained"), io.BytesIO()
    for column, ax in zip(("estimate", "se"), figure.subplots(1, 2), strict=True):
        draw(column=column, ax=ax)
    # In memory first: not every image library reports a full disk.
    figure.savefig(buffer, format=path.suffix[1:].casefold(), dpi=150)
    with replacing(path) as draft:
        draft.write_bytes(buffer.getvalue())
    _announce_file(path)


def demo(options: Any) -> None:
    """Fit the North Carolina data, print predictions, and write a report."""
    _check_outputs([], report=options.out)
    sids = hglmm.datasets.load("nc_sids")
    found = hglmm.fit("deaths ~ offset(log(births)) + exponential(lon, lat, sphere=True)", sids, "poisson")
    cities = ["Asheville", "Charlotte", "Raleigh", "Wilmington"]
    places = pd.DataFrame({"lon": [-82.55, -80.84, -78.64, -77.95], "lat": [35.60, 35.23, 35.78, 34.23]}, cities)

    def show() -> None:
        _print(hglmm.datasets.describe("nc_sids"), found.summary(), sep="\n\n")
        _print(
            "\nPredicted deaths per 1,000 births, with 95% limits:", found.predict(places.assign(births=1000)).round(2)
        )

    def write(path: Path) -> None:
        title = "Sudden infant deaths in North Carolina, 1974–78"
        _print(f"\nReport: {hglmm.report(found, path, title=title, command='hglmm demo').resolve()}")

    _deliver(show, (options.out, write))


def _fit_options(options: Any) -> tuple[str, dict[str, Any]]:
    """Return the name of the method of `Model` that the options choose, and its keyword arguments."""
    method, own = _ESTIMATORS[choose("estimator", options.estimator, _ESTIMATORS)]
    for name in ("method", "approximation", "budget", "tie", "draws", "chains", "clones"):
        if getattr(options, name) is not None and name not in own:
            raise InputError(f"--{name} does not apply to the {options.estimator} estimator.")
    given = {name: getattr(options, name) for name in own if getattr(options, name) is not None}
    if options.estimator == "laplace":
        given.setdefault("approximation", "laplace")
    if "chains" in own:
        given["n_jobs"] = options.jobs
    given["fix"] = inputs.pairs("fix", options.fix)
    given["start"] = inputs.pairs("start", options.start)
    bounds = inputs.pairs("bounds", options.bounds)
    given["bounds"] = {name: [end or None for end in span.split(":")] for name, span in bounds.items()}
    if options.tie:
        given["tie"] = inputs.pairs("tie", options.tie)
    given["solver"] = _solver(options)
    return method, given


def _solver(options: Any) -> Any:
    if options.knots is not None:
        if options.neighbors is not None or options.solver not in ("auto", "knots"):
            raise InputError("--knots is a solver of its own. Give neither --solver nor --neighbors with it.")
        return hglmm.Knots(options.knots)
    if options.neighbors is not None and options.solver not in ("auto", "vecchia"):
        raise InputError("--neighbors belongs to the vecchia solver.")
    return options.solver if options.neighbors is None else hglmm.Vecchia(options.neighbors)


def _print_fit(found: Fit, *, as_json: bool) -> None:
    if not as_json:
        _print(found.summary())
        return
    named = {key: _null_if_not_finite(getattr(found, key)) for key in ("params", "bse", "hyperparams")}
    llf = found.estimate.record.llf
    facts: dict[str, object] = {
        "llf": llf,
        "nobs": found.nobs,
        "converged": found.converged,
        "notes": found.notes,
        "approximation": found.approximation,
        "method": found.method,
        "llf_error": None if llf is None else found.llf_error,
    }
    _print(json.dumps(named | facts, indent=2))


def fit(options: Any) -> int:
    """Fit a model, and print and write its results. Return 1 if it did not converge."""
    graphs = [given.partition("::")[0] for given in inputs.pairs("graph", options.graph).values()]
    _check_outputs([options.data, *graphs], fit=options.save, report=options.report)
    method, given = _fit_options(options)
    data, context = inputs.data_and_context(options)
    named = {name: getattr(options, name) for name in (*inputs.COLUMN_OPTIONS, *FURTHER_PARTS, "residual")}
    family, link = inputs.one_or_by_level("family", options.family), inputs.one_or_by_level("link", options.link)
    model = hglmm.Model(options.formula, data, family or "gaussian", link=link, context=context, **named)
    plain = getattr(model, method)(**given)
    found = hglmm.integrate(plain) if options.integrate else plain
    command = shlex.join(["hglmm", *sys.argv[1:]])
    _deliver(
        partial(_print_fit, found, as_json=options.json),
        (options.save, partial(_write_fit, found)),
        (options.report, lambda path: _announce_file(hglmm.report(found, path, command=command))),
    )
    return 0 if found.converged and plain.converged else 1


def _predict_grid(options: Any) -> None:
    files = inputs.pairs("layer", options.layer)
    _check_outputs([options.fit, options.new, *files.values()], grid=options.out, map=options.map)
    if not (options.out or options.map):
        raise InputError("A grid cannot be printed. Give --out FILE.tif, or --map FILE.png.")
    if options.map and options.kind == "probabilities":
        raise InputError("A map shows one estimate. Write the probabilities with --out FILE.tif.")
    found = hglmm.load(options.fit)
    # A file that is also named as a layer goes by that name alone.
    first = [] if options.new in map(Path, files.values()) else [rasters.read_layers(options.new)]
    layers = [*first, *(rasters.read_layers(path, name) for name, path in files.items())]
    grid = rasters.together([*layers, inputs.constants(options.constant, found.design)])
    predicted = found.predict(grid, options.kind, alpha=options.alpha, part=options.part, above=options.above)

    def draw(column: str, ax: Any) -> None:
        predicted[column].plot.imshow(ax=ax, center=False)
        ax.set(aspect="equal", title="")

    _deliver(lambda: None, (options.out, partial(_write_grid, predicted)), (options.map, partial(_write_map, draw)))


def predict(options: Any) -> None:
    """Predict the rows of a table, or the cells of a GeoTIFF, from a saved fit."""
    if options.new.suffix.casefold() in rasters.SUFFIXES:
        _predict_grid(options)
        return
    if options.layer or options.constant:
        raise InputError("--layer and --set add to a GeoTIFF. A table takes them as columns.")
    # A GeoPackage only gains a layer, so it may also be where the rows come from.
    adds = options.out is not None and options.out.suffix.casefold() == ".gpkg"
    _check_outputs([options.fit] if adds else [options.fit, options.new], table=options.out, map=options.map)
    found = hglmm.load(options.fit)
    new = inputs.new_rows(options, found.design)
    if options.out:
        export.check_rows(new, options.out)
    predicted = found.predict(new, options.kind, alpha=options.alpha, part=options.part, above=options.above)
    if options.kind == "probabilities":
        predicted = predicted.add_prefix("probability of ")
    blank = predicted.iloc[:, 0].isna()
    if blank.any():
        warn(f"There is no prediction for {rows_at(new.index[blank])}. Look for missing values there.", DataWarning)
    if options.out or not options.map:
        new_as_given = restore_types(new, options.new, inputs.reading(options), found.design.new_columns)
        result = export.beside(new_as_given, predicted)

    def show() -> None:
        if not (options.out or options.map):
            _print(export.as_csv(result), end="")

    _deliver(
        show,
        (options.out, lambda path: _write_table(result, path)),
        (options.map, partial(_write_map, partial(hglmm.plot.map, found, new, kind=options.kind, part=options.part))),
    )


def compare(options: Any) -> None:
    """Print the information criteria and likelihood-ratio tests of saved fits."""
    if len(options.fits) < 2:
        raise InputError("compare takes two saved fits or more.")
    table = hglmm.anova(*map(hglmm.load, options.fits))
    table = table.set_axis([str(options.fits[place]) for place in table.index])
    if options.json:
        _print(json.dumps([{"fit": name, **_null_if_not_finite(row)} for name, row in table.iterrows()], indent=2))
        return
    shown = table.drop(columns=["formula", "deviance"])
    if not table["llf_error"].any():
        shown = shown.drop(columns="llf_error")
    for name in ("llf", "aic", "bic"):
        shown[name] = table[name].map("{:,.2f}".format)
    formulas = [f"{name}: {formula}" for name, formula in table["formula"].items()]
    _print(text_table("Fit", shown), "", *formulas)


def table(options: Any) -> None:
    """Print saved fits side by side."""
    form = choose("format", options.format, FORMATS)
    headings = [path.stem for path in options.fits]
    if len(set(headings)) < len(headings):
        headings = [str(path) for path in options.fits]
    named = {name: getattr(options, name) for name in ("digits", "stars", "limits", "exponentiate", "df", "cluster")}
    found = hglmm.side_by_side(dict(zip(headings, map(hglmm.load, options.fits), strict=True)), **named)
    _print(getattr(found, form)())


def cv(options: Any) -> None:
    """Cross-validate a saved fit."""
    _check_outputs([options.fit], table=options.out)
    found = hglmm.load(options.fit)
    folds = options.folds
    kept = found.design.source
    for name in (options.group, folds, options.ahead):
        if name and not name.isdecimal() and name not in kept:
            raise InputError(f"A saved fit keeps only the columns of its model, {quoted(kept, 20)}, and not '{name}'.")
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
    facts = _null_if_not_finite(result.scores) | {"failed": result.failed}
    if result.by_level is not None:
        facts["by_level"] = {level: _null_if_not_finite(scores) for level, scores in result.by_level.iterrows()}
    shown = json.dumps(facts, indent=2) if options.json else result
    rows = result.predictions.rename_axis(["row"] * result.predictions.index.nlevels).reset_index(allow_duplicates=True)
    _deliver(partial(_print, shown), (options.out, partial(_write_table, rows)))


def _connect_to_dask(address: str) -> Any:
    try:
        return import_optional("distributed", "dask").Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at '{address}': {error}") from None


def report(options: Any) -> None:
    """Write the report of a saved fit."""
    _check_outputs([options.fit], report=options.out)
    _announce_file(hglmm.report(hglmm.load(options.fit), options.out))
