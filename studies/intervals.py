"""Bias, and the coverage of 90% intervals, in the simulation of the Laplace paper (its Tables 2 and 3).

200 random points and a 10 x 10 grid to predict, under an exponential field. As in the paper, each fit is one
search within bounds. With --integrate it is the default fit, and the intervals are those of hglmm.integrate.
"""

import time
from functools import partial

import numpy as np
import pandas as pd
from common import replicate, show, simulation_parser
from scipy import special, stats
from scipy.spatial.distance import pdist

import hglmm

FORMULA = "response ~ z * tau + exponential(x, y)"
BETA = pd.Series({"Intercept": 0.5, "z": 0.5, "tau": -0.5, "z:tau": 0.5})
FAMILIES = {
    "poisson": {},
    "binomial": {},
    "beta": {"family.precision": 10},
    "negative_binomial": {"family.shape": 1},
    "gamma": {"family.shape": 1},
    "scaled_inverse_gaussian": {"family.shape": 1},
}


def draw(family: str, reach: float, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    grid = np.stack(np.meshgrid(*[np.linspace(0.05, 0.95, 10)] * 2), -1).reshape(-1, 2)
    rows = pd.DataFrame(np.vstack([rng.random((200, 2)), grid]), columns=["x", "y"])
    rows = rows.assign(z=rng.standard_normal(300), tau=rng.integers(0, 2, 300))
    truth = {"exponential.variance": 1, "exponential.range": reach, "nugget.variance": 1e-4, **FAMILIES[family]}
    rows = hglmm.simulate(f"{FORMULA} + nugget()", rows, family, params=BETA, hyperparams=truth, seed=rng)
    return rows[:200], rows[200:]


def bounds(family: str, data: pd.DataFrame) -> dict[str, tuple[None, float]]:
    """The paper's. A count or a binary value is moved half a step inside its range, so that its link is finite."""
    y = data["response"]
    linked = special.logit((y + 0.5) / 2 if family == "binomial" else y) if family in ("binomial", "beta") else None
    linked = np.log(y + 0.5 * (y.dtype.kind == "i")) if linked is None else linked
    return {
        "exponential.variance": (None, 10 * linked.var()),
        "exponential.range": (None, 10 * pdist(data[["x", "y"]]).max()),
    }


def covers(limits: pd.DataFrame, truth: pd.Series) -> pd.Series:
    return (limits["lower"] <= truth) & (truth <= limits["upper"])


def one(family: str, reach: float, integrate: bool, rng: np.random.Generator) -> dict[tuple[str, str], float]:
    data, new = draw(family, reach, rng)
    start = time.perf_counter()
    fit = plain = hglmm.fit(
        FORMULA,
        data,
        family,
        method="reml",
        **({} if integrate else {"bounds": bounds(family, data), "restarts": False}),
    )
    seconds = time.perf_counter() - start
    fit = hglmm.integrate(plain) if integrate else plain
    cost = (time.perf_counter() - start - seconds, seconds)
    predicted, other = fit.predict(new, "link", alpha=0.1), plain.predict(new, "link", alpha=0.1, corrected=integrate)
    errors = plain.bse if integrate else plain.bse_naive
    columns = {
        "bias": [*(fit.params - BETA), (predicted["estimate"] - new["link"]).mean()],
        "coverage": [*covers(fit.conf_int(0.1), BETA), covers(predicted, new["link"]).mean()],
        "plain" if integrate else "naive": [
            *(abs(plain.params - BETA) <= stats.t.ppf(0.95, plain.df_resid) * errors),
            covers(other, new["link"]).mean(),
        ],
    }
    found = {
        (name, row): float(value)
        for name, values in columns.items()
        for row, value in zip([*BETA.index, "prediction"], values, strict=True)
    }
    return found | {("run", "converged"): fit.converged, ("run", "integration"): cost[0], ("run", "fit"): cost[1]}


if __name__ == "__main__":
    parser = simulation_parser(__doc__, 2000)
    parser.add_argument("--families", nargs="+", default=list(FAMILIES), choices=list(FAMILIES))
    parser.add_argument("--ranges", nargs="+", type=float, default=[1.0])
    parser.add_argument("--integrate", action="store_true")
    options = parser.parse_args()
    for family in options.families:
        for reach in options.ranges:
            results = replicate(partial(one, family, reach, options.integrate), options)
            results.columns = pd.MultiIndex.from_tuples(results.columns)
            run, table = results["run"].mean(), results.drop(columns="run", level=0).mean().unstack(0)
            table["coverage error"] = results["coverage"].sem()
            show(f"{'integrated' if options.integrate else 'coverage'}_{family}_{reach:g}", table)
            cost = (
                f"; integration took {run['integration'] / run['fit']:.1f} times as long as the fit" * options.integrate
            )
            print(f"{len(results):,} data sets, of which {run['converged']:.2%} converged{cost}.")
