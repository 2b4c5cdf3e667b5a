"""Repeated measures beside mmrm, and structured effects beside glmmTMB."""

import json
import sys
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import in_fresh_process, peak_gigabytes, r_fit, report, timed, with_errors

import hglmm

FORMULA, VISITS = "y ~ base + arm * visit", 10
IN_MMRM = (
    f"{{fit <- mmrm({FORMULA} + us(visit | id), transform(d, visit = factor(visit), id = factor(id)), "
    "method = 'Kenward-Roger', vcov = 'Kenward-Roger-Linear'); "
    "summary(pairs(emmeans::emmeans(fit, ~ arm | visit))); fit}"
)


def trial(patients: int) -> pd.DataFrame:
    """Two arms, variances that grow, correlations that fade, and 3% who drop out at each visit."""
    rng, times = np.random.default_rng(1), np.arange(VISITS)
    deviations = np.sqrt(1 + times / 5)
    covariance = np.outer(deviations, deviations) * (0.3 + 0.7 * 0.6 ** np.abs(times[:, None] - times))
    ids, visits = np.divmod(np.arange(patients * VISITS), VISITS)
    base = rng.standard_normal(patients)[ids]
    y = 0.5 * base + 0.05 * visits * (ids % 2) + rng.multivariate_normal(0 * times, covariance, patients).ravel()
    rows = pd.DataFrame({"id": ids, "arm": np.array(["a", "b"])[ids % 2], "base": base, "y": y})
    return rows.assign(visit=[f"v{one}" for one in visits])[visits < rng.geometric(0.03, patients)[ids]]


def to_contrasts(data: pd.DataFrame, df: str = "kenward-roger") -> hglmm.Fit:
    fit = hglmm.fit(FORMULA, data, residual="us(visit | id)")
    hglmm.marginal_means(fit, "arm", within="visit", pairwise=True, df=df)
    return fit


def large() -> dict[str, Any]:
    base = timed(partial(to_contrasts, trial(1000)), 3)[0]
    seconds = timed(partial(to_contrasts, trial(10_000)))[0]
    return {"seconds": seconds, "growth": seconds / base, "gigabytes": peak_gigabytes()}


def beside(name: str, seconds: float, fit: hglmm.Fit, peer: dict[str, Any]) -> None:
    times = {"seconds": seconds, "peer_seconds": peer["seconds"], "ratio": peer["seconds"] / seconds}
    report(name, **times, llfs=[round(fit.llf, 3), peer["llf"]])


def main() -> None:
    data = trial(1000)
    beside("mmrm", *timed(partial(to_contrasts, data), 3), r_fit(IN_MMRM, data))
    report("mmrm satterthwaite", seconds=timed(partial(to_contrasts, data, "satterthwaite"))[0])
    report("mmrm 10000", **in_fresh_process(__file__, "--large"))
    counts = trial(300).assign(y=lambda rows: np.random.default_rng(2).poisson(np.exp(1.5 + rows["y"] / 2)))
    for structure in ("us", "toep", "hetar1", "homcs"):
        formula = f"y ~ base + arm + {structure}(0 + visit | id)"
        seconds, fit = timed(partial(with_errors, formula, counts, "poisson", method="ml"), 3)
        beside(f"glmmtmb {structure}", seconds, fit, r_fit(f"glmmTMB({formula}, d, poisson)", counts))


if __name__ == "__main__":
    if sys.argv[1:] == ["--large"]:
        print(json.dumps(large()))
    else:
        main()
