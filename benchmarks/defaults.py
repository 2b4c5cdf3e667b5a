"""Default fits of the sizes that surveys have: time against rows, sdmTMB beside us, and EP's factors beside BLAS.

Name parts to run only those. sdmTMB is used if R has it.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from common import in_fresh_process, peak_gigabytes, report, timed, with_errors, yardstick
from scipy import special
from scipy.linalg import blas, lapack
from workloads import SPACE, WORKLOADS, Workload, field, simulated

import hglmm
from hglmm.linalg.compiled.incomplete import IncompletePlan
from hglmm.linalg.dense import SignedCholesky
from hglmm.runtime.threads import blas_threads

SIZES = {
    "presence": (500, 1000, 2000, 4000, 5500, 10_000, 20_000),
    "counts": (500, 1000, 2000, 4000, 5500, 10_000, 20_000),
    "survey": (1000, 2000, 3000, 4000, 8000, 20_000),
}
NEW_ROWS = 2000


def default(name: str, n: int) -> Workload:
    return (simulated(n, SPACE, field()) if name == "counts" else WORKLOADS[name](n)) | {"method": None}


def one_fit(name: str, n: str, method: str = "") -> dict[str, Any]:
    seconds, fit = timed(partial(with_errors, **default(name, int(n)) | {"method": method or None}))
    found = {"seconds": seconds, "solver": fit.solver, "approximation": fit.approximation}
    return found | {"llf": round(fit.llf, 2), "llf_error": fit.llf_error, "notes": fit.notes[1:]}


def sizes() -> None:
    unit = yardstick(20_000)
    report("default yardstick", seconds=unit)
    for name, counts in SIZES.items():
        for n in counts:
            is_large = name == "survey" and n == counts[-1]
            found = in_fresh_process(__file__, "--one", name, n) if is_large else one_fit(name, str(n))
            report(f"default {name} {n}", model=name, n=n, yardsticks=found["seconds"] / unit, **found)
    found = in_fresh_process(__file__, "--one", "survey", 20_000, "ml")
    report("survey by ml", yardsticks=found["seconds"] / unit, **found)


def survey_with_truth(n: int) -> pd.DataFrame:
    """A survey with its true η, in `eta`. Its last rows are for prediction."""
    work = WORKLOADS["survey"](n + NEW_ROWS)
    truth = field(variance=0.64, reach=0.2) | field("exponential_2", 0.36) | {"exponential_2.time_rho": 0.7}
    formula = work["formula"].replace("count ~ z + C(year)", "eta ~ z")
    data = hglmm.simulate(
        formula, work["data"], params=[0.5, 0.5], hyperparams=truth | {"residual.variance": 1e-12}, seed=3
    )
    return data.assign(count=np.random.default_rng(4).poisson(np.exp(data["eta"])))


def scored(estimate: Any, error: Any, truth: pd.Series) -> dict[str, float]:
    gaps = np.asarray(estimate) - truth.to_numpy()
    covered = np.abs(gaps) < special.ndtri(0.95) * np.asarray(error)
    return {"rmse": round(float(np.sqrt((gaps**2).mean())), 3), "coverage": round(float(covered.mean()), 3)}


def has_sdmtmb() -> bool:
    command = ["Rscript", "-e", "quit(status = !requireNamespace('sdmTMB', quietly = TRUE))"]
    return bool(shutil.which("Rscript")) and subprocess.run(command, check=False).returncode == 0


def beside_sdmtmb(counts: tuple[int, ...] = (2000,)) -> None:
    """The time is that of the fit with its standard errors. RMSE and 90% coverage are of the true η at new points."""
    if not (is_there := has_sdmtmb()):
        print("R has no sdmTMB here, so only our own figures are measured.")
    for n in counts:
        data = survey_with_truth(n)
        old, new = data[:n], data[n:]
        seconds, fit = timed(partial(with_errors, WORKLOADS["survey"](100)["formula"], old, "poisson"))
        predicted = fit.predict(new, "link")
        figures = {"seconds": seconds, "hglmm": scored(predicted["estimate"], predicted["se"], new["eta"])}
        if is_there:
            with tempfile.TemporaryDirectory() as folder:
                data.to_csv(file := Path(folder) / "survey.csv", index=False)
                theirs = json.loads(
                    subprocess.check_output(["Rscript", Path(__file__).with_name("survey.R"), file, str(n)])
                )
            figures |= {"sdmtmb_seconds": theirs["seconds"], "ratio": theirs["seconds"] / seconds}
            figures["sdmtmb"] = scored(theirs["estimate"], theirs["se"], new["eta"])
        report(f"sdmtmb {n}", **figures)


def one_total() -> dict[str, Any]:
    """A yearly total over 20 years of a grid, from a survey of 2,000 tows."""
    fit, axis = with_errors(**default("survey", 2000)), np.linspace(0, 1, 57)
    grid = pd.MultiIndex.from_product([axis, axis, range(20)], names=["x", "y", "year"]).to_frame(index=False)
    seconds = timed(partial(hglmm.aggregate, fit, grid.assign(z=0), "year", seed=1))[0]
    return {"cells": len(grid), "seconds": seconds}


def total() -> None:
    report("default total", **in_fresh_process(__file__, "--total"))


def factors() -> None:
    """Count the factorizations and inversions of default fits, and time one of each beside a matrix product."""
    size = 2000
    square = np.asfortranarray(np.random.default_rng(0).random((size, size)))
    matrix = np.asfortranarray(square @ square.T + size * np.eye(size))
    with blas_threads(parallel=True):
        product = 2 * size**3 / timed(partial(blas.dgemm, 1.0, square, square), 5)[0]
        seconds, (root, _) = timed(partial(lapack.dpotrf, matrix, lower=1, clean=0), 5)
        inverting = timed(partial(lapack.dpotri, root, lower=1), 5)[0]
    shares = {"factor": size**3 / 3 / seconds / product, "inverse": 2 * size**3 / 3 / inverting / product}
    report("blas", gigaflops=product / 1e9, **shares)
    steps = {
        "sparse_factors": (IncompletePlan, "triangle"),
        "sparse_inverses": (IncompletePlan, "pull_back"),
        "dense_factors": (SignedCholesky, "__init__"),
        "dense_inverses": (SignedCholesky, "inverse_diagonal"),
    }
    for name, n in (("presence", 5500), ("survey", 2000)):
        spies = {
            key: mock.patch.object(*where, autospec=True, side_effect=getattr(*where)) for key, where in steps.items()
        }
        calls = {key: spy.start() for key, spy in spies.items()}
        with_errors(**default(name, n))
        mock.patch.stopall()
        counts = {
            key: sum(len(getattr(one.args[0], "signs", range(n))) == n for one in spy.call_args_list)
            for key, spy in calls.items()
        }
        plan = calls["sparse_factors"].call_args_list[-1].args[0]
        entries = np.where(plan.lower.rows == plan.lower.columns, 1e3, -1.0)
        flops = float((np.diff(plan.lower.starts) ** 2.0).sum())
        rate = flops / timed(lambda plan=plan, entries=entries: plan.triangle(entries.copy()), 5)[0]
        report(f"factors {name} {n}", **counts, sparse_share_of_blas=rate / product)


if __name__ == "__main__":
    with_errors(**default("survey", 1500))  # Loads the compiled code.
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(one_fit(*sys.argv[2:]) | {"gigabytes": peak_gigabytes()}))
    elif sys.argv[1:2] == ["--total"]:
        print(json.dumps(one_total() | {"gigabytes": peak_gigabytes()}))
    else:
        parts = {"sizes": sizes, "total": total, "sdmtmb": beside_sdmtmb, "factors": factors}
        for part in sys.argv[1:] or parts:
            parts[part]()
