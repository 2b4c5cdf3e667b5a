"""Data on which a search is easily misled: wild scales, likelihoods with no maximum, and endless work."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import layout, table

import hglmm
from hglmm.families.conway import ComPoisson


def crossed(spread):
    """A balanced layout, in which REML's variances are those of the analysis of variance."""
    rng = np.random.default_rng(0)
    g, h = np.divmod(np.arange(15 * 12), 12)
    return pd.DataFrame(
        {"g": g, "h": h, "y": spread * rng.normal(size=15)[g] + rng.normal(size=12)[h] + rng.normal(0, 0.5, 180)}
    )


@pytest.mark.parametrize("spread", [1e2, 1e4, 1e5])
def test_a_small_variance_is_found_beside_a_huge_one(spread):
    data = crossed(spread)
    cells = data["y"].to_numpy().reshape(15, 12)
    noise = ((cells - cells.mean(0) - cells.mean(1)[:, None] + cells.mean()) ** 2).sum() / (14 * 11)
    expected = [cells.mean(1).var(ddof=1) - noise / 12, cells.mean(0).var(ddof=1) - noise / 15, noise]
    fit = hglmm.fit("y ~ (1 | g) + (1 | h)", data)
    np.testing.assert_allclose(fit.hyperparams, expected, rtol=0.01)
    assert not fit.notes


@pytest.mark.parametrize("wild", [999, 1e6, -1e9])
def test_a_wild_cell_does_not_mislead_students_t(wild):
    data = crossed(1.0)
    clean = hglmm.fit("y ~ (1 | g) + (1 | h)", data)
    fit = hglmm.fit("y ~ (1 | g) + (1 | h)", data.assign(y=data["y"].mask(data.index == 3, wild)), "student")
    np.testing.assert_allclose(fit.hyperparams[:2], clean.hyperparams[:2], rtol=0.15)
    assert fit.converged and fit.history["evaluations"].sum() < 150


def test_students_t_on_ties_warns_that_its_scale_collapses():
    with pytest.warns(hglmm.ConvergenceWarning, match="scale collapses to zero on rows 0, 1, 2, 3, 4 and 2 more"):
        fit = hglmm.fit("y ~ 1", {"y": [0] * 7 + [1, -2, 3]}, "student")
    assert not fit.converged and len(fit.notes) == 1


@pytest.mark.parametrize("tied", [1, 2])
@pytest.mark.parametrize("family", ["gaussian", "gamma", "beta", "lognormal", "weibull"])
def test_a_dispersion_for_a_level_of_tied_rows_is_named(family, tied):
    y = special.expit(np.random.default_rng(0).normal(size=40))
    y[:tied] = y[0]
    with pytest.warns(hglmm.ConvergenceWarning, match="collapses to zero on 'a' of 'f'"):
        fit = hglmm.fit(
            "y ~ f", {"y": y, "f": ["a"] * tied + ["b"] * 20 + ["c"] * (20 - tied)}, family, dispersion="~ f"
        )
    assert "NOT CONVERGED" in repr(fit.summary())


def test_responses_that_are_constant_within_groups_have_no_maximum():
    with pytest.warns(hglmm.ConvergenceWarning, match="collapses to zero on every row"):
        hglmm.fit("y ~ (1 | g)", crossed(1.0).assign(y=lambda rows: np.sin(rows["g"])))


def test_a_surface_on_a_straight_transect_is_refused():
    x = np.linspace(0, 1, 80)
    with pytest.raises(hglmm.InputError, match="straight transect"):
        hglmm.fit("r ~ s(x, y)", {"x": x, "y": 2 * x + 1, "r": np.sin(6 * x)})


def test_a_range_far_below_the_spacing_gets_a_note_though_it_is_off_its_limit():
    data = layout(100)[3:].assign(r=np.random.default_rng(1).normal(size=97))
    data.loc[4, ["x", "y", "r"]] = data.loc[3, ["x", "y", "r"]] + [1e-5, 0, 0.1]
    fit = hglmm.fit("r ~ exponential(x, y)", data, fix={"residual.variance": 1e-4})
    assert fit.hyperparams["exponential.range"] > 1e-4 and "acts as independent noise" in fit.notes[0]


def test_a_fit_that_runs_out_of_work_ends_with_its_best_and_says_so():
    model = hglmm.Model("r ~ z + exponential(x, y) + (1 | g)", table(100, family="binomial"), "binomial")
    with pytest.warns(hglmm.ConvergenceWarning, match="budget of work"):
        short = model.fit(budget=0.002)
    whole = model.fit()
    assert not short.converged and "ran out" in " ".join(short.history["next"])
    assert whole.llf - 5 < short.llf < whole.llf and short.history["work"].sum() < whole.history["work"].sum() / 3
    with pytest.raises(hglmm.InputError, match="positive number"):
        model.fit(budget=0)


@pytest.mark.parametrize("shape", [0.05, 1.0, 2.9])
def test_com_poissons_table_gives_its_density(shape):
    rows = hglmm.families.base.Response(np.arange(4.0) ** 3, np.ones(4), np.ones(4)).as_column()
    t = np.tile(np.linspace(-16, 6, 300), (4, 1))
    tabled = ComPoisson().log_density(rows, t, shape)
    direct = np.hstack([ComPoisson().log_density(rows, t[:, k : k + 30], shape) for k in range(0, 300, 30)])
    np.testing.assert_allclose(
        tabled, stats.poisson.logpmf(rows.y, np.exp(t)) if shape == 1 else direct, rtol=1e-6, atol=1e-6
    )


def test_a_basis_of_too_many_knots_is_refused():
    with pytest.raises(hglmm.InputError, match="passes the limits"):
        hglmm.fit("r ~ bs(x, knots=seq(0.1, 0.9, length.out=600))", table())


@pytest.mark.parametrize("seed", range(2))
def test_a_scale_that_collapses_along_a_covariate_is_named(seed):
    # On some layouts the curve gives a proper local maximum, and the search stops there. On these it does not.
    z = np.sort(np.random.default_rng(seed).normal(size=23))
    rows = pd.DataFrame({"z": z, "f": list("abc" * 8)[:23], "y": np.where(z == z.max(), 2.0, 0.7)})
    with pytest.warns(hglmm.ConvergenceWarning, match="scale collapses to zero"):
        fit = hglmm.fit("y ~ f + s(z, k=5)", rows, dispersion="~ z")
    assert not fit.converged
