"""How often each test rejects at 5%: true models, where it should do so 5% of the time, and wrong ones.

The tests are those of `check` and `goodness_of_fit`, and the default test of a coefficient with few clusters.
"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from common import replicate, show, simulation_parser

import hglmm

ROWS = 120
FIELD = {"exponential.variance": 0.5, "exponential.range": 0.2}
GROUPS = {"g.variance": 0.5}


@dataclass(frozen=True)
class Checked:
    """Data from `terms` and `family`. They are fitted by those, unless a wrong `fitted_family` or `fitted_terms` is
    given. If `tallied`, equal rows are merged and counted by weights."""

    family: str
    terms: str = ""
    truth: dict[str, float] = field(default_factory=dict)
    intercept: float = 0.7
    fitted_family: str | None = None
    fitted_terms: str | None = None
    tallied: bool = False


CHECKED = {
    "poisson, mean 2": Checked("poisson"),
    "binomial, 3 trials": Checked("binomial", intercept=0.0),
    "poisson, tallied by weights": Checked("poisson", tallied=True),
    "poisson, groups": Checked("poisson", "+ (1 | g)", GROUPS),
    "poisson, field": Checked("poisson", "+ exponential(x, y)", FIELD),
    "negative binomial, groups": Checked("negative_binomial", "+ (1 | g)", GROUPS | {"family.shape": 2.0}),
    "gamma, field": Checked("gamma", "+ exponential(x, y)", FIELD | {"family.shape": 3.0}),
    "wrong: overdispersed": Checked(
        "negative_binomial", "+ (1 | g)", GROUPS | {"family.shape": 4.0}, fitted_family="poisson"
    ),
    "wrong: 15% extra zeros": Checked(
        "zero_inflated_poisson", "+ (1 | g)", GROUPS | {"family.zero_probability": 0.15}, fitted_family="poisson"
    ),
    "wrong: field left out": Checked("poisson", "+ exponential(x, y)", FIELD, fitted_terms="+ (1 | g)"),
}
CLUSTERED = {
    f"{family}, {count} clusters of 50": (family, count)
    for family in ("gaussian", "poisson", "binomial")
    for count in (6, 8)
}


def check_one(design: Checked, simulations: int, rng: np.random.Generator) -> pd.Series:
    """Return the p-values for one data set."""
    rows = pd.DataFrame(rng.random((ROWS, 2)), columns=["x", "y"]).assign(g=np.arange(ROWS) % 20, size=3)
    rows["z"] = rng.integers(-1, 2, ROWS) if design.tallied else rng.standard_normal(ROWS)
    options = {"trials": "size"} if design.family == "binomial" else {}
    truth = {"params": [design.intercept, 0.3], "hyperparams": design.truth}
    data = hglmm.simulate(f"out ~ z {design.terms}", rows, design.family, seed=rng, **truth, **options)
    if design.tallied:
        data, options = data.value_counts(["out", "z"]).reset_index(), {"weights": "count"}
    fit = hglmm.fit(
        f"out ~ z {design.fitted_terms or design.terms}", data, design.fitted_family or design.family, **options
    )
    tables = (test(fit, simulations=simulations, seed=rng) for test in (hglmm.check, hglmm.goodness_of_fit))
    return pd.concat([table["pvalue"] for table in tables]).dropna()


def clusters_one(family: str, count: int, rng: np.random.Generator) -> dict[str, float]:
    """Return the p-values for an arm that has no effect, and that is given to whole clusters."""
    rows = pd.DataFrame({"g": np.arange(50 * count) % count}).assign(arm=lambda rows: rows["g"] % 2)
    truth = {"g.variance": 0.25} | ({"residual.variance": 1.0} if family == "gaussian" else {})
    data = hglmm.simulate("out ~ arm + (1 | g)", rows, family, params=[0.0, 0.0], hyperparams=truth, seed=rng)
    fit = hglmm.fit("out ~ arm + (1 | g)", data, family)
    return {"default": fit.pvalues["arm"], "n - p": fit.tidy(df=fit.df_resid)["pvalue"].iloc[1]}


def rejected(pvalues: pd.DataFrame) -> pd.Series:
    return (pvalues < 0.05).sum() / pvalues.count()


def main() -> None:
    parser = simulation_parser(__doc__, 300)
    parser.add_argument("--simulations", type=int, default=39, help="for each test; the fewest that a default takes")
    parser.add_argument("--only", nargs="+", default=[""], help="the designs whose names hold any of these words")
    options = parser.parse_args()
    works = {name: partial(check_one, design, options.simulations) for name, design in CHECKED.items()}
    works |= {name: partial(clusters_one, *design) for name, design in CLUSTERED.items()}
    rates = {}
    for name, work in works.items():
        if any(word in name for word in options.only):
            rates[name] = rejected(replicate(work, options))
            print(name, rates[name].round(3).to_dict(), flush=True)
    show("rejections", pd.DataFrame(rates).T)


if __name__ == "__main__":
    main()
