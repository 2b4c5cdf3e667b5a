"""Three smooths on 100,000 counts beside mgcv, and two smooths added to a field."""

import shutil
from functools import partial

import numpy as np
import pandas as pd
from common import FIELD, field_data, peak_gigabytes, r_fit, report, timed, with_errors, yardstick

CURVES = "count ~ s(u) + s(v) + s(w)"
PEERS = {"gam": f"gam({CURVES}, poisson, d, method = 'REML')", "bam": f"bam({CURVES}, poisson, d, discrete = TRUE)"}


def alone(n: int = 100_000) -> None:
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.random((n, 3)), columns=["u", "v", "w"])
    data["count"] = rng.poisson(
        np.exp(np.sin(6 * data["u"]) + 2 * (data["v"] - 0.5) ** 2 + 0.3 * np.cos(9 * data["w"]))
    )
    seconds, fit = timed(partial(with_errors, CURVES, data, "poisson"), 3)
    figures = {"seconds": seconds, "gigabytes": peak_gigabytes(), "edf": [*fit.smooths["edf"].round(2)]}
    for name, call in PEERS.items() if shutil.which("Rscript") else ():
        peer = r_fit(call, data)
        ours = fit.predict(data[: len(link := peer.pop("link"))], "link")
        gap = float(((ours["estimate"] - link).abs() / ours["se"]).max())
        figures |= {f"{name}_ratio": peer["seconds"] / seconds, f"{name}_largest_gap_in_se": gap, name: peer}
    report("three smooths", **figures)


def beside_a_field(n: int = 20_000) -> None:
    rng, unit, data = np.random.default_rng(3), yardstick(n), field_data(n)
    data = data.assign(u=rng.random(n), v=rng.random(n))
    # Thinning a Poisson count multiplies its mean.
    data["count"] = rng.binomial(data["count"], np.exp(0.5 * np.sin(6 * data["u"]) - 0.5 - (data["v"] - 0.5) ** 2))
    seconds, fit = timed(partial(with_errors, f"{FIELD} + s(u) + s(v)", data, "poisson"), 3)
    report("smooths and a field", seconds=seconds, yardsticks=seconds / unit, approximation=fit.approximation)


if __name__ == "__main__":
    alone()
    beside_a_field()
