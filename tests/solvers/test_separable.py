"""Fields with `time=` on a grid that repeats, against their whole covariance matrix."""

import numpy as np
import pandas as pd
import pytest

import hglmm
from hglmm.solvers import drawing
from hglmm.solvers.cross_covariance import CrossCovariance

TERMS = [
    "exponential(x, y, time=year)",
    "matern(x, y, time=year, by=g)",
    "exponential(x, y, time=year, process='rw')",
    "exponential(x, y, time=year, slope=z)",
    "exponential(x, y) + exponential(x, y, by=year) + exponential(x, y, time=year) + (1 | g)",
]


def grid(places, years, seed=0):
    rng = np.random.default_rng(seed)
    cells = pd.DataFrame(rng.random((places, 3)), columns=["x", "y", "z"]).assign(g=rng.integers(2, size=places))
    rows = cells.merge(pd.DataFrame({"year": years}), how="cross").sample(frac=0.9, random_state=seed)
    return rows.assign(r=rng.normal(size=len(rows))).reset_index(drop=True)


def design_and_values(term, rows):
    design = hglmm.Model(f"r ~ {term}", rows).design
    values = {item.name: item.start for one in design.terms for item in one.parameters}
    return design, values | {name: 0.6 for name in values if name.endswith(("rho", "variance"))}


@pytest.mark.parametrize("term", TERMS)
def test_covariances_with_a_repeated_grid_are_those_of_the_whole_matrix(term):
    tows = grid(300, [0, 1, 2, 4, 5]).sample(300, random_state=1)
    design, values = design_and_values(term, tows)
    fitted = design.rows.sites
    new = design.encode(grid(200, range(8), seed=2), list(fitted))[0]
    whole = sum(one.covariance(values, new.sites[one.label], fitted[one.label]) for one in design.terms)
    cross = CrossCovariance(design.terms, values, new.sites, fitted, whole.shape, None)
    columns = np.random.default_rng(3).normal(size=(300, 300))
    assert cross.bytes < whole.nbytes / 2
    np.testing.assert_allclose(cross.as_array(), whole, atol=1e-12)
    np.testing.assert_allclose(cross.times(columns), whole @ columns, atol=1e-10)
    np.testing.assert_allclose(cross.times(columns[:, 0]), whole @ columns[:, 0], atol=1e-10)
    symmetric = columns + columns.T
    np.testing.assert_allclose(cross.quadratic(symmetric), np.diag(whole @ symmetric @ whole.T), atol=1e-8)


@pytest.mark.parametrize("term", [*TERMS[:4], "gneiting(x, y, time=year)"])
def test_draws_on_a_repeated_grid_have_the_whole_covariance(term, monkeypatch):
    monkeypatch.setattr(drawing, "_SEPARATED_FROM", 0)
    rows = grid(12, [0, 1, 2, 4, 7])
    design, values = design_and_values(term, rows)
    one, sites = design.terms[0], design.rows.sites
    source = drawing.source_of_draws(one, sites, len(rows), values)
    drawn = source.at(values).draw(40_000, np.random.default_rng(0))
    whole = one.covariance(values, sites[one.label], sites[one.label])
    assert isinstance(source, drawing._SeparatedSource) != term.startswith("gneiting")
    np.testing.assert_allclose(np.cov(drawn), whole, atol=0.03 * whole.max())
