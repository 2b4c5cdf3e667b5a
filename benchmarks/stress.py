"""Many simulated fits, each checked against a slow search from many starts; and glmmTMB on those that it can take.

`stress_cases.py` draws the cases, of 20 to 500 rows. Each fit is then put through the analyses. Fits are the default
ones; `--laplace` makes them Laplace's by REML or ML, as glmmTMB's are. `--starts 0` leaves out the slow search, and
`--show SEED` repeats one case.
"""

import argparse
import json
import shutil
import signal
import subprocess
import tempfile
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
from common import report
from scipy import optimize
from stress_cases import CROSSED_FROM, FURTHER_FROM, IN_R, TERMS, case

import hglmm
from hglmm.base import work
from hglmm.base.errors import InfeasibleError
from hglmm.estimators.block_estimate import BlockEstimate
from hglmm.estimators.setup import Setup
from hglmm.likelihood.mode import Guess
from hglmm.likelihood.objective import Objective
from hglmm.likelihood.quadrature import Quadrature
from hglmm.runtime.threads import one_core
from hglmm.search.trust_region import minimize

UNSOUND = ("Separation", "The latent variance", "The data cannot determine", "The likelihood has no maximum")
"""The warnings that are about the data, and not about the fit."""
TIME_LIMIT = 60
"""The seconds of processor time for each of a case's fit, analyses and slow search."""
SEARCH_WORK = 0.4 * work.SECOND
"""For each of the slow search's starts."""


@contextmanager
def time_limit() -> Iterator[None]:
    def stop(*_: object) -> None:
        raise TimeoutError

    signal.signal(signal.SIGVTALRM, stop)
    signal.setitimer(signal.ITIMER_VIRTUAL, TIME_LIMIT)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)


def slow_search(estimate: BlockEstimate, guess: Guess, seed: int, starts: int) -> pd.DataFrame:
    """Where SciPy's search ends from the estimate, and our own from the other `starts`, which are scattered.

    Each is of the fit's own approximation, with its penalty. The first row is the fit itself.
    """
    rng, penalty, space = np.random.default_rng(seed), estimate.penalty, estimate.space
    ends = [{"llf": estimate.record.llf - (penalty(estimate.record.values) if penalty else 0), "spurious": False}]
    centre = space.pack(space.start)
    for attempt in range(starts):
        likelihood = estimate.approximation(estimate.problem, estimate.solver, estimate.method, guess)
        objective = Objective(likelihood, space, None, penalty)
        scattered = space.unpack(np.clip(centre + 1.3 * rng.standard_normal(len(centre)), space.lower, space.upper))
        with suppress(InfeasibleError), work.metered(), work.limited_to(SEARCH_WORK):
            if isinstance(likelihood, Quadrature):
                objective.place(estimate.record.values)  # Settles the number of nodes.
            x, settled = objective.place(scattered if attempt else estimate.record.values), False
            if attempt < 1:
                x = optimize.minimize(
                    lambda x, at=objective: (at.value(x), at.gradient()),
                    x,
                    jac=True,
                    method="L-BFGS-B",
                    bounds=optimize.Bounds(objective.lower, objective.upper),
                    options={"maxfun": 25, "gtol": 1e-3},
                ).x
            else:
                outcome = minimize(
                    objective, x, 1e-4, give_up=lambda *where, at=objective: at.is_degenerate() or work.has_run_out()
                )
                x, settled = outcome.x, outcome.converged and not objective.is_degenerate(outcome.x)
            # Beside negative curvatures the approximation has poles, so only a true maximum counts there.
            if settled or (objective.at(x).mode.factor.weights >= 0).all():
                end = objective.at(x)
                ends.append({"llf": -objective.value(x) / 2, "spurious": objective.is_spurious(x), **end.mode.values})
    return pd.DataFrame(ends)


def analyse(fit: hglmm.Fit, seed: int) -> None:
    """Run the analyses. They may refuse, in our own words."""
    new = fit.design.source.head(5)
    calls = [
        fit.summary,
        lambda: fit.predict(new, "expected", above=1),
        lambda: fit.predict(new, "observation"),
        lambda: fit.residuals("leave_one_out", seed=1),
        lambda: fit.simulate(2, seed=1),
        lambda: hglmm.aggregate(fit, draws=20, seed=1),
        lambda: hglmm.marginal_means(fit, "z"),
        lambda: hglmm.anova(fit),
    ]
    costly = [
        lambda: hglmm.check(fit, simulations=19),
        lambda: hglmm.goodness_of_fit(fit, simulations=19),
        lambda: hglmm.average_effects(fit, "z"),
        lambda: hglmm.cross_validate(fit),
        lambda: hglmm.variance_shares(fit),
        lambda: save_and_load(fit).predict(new),
    ]
    for call in (*calls, costly[seed % len(costly)]):
        with suppress(hglmm.InputError):
            call()


def save_and_load(fit: hglmm.Fit) -> hglmm.Fit:
    with tempfile.TemporaryDirectory() as folder:
        hglmm.save(fit, Path(folder) / "case.fit")
        return hglmm.load(Path(folder) / "case.fit")


def distance_from_best(model: hglmm.Model, fit: hglmm.Fit, seed: int, starts: int, show: bool) -> dict[str, float]:
    """Return the best llf that the slow search finds, and how far below it the fit is."""
    blocks = zip(fit.estimate.block_estimates, Setup(model.design).starts, strict=True)
    each = [
        slow_search(one, start.guess, seed, starts)
        for one, start in blocks
        if one.record.free and one.estimator.name != "glm"
    ]
    if show:
        print(*(ends.to_string() for ends in each), sep="\n")
    best, own = (
        sum(ends.loc[~ends["spurious"], "llf"].max() for ends in each),
        sum(ends["llf"].iloc[0] for ends in each),
    )
    return {"best": best, "gap": best - own}


def trial(seed: int, laplace: bool, starts: int, show: bool = False) -> dict[str, Any]:
    drawn = case(seed)
    found: dict[str, Any] = {"seed": seed, "term": drawn.term, "family": drawn.family, "n": len(drawn.data)}
    found |= {"features": " ".join(drawn.features), "error": "", "refusal": "", "gap": 0.0}
    with warnings.catch_warnings(record=True, action="always") as caught, one_core():
        try:
            begun = time.process_time()
            with time_limit():
                model = hglmm.Model(drawn.formula, drawn.data, drawn.family, **drawn.options)
                fit = model.fit(drawn.method if laplace else None)
            found |= {"seconds": time.process_time() - begun, "work": fit.history["work"].sum()}
            found |= {"method": fit.method, "approximation": fit.approximation, "converged": fit.converged}
            alarms = [str(one.message) for one in caught if one.category is hglmm.ConvergenceWarning]
            found |= {"warning": "; ".join(alarms), "unsound": any(one.startswith(UNSOUND) for one in alarms)}
            if show:
                print(drawn.formula, drawn.features, fit.summary(), fit.history.to_string(), sep="\n")
            with suppress(TimeoutError), time_limit():
                numbers = [*fit.params.dropna(), *fit.bse[fit.params.notna()], *fit.hyperparams, fit.llf]
                found["nan"] = not (alarms or np.isfinite(numbers).all())
                analyse(fit, seed)
            found["analysis_seconds"] = time.process_time() - begun - found["seconds"]
        except hglmm.InputError as error:
            found["refusal"] = str(error)
        except Exception:
            found["error"] = traceback.format_exc(-4)
    foreign = (one for one in caught if one.category not in (hglmm.ConvergenceWarning, hglmm.DataWarning))
    found["foreign_warning"] = "; ".join({f"{Path(one.filename).name}:{one.lineno} {one.message}" for one in foreign})
    if starts and "nan" in found and (laplace or show or not found["warning"]):
        with warnings.catch_warnings(action="ignore"), one_core(), suppress(TimeoutError), time_limit():
            try:
                found |= distance_from_best(model, fit, seed, starts, show)
            except (ArithmeticError, LookupError, TypeError, ValueError):
                found["error"] = traceback.format_exc(-4)
    return found


def is_noteworthy(row: dict[str, Any]) -> bool:
    is_slow = row.get("seconds", 0) > 15 or row.get("analysis_seconds", 0) > 15
    return bool(row["error"] or row["foreign_warning"] or row.get("nan") or row["gap"] > 0.01 or is_slow)


def glmmtmb(results: pd.DataFrame, most: int) -> dict[str, Any]:
    spelled = results["term"].map(TERMS).notna() & results["family"].isin(IN_R)
    # Under 25 rows some times are missing. glmmTMB closes those gaps, which makes another model.
    gapped = results["term"].str.startswith("ar1") & (results["n"] < 25)
    chosen = results[spelled & ~gapped & (results["n"] <= 200)].head(most)
    with tempfile.TemporaryDirectory() as folder:
        jobs = [
            {"formula": f"count ~ z + {TERMS[row.term]}", "family": IN_R[row.family], "reml": row.method == "reml",
             "data": case(row.seed).data.assign(all=1).to_dict("list")}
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
    for name, default in (
        ("fits", 2000),
        ("first-seed", CROSSED_FROM),
        ("starts", 4),
        ("glmmtmb", 300),
        ("jobs", -1),
        ("show", None),
    ):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--laplace", action="store_true")
    parser.add_argument("--log", type=Path, help="a file that gains a line of JSON for each case")
    options = parser.parse_args()
    if options.show is not None:
        print(trial(options.show, options.laplace, options.starts, show=True))
        return
    rows, seeds = [], range(options.first_seed, options.first_seed + options.fits)
    calls = (joblib.delayed(trial)(seed, options.laplace, options.starts) for seed in seeds)
    for row in joblib.Parallel(options.jobs, return_as="generator_unordered")(calls):
        if is_noteworthy(row):
            print({name: value for name, value in row.items() if value}, flush=True)
        rows.append(row)
        if options.log:
            with options.log.open("a") as log:
                print(json.dumps(row, default=float), file=log)
    everything = pd.DataFrame(rows).sort_values("seed")
    results = everything[everything["seconds"].notna()].infer_objects()
    short, warned = results["gap"] > 0.01, results["warning"] != ""
    kind = "crossed" if options.first_seed >= CROSSED_FROM else "further" if options.first_seed >= FURTHER_FROM else ""
    report(
        " ".join(filter(None, ["stress", "" if options.laplace else "default", kind])),
        first_seed=options.first_seed,
        fits=len(results),
        refused=int((everything["refusal"] != "").sum()),
        exceptions=int((everything["error"] != "").sum()),
        foreign_warnings=int((everything["foreign_warning"] != "").sum()),
        with_nan=int(results["nan"].sum()),
        median_seconds=float(results["seconds"].median()),
        most_seconds=float(results["seconds"].max()),
        analyses_out_of_time=int((results["analysis_seconds"] >= TIME_LIMIT).sum()),
        corrected=int((results["approximation"] != "laplace").sum()),
        warned_of_the_data=int(results["unsound"].sum()),
        warned_of_the_search=int((warned & ~results["unsound"]).sum()),
        at_best_or_warned=float(1 - (short & ~warned).mean()),
        largest_silent_gap=float(results.loc[~warned, "gap"].max()),
    )
    if options.laplace and options.glmmtmb and shutil.which("Rscript"):
        report("stress glmmtmb", **glmmtmb(results, options.glmmtmb))


if __name__ == "__main__":
    main()
