"""Whether 90% intervals of a total over unsampled cells cover it, and whether exceedance probabilities come true.

Each data set has 150 sampled cells and 150 others, under a field. The fit is the default one.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from common import replicate, show, simulation_parser

import hglmm

SAMPLED, UNSAMPLED = 150, 150
BINS = [0, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1]
"""Of the exceedance probabilities."""

Design = tuple[str, pd.DataFrame, float]
"""The formula; the cells with their true `mean`; and the mean whose exceedance is predicted."""


def cells_with_field(variance: float, rng: np.random.Generator) -> pd.DataFrame:
    cells = pd.DataFrame(rng.random((SAMPLED + UNSAMPLED, 2)), columns=["x", "y"])
    truth = {"exponential.variance": variance, "exponential.range": 0.2}
    return hglmm.simulate("count ~ exponential(x, y)", cells, "poisson", params=[0.0], hyperparams=truth, seed=rng)


def with_counts(cells: pd.DataFrame, fixed: object, rng: np.random.Generator) -> pd.DataFrame:
    mean = np.exp(cells["link"] + fixed)
    return cells.assign(mean=mean, count=rng.poisson(mean))


def depth_limit(rng: np.random.Generator) -> Design:
    """Nothing lives in the deeper half."""
    cells = cells_with_field(0.5, rng).assign(depth=rng.uniform(20, 600, SAMPLED + UNSAMPLED))
    return "count ~ s(depth) + exponential(x, y)", with_counts(cells, 2 - ((cells["depth"] - 150) / 60) ** 2, rng), 2.0


def empty_stratum(rng: np.random.Generator) -> Design:
    """Nothing lives in the eastern third."""
    cells = cells_with_field(0.5, rng)
    cells["stratum"] = pd.cut(cells["x"], 3, labels=["west", "middle", "east"])
    fixed = np.array([1.0, 0.0, -30.0])[cells["stratum"].cat.codes]
    return "count ~ stratum + exponential(x, y)", with_counts(cells, fixed, rng), 2.0


def few_finds(rng: np.random.Generator) -> Design:
    """Only 5 to 15 of the sampled cells have any."""
    while True:
        cells = with_counts(cells_with_field(2.0, rng), -3.3, rng)
        if 5 <= np.count_nonzero(cells["count"][:SAMPLED]) <= 15:
            return "count ~ exponential(x, y)", cells, 0.05


DESIGNS = {"depth limit": depth_limit, "empty stratum": empty_stratum, "5 to 15 not zero": few_finds}


def one(design: Callable[[np.random.Generator], Design], rng: np.random.Generator) -> dict[str, object]:
    formula, cells, threshold = design(rng)
    fit, new = hglmm.fit(formula, cells[:SAMPLED], "poisson"), cells[SAMPLED:]
    total, truth = hglmm.aggregate(fit, new, alpha=0.1, seed=rng).iloc[0], new["mean"].sum()
    return {
        "covered": total["lower"] <= truth <= total["upper"],
        "too low": total["upper"] < truth,
        "too high": truth < total["lower"],
        "ratio": total["estimate"] / truth,
        "probability": fit.predict(new, above=threshold)["probability"].to_numpy(),
        "exceeded": (new["mean"] > threshold).to_numpy(),
    }


def main() -> None:
    parser = simulation_parser(__doc__, 300)
    parser.add_argument("--only", type=int, nargs="+", default=range(len(DESIGNS)), help="designs, from 0")
    options, coverage, calibration = parser.parse_args(), {}, {}
    for name in (list(DESIGNS)[place] for place in options.only):
        table = replicate(partial(one, DESIGNS[name]), options)
        ratios = {"median ratio": table["ratio"].median(), "largest ratio": table["ratio"].max()}
        coverage[name] = {**table[["covered", "too low", "too high"]].mean(), **ratios}
        cells = pd.DataFrame({column: np.concatenate(table[column]) for column in ("probability", "exceeded")})
        bins = cells.groupby(pd.cut(cells["probability"], BINS, include_lowest=True), observed=True)
        calibration[name] = bins.mean().assign(cells=bins.size())
    show("totals", pd.DataFrame(coverage).T)
    show("exceedance", pd.concat(calibration))


if __name__ == "__main__":
    main()
