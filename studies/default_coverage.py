"""The coverage of 90% intervals on presences and sparse counts: the default fit beside plain Laplace.

The slope is 1. Each data set also has 20 new rows, whose η is predicted.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from common import replicate, show, simulation_parser

import hglmm

NEW = 20
RUNAWAY = 50
"""A variance above this has run away."""


@dataclass(frozen=True)
class Scenario:
    """A field with this range on the unit square; or, with none, groups of `size` rows."""

    family: str
    rows: int
    range: float | None
    intercept: float = 0.0
    variance: float = 2.0
    size: int = 0
    is_sparse: bool = False
    """Whether only data sets with 5 to 15 rows that are not zero are kept."""


SCENARIOS = {
    "binary 400, range 0.05": Scenario("binomial", 400, 0.05),
    "binary 200, range 0.07": Scenario("binomial", 200, 0.07),
    "binary 100, range 0.1": Scenario("binomial", 100, 0.1),
    "binary 200, range 0.15, intercept -2": Scenario("binomial", 200, 0.15, intercept=-2),
    "binary 200, range 0.1, variance 6": Scenario("binomial", 200, 0.1, variance=6),
    "binary 200, range 0.1, variance 0.5": Scenario("binomial", 200, 0.1, variance=0.5),
    "poisson 400, range 0.05, intercept -2": Scenario("poisson", 400, 0.05, intercept=-2),
    "binary, 100 groups of 3": Scenario("binomial", 300, None, intercept=-1, size=3),
    "poisson 150, 5 to 15 not zero": Scenario("poisson", 150, 0.2, intercept=-3.7, is_sparse=True),
    "binary 150, 5 to 15 not zero": Scenario("binomial", 150, 0.2, intercept=-3.7, is_sparse=True),
}


def one(scenario: Scenario, rng: np.random.Generator) -> dict[tuple[str, str], float]:
    count = scenario.rows + NEW
    rows = pd.DataFrame(rng.random((count, 2)), columns=["x", "y"]).assign(z=rng.standard_normal(count))
    if scenario.range:
        term, truth = (
            "exponential(x, y)",
            {"exponential.variance": scenario.variance, "exponential.range": scenario.range},
        )
    else:
        term, truth = "(1 | g)", {"g.variance": scenario.variance}
        rows["g"] = np.arange(count) % (scenario.rows // scenario.size)
    formula, coefficients = f"out ~ z + {term}", np.array([scenario.intercept, 1.0])
    data = hglmm.simulate(formula, rows, scenario.family, params=coefficients, hyperparams=truth, seed=rng)
    if scenario.is_sparse and not 5 <= np.count_nonzero(data["out"][:-NEW]) <= 15:
        return one(scenario, rng)
    model, new, found = hglmm.Model(formula, data[:-NEW], scenario.family), data[-NEW:], {}
    for name, fit in (("laplace", model.fit("reml")), ("default", model.fit())):
        limits, eta = fit.conf_int(0.1), fit.predict(new, "link", alpha=0.1)
        covered = (limits["lower"] <= coefficients) & (coefficients <= limits["upper"])
        scores = {"intercept": covered.iloc[0], "slope": covered.iloc[1]}
        scores["new eta"] = new["link"].between(eta["lower"], eta["upper"]).mean()
        scores |= {"ran away": fit.hyperparams.iloc[0] > RUNAWAY, "not converged": not fit.converged}
        scores |= {"median slope": fit.params["z"], "median variance": fit.hyperparams.iloc[0]}
        found |= {(name, score): float(value) for score, value in scores.items()}
    return found


def main() -> None:
    parser = simulation_parser(__doc__, 300)
    parser.add_argument("--only", type=int, nargs="+", default=range(len(SCENARIOS)), help="scenarios, from 0")
    options, rows = parser.parse_args(), {}
    for name in (list(SCENARIOS)[place] for place in options.only):
        table = replicate(partial(one, SCENARIOS[name]), options)
        rows[name] = pd.Series(
            {key: each.median() if "median" in key[1] else each.mean() for key, each in table.items()}
        )
        print(name, rows[name].unstack().round(3).to_string(), sep="\n", flush=True)
    show("coverage", pd.DataFrame(rows).T.stack(0, future_stack=True))


if __name__ == "__main__":
    main()
