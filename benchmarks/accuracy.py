"""What Vecchia's approximation, and the factor with no fill, cost in accuracy."""

import numpy as np
import pandas as pd
from common import field_data, report

import hglmm

KERNELS = {"exponential": "exponential(x, y)", "matern 1.5": "matern(x, y, smoothness=1.5)"}
NEW = pd.DataFrame(np.random.default_rng(3).random((200, 3)), columns=["x", "y", "z"])


def model_of(term: str, n: int) -> hglmm.Model:
    formula, label = f"count ~ z + {term}", term.split("(")[0]
    truth = {f"{label}.variance": 1.0, f"{label}.range": 0.1}
    data = hglmm.simulate(formula, field_data(n), "poisson", params=[0.5, 0.5], hyperparams=truth, seed=4)
    return hglmm.Model(formula, data, "poisson")


def against_dense(name: str) -> None:
    model = model_of(KERNELS[name], 2000)
    exact, rough = (model.fit("reml", solver=solver) for solver in ("dense", "vecchia"))
    report(
        f"accuracy 2000 {name}",
        llf_gap=rough.llf - exact.llf,
        coefficients_in_errors=float((abs(rough.params - exact.params) / exact.bse).max()),
        standard_errors=float(abs(rough.bse / exact.bse - 1).max()),
        prediction_errors=float(abs(rough.predict(NEW, "link")["se"] / exact.predict(NEW, "link")["se"] - 1).max()),
    )


def against_exact_solves(name: str) -> None:
    fit = model_of(KERNELS[name], 100_000).fit("reml", solver="vecchia")
    estimate, rows = fit.estimate, fit.design.encode(NEW, [term.label for term in fit.design.terms])[0]
    conditional, rows = estimate.conditional, estimate.problem.in_basis(rows)
    kriging = conditional.prior.kriging(rows.sites, len(rows))
    columns = kriging._rows.T.toarray()
    exact = np.array([column @ conditional.factor.solve(column) for column in columns.T]) + kriging._rest
    found = conditional.moments(rows)[1]
    gaps = np.sqrt(found / (found - kriging.variances(conditional.factor) + exact)) - 1
    report(f"accuracy 100000 {name}", prediction_errors=float(abs(gaps).max()), fill=estimate.solver.fill)


if __name__ == "__main__":
    for kernel in KERNELS:
        against_dense(kernel)
        against_exact_solves(kernel)
