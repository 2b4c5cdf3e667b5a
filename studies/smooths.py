"""The coverage of a smooth's 90% band across its curve, and the level of its test where the truth is flat."""

from functools import partial

import numpy as np
import pandas as pd
from common import replicate, show, simulation_parser
from scipy import special

import hglmm

ROWS = 300
DRAWS = {
    "gaussian": lambda eta, rng: rng.normal(eta),
    "poisson": lambda eta, rng: rng.poisson(np.exp(eta)),
    "binomial": lambda eta, rng: rng.binomial(1, special.expit(eta)),
}


def one(family: str, rng: np.random.Generator) -> dict[str, float]:
    data = pd.DataFrame(rng.random((ROWS, 2)), columns=["u", "v"])
    eta = 0.3 + np.sin(6 * data["u"])
    fit = hglmm.fit("out ~ s(u) + s(v)", data.assign(out=DRAWS[family](eta, rng)), family)
    band, truth = fit.random_effects("s(u)", alpha=0.1), (eta - eta.mean()).set_axis(data["u"]).sort_index().to_numpy()
    covered = (band["lower"] <= truth) & (truth <= band["upper"])
    return {"covered": covered.mean(), "rejected": fit.smooths["pvalue"]["s(v)"] < 0.05}


if __name__ == "__main__":
    options = simulation_parser(__doc__, 400).parse_args()
    show("smooths", pd.DataFrame({family: replicate(partial(one, family), options).mean() for family in DRAWS}).T)
