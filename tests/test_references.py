"""Fits made elsewhere (R, JAGS, a dense evaluation), each with its source in data/references.json."""

import json

import pytest
from scipy import stats
from support import DATA, read

import hglmm

CASES = json.loads((DATA / "references.json").read_text())
MARKS = dict.fromkeys(["cloning-grid", "cloning-clusters"], pytest.mark.slow)
# llf is absolute, params are in standard errors, and the rest are relative.
TOLERANCE = {"llf": 0.005, "params": 0.03, "bse": 0.02, "bse_naive": 0.03, "hyperparams": 0.03}


@pytest.mark.parametrize("case", [pytest.param(case, id=case["id"], marks=MARKS.get(case["id"], ())) for case in CASES])
def test_reference(case):
    context = {"W": read(case["graph"])} if "graph" in case else None
    model = hglmm.Model(case["formula"], read(case["data"]), context=context, **case["model"])
    options = dict(case["fit"])
    if "priors" in case:
        options["priors"] = {name: getattr(stats, spec[0])(*spec[1:]) for name, spec in case["priors"].items()}
    fit = getattr(model, case.get("estimator", "fit"))(**options)
    assert fit.converged
    tolerance, expected = TOLERANCE | case.get("tolerance", {}), case["expected"]
    for quantity, value in expected.items():
        found, allowed = getattr(fit, quantity), tolerance.get(quantity, 1e-4)
        if not isinstance(value, dict):
            assert found == pytest.approx(value, abs=allowed * (1 if quantity == "llf" else value))
            continue
        for name, entry in value.items():
            unit = expected["bse"][name] if quantity == "params" else abs(entry)
            assert found[name] == pytest.approx(entry, abs=allowed * unit), (quantity, name)
