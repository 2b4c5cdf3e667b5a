"""Models as people write them, from the table to the standard errors, with GPBoost beside the default fit.

Name workloads to run only those, each beside GPBoost if it can fit them. "growth" and "ratings" are the large cases.
"""

import json
import subprocess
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
# GPBoost has no REML, and no sum of fields over different coordinates.
PEERS: dict[str, dict[str, Any]] = {
    "lone_ml": VECCHIA,
    "roughness": VECCHIA | {"cov_function": "matern_estimate_shape"},
    "presence": VECCHIA,
    "observers": VECCHIA | {"groups": ["who"]},
    "wide_ml": VECCHIA | {"factor": "kind"},
    "slopes": VECCHIA | {"slope": "z"},
    "ratings": {"groups": ["a", "b"]},
}
PATIENCE = 240
"""The seconds after which the peer is stopped."""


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


def peer(name: str, n: str) -> dict[str, Any]:
    work = WORKLOADS.get(name, ratings)(int(n))
    seconds, found = timed(partial(gpboost_fit, work["data"], work["family"], **PEERS[name]))
    return {"gpboost_seconds": seconds, "gpboost": found}


def with_peer(figures: dict[str, Any], name: str, n: int) -> dict[str, Any]:
    try:
        found = in_fresh_process(__file__, "--peer", name, n, limit=PATIENCE)
    except subprocess.TimeoutExpired:
        return figures | {"gpboost_stopped_after": PATIENCE}
    return figures | found | {"ratio": found["gpboost_seconds"] / figures["seconds"]}


def large(name: str, n: str) -> dict[str, Any]:
    """At n rows and at a tenth of them."""
    make = WORKLOADS.get(name, ratings)
    base, figures = measured(make(int(n) // 10), 2)["seconds"], measured(make(int(n)))
    return figures | {"growth": figures["seconds"] / base, "gigabytes": peak_gigabytes()}


def main(names: list[str], with_peers: list[str]) -> None:
    unit = yardstick(ROWS)
    report("yardstick", seconds=unit)
    for name in (one for one in names if one in WORKLOADS):
        figures = measured(WORKLOADS[name](ROWS))
        figures["yardsticks"] = figures["seconds"] / unit
        report(name, **(with_peer(figures, name, ROWS) if name in PEERS and name in with_peers else figures))
    cases = [("observers", 200_000), ("slopes", 200_000), ("presence", 100_000)] * ("growth" in names)
    for name, n in cases + [("ratings", 400_000)] * ("ratings" in names):
        figures = in_fresh_process(__file__, "--one", name, n)
        report(f"{name} {n}", **(with_peer(figures, name, n) if name == "ratings" else figures))


if __name__ == "__main__":
    with_errors(**WORKLOADS["slopes"](6000), solver="vecchia")  # Loads the compiled code.
    if work := {"--one": large, "--peer": peer}.get("".join(sys.argv[1:2])):
        print(json.dumps(work(*sys.argv[2:])))
    else:
        main(sys.argv[1:] or [name for name in WORKLOADS if name != "survey"], sys.argv[1:] or ["presence"])
