"""The commands that fit a model and report on it. Each returns its exit status if that is not 0."""

import json
import shlex
import sys
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import hglmm
from hglmm.base.errors import InputError, choose
from hglmm.cli import inputs
from hglmm.cli.outputs import announce_file, check_outputs, deliver, null_if_not_finite, show, write_fit
from hglmm.observations.parts import FURTHER_PARTS
from hglmm.results.fit import Fit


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


def demo(options: Any) -> None:
    """Fit the North Carolina data, print predictions, and write a report."""
    check_outputs([], report=options.out)
    sids = hglmm.datasets.load("nc_sids")
    found = hglmm.fit("deaths ~ offset(log(births)) + exponential(lon, lat, sphere=True)", sids, "poisson")
    cities = ["Asheville", "Charlotte", "Raleigh", "Wilmington"]
    places = pd.DataFrame({"lon": [-82.55, -80.84, -78.64, -77.95], "lat": [35.60, 35.23, 35.78, 34.23]}, cities)

    def print_results() -> None:
        show(hglmm.datasets.describe("nc_sids"), found.summary(), sep="\n\n")
        show(
            "\nPredicted deaths per 1,000 births, with 95% limits:", found.predict(places.assign(births=1000)).round(2)
        )

    def write(path: Path) -> None:
        title = "Sudden infant deaths in North Carolina, 1974–78"
        show(f"\nReport: {hglmm.report(found, path, title=title, command='hglmm demo').resolve()}")

    deliver(print_results, (options.out, write))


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


def _print_fit(found: Fit, tests: dict[str, Any], *, as_json: bool) -> None:
    """Print the fit, with the `df` and the `cluster` in `tests`."""
    if not as_json:
        show(found.summary(**tests))
        return
    named = {key: null_if_not_finite(getattr(found, key)) for key in ("params", "bse", "hyperparams")}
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
    if any(one is not None for one in tests.values()):
        table = found.tidy(**tests).set_index("term")
        named["bse"] |= null_if_not_finite(table["se"])
        facts |= {"df": null_if_not_finite(table["df"]), "pvalues": null_if_not_finite(table["pvalue"])}
    show(json.dumps(named | facts, indent=2))


def fit(options: Any) -> int:
    """Fit a model, and print and write its results. Return 1 if it did not converge."""
    files = [*inputs.pairs("graph", options.graph).values(), *filter(None, [options.shapes])]
    check_outputs(
        [options.data, *(given.partition("::")[0] for given in files)], fit=options.save, report=options.report
    )
    method, given = _fit_options(options)
    tests = {"df": inputs.degrees(options.df), "cluster": options.cluster}
    data, context, shapes = inputs.data_and_context(options)
    named = {name: getattr(options, name) for name in (*inputs.COLUMN_OPTIONS, *FURTHER_PARTS, "residual")}
    family, link = inputs.one_or_by_level("family", options.family), inputs.one_or_by_level("link", options.link)
    model = hglmm.Model(options.formula, data, family or "gaussian", link=link, context=context, shapes=shapes, **named)
    model.design.inference = {name: one for name, one in tests.items() if one is not None}
    if options.cluster:
        model.design.column(options.cluster, "cluster")  # Refuses a faulty column before the fit.
    plain = getattr(model, method)(**given)
    found = hglmm.integrate(plain) if options.integrate else plain
    command = shlex.join(["hglmm", *sys.argv[1:]])
    deliver(
        partial(_print_fit, found, tests, as_json=options.json),
        (options.save, partial(write_fit, found, inputs.further_columns(options))),
        (options.report, lambda path: announce_file(hglmm.report(found, path, command=command, **tests))),
    )
    return 0 if found.converged and plain.converged else 1


def report(options: Any) -> None:
    """Write the report of a saved fit."""
    check_outputs([options.fit], report=options.out)
    found = hglmm.load(options.fit)
    announce_file(hglmm.report(found, options.out, **inputs.inference(options, found.design)))
