"""Maximum likelihood for one block of observations, from its start to its estimate.

The thresholds of every step are in `policy.py`, and each attempt is logged in `Fit.history`.
"""

from dataclasses import replace

from hglmm.estimators.history import Attempt
from hglmm.estimators.maximum.correction import EarlyStop, check_laplace, correct
from hglmm.estimators.maximum.estimate import MaximumEstimate
from hglmm.estimators.maximum.laplace_search import search_laplace, try_remaining_starts
from hglmm.estimators.maximum.policy import POLICY
from hglmm.estimators.maximum.refinement import refine_solver
from hglmm.estimators.maximum.rescaling import rescaled
from hglmm.estimators.maximum.run import Run
from hglmm.estimators.soundness import find_undetermined
from hglmm.likelihood.determinacy import Verdict
from hglmm.runtime.threads import blas_threads
from hglmm.solvers.base import OutgrownError


def maximize(run: Run) -> MaximumEstimate:
    """Return the estimate that maximizes the likelihood.

    There are five steps. Three findings send the fit back to the first: scales that were too coarse, a few times at
    most; and once each, a solver whose inexact factor fails, and a term that the fixed part absorbs.
    """
    verdict, rescalings = Verdict(), 0
    while True:
        try:
            with blas_threads(run.solver.parallel):
                # 1. Start, from a pilot if the model is large. 2. Search Laplace's likelihood, from several starts.
                peak = search_laplace(run, EarlyStop.for_run(run))
                if rescalings < POLICY.most_rescalings and (finer := rescaled(run, peak)):
                    run.history.explain("A variance is far below the scatter of the data, so the search is rescaled.")
                    run, rescalings = finer, rescalings + 1
                    continue

                # 3. Check Laplace's approximation, and correct it by quadrature or EP if that is needed or asked for.
                check = check_laplace(run, peak)
                is_final = run.may_correct and not check.needs_correction
                if is_final and (higher := try_remaining_starts(run, peak)) is not peak:
                    peak, check = higher, check_laplace(run, higher)
                peak = correct(run, peak, check.guess) if check.needs_correction else peak.with_notes(check.notes)

                # 4. Refine an approximate solver for as long as its error would move the estimates.
                if run.accuracy.checked:
                    peak = refine_solver(run, peak)
            with blas_threads(peak.solver.parallel):
                estimate = peak.estimate(run)
        except OutgrownError:
            reason = "The solver's inexact factor failed, so the fit begins again with exact ones."
            run.history.add(Attempt("search", "", run.solver.name, 0, None, converged=False, next=reason))
            run = replace(run, solver=run.solver.filled())
            continue

        # 5. Diagnose hyperparameters that the data cannot determine.
        if run.diagnosed and not len(estimate.collapsed):
            verdict = find_undetermined(run.start, estimate)
            if verdict.absorbed:
                run.history.explain(
                    "The fixed part absorbs a term, so the fit begins again with that term held at zero."
                )
                run = replace(run, constraints=run.constraints.with_fixed(verdict.absorbed), diagnosed=False)
                continue
        estimate.record = estimate.record.with_alarms(verdict.alarms(), verdict.confounded)
        return estimate
