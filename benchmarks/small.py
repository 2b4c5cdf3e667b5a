"""Small Gaussian models beside lme4, from the table to the summary. The shapes are those of its own examples."""

import shutil
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from common import described, r_fit, report, timed

import hglmm

REPEATS = 21
# The formula, and the levels of the factors that are crossed to make the rows.
MODELS = {
    "one grouping": ("y ~ 1 + (1 | a)", {"a": 6, "t": 5}),
    "nested": ("y ~ b + (1 | a/b)", {"a": 6, "b": 3, "t": 3}),
    "split plot": ("y ~ b * c + (1 | a:b)", {"a": 15, "b": 3, "c": 6}),
    "crossed": ("y ~ 1 + (1 | a) + (1 | b)", {"a": 24, "b": 6}),
    "slopes": ("y ~ t + (t | a)", {"a": 18, "t": 10}),
}


def table(sizes: dict[str, int]) -> pd.DataFrame:
    rng, rows = np.random.default_rng(1), pd.DataFrame(product(*map(range, sizes.values())), columns=list(sizes))
    a, b, t = (rows.get(name, 0 * rows["a"]).to_numpy() for name in "abt")
    effects = rng.normal(size=(4, 100))
    y = 2 * effects[0, a] + effects[1, b] + (0.5 + 0.4 * effects[2, a] * (t.max() > 5)) * t + rng.normal(size=len(rows))
    y += effects[3, 3 * a + b] * (b.max() == 2)
    return rows.assign(y=y, **{name: name + rows[name].astype(str) for name in sizes if name != "t"})


def summarized(formula: str, data: pd.DataFrame) -> hglmm.Fit:
    str((fit := hglmm.fit(formula, data)).summary())
    return fit


if __name__ == "__main__":
    for name, (formula, sizes) in MODELS.items():
        summarized(formula, data := table(sizes))
        seconds, fit = timed(partial(summarized, formula, data), REPEATS)
        figures = {"rows": len(data), "seconds": seconds}
        if shutil.which("Rscript"):
            peer = r_fit(f"lmer({formula}, d)", data, REPEATS)
            figures |= {"ratio": peer["seconds"] / seconds, "lme4": {key: peer[key] for key in ("seconds", "llf")}}
        report(f"small, {name}", **figures, llf=described(fit)["llf"])
