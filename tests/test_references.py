"""Fits made elsewhere (R, JAGS, a dense evaluation), each with its source in data/references.json.

The data are either among `hglmm.datasets`, which credits them, or simulated.
"""

import json

import pytest
from scipy import stats
from support import DATA, read

import hglmm

CASES = json.loads((DATA / "references.json").read_text())
SLOW = {"mcmc-cells-nugget", "cloning-grid", "cloning-clusters"}
TOLERANCE = {
    # Absolute.
    "llf": 0.005,
    "edf": 0.1,
    # In the reference's standard errors.
    "params": 0.03,
    "link": 0.03,
    "response": 0.03,
    # Relative.
    "bse": 0.02,
    "bse_naive": 0.03,
    "hyperparams": 0.03,
    "se_link": 0.02,
    "se_response": 0.05,
    "deviance": 1e-4,
    "pearson_chi2": 1e-4,
}
CORRELATION_UNIT = 0.2
"""A correlation may be near zero, so its tolerance is relative to this and not to its own size."""
DEFAULT_STANDARD_ERROR = 0.1
"""For a coefficient whose reference has none, such as a lognormal intercept that was shifted to the mean."""


def as_parameter(case):
    return pytest.param(case, id=case["id"], marks=pytest.mark.slow if case["id"] in SLOW else ())


def fit_case(case):
    context = {"W": read(case["graph"])} if "graph" in case else None
    model = hglmm.Model(case["formula"], read(case["data"]), context=context, **case["model"])
    options = dict(case["fit"])
    if "priors" in case:
        options["priors"] = {name: getattr(stats, spec[0])(*spec[1:]) for name, spec in case["priors"].items()}
    return getattr(model, case.get("estimator", "fit"))(**options)


def fitted_quantity(fit, case, quantity):
    """Return our value of a quantity: a number, or a series by name or by row."""
    if quantity == "edf":
        return fit.smooths["edf"]
    kind = quantity.removeprefix("se_")
    if kind in ("link", "response"):
        rows = read(case["data"]).head(case["predict"]["rows"])
        predicted = fit.predict(rows, kind=kind, terms=case["predict"].get("terms"))
        return predicted["estimate" if quantity == kind else "se"].to_numpy()
    return getattr(fit, quantity)


def tolerance_unit(expected, quantity, key, value):
    """Return what the tolerance of one expected value is a multiple of."""
    if quantity in ("llf", "edf"):
        return 1
    if quantity in ("link", "response"):
        return expected[f"se_{quantity}"][key]
    if "corr[" in str(key):
        return CORRELATION_UNIT
    if quantity == "params":
        return expected["bse"].get(key, DEFAULT_STANDARD_ERROR)
    return abs(value)


@pytest.mark.parametrize("case", [as_parameter(case) for case in CASES])
def test_reference(case):
    fit = fit_case(case)
    assert fit.converged
    tolerance = TOLERANCE | case.get("tolerance", {})
    for quantity, reference in case["expected"].items():
        found = fitted_quantity(fit, case, quantity)
        if isinstance(reference, dict):
            compared = [(name, found[name], value) for name, value in reference.items()]
        elif isinstance(reference, list):
            compared = [(row, found[row], value) for row, value in enumerate(reference)]
        else:
            compared = [(None, found, reference)]
        for key, ours, theirs in compared:
            allowed = tolerance[quantity] * tolerance_unit(case["expected"], quantity, key, theirs)
            assert ours == pytest.approx(theirs, abs=allowed), (quantity, key)
