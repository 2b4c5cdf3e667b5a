"""Data cloning on the 10 x 10 grid of counts, beside JAGS, in effective draws a second of the slowest parameter.

Both run one chain on one core, and their time includes set-up and warm-up. JAGS gets fewer clones, which favours it.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from common import report, timed
from scipy import stats
from scipy.spatial.distance import cdist

import hglmm
from hglmm.runtime.threads import one_core

DATA = pd.read_csv(Path(__file__).parents[1] / "tests/data/grid_counts.csv")
PRIORS = {
    "x": stats.norm(0, 10),
    "exponential.variance": stats.uniform(0.01, 5),
    "exponential.range": stats.uniform(0.1, 10),
}
MODEL = """model {
  for (i in 1:N) { zero[i] <- 0
    for (j in 1:N) { correlation[i, j] <- exp(-distance[i, j] / reach) } }
  precision <- inverse(correlation) / variance
  for (k in 1:K) { u[k, 1:N] ~ dmnorm(zero, precision)
    for (i in 1:N) { n[k, i] ~ dpois(exp(beta * x[i] + u[k, i])) } }
  beta ~ dnorm(0, 0.01)
  variance ~ dunif(0.01, 5.01)
  reach ~ dunif(0.1, 10.1)
}"""
JAGS_CLONES, JAGS_WARM_UP, JAGS_BATCH = 10, 100, 50


def dump(**arrays: np.ndarray) -> str:
    """In R's notation, which JAGS reads."""
    lines = []
    for name, array in arrays.items():
        values = f"c({', '.join(map(str, np.ravel(array, 'F')))})"
        lines.append(
            f"{name} <- " + (f"structure({values}, .Dim = c{np.shape(array)})" if np.ndim(array) == 2 else values)
        )
    return "\n".join(lines) + "\n"


def jags(limit: float) -> tuple[float, pd.DataFrame]:
    """It starts at the estimate, with the glm module, and its draws are written out in batches until the limit."""
    counts, x = np.tile(DATA["n"], (JAGS_CLONES, 1)), DATA["x"].to_numpy()
    script = ["load glm", "model in model.bug", "data in data.R", "compile", "parameters in start.R", "initialize"]
    script += [f"update {JAGS_WARM_UP}", "monitor beta", "monitor variance", "monitor reach"]
    script += [f"update {JAGS_BATCH}\ncoda *, stem(b{batch}_)" for batch in range(400)]
    with tempfile.TemporaryDirectory() as name:
        folder, distance = Path(name), cdist(DATA[["x", "y"]], DATA[["x", "y"]])
        (folder / "model.bug").write_text(MODEL)
        (folder / "data.R").write_text(dump(N=100, K=JAGS_CLONES, x=x, n=counts, distance=distance))
        (folder / "start.R").write_text(dump(beta=0.57, variance=0.69, reach=2.36, u=np.log(counts + 0.5) - 0.57 * x))
        (folder / "run.jags").write_text("\n".join(script) + "\n")
        start = time.time()
        subprocess.run(
            ["env", "OPENBLAS_NUM_THREADS=1", "timeout", str(limit), "jags", "run.jags"],
            cwd=folder,
            capture_output=True,
        )
        # The last batch may have been cut off while it was written.
        last = sorted(folder.glob("b*_chain1.txt"), key=lambda file: file.stat().st_mtime)[-2]
        return last.stat().st_mtime - start, pd.DataFrame(np.loadtxt(last)[:, 1].reshape(3, -1).T)


def slowest(draws: pd.DataFrame) -> float:
    return min(float(array_stats.ess(column.to_numpy().reshape(2, -1))) for _, column in draws.items())


def main() -> None:
    model = hglmm.Model("n ~ 0 + x + exponential(x, y)", DATA, "poisson")
    with one_core():
        seconds, fit = timed(lambda: model.fit_cloning(100, priors=PRIORS, draws=3000, chains=1, seed=1))
    ours = slowest(fit.draws) / seconds
    figures = {"seconds": seconds, "effective_per_second": ours, "hglmm": fit.draws.mean().round(3).tolist()}
    if shutil.which("jags"):
        peer_seconds, draws = jags(float(sys.argv[1]) if len(sys.argv) > 1 else 75)
        theirs = slowest(draws) / peer_seconds
        figures |= {"jags_clones": JAGS_CLONES, "jags_seconds": peer_seconds, "jags_draws": len(draws)}
        figures |= {"jags_effective_per_second": theirs, "ratio": ours / theirs, "jags": draws.mean().round(3).tolist()}
    report("cloning", **figures)


if __name__ == "__main__":
    main()
