"""The sparse and Vecchia solvers beside GPBoost, glmmTMB and CHOLMOD. Name parts to run only those."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import FIELD, described, field_data, gpboost_fit, in_fresh_process, peak_gigabytes, r_fit, report, timed
from scipy import sparse

import hglmm
from hglmm.linalg.lower import Lower
from hglmm.linalg.plans import exact_plan

CROSSED = "count ~ z + (1 | a) + (1 | b)"


def fit_field(data: pd.DataFrame, family: str = "poisson") -> hglmm.Fit:
    return hglmm.fit(FIELD, data, family, method="ml", solver=hglmm.Vecchia(20))


def crossed_data(n: int = 100_000) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"a": rng.integers(0, 2000, n), "b": rng.integers(0, 500, n), "z": rng.standard_normal(n)})
    truth = {"a.variance": 1.0, "b.variance": 0.5}
    return hglmm.simulate(CROSSED, rows, "binomial", params=[0.5, 0.5], hyperparams=truth, seed=2)


def lattice_edges(side: int) -> pd.DataFrame:
    cells = np.arange(side * side).reshape(side, side)
    return pd.DataFrame({"from": np.append(cells[1:], cells[:, 1:]), "to": np.append(cells[:-1], cells[:, :-1])})


def warm_up() -> None:
    fit_field(field_data(8000)).predict(field_data(50))
    hglmm.fit(CROSSED, crossed_data(20_000), "binomial").predict(crossed_data(50))


def fields() -> None:
    gpboost_fit(field_data(300), "poisson", gp_approx="vecchia", num_neighbors=20)
    for family in ("poisson", "binomial"):
        data = field_data(10_000, family)
        seconds, fit = timed(partial(fit_field, data, family), 3)
        peer_seconds, peer = timed(partial(gpboost_fit, data, family, gp_approx="vecchia", num_neighbors=20))
        report(
            f"vecchia 10000 {family}", n=10_000, seconds=seconds, gpboost_seconds=peer_seconds,
            ratio=peer_seconds / seconds, hglmm=described(fit), gpboost=peer,
        )  # fmt: skip


def large_field(n: str, predictions: str = "") -> dict[str, Any]:
    base = timed(partial(fit_field, field_data(10_000)), 3)[0]
    seconds, fit = timed(partial(fit_field, field_data(int(n))))
    figures = {"n": int(n), "seconds": seconds, "over_10000": seconds / base, "gigabytes": peak_gigabytes()}
    for count in (100_000, 1_000_000) if predictions else ():
        new = pd.DataFrame(np.random.default_rng(3).random((count, 3)), columns=["x", "y", "z"])
        figures[f"predict_{count}_seconds"] = timed(partial(fit.predict, new))[0]
        figures["predict_gigabytes"] = peak_gigabytes()
    return figures | {"hglmm": described(fit)}


def crossed() -> None:
    data = crossed_data()
    gpboost_fit(crossed_data(2000), "binomial", ["a", "b"])
    seconds, fit = timed(partial(hglmm.fit, CROSSED, data, "binomial", method="ml"), 3)
    peer_seconds, peer = timed(partial(gpboost_fit, data, "binomial", ["a", "b"]))
    figures = {"seconds": seconds, "gpboost_seconds": peer_seconds, "ratio": peer_seconds / seconds}
    if shutil.which("Rscript"):
        found = r_fit(f"glmmTMB({CROSSED}, d, binomial, se = FALSE)", data)
        del found["link"]
        figures |= {"glmmtmb_ratio": found["seconds"] / seconds, "glmmtmb": found}
    report("crossed", **figures, hglmm=described(fit), gpboost=peer)


def lattice_fit(side: str) -> dict[str, Any]:
    context, count = {"W": lattice_edges(int(side))}, int(side) ** 2
    cells = pd.DataFrame({"cell": range(count), "z": np.random.default_rng(1).standard_normal(count)})
    formula, truth = "count ~ z + bym2(cell, graph=W)", {"bym2.variance": 0.5, "bym2.mixing": 0.8}
    data = hglmm.simulate(formula, cells, "poisson", params=[1, 0.5], hyperparams=truth, seed=2, context=context)
    seconds, fit = timed(partial(hglmm.fit, formula, data, "poisson", method="reml", context=context))
    return {"seconds": seconds, "gigabytes": peak_gigabytes(), "hglmm": described(fit)}


def lattice() -> None:
    small, large = (in_fresh_process(__file__, "--one", "lattice_fit", side) for side in (100, 316))
    report("bym2 100", **small)
    report("bym2 316", **large, growth=large["seconds"] / small["seconds"])


def factorization() -> None:
    """The numeric factorization alone, each program with its own ordering."""
    import cvxopt.cholmod

    edges, size = lattice_edges(316).to_numpy(), 316**2
    below = 5 * sparse.eye_array(size) - sparse.coo_array((np.ones(len(edges)), edges.T), (size, size))
    lower = Lower.of(*below.nonzero(), size)
    entries, plan = lower.entries(below), exact_plan(lower)
    matrix = cvxopt.spmatrix(entries, lower.rows.tolist(), lower.columns.tolist())
    theirs = cvxopt.cholmod.symbolic(matrix)
    seconds, factor = timed(partial(plan.factor, entries), 11)
    peer_seconds = timed(partial(cvxopt.cholmod.numeric, matrix, theirs), 11)[0]
    peer_logdet = 2 * np.log(cvxopt.cholmod.diag(theirs)).sum()
    report(
        "factorization", seconds=seconds, cholmod_seconds=peer_seconds, time_over_cholmod=seconds / peer_seconds,
        logdets=[round(factor.logdet, 6), round(float(peer_logdet), 6)],
    )  # fmt: skip


def compilation() -> None:
    def run() -> None:
        subprocess.run([sys.executable, __file__, "--warm-up"], check=True, env=os.environ | {"NUMBA_CACHE_DIR": cache})

    with tempfile.TemporaryDirectory() as cache:
        cold, warm = timed(run)[0], timed(run)[0]
    report("compilation", seconds=cold - warm)


PARTS = {
    "fields": fields,
    "large": lambda: report("vecchia 100000", **in_fresh_process(__file__, "--one", "large_field", 100_000, "predict")),
    "crossed": crossed,
    "lattice": lattice,
    "factorization": factorization,
    "compilation": compilation,
    "million": lambda: report("vecchia 1000000", **in_fresh_process(__file__, "--one", "large_field", 1_000_000)),
}

if __name__ == "__main__":
    warm_up()
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps({"large_field": large_field, "lattice_fit": lattice_fit}[sys.argv[2]](*sys.argv[3:])))
    elif sys.argv[1:2] != ["--warm-up"]:
        for name in sys.argv[1:] or list(PARTS)[:-1]:
            PARTS[name]()
