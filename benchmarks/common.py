"""The data, the timing and the reporting that the benchmarks share."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import hglmm

RESULTS = Path(__file__).parent / "results"
FIELD = "count ~ z + exponential(x, y)"


def field_data(n: int, family: str = "poisson", seed: int = 1) -> pd.DataFrame:
    """Uniform points in the unit square; η = 0.5 + 0.5 z + an exponential field of variance 1 and range 0.1."""
    rng = np.random.default_rng(seed)
    points = pd.DataFrame({"x": rng.random(n), "y": rng.random(n), "z": rng.standard_normal(n)})
    truth = {"exponential.variance": 1.0, "exponential.range": 0.1}
    return hglmm.simulate(FIELD, points, family, params=[0.5, 0.5], hyperparams=truth, seed=seed + 1)


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median seconds of some runs, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def with_errors(*arguments: Any, **options: Any) -> hglmm.Fit:
    fit = hglmm.fit(*arguments, **options)
    _ = fit.bse
    return fit


def described(fit: hglmm.Fit) -> dict[str, Any]:
    return {"llf": round(fit.llf, 4), "estimates": [*fit.params.round(4), *fit.hyperparams.round(4)]}


def gpboost_fit(
    data: pd.DataFrame,
    family: str,
    groups: list[str] | None = None,
    factor: str | None = None,
    slope: str | None = None,
    **options: Any,
) -> dict[str, Any]:
    """GPBoost with its defaults, from the frame to its estimates. Those of a fixed `factor` are not shown.

    There is a field unless `groups` come with no `gp_approx`, and a second one that multiplies `slope`.
    """
    import gpboost

    if groups:
        options["group_data"] = data[groups].to_numpy()
    if slope:
        options["gp_rand_coef_data"] = data[[slope]].to_numpy()
    if "gp_approx" in options or not groups:
        options = {"gp_coords": data[["x", "y"]].to_numpy(), "cov_function": "exponential"} | options
    columns = [np.ones(len(data)), data["z"], *([pd.get_dummies(data[factor], drop_first=True)] if factor else [])]
    model = gpboost.GPModel(likelihood={"binomial": "bernoulli_logit"}.get(family, family), **options)
    model.fit(y=data["count"].to_numpy(float), X=np.column_stack(columns))
    estimates = [*np.ravel(model.get_coef())[:2], *np.ravel(model.get_cov_pars())]
    return {"llf": round(-model.get_current_neg_log_likelihood(), 4), "estimates": np.round(estimates, 4).tolist()}


def r_fit(call: str, data: pd.DataFrame, repeats: int = 1) -> dict[str, Any]:
    """The seconds, log-likelihood, estimates and first fitted values of an R call on the table `d`."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(file := Path(folder) / "data.csv", index=False)
        command = ["Rscript", Path(__file__).with_name("peer.R"), file, call, str(repeats)]
        return json.loads(subprocess.check_output(command))


def yardstick(rows: int) -> float:
    """The seconds of a lone field's Laplace REML fit to so many rows, once its code is loaded."""
    data = field_data(rows)
    return min(timed(lambda: hglmm.fit(FIELD, data, "poisson", method="reml").bse)[0] for _ in range(4))


def peak_gigabytes() -> float:
    """The high-water mark of this process's resident memory (Linux)."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return round(int(status["VmHWM"].split()[0]) * 1024 / 1e9, 2)


def in_fresh_process(script: str, *arguments: Any, limit: float | None = None) -> dict[str, Any]:
    """What `script` prints as JSON, so that its peak memory is its own."""
    command = [sys.executable, script, *map(str, arguments)]
    return json.loads(
        subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, timeout=limit).stdout.splitlines()[-1]
    )


def report(name: str, **figures: Any) -> None:
    """Print one result, and keep it under results/."""
    figures = {key: float(f"{value:.4g}") if isinstance(value, float) else value for key, value in figures.items()}
    print(name, *(f"    {key}: {value}" for key, value in figures.items()), sep="\n", flush=True)
    RESULTS.mkdir(exist_ok=True)
    file = RESULTS / "figures.json"
    kept = json.loads(file.read_text()) if file.exists() else {}
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in (kept | {name: figures}).items())
    file.write_text("{\n" + ",\n".join(lines) + "\n}\n")
