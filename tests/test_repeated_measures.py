"""Residual covariances, structured effects, known errors and memberships: against R, and against closed forms."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import linalg, stats
from support import DATA, landscape, numeric_gradient, read

import hglmm
from hglmm.analysis import dunnett
from hglmm.design.formula.parser import RESIDUAL_STRUCTURES, STRUCTURES
from hglmm.results import kenward_roger

R = json.loads((DATA / "visits.json").read_text())
TRIAL, STUDIES = read("visits"), read("studies")
FORMULA = "y ~ base + arm * visit"
COUNTS = TRIAL.assign(y=np.random.default_rng(0).poisson(np.exp((TRIAL["y"] - 8) / 2.5)))


@cache
def mmrm(structure="us", groups="id", **options):
    return hglmm.fit(FORMULA, TRIAL, residual=f"{structure}(visit | {groups})", method="reml", **options)


@cache
def meta(formula="effect ~ dose + nugget()"):
    return hglmm.fit(formula, STUDIES, se="se")


def test_least_squares_means_and_dunnett_contrasts_are_mmrms():
    fit, options = mmrm(), {"within": "visit", "df": "satterthwaite"}
    assert fit.llf == pytest.approx(R["llf"], abs=1e-3)
    np.testing.assert_allclose(fit.covariance("residual"), R["covariance"], rtol=2e-3)
    means = hglmm.marginal_means(fit, "arm", **options)
    np.testing.assert_allclose(means[["estimate", "se", "df"]], pd.DataFrame(R["means"]), rtol=3e-3)
    found, expected = hglmm.marginal_means(fit, "arm", control="placebo", **options), pd.DataFrame(R["contrasts"])
    assert found.index[:2].tolist() == [("V1", "high - placebo"), ("V1", "low - placebo")]
    np.testing.assert_allclose(found[["estimate", "se", "df"]], expected.iloc[:, :3], rtol=3e-3)
    np.testing.assert_allclose(found["pvalue"], expected["p.value"], rtol=0.02, atol=1e-5)


def test_dunnetts_tail_is_that_of_the_multivariate_t():
    loadings = np.array([0.7, 0.6, 0.8])
    correlations = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    np.testing.assert_allclose(abs(dunnett.common_factor(correlations)), loadings, atol=1e-4)
    inside = stats.multivariate_t(shape=correlations, df=7, seed=1).cdf(
        [2.5] * 3, lower_limit=[-2.5] * 3, maxpts=50_000
    )
    assert dunnett.tail(np.array([2.5]), loadings, np.array([7.0]))[0] == pytest.approx(1 - inside, abs=3e-4)
    # Dunnett's table, for three comparisons of equal groups on 15 degrees of freedom.
    assert dunnett.critical(0.05, np.full(3, 0.5**0.5), np.array([15.0]))[0] == pytest.approx(2.61, abs=0.005)


@pytest.mark.parametrize("structure", RESIDUAL_STRUCTURES)
def test_a_residual_structure_has_its_pattern_and_its_normal_likelihood(structure):
    fit = hglmm.fit(FORMULA, TRIAL, residual=f"{structure}(visit | id)", method="ml")
    covariance, correlation = fit.covariance(), fit.correlation().to_numpy()
    blocks = [covariance.loc[rows["visit"], rows["visit"]] for _, rows in TRIAL.groupby("id")]
    normal = stats.multivariate_normal(cov=linalg.block_diag(*blocks))
    assert fit.llf == pytest.approx(normal.logpdf(fit.residuals("response")), abs=1e-3)
    np.testing.assert_allclose(fit.fittedvalues, fit.predict(TRIAL)["estimate"])
    assert (np.ptp(np.diag(covariance)) > 0) == (structure == "us" or structure.endswith("h"))
    first = correlation[0, 1]
    by_lag = {"cs": [1, first, first, first], "ar1": first ** np.arange(4), "toep": correlation[0]}
    if structure != "us":
        np.testing.assert_allclose(correlation, linalg.toeplitz(by_lag[structure.removesuffix("h")]))


@pytest.mark.parametrize("solver", ["auto", "dense", "sparse"])
def test_a_missed_visit_is_predicted_from_the_subjects_others(solver):
    fit = mmrm(solver=solver)
    rows = next(rows for _, rows in TRIAL.groupby("id") if rows["visit"].tolist() == ["V1", "V2"])
    missed, covariance = rows[:1].assign(visit="V4"), fit.covariance().to_numpy()
    weights = np.linalg.solve(covariance[:2, :2], covariance[:2, 3])
    mean = fit.predict(missed, terms=[])["estimate"].item()
    found = fit.predict(missed, "observation").iloc[0]
    assert found["estimate"] == pytest.approx(mean + weights @ fit.residuals("response")[rows.index], abs=1e-4)
    assert 1 < found["se"] ** 2 / (covariance[3, 3] - weights @ covariance[:2, 3]) < 1.1
    stranger = fit.predict(missed.assign(id="new"), "observation").iloc[0]
    assert stranger["estimate"] == pytest.approx(mean) and stranger["se"] ** 2 > covariance[3, 3]
    assert fit.llf == pytest.approx(mmrm().llf, abs=1e-3)


def test_a_covariance_for_each_arm_equals_a_fit_to_each():
    whole = hglmm.fit("y ~ arm * visit", TRIAL, residual="csh(visit | arm / id)", method="ml")
    each = {
        arm: hglmm.fit("y ~ visit", rows, residual="csh(visit | id)", method="ml") for arm, rows in TRIAL.groupby("arm")
    }
    assert whole.llf == pytest.approx(sum(one.llf for one in each.values()), abs=1e-3)
    np.testing.assert_allclose(whole.covariance("residual").loc["low"], each["low"].covariance(), rtol=5e-3)


def test_compound_symmetry_may_be_negative_and_else_equals_a_random_intercept():
    assert mmrm("cs").llf == pytest.approx(hglmm.fit(f"{FORMULA} + (1 | id)", TRIAL, method="reml").llf, abs=1e-3)
    centred = TRIAL.assign(y=TRIAL["y"] - 0.8 * TRIAL.groupby("id")["y"].transform("mean"))
    assert -1 / 3 < hglmm.fit(FORMULA, centred, residual="cs(visit | id)").hyperparams["residual.corr"] < -0.2


@pytest.mark.parametrize("fit", [mmrm, lambda: mmrm("ar1h", "arm / id"), meta])
def test_kenward_roger_by_blocks_is_that_of_the_whole_matrix(fit, monkeypatch):
    by_blocks = fit().tidy(df="kenward-roger")
    monkeypatch.setattr(kenward_roger, "_LARGEST_BLOCK", 0)
    pd.testing.assert_frame_equal(by_blocks, fit().tidy(df="kenward-roger"), rtol=1e-3)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_a_structured_effect_is_the_same_on_every_solver_with_the_right_gradient(structure):
    model = hglmm.Model(f"y ~ base + {structure}(0 + visit | id)", COUNTS[:70], "poisson")
    surface, x = landscape(model, solver="blockwise")
    value, gradient, information = surface.value(x), surface.gradient(), surface.information()
    np.testing.assert_allclose(gradient, numeric_gradient(surface.value, x, step=1e-3), atol=1e-4)
    for solver in ("dense", "sparse"):
        other = landscape(model, solver=solver)[0]
        assert other.value(x) == pytest.approx(value)
        np.testing.assert_allclose(other.gradient(), gradient, atol=1e-5)
        np.testing.assert_allclose(other.information(), information, atol=1e-5)


def test_nested_structures_get_a_likelihood_ratio_test():
    table = hglmm.anova(mmrm("ar1"), mmrm("ar1h"), mmrm("toeph"), mmrm("us"))
    assert table["df"].tolist()[1:] == [3, 2, 3] and table["pvalue"][1:].notna().all()


def test_heterogeneity_and_predictions_are_metafors():
    found, new = hglmm.heterogeneity(meta()), {"dose": [0.1, 0.9]}
    assert found[list(R["heterogeneity"])].to_dict() == pytest.approx(R["heterogeneity"], rel=1e-3, abs=1e-6)
    assert 100 * hglmm.icc(meta())["adjusted"] == pytest.approx(found["I2"])
    expected = pd.DataFrame(R["predicted"])
    np.testing.assert_allclose(meta().predict(new, terms=[]).iloc[:, :2], expected.iloc[:, :2], rtol=1e-3)
    np.testing.assert_allclose(meta().predict(new).iloc[:, 2:], expected.iloc[:, 2:], atol=1e-3)


def test_the_errors_of_small_areas_are_prasad_and_raos():
    fit, known = meta(), STUDIES["se"].to_numpy() ** 2
    total, x = fit.hyperparams["nugget.variance"] + known, np.column_stack([np.ones(14), STUDIES["dose"]])
    g1, g2 = known * (1 - known / total), (known / total) ** 2 * np.diag(x @ fit.cov_params().to_numpy() @ x.T)
    g3 = known**2 / total**3 * 2 / (total**-2).sum()
    np.testing.assert_allclose(fit.predict()["se"] ** 2, g1 + g2 + 2 * g3, rtol=3e-3)


def test_a_forest_plot_shows_each_row_and_the_mean():
    fit = meta("effect ~ nugget()")
    ax = hglmm.plot.forest(fit, [f"$s{k}$" for k in range(14)], ax=Figure().add_subplot())
    np.testing.assert_allclose(ax.collections[1].get_offsets()[:, 0], STUDIES["effect"])
    assert ax.patches[0].get_xy()[1, 0] == pytest.approx(fit.params["Intercept"])
    np.testing.assert_allclose(ax.patches[0].get_xy()[[0, 2], 0], fit.conf_int().iloc[0])
    assert ax.get_yticklabels()[0].get_text() == r"\$s0\$"


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_memberships_have_the_covariance_of_their_weights(solver):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.integers(8, size=60), "b": rng.integers(8, size=60), "v": 3.0, "w": rng.random(60)})
    data.loc[:9, ["b", "w"]] = np.nan
    shares = (
        3 * np.eye(8)[data["a"]] + data["w"].fillna(0).to_numpy()[:, None] * np.eye(8)[data["b"].fillna(0).astype(int)]
    )
    shares /= shares.sum(axis=1, keepdims=True)
    data["y"] = shares @ rng.normal(size=8) + rng.normal(0, 0.3, 60)
    fit = hglmm.fit("y ~ 0 + (1 | mm(a, b, weights=[v, w]))", data, method="ml", solver=solver)
    between, within = fit.hyperparams[["mm(a,b).variance", "residual.variance"]]
    total = between * shares @ shares.T + within * np.eye(60)
    assert fit.llf == pytest.approx(stats.multivariate_normal(cov=total).logpdf(data["y"]))
    effects = between * shares.T @ np.linalg.solve(total, data["y"])
    np.testing.assert_allclose(fit.random_effects()["estimate"], effects, atol=1e-6)
    np.testing.assert_allclose(fit.predict(data)["estimate"], shares @ effects, atol=1e-6)


def test_pooling_follows_rubin_and_barnard():
    tables = [STUDIES.assign(effect=STUDIES["effect"] + np.random.default_rng(k).normal(0, 0.2, 14)) for k in range(5)]
    fits = [hglmm.fit("effect ~ dose", table) for table in tables]
    slopes, errors = (np.array([getattr(fit, name)["dose"] for fit in fits]) for name in ("params", "bse"))
    total = (errors**2).mean() + 1.2 * slopes.var(ddof=1)
    share = 1.2 * slopes.var(ddof=1) / total
    old, observed = 4 / share**2, 13 / 15 * 12 * (1 - share)
    expected = [slopes.mean(), total**0.5, old * observed / (old + observed)]
    np.testing.assert_allclose(hglmm.pool(fits).loc["dose", ["estimate", "se", "df"]], expected)
    pairs = [hglmm.marginal_means(fit, "dose", at={"dose": [1, 0]}, pairwise=True) for fit in fits]
    np.testing.assert_allclose(hglmm.pool(pairs)[["estimate", "se", "df"]], [expected])
    with pytest.raises(hglmm.InputError, match="differ in their formula"):
        hglmm.pool([fits[0], hglmm.fit("effect ~ 1", STUDIES)])


def test_a_doubtful_order_of_visits_gets_a_note():
    weeks = TRIAL.assign(visit=TRIAL["visit"].map({"V1": "week1", "V2": "week2", "V3": "week6", "V4": "week10"}))
    assert "week1, week10, week2" in hglmm.Model("y ~ 1", weeks, residual="ar1(visit | id)").design.notes[0]
    ordered = "ar1(factor(visit, levels=['week1', 'week2', 'week6', 'week10']) | id)"
    fit = hglmm.fit(FORMULA, weeks, residual=ordered, method="reml")
    assert (fit.llf, fit.notes) == (pytest.approx(mmrm("ar1").llf), [])


UNUSED = TRIAL.assign(visit=pd.Categorical(TRIAL["visit"], ["V1", "V2", "V2b", "V3", "V4"]))


@pytest.mark.parametrize(
    ("formula", "data", "options", "words"),
    [
        (
            "y ~ 1",
            pd.concat([TRIAL, TRIAL[:1]]),
            {"residual": "us(visit | id)"},
            "'P01' has the visit 'V1' more than once",
        ),
        ("y ~ 1", UNUSED, {"residual": "us(visit | id)"}, "No subject has 'V2b'"),
        ("y ~ toep(0 + visit | id)", UNUSED, {}, "No subject has 'V2b'"),
        ("y ~ cs(visit | id)", TRIAL, {}, r"residual='cs\(visit \| id\)'.*cs\(0 \+ visit \| id\)"),
        ("y ~ ar1(visit | id)", TRIAL, {}, r"ar1\(0 \+ visit \| id\).*residual='ar1\(visit \| id\)'"),
        ("y ~ toeph(visit | id)", TRIAL, {}, "residual='toeph"),
        ("y ~ 1", TRIAL, {"residual": "visit"}, "must be text such as"),
        ("y ~ 1", COUNTS, {"residual": "us(visit | id)", "family": "poisson"}, "gaussian family"),
        ("y ~ 1", TRIAL, {"residual": "us(visit | id)", "se": "base"}, "se= and residual="),
        ("effect ~ 1", STUDIES, {"se": "se", "weights": "dose"}, "se= and weights="),
        ("effect ~ 1", STUDIES.assign(se=[0, *STUDIES["se"][1:]]), {"se": "se"}, "not positive"),
        ("effect ~ 1", STUDIES.assign(se=[np.nan, *STUDIES["se"][1:]]), {"se": "se"}, "is missing"),
        ("y ~ (1 | mm(id, arm, weights=[base]))", TRIAL, {}, "a weight for each"),
        ("y ~ (1 | mm(id, arm, weights=[base, base]))", TRIAL, {}, "is negative"),
    ],
)
def test_bad_input_names_its_cause(formula, data, options, words):
    with pytest.raises(hglmm.InputError, match=words):
        hglmm.Model(formula, data, **options)


SITES = TRIAL.assign(site=TRIAL["id"].str[-1], other=TRIAL["id"].str[-2], error=0.5 + abs(TRIAL["base"]))
CROSSED = {
    "residual": ("y ~ base + arm + (1 | site)", SITES, {"residual": "toeph(visit | id)"}),
    "by arm": ("y ~ base + arm", SITES, {"residual": "ar1(visit | arm / id)"}),
    "known": ("y ~ base + arm + nugget() + (1 | site)", SITES, {"se": "error"}),
    "structured": ("y ~ base + arm + hetar1(0 + visit | id)", COUNTS, {"family": "poisson", "approximation": "ep"}),
    "members": ("y ~ base + arm + (1 | mm(site, other))", SITES.assign(y=COUNTS["y"]), {"family": "poisson"}),
}


@pytest.mark.parametrize("name", CROSSED)
def test_every_analysis_serves_the_fit_after_loading(name, tmp_path):
    formula, data, options = CROSSED[name]
    fit = hglmm.fit(formula, data[:150], **options)
    hglmm.save(fit, tmp_path / "model.fit")
    loaded, new = hglmm.load(tmp_path / "model.fit"), data[145:160]
    assert str(loaded.summary()) == str(fit.summary())
    predicted = loaded.predict(new, "observation")
    pd.testing.assert_frame_equal(predicted, fit.predict(new, "observation"), rtol=1e-5)
    draws = loaded.predict_draws(new, 3000, "observation", seed=1)
    np.testing.assert_allclose(draws.std(axis=1), predicted["se"], rtol=0.12)
    assert (abs(draws.mean(axis=1) - predicted["estimate"]) < 0.1 * predicted["se"]).all()
    total = hglmm.aggregate(loaded, new, seed=1, draws=200)["estimate"].item()
    assert total == pytest.approx(fit.predict(new, "expected")["estimate"].sum(), rel=1e-3)
    if name != "members":  # That model lacks the subjects.
        assert 0.6 < loaded.residuals("leave_one_out", seed=1).std() < 1.25
    assert loaded.simulate(50, seed=1, conditional=True).std(axis=1).min() > 0.2
    assert hglmm.cross_validate(loaded, 2, seed=1).scores["rmse"] < 1.2 * data["y"].std()
    assert hglmm.anova(loaded).loc["base", "pvalue"] == pytest.approx(fit.pvalues["base"], rel=0.01)
    assert 0 < hglmm.r_squared(loaded)["marginal"] < 1
    assert np.isfinite(hglmm.average_effects(loaded, "arm")["estimate"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", CROSSED)
def test_the_report_and_the_costly_analyses_serve_the_fit(name, tmp_path):
    formula, data, options = CROSSED[name]
    fit = hglmm.fit(formula, data[:150], **options)
    assert "left out" not in hglmm.report(fit, tmp_path / "report.html").read_text()
    # Importance sampling serves a few hyperparameters, and warns where there are as many as a residual may have.
    averaged = (
        hglmm.integrate(fit)
        if len(fit.hyperparams) < 8
        else hglmm.Model(formula, data[:150], **options).sample(chains=2, seed=1)
    )
    assert abs(averaged.params - fit.params).max() < fit.bse.max()


def test_a_default_fit_takes_satterthwaites_degrees_of_freedom():
    fit = hglmm.fit(FORMULA, TRIAL, residual="us(visit | id)")
    pd.testing.assert_frame_equal(fit.tidy(), mmrm().tidy(df="satterthwaite"), rtol=1e-3)
    with pytest.raises(hglmm.UnavailableError, match="correlation"):
        hglmm.icc(fit)


def test_uneven_visits_and_a_change_of_arm_get_notes_and_numeric_visits_their_own_contrasts():
    data = TRIAL.assign(week=2 ** pd.factorize(TRIAL["visit"], sort=True)[0])
    data.loc[0, "arm"] = next(arm for arm in data["arm"] if arm != data.loc[0, "arm"])
    fit = hglmm.fit("y ~ arm * week", data, residual="ar1(week | arm / id)")
    assert [any(words in note for note in fit.notes) for words in ("unevenly", "several arms")] == [True, True]
    assert hglmm.marginal_means(fit, "arm", within="week").index.unique("week").tolist() == [1, 2, 4, 8]


def test_equal_effects_have_the_error_of_a_weighted_mean():
    fit = hglmm.fit("effect ~ 1", STUDIES.assign(effect=0.3), se="se")
    assert [fit.params.item(), fit.bse.item()] == pytest.approx([0.3, (STUDIES["se"] ** -2).sum() ** -0.5])
