"""Ordination beside glmmTMB; and default fits of sources, occupancy and spatial factors, in yardsticks.

Name parts to run only those.
"""

import json
import sys
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import FIELD, field_data, in_fresh_process, peak_gigabytes, r_fit, report, timed, with_errors, yardstick
from scipy import special

import hglmm

ORDINATION = "count ~ 0 + species + rr(0 + species | site, d = 2)"


def community(scores: np.ndarray, species: int) -> pd.DataFrame:
    """Counts of each species at each site, from the sites' two `scores`."""
    rng, (site, kind) = np.random.default_rng(1), np.divmod(np.arange(len(scores) * species), species)
    eta = rng.normal(0.5, 0.7, species)[kind] + (scores @ rng.normal(0, 0.6, (2, species))).ravel()
    return pd.DataFrame({"site": site, "species": [f"s{one:03}" for one in kind], "count": rng.poisson(np.exp(eta))})


def ordination(species: int, sites: int) -> None:
    data = community(np.random.default_rng(0).standard_normal((sites, 2)), species)
    seconds, fit = timed(partial(with_errors, ORDINATION, data, "poisson", method="ml"))
    peer = r_fit(f"glmmTMB({ORDINATION}, transform(d, site = factor(site)), poisson)", data)
    times = {"seconds": seconds, "peer_seconds": peer["seconds"], "ratio": peer["seconds"] / seconds}
    report(f"ordination {species} {sites}", **times, llfs=[round(fit.llf, 3), peer["llf"]])


def sources(count: int = 20_000) -> dict[str, Any]:
    data = field_data(count).assign(source=np.resize(["net", "seen"], count))
    seen = np.random.default_rng(1).binomial(1, special.expit(data["link"] - 1))
    data["count"] = np.where(data["source"] == "net", data["count"], seen)
    family = {"net": "poisson", "seen": "binomial"}
    return {"formula": FIELD.replace("~", "~ 0 + source +"), "data": data, "family": family, "family_by": "source"}


def occupancy(count: int = 5000) -> dict[str, Any]:
    rng, sites = np.random.default_rng(1), field_data(count, "binomial").rename_axis("site")
    data = sites.loc[sites.index.repeat(4)].reset_index().assign(wind=rng.standard_normal(4 * count))
    data["count"] = rng.binomial(data["count"], special.expit(-0.5 * data["wind"]))
    return {"formula": FIELD, "data": data, "family": "occupancy", "unit": "site", "detection": "~ wind"}


def factors(count: int = 2000, species: int = 20) -> dict[str, Any]:
    sites = pd.DataFrame(np.random.default_rng(0).random((count, 2)), columns=["x", "y"])
    truth = {"exponential.variance": 1.0, "exponential.range": 0.1}
    draw = partial(hglmm.simulate, "r ~ exponential(x, y)", sites, "poisson", params=[0], hyperparams=truth)
    data = community(np.column_stack([draw(seed=seed)["link"] for seed in (1, 2)]), species).join(sites, on="site")
    formula = "count ~ 0 + species + exponential(x, y, loadings=species, rank=2)"
    return {"formula": formula, "data": data, "family": "poisson"}


DEFAULTS = {"sources": sources, "occupancy": occupancy, "factors": factors}


def one_fit(name: str) -> dict[str, Any]:
    with_errors(**DEFAULTS["sources"](1500))  # Loads the compiled code.
    seconds, fit = timed(partial(with_errors, **DEFAULTS[name]()))
    found = {"seconds": seconds, "solver": fit.solver, "approximation": fit.approximation, "llf": round(fit.llf, 2)}
    return found | {"llf_error": fit.llf_error, "converged": fit.converged, "gigabytes": peak_gigabytes()}


def defaults() -> None:
    unit = yardstick(20_000)
    for name in DEFAULTS:
        found = in_fresh_process(__file__, "--one", name)
        report(f"default {name}", yardsticks=found["seconds"] / unit, **found)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(one_fit(sys.argv[2])))
    else:
        with_errors(ORDINATION, community(np.random.default_rng(0).standard_normal((600, 2)), 4), "poisson")
        parts = {"small": partial(ordination, 35, 70), "large": partial(ordination, 100, 500), "defaults": defaults}
        for part in sys.argv[1:] or parts:
            parts[part]()
