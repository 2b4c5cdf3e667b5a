"""Coverage and bias in models of several responses: the default fit beside Laplace's."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import replicate, show, simulation_parser
from scipy import special
from scipy.spatial.distance import cdist

import hglmm

NEW, SLOPE, LEVEL = 30, 0.7, 0.1
Case = dict[str, Any]
"""The `formula`, `data` and `options` of a fit; `new` rows with their true `eta`; the true `covariance`."""


def field(rng: np.random.Generator, count: int, variance: float) -> pd.DataFrame:
    points = rng.random((count, 2))
    effect = np.linalg.cholesky(variance * np.exp(-cdist(points, points) / 0.15)) @ rng.standard_normal(count)
    z = rng.standard_normal(count)
    return pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "z": z, "eta": SLOPE * z + effect})


def community(rng: np.random.Generator, sites: int = 100, species: int = 20) -> Case:
    """Presences under two factors. The new rows are species that were not looked for at a site."""
    root, (site, kind) = rng.normal(0, 0.8, (species, 2)), np.divmod(np.arange(sites * species), species)
    z = rng.standard_normal(sites)[site]
    eta = rng.uniform(-1.5, 0.5, species)[kind] + SLOPE * z + (rng.standard_normal((sites, 2)) @ root.T).ravel()
    rows = pd.DataFrame({"site": site, "species": kind, "z": z, "eta": eta, "r": rng.binomial(1, special.expit(eta))})
    rows = rows.sample(frac=1, random_state=rng)
    formula = "r ~ 0 + C(species) + z + rr(0 + C(species) | site, d=2)"
    options = {"family": "binomial"}
    case = {"formula": formula, "data": rows[NEW:], "options": options, "new": rows[:NEW]}
    return case | {"covariance": root @ root.T, "budget": 0.01}


def sources(rng: np.random.Generator, count: int = 300) -> Case:
    """Sparse counts at a third of the places and presences at the others, under one field."""
    rows = field(rng, count + NEW, 1.0).assign(source=np.resize(["count", "seen", "seen"], count + NEW))
    counts, seen = rng.poisson(np.exp(rows["eta"])), rng.binomial(1, special.expit(rows["eta"]))
    rows["r"] = np.where(rows["source"] == "count", counts, seen)
    options = {"family": {"count": "poisson", "seen": "binomial"}, "family_by": "source"}
    formula = "r ~ 0 + source + z + exponential(x, y)"
    return {"formula": formula, "data": rows[NEW:], "options": options, "new": rows[:NEW], "covariance": np.eye(1)}


def occupancy(rng: np.random.Generator, count: int = 300) -> Case:
    """Four visits to each site, with detection near a half."""
    sites = field(rng, count + NEW, 1.5)
    sites = sites.assign(site=sites.index, occupied=rng.binomial(1, special.expit(sites["eta"])))
    rows = sites.loc[sites.index[NEW:].repeat(4)].reset_index(drop=True).assign(wind=rng.standard_normal(4 * count))
    rows["r"] = rng.binomial(rows["occupied"], special.expit(-0.5 * rows["wind"]))
    options = {"family": "occupancy", "unit": "site", "detection": "~ wind"}
    formula = "r ~ z + exponential(x, y)"
    return {"formula": formula, "data": rows, "options": options, "new": sites[:NEW], "covariance": 1.5 * np.eye(1)}


DESIGNS = {"community": community, "sources": sources, "occupancy": occupancy}


def scores(fit: hglmm.Fit, case: Case) -> dict[str, float]:
    new, truth, (lower, upper) = case["new"], case["covariance"], fit.conf_int(LEVEL).loc["z"]
    predicted = fit.predict(new, "link", alpha=LEVEL)
    found = {
        "slope covered": lower < SLOPE < upper,
        "eta covered": new["eta"].between(predicted["lower"], predicted["upper"]).mean(),
        "variance ratio": np.median(np.diag(fit.covariance()) / np.diag(truth)),
    }
    if len(truth) > 1:
        pairs, deviations = np.triu_indices(len(truth), 1), np.sqrt(np.diag(truth))
        correlations = (truth / np.outer(deviations, deviations))[pairs]
        found["correlation bias"] = np.mean(
            np.sign(correlations) * (fit.correlation().to_numpy()[pairs] - correlations)
        )
    return found


def both_fits(design: str, rng: np.random.Generator) -> dict[tuple[str, str], float]:
    case, found = DESIGNS[design](rng), {}
    # Laplace's variances often run away, and its search would then go on for as long as it may.
    for name, options in (("default", {}), ("Laplace", {"method": "ml", "budget": case.get("budget", 1.0)})):
        fit = hglmm.fit(case["formula"], case["data"], **options, **case["options"])
        found |= {(name, key): one for key, one in (scores(fit, case) | {"converged": fit.converged}).items()}
    return found


def main() -> None:
    parser = simulation_parser(__doc__, 200)
    parser.add_argument("--designs", nargs="+", default=list(DESIGNS), choices=DESIGNS)
    options = parser.parse_args()
    for design in options.designs:
        table = replicate(partial(both_fits, design), options).astype(float)
        summary = {key: one.median() if key[1] == "variance ratio" else one.mean() for key, one in table.items()}
        show(f"responses-{design}", pd.Series(summary).unstack())


if __name__ == "__main__":
    main()
