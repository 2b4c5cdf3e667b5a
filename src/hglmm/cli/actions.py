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
from typing import Any

import pandas as pd

import hglmm
from hglmm.base.errors import DataWarning, InputError, choose, needing, quoted, rows_at, warn
from hglmm.cli import inputs
from hglmm.io.files import UnwritableError, as_path, replacing, writable
from hglmm.io.maps import rasters
from hglmm.io.tables import export
from hglmm.io.tables.originals import as_given
from hglmm.reporting.columns import FORMATS
from hglmm.results.fit import Fit
from hglmm.results.summary import text_table

_SAMPLING = ("draws", "chains", "seed")
_ESTIMATORS = {
    "auto": ("fit", ("method", "approximation")),
    "laplace": ("fit", ("method", "approximation")),
    "quasi": ("fit_quasi", ("method",)),
    "pql": ("fit_pql", ("method",)),
    "cloning": ("fit_cloning", (*_SAMPLING, "clones")),
    "mcmc": ("sample", _SAMPLING),
}
_SUFFIXES = {
    "report": (".html", ".htm", ""),
    "map": (".png", ".pdf", ".svg", ".jpg"),
    "table": export.SUFFIXES,
    "grid": rasters.SUFFIXES,
}
_NEVER_FITS = {*export.SUFFIXES, *rasters.SUFFIXES, ".xls", ".xlsm", ".ods", ".shp", ".dbf", ".json", ".html"} - {""}


def _finite(values: Any) -> dict[str, Any]:
    return {name: None if isinstance(one, float) and not math.isfinite(one) else one for name, one in values.items()}


def _check_outputs(sources: list[Any], **outputs: Path | None) -> None:
    """Before any long work, and so that no data, nor any file that the command needs, are written over."""
    taken = {as_path(source).resolve() for source in sources}
    for kind, path in outputs.items():
        if path is None:
            continue
        if writable(path).resolve() in taken:
            raise InputError(f"Writing '{path}' would replace another of this command's files. Choose another name.")
        if (suffix := path.suffix.casefold()) not in _SUFFIXES.get(kind, [suffix]):
            raise InputError(f"The {kind} cannot be a '{suffix}' file. Use {', '.join(filter(None, _SUFFIXES[kind]))}.")
        if str(path).startswith("-") or (kind == "fit" and suffix in _NEVER_FITS):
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
    # A reader that has stopped listening, such as head, is the least of them.
    failures = [error for error in failures if not isinstance(error, BrokenPipeError)] or failures
    if len(failures) > 1 and all(isinstance(error, InputError | OSError) for error in failures):
        raise InputError(" ".join(map(str, failures)))
    if failures:
        raise failures[0]


def _wrote(path: Path, layer: str | None = None) -> None:
    print(f"Wrote {path}" + (f", layer '{layer}'" if layer else ""), file=sys.stderr)


def _write_fit(found: Fit, path: Path) -> None:
    hglmm.save(found, path)
    _wrote(path)


def _write_table(table: pd.DataFrame, path: Path) -> None:
    _wrote(path, export.write_table(table, path))


def _write_grid(grid: Any, path: Path) -> None:
    hglmm.write_grid(grid, path)
    _wrote(path)


def _write_map(draw: Callable[..., object], path: Path) -> None:
    from matplotlib.figure import Figure

    figure, buffer = Figure((11, 4.5), layout="constrained"), io.BytesIO()
    for column, ax in zip(("estimate", "se"), figure.subplots(1, 2), strict=True):
        draw(column=column, ax=ax)
    # In memory first: not every image library reports a full disk.
    figure.savefig(buffer, format=path.suffix[1:].casefold(), dpi=150)
    with replacing(path) as draft:
        draft.write_bytes(buffer.getvalue())
    _wrote(path)


def demo(options: Any) -> None:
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
    method, own = _ESTIMATORS[choose("estimator", options.estimator, _ESTIMATORS)]
    for name in ("method", "approximation", "draws", "chains", "clones"):
        if getattr(options, name) is not None and name not in own:
            raise InputError(f"--{name} does not apply to the {options.estimator} estimator.")
    if options.neighbors is not None and options.solver not in ("auto", "vecchia"):
        raise InputError("--neighbors belongs to the vecchia solver.")
    given = {name: getattr(options, name) for name in own if getattr(options, name) is not None}
    given = {"approximation": "laplace"} | given if options.estimator == "laplace" else given
    given |= {"n_jobs": options.jobs} if "chains" in own else {}
    given |= {name: inputs.pairs(name, getattr(options, name)) for name in ("fix", "start")}
    given["bounds"] = {
        k: [end or None for end in v.split(":")] for k, v in inputs.pairs("bounds", options.bounds).items()
    }
    return method, given | {"solver": options.solver if options.neighbors is None else hglmm.Vecchia(options.neighbors)}


def _show(found: Fit, as_json: bool) -> None:
    if not as_json:
        _print(found.summary())
        return
    named = {key: _finite(getattr(found, key)) for key in ("params", "bse", "hyperparams")}
    facts: dict[str, object] = {
        "llf": found.estimate.record.llf,
        "nobs": found.nobs,
        "converged": found.converged,
        "notes": found.notes,
    }
    facts |= {"approximation": found.approximation, "method": found.method}
    facts["llf_error"] = None if facts["llf"] is None else found.llf_error
    _print(json.dumps(named | facts, indent=2))


def fit(options: Any) -> int:
    graphs = [given.partition("::")[0] for given in inputs.pairs("graph", options.graph).values()]
    _check_outputs([options.data, *graphs], fit=options.save, report=options.report)
    (method, given), (data, context) = _fit_options(options), inputs.data_and_context(options)
    named = {name: getattr(options, name) for name in ("link", "trials", "weights", "zero", "dispersion")}
    model = hglmm.Model(options.formula, data, options.family, context=context, **named)
    found = plain = getattr(model, method)(**given)
    if options.integrate:
        found = hglmm.integrate(plain)
    command = shlex.join(["hglmm", *sys.argv[1:]])
    _deliver(
        partial(_show, found, options.json),
        (options.save, partial(_write_fit, found)),
        (options.report, lambda path: _wrote(hglmm.report(found, path, command=command))),
    )
    return int(not (found.converged and plain.converged))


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
    predicted = found.predict(grid, options.kind, alpha=options.alpha, part=options.part)

    def draw(column: str, ax: Any) -> None:
        predicted[column].plot.imshow(ax=ax, center=False)
        ax.set(aspect="equal", title="")

    _deliver(lambda: None, (options.out, partial(_write_grid, predicted)), (options.map, partial(_write_map, draw)))


def predict(options: Any) -> None:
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
    predicted = found.predict(new, options.kind, alpha=options.alpha, part=options.part)
    predicted = predicted.add_prefix("probability of ") if options.kind == "probabilities" else predicted
    if (blank := predicted.iloc[:, 0].isna()).any():
        warn(f"There is no prediction for {rows_at(new.index[blank])}. Look for missing values there.", DataWarning)
    if options.out or not options.map:
        new_as_given = as_given(new, options.new, inputs.reading(options), found.design.new_columns)
        result = export.beside(new_as_given, predicted)
    _deliver(
        lambda: None if options.out or options.map else _print(export.as_csv(result), end=""),
        (options.out, lambda path: _write_table(result, path)),
        (options.map, partial(_write_map, partial(hglmm.plot.map, found, new, kind=options.kind, part=options.part))),
    )


def compare(options: Any) -> None:
    if len(options.fits) < 2:
        raise InputError("compare takes two saved fits or more.")
    table = hglmm.anova(*map(hglmm.load, options.fits))
    table = table.set_axis([str(options.fits[place]) for place in table.index])
    if options.json:
        _print(json.dumps([{"fit": name, **_finite(row)} for name, row in table.iterrows()], indent=2))
        return
    shown = table.drop(columns=["formula", "deviance", *["llf_error"] * (not table["llf_error"].any())]).assign(
        **{c: table[c].map("{:,.2f}".format) for c in ("llf", "aic", "bic")}
    )
    _print(
        text_table("Fit", shown), "", *(f"{name}: {formula}" for name, formula in table["formula"].items()), sep="\n"
    )


def table(options: Any) -> None:
    form, headings = choose("format", options.format, FORMATS), [path.stem for path in options.fits]
    headings = headings if len(set(headings)) == len(headings) else list(map(str, options.fits))
    named = {name: getattr(options, name) for name in ("digits", "stars", "limits", "exponentiate", "df", "cluster")}
    found = hglmm.side_by_side(dict(zip(headings, map(hglmm.load, options.fits), strict=True)), **named)
    _print(getattr(found, form)())


def cv(options: Any) -> None:
    _check_outputs([options.fit], table=options.out)
    found, folds = hglmm.load(options.fit), options.folds
    for name in (options.group, folds):
        if name and not name.isdecimal() and name not in (kept := found.design.source):
            raise InputError(f"A saved fit keeps only the columns of its model, {quoted(kept, 20)}, and not '{name}'.")
    if options.out:
        export.check_rows(pd.DataFrame(index=range(found.nobs)), options.out)
    with ExitStack() as stack:
        client = options.scheduler and stack.enter_context(_connected(options.scheduler))
        result = hglmm.cross_validate(
            found,
            int(folds) if folds and folds.isdecimal() else folds,
            group=options.group,
            block=options.block,
            seed=options.seed,
            n_jobs=options.jobs,
            executor=client or None,
        )
    shown = json.dumps(_finite(result.scores) | {"failed": result.failed}, indent=2) if options.json else result
    rows = result.predictions.rename_axis(["row"] * result.predictions.index.nlevels).reset_index(allow_duplicates=True)
    _deliver(partial(_print, shown), (options.out, partial(_write_table, rows)))


def _connected(address: str) -> Any:
    try:
        return needing("distributed", "dask").Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at '{address}': {error}") from None


def report(options: Any) -> None:
    _check_outputs([options.fit], report=options.out)
    _wrote(hglmm.report(hglmm.load(options.fit), options.out))
