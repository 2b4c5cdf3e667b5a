"""Many simulated fits, each checked against a slow search from many starts; and glmmTMB on those that it can take.

Families, terms, sizes from 20 to 500, weak and strong signals and rare events are drawn at random. Fits are the default
ones; `--laplace` makes them Laplace's by REML or ML, as glmmTMB's are. `--show SEED` repeats one case.
Seeds from 600,000 draw from the further families, and give some a formula for zeros or dispersion.
"""

import argparse
import json
import shutil
import subprocess
import tempfile
import traceback
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
from common import report
from scipy import optimize

import hglmm
from hglmm.base.errors import InfeasibleError
from hglmm.estimators.block_estimate import BlockEstimate
from hglmm.estimators.setup import Setup
from hglmm.families import FAMILIES, resolve
from hglmm.likelihood.mode import Guess
from hglmm.likelihood.objective import SPURIOUS, Objective
from hglmm.likelihood.quadrature import Quadrature
from hglmm.runtime.threads import one_core
from hglmm.search.trust_region import minimize

# Each term, with glmmTMB's spelling where it has one.
TERMS = {
    "(1 | g)": "(1 | g)",
    "(1 | g) + (1 | h)": "(1 | g) + (1 | h)",
    "(1 + z | g)": "(1 + z | g)",
    "ar1(t, by=h)": "ar1(0 + factor(t, 0:24) | h)",
    "exponential(x, y)": "exp(0 + numFactor(x, y) | all)",
    "exponential(x, y) + (1 | g)": None,
    "exponential(x, y) + nugget()": None,
    "exponential(x, y, anisotropy=True)": None,
    "matern(x, y, smoothness=1.5)": None,
    "gaussian(x, y)": None,
    "spherical(x, y)": None,
    "arma(t, by=h)": None,
    "car(cell, graph=W)": None,
    "sar(cell, graph=W)": None,
    "bym2(cell, graph=W)": None,
}
IN_R = {"gaussian": "gaussian()", "poisson": "poisson()", "binomial": "binomial()", "negative_binomial": "nbinom2()"}
IN_R |= {"gamma": "Gamma('log')", "beta": "beta_family()"}
CLASSICAL = [*IN_R, *list(FAMILIES)[:12]]
FURTHER = [*list(FAMILIES)[14:], "hurdle_poisson", "hurdle_negative_binomial", "hurdle_gamma", "zero_inflated_nbinom1"]
FURTHER_FROM = 600_000
UNSOUND = ("Separation", "The latent variance", "The data cannot determine")
"""The warnings that are about the data, and not about the fit."""
CELLS = np.arange(36).reshape(6, 6)
CONTEXT = {"W": pd.DataFrame({"from": np.append(CELLS[1:], CELLS[:, 1:]), "to": np.append(CELLS[:-1], CELLS[:, :-1])})}


def case(seed: int) -> tuple[str, str, str, pd.DataFrame, dict[str, Any]]:
    rng = np.random.default_rng(seed)
    family = str(rng.choice(FURTHER if seed >= FURTHER_FROM else CLASSICAL))
    term = str(rng.choice([one for one in TERMS if family != "gaussian" or "nugget" not in one]))
    n = int(20 * 25 ** (rng.random() ** 1.5))
    rows = pd.DataFrame(rng.random((n, 2)), columns=["x", "y"]).assign(
        z=rng.standard_normal(n), count=np.arange(n) % 2 + 1
    )
    for name, levels in (("g", max(n // 7, 4)), ("h", max(n // 25, 3)), ("t", 25), ("cell", 36)):
        rows[name] = rng.permutation(np.arange(max(n, levels)) % levels)[:n]
    formula, spread = f"count ~ z + {term}", rng.choice([0.02, 0.3, 1.5])
    usual = {
        "range": rng.choice([0.05, 0.2, 0.6]),
        "rho": rng.uniform(0.1, 0.9),
        "variance": spread,
        "variance[z]": spread / 3,
    }
    usual |= {"shape": rng.choice([1.5, 10]), "precision": rng.choice([5, 40]), "zero_probability": 0.2}
    usual |= {"scale": 1.0, "df": 5, "lower_cut": -2, "upper_cut": 2}
    options, kind = {"context": CONTEXT}, resolve(family, None)[0]
    own = [f"{kind.label}.{item.name}" for item in kind.parameters]
    params: Any = [rng.choice([-2.5, 0, 0, 1.5]), rng.choice([0, 0.5])]
    if seed >= FURTHER_FROM:
        usual["power"] = rng.choice([1.1, 1.5, 1.9])
        options |= {"trials": np.full(n, 12)} if kind.has_trials else {}
        if family == "ordinal":
            params, own = (
                {"cut[1|2]": -1 - params[0], "cut[2|3]": -params[0], "cut[3|4]": 2 - params[0], "z": params[1]},
                [],
            )
        elif family.startswith(("hurdle", "zero")):
            options, params, own = options | {"zero": "~ z"}, [*params, -1, 0.5], own[1:]
        elif rng.random() < 0.3:
            options, params, own = (
                options | {"dispersion": "~ z"},
                [*params, np.log(usual.get(kind.parameters[0].name, 0.4)), 0.3],
                own[1:],
            )
    names = [*hglmm.Model(formula, rows, "poisson", context=CONTEXT).hyperparameter_names, *own]
    truth = {name: 0.5 if name == "residual.variance" else usual.get(name.partition(".")[2], 0.4) for name in names}
    data = hglmm.simulate(formula, rows, family, params=params, hyperparams=truth, seed=rng, **options)
    return term, family, str(rng.choice(["reml", "ml"])), data, options


def slow_search(estimate: BlockEstimate, guess: Guess, seed: int) -> pd.DataFrame:
    """Where our own local search ends from six scattered starts, and SciPy's from the estimate and from one more.

    Each is of the fit's own approximation, with its penalty. The first row is the fit itself.
    """
    rng, penalty, space = np.random.default_rng(seed), estimate.penalty, estimate.space
    ends = [{"llf": estimate.record.llf - (penalty(estimate.record.values) if penalty else 0), "spurious": False}]
    centre = space.pack(space.start)
    for attempt in range(8):
        likelihood = estimate.approximation(estimate.problem, estimate.solver, estimate.method, guess)
        objective = Objective(likelihood, space, None, penalty)
        scattered = space.unpack(np.clip(centre + 1.3 * rng.standard_normal(len(centre)), space.lower, space.upper))
        with suppress(InfeasibleError):
            if isinstance(likelihood, Quadrature):
                objective.place(estimate.record.values)  # Settles the number of nodes.
            x, settled = objective.place(scattered if attempt else estimate.record.values), False
            if attempt < 2:
                x = optimize.minimize(
                    lambda x, at=objective: (at.value(x), at.gradient()),
                    x,
                    jac=True,
                    method="L-BFGS-B",
                    bounds=optimize.Bounds(objective.lower, objective.upper),
                    options={"maxfun": 25, "gtol": 1e-3},
                ).x
            else:
                outcome = minimize(objective, x, 1e-4, give_up=lambda *where, at=objective: at.is_degenerate())
                x, settled = outcome.x, outcome.converged and not objective.is_degenerate(outcome.x)
            # Beside negative curvatures the approximation has poles, so only a true maximum counts there.
            if settled or (objective.at(x).mode.factor.weights >= 0).all():
                end = objective.at(x)
                ends.append({"llf": -objective.value(x) / 2, "spurious": end.vagueness > SPURIOUS, **end.mode.values})
    return pd.DataFrame(ends)


def trial(seed: int, laplace: bool, show: bool = False) -> dict[str, Any]:
    term, family, method, data, options = case(seed)
    found: dict[str, Any] = {"seed": seed, "term": term, "family": family, "n": len(data)}
    if data["count"].nunique() == 1:
        return found | {"constant": True}
    try:
        with warnings.catch_warnings(record=True, action="always") as caught, one_core():
            model = hglmm.Model(f"count ~ z + {term}", data, family, **options)
            fit = model.fit(method if laplace else None)
            numbers = np.concatenate(
                [fit.params, fit.bse, fit.hyperparams, fit.predict(data[:5], "link").to_numpy().ravel()]
            )
    except Exception:
        return found | {"error": traceback.format_exc(-2)}
    with warnings.catch_warnings(action="ignore"), one_core():
        pieces = zip(fit.estimate.block_estimates, Setup(model.design).starts, strict=True)
        each = [slow_search(one, start.guess, seed) for one, start in pieces if one.problem.terms]
    if show:
        print(fit.summary(), fit.estimate.record.evaluations, *(ends.to_string() for ends in each), sep="\n")
    best, own = (
        sum(ends.loc[~ends["spurious"], "llf"].max() for ends in each),
        sum(ends["llf"].iloc[0] for ends in each),
    )
    messages = [str(one.message) for one in caught]
    return found | {
        "method": fit.method,
        "approximation": fit.approximation,
        "best": best,
        "gap": best - own,
        "raw_gap": sum(ends["llf"].max() for ends in each) - own,
        "converged": fit.converged,
        "nan": not np.isfinite([*numbers, fit.llf]).all(),
        "unsound": any(one.startswith(UNSOUND) for one in messages),
        "warning": "; ".join(messages),
    }


def glmmtmb(results: pd.DataFrame, most: int) -> dict[str, Any]:
    spelled = results["term"].map(TERMS).notna() & results["family"].isin(IN_R)
    # Under 25 rows some times are missing. glmmTMB closes those gaps, which makes another model.
    gapped = results["term"].str.startswith("ar1") & (results["n"] < 25)
    chosen = results[spelled & ~gapped & (results["n"] <= 200)].head(most)
    with tempfile.TemporaryDirectory() as folder:
        jobs = [
            {"formula": f"count ~ z + {TERMS[row.term]}", "family": IN_R[row.family], "reml": row.method == "reml",
             "data": case(row.seed)[3].assign(all=1).to_dict("list")}
            for row in chosen.itertuples()
        ]  # fmt: skip
        (file := Path(folder) / "jobs.json").write_text(json.dumps(jobs))
        theirs = pd.DataFrame(
            json.loads(subprocess.check_output(["Rscript", Path(__file__).with_name("stress.R"), file]))
        )
    llf, warned = pd.to_numeric(theirs["llf"], errors="coerce").to_numpy(), theirs["warned"].to_numpy()
    ours, best = (chosen["best"] - chosen["gap"]).to_numpy(), np.fmax(chosen["best"].to_numpy(), llf)
    sound, close = ~chosen["unsound"].to_numpy(bool), best - llf <= 0.01
    for row, gap in zip(chosen.itertuples(), llf - ours, strict=True):
        if gap > 0.01:
            print("glmmTMB is higher:", row.seed, row.term, row.family, row.method, round(gap, 3))
    return {
        "fits": len(chosen),
        "hglmm_at_best": float((best - ours <= 0.01).mean()),
        "glmmtmb_at_best": float(close.mean()),
        "glmmtmb_sound_but_warned": float((close & warned & sound).mean()),
        "glmmtmb_short_in_silence": float((~close & ~warned).mean()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("fits", 2030), ("first-seed", 500_000), ("glmmtmb", 300), ("jobs", -1), ("show", None)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--laplace", action="store_true")
    options = parser.parse_args()
    if options.show is not None:
        print(trial(options.show, options.laplace, show=True))
        return
    rows = []
    seeds = range(options.first_seed, options.first_seed + options.fits)
    for row in joblib.Parallel(options.jobs, return_as="generator")(
        joblib.delayed(trial)(seed, options.laplace) for seed in seeds
    ):
        if "error" in row or row.get("nan") or row.get("gap", 0) > 0.01 or (row.get("warning") and not row["unsound"]):
            print({name: value for name, value in row.items() if name not in ("best", "unsound")}, flush=True)
        rows.append(row)
    everything = pd.DataFrame({"constant": None, "error": None} | row for row in rows)
    results = everything[everything["gap"].notna()].infer_objects()
    short, warned = results["gap"] > 0.01, (results["warning"] != "") & ~results["unsound"]
    report(
        "stress" + " default" * (not options.laplace) + " further" * (options.first_seed >= FURTHER_FROM),
        first_seed=options.first_seed,
        fits=len(results),
        constant_responses=int(everything["constant"].count()),
        exceptions=int(everything["error"].count()),
        corrected=int((results["approximation"] != "laplace").sum()),
        with_nan=int(results["nan"].sum()),
        at_best=float(1 - short.mean()),
        at_best_with_spurious=float((results["raw_gap"] <= 0.01).mean()),
        separated_or_vague=int(results["unsound"].sum()),
        sound_but_warned=int((warned & ~short).sum()),
        short_but_converged=int((short & results["converged"]).sum()),
        largest_gap=float(results["gap"].max()),
    )
    if options.laplace and options.glmmtmb and shutil.which("Rscript"):
        report("stress glmmtmb", **glmmtmb(results, options.glmmtmb))


if __name__ == "__main__":
    main()
