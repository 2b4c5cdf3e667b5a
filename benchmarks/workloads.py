"""Models as people write them, from the table to the standard errors, beside GPBoost where it can fit them.

Name workloads to run only those; "growth" and "ratings" are the large cases.
"""

import json
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import described, gpboost_fit, in_fresh_process, peak_gigabytes, report, timed, with_errors, yardstick

import hglmm

ROWS, SPACE = 20_000, "exponential(x, y)"
VECCHIA = {"gp_approx": "vecchia", "num_neighbors": 20}
Workload = dict[str, Any]


def simulated(n: int, terms: str, truth: dict[str, float], family: str = "poisson", **options: Any) -> Workload:
    """η = 0.5 + 0.5 z + the terms, on uniform points in the unit square."""
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"x": rng.random(n), "y": rng.random(n), "z": rng.standard_normal(n)})
    levels = {"year": 20, "kind": 100, "who": n // 50, "a": n // 20, "b": n // 40}
    rows = rows.assign(**{name: rng.integers(count, size=n) for name, count in levels.items()})
    data = hglmm.simulate(f"count ~ z + {terms}", rows, family, params=[0.5, 0.5], hyperparams=truth, seed=2)
    return {"formula": f"count ~ z + {terms}", "data": data, "family": family, "method": "reml"} | options


def field(label: str = "exponential", variance: float = 1.0, reach: float = 0.1) -> dict[str, float]:
    return {f"{label}.variance": variance, f"{label}.range": reach}


def wide(n: int, method: str) -> Workload:
    truth = field() | {"kind.variance": 0.1}
    return simulated(n, f"{SPACE} + (1 | kind)", truth, method=method, formula=f"count ~ z + C(kind) + {SPACE}")


def survey(n: int) -> Workload:
    terms = f"{SPACE} + exponential(x, y, time=year)"
    truth = field(variance=0.64, reach=0.2) | field("exponential_2", 0.36) | {"exponential_2.time_rho": 0.7}
    return simulated(n, terms, truth, formula=f"count ~ z + C(year) + {terms}")


WORKLOADS: dict[str, Callable[[int], Workload]] = {
    "lone_ml": lambda n: simulated(n, SPACE, field(), method="ml"),
    "roughness": lambda n: simulated(n, "matern(x, y)", field("matern") | {"matern.smoothness": 1.5}),
    "presence": lambda n: simulated(n, SPACE, field(variance=2), "binomial", method=None),
    "observers": lambda n: simulated(n, f"{SPACE} + (1 | who)", field() | {"who.variance": 0.25}),
    "wide": partial(wide, method="reml"),
    "wide_ml": partial(wide, method="ml"),
    "slopes": lambda n: simulated(
        n, f"{SPACE} + exponential(x, y, slope=z)", field() | field("exponential_2", 0.16, 0.2)
    ),
    "survey": survey,
}
# GPBoost's Vecchia method takes one field and no groups for such responses, and it has no REML.
PEERS: dict[str, dict[str, Any]] = {
    "lone_ml": VECCHIA,
    "roughness": VECCHIA | {"cov_function": "matern_estimate_shape"},
    "presence": VECCHIA,
    "wide_ml": VECCHIA | {"factor": "kind"},
}


def ratings(n: int) -> Workload:
    return simulated(n, "(1 | a) + (1 | b)", {"a.variance": 1.0, "b.variance": 0.5}, "binomial", method="ml")


def measured(work: Workload, repeats: int = 1) -> dict[str, Any]:
    seconds, fit = timed(partial(with_errors, **work), repeats)
    shown = {
        "llf": described(fit)["llf"],
        "slope": round(fit.params["z"], 4),
        "hyperparams": [*fit.hyperparams.round(4)],
    }
    return {"seconds": seconds, "llf_error": fit.llf_error, "hglmm": shown}


def with_peer(figures: dict[str, Any], work: Workload, **options: Any) -> dict[str, Any]:
    seconds, peer = timed(partial(gpboost_fit, work["data"], work["family"], **options))
    return figures | {"gpboost_seconds": seconds, "ratio": seconds / figures["seconds"], "gpboost": peer}


def large(name: str, n: str) -> dict[str, Any]:
    """At n rows and at a tenth of them."""
    make = WORKLOADS.get(name, ratings)
    base, figures = measured(make(int(n) // 10), 2)["seconds"], measured(work := make(int(n)))
    figures |= {"growth": figures["seconds"] / base, "gigabytes": peak_gigabytes()}
    return with_peer(figures, work, groups=["a", "b"]) if name == "ratings" else figures


def main(names: list[str]) -> None:
    unit = yardstick(ROWS)
    report("yardstick", seconds=unit)
    for name in (one for one in names if one in WORKLOADS):
        figures = measured(work := WORKLOADS[name](ROWS), 1 if name == "survey" else 3)
        figures["yardsticks"] = figures["seconds"] / unit
        report(name, **(with_peer(figures, work, **PEERS[name]) if name in PEERS else figures))
    cases = [("observers", 200_000), ("slopes", 200_000), ("presence", 100_000)] * ("growth" in names)
    for name, n in cases + [("ratings", 400_000)] * ("ratings" in names):
        report(f"{name} {n}", **in_fresh_process(__file__, "--one", name, n))


if __name__ == "__main__":
    with_errors(**WORKLOADS["slopes"](6000), solver="vecchia")  # Loads the compiled code.
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(large(*sys.argv[2:])))
    else:
        main(sys.argv[1:] or [*WORKLOADS, "growth", "ratings"])
