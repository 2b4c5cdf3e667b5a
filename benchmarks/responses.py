"""Tweedie, zero-inflated and hurdle models at 20,000 rows: with groups beside glmmTMB, and under a field."""

import shutil
from functools import partial

import numpy as np
import pandas as pd
from common import FIELD, described, r_fit, report, timed, with_errors, yardstick

import hglmm

ROWS = 20_000
GROUPED, ZERO = "count ~ z + (1 | g)", "~ z + (1 | g)"
TWEEDIE = {"family.scale": 1.5, "family.power": 1.5}
# The family, glmmTMB's, the formula for zeros, and the hyperparameters beside the main group's.
MODELS = {
    "tweedie": ("tweedie", "tweedie()", None, TWEEDIE),
    "zero-inflated poisson": ("zero_inflated_poisson", "poisson()", "~ z", {}),
    "zero-inflated negative binomial": ("zero_inflated_nbinom2", "nbinom2()", "~ z", {"family.shape": 3}),
    "zero-inflated poisson, groups in both parts": (
        "zero_inflated_poisson",
        "poisson()",
        ZERO,
        {"zero.g.variance": 0.5},
    ),
    "hurdle poisson": ("hurdle_poisson", "truncated_poisson()", ZERO, {"zero.g.variance": 0.5}),
    "hurdle gamma": ("hurdle_gamma", "ziGamma('log')", ZERO, {"zero.g.variance": 0.5, "family.shape": 2}),
}


def simulated(formula: str, family: str, zero: str | None, truth: dict[str, float]) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    rows = pd.DataFrame(rng.random((ROWS, 2)), columns=["x", "y"])
    rows = rows.assign(z=rng.standard_normal(ROWS), g=rng.integers(ROWS // 50, size=ROWS))
    params = [1, 0.5, *[-0.5, -0.5] * bool(zero)]
    return hglmm.simulate(formula, rows, family, params=params, hyperparams=truth, seed=2, zero=zero)


def groups() -> None:
    for name, (family, theirs, zero, truth) in MODELS.items():
        data = simulated(GROUPED, family, zero, {"g.variance": 0.5, **truth})
        seconds, fit = timed(partial(with_errors, GROUPED, data, family, zero=zero, method="ml"), 3)
        figures = {
            "seconds": seconds,
            "default_seconds": timed(partial(with_errors, GROUPED, data, family, zero=zero))[0],
        }
        if shutil.which("Rscript"):
            peer = r_fit(f"glmmTMB({GROUPED}, d, {theirs}, ziformula = {zero or '~ 0'})", data)
            figures |= {"ratio": peer["seconds"] / seconds, "glmmtmb": peer}
        report(name, **figures, hglmm=described(fit))


def fields() -> None:
    unit, field = yardstick(ROWS), {"exponential.variance": 1.0, "exponential.range": 0.1}
    both = {**{f"zero.{name}": value for name, value in field.items()}, "family.shape": 2}
    for family, zero, truth in (("tweedie", None, TWEEDIE), ("hurdle_gamma", FIELD.removeprefix("count "), both)):
        data = simulated(FIELD, family, zero, field | truth)
        for method in ("reml", "ml", None):
            seconds, fit = timed(partial(with_errors, FIELD, data, family, method=method))
            figures = {"seconds": seconds, "yardsticks": seconds / unit, "approximation": fit.approximation}
            report(f"{family} field, {method or 'default'}", **figures, hglmm=described(fit))


if __name__ == "__main__":
    fields()
    groups()
