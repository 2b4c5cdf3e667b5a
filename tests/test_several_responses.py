"""Loadings, sources, the Poisson link, occupancy and counted points: against direct likelihoods and separate fits."""

import json
import subprocess
import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray
from matplotlib.figure import Figure
from scipy import special, stats
from support import landscape, numeric_gradient

import hglmm
from hglmm.likelihood.penalty import VariancePenalty
from hglmm.reporting.words import python_code

FAMILIES = {"mass": "gamma", "net": "poisson", "seen": "binomial", "size": "gaussian"}
BY_SOURCE = {"family": FAMILIES, "family_by": "source"}
OCCUPANCY = {"family": "occupancy", "unit": "site", "detection": "~ wind"}
ORDINATION = "r ~ 0 + species + rr(0 + species | site, d=2)"


@cache
def community(sites=40, species=5):
    rng = np.random.default_rng(0)
    site, kind = np.divmod(np.arange(sites * species), species)
    points, root = rng.random((sites, 2)), rng.normal(0, 0.7, (species, 2))
    scores = np.column_stack([np.sin(5 * points[:, 0]), np.cos(6 * points[:, 1])]) + rng.normal(0, 0.5, (sites, 2))
    eta = 1 + (scores[site] * root[kind]).sum(axis=1)
    rows = pd.DataFrame({"site": site, "species": [f"s{one}" for one in kind], "z": rng.random(len(site))})
    return rows.assign(x=points[site, 0], y=points[site, 1], r=rng.poisson(np.exp(eta)), eta=eta)


@cache
def sources():
    rng = np.random.default_rng(1)
    rows = pd.DataFrame(rng.random((160, 3)), columns=["x", "y", "z"]).assign(source=np.resize(list(FAMILIES), 160))
    eta = np.sin(11 * rows["x"]) * np.cos(9 * rows["y"]) * 1.5 + rows["z"]
    drawn = [rng.gamma(4, np.exp(eta) / 4), rng.poisson(np.exp(eta)), rng.binomial(1, special.expit(eta))]
    return rows.assign(r=np.choose(np.arange(160) % 4, [*drawn, rng.normal(eta, 0.5)]))


@cache
def visits(sites=120):
    rng = np.random.default_rng(2)
    site = rng.permutation(np.repeat(np.arange(sites), rng.integers(1, 6, sites)))
    z, wind, region = rng.standard_normal(sites), rng.standard_normal(len(site)), np.arange(sites) % 15
    is_occupied = rng.random(sites) < special.expit(0.3 + z + 1.2 * rng.standard_normal(15)[region])
    seen = is_occupied[site] & (rng.random(len(site)) < special.expit(0.4 - 0.7 * wind))
    return pd.DataFrame({"site": site, "z": z[site], "g": region[site], "wind": wind, "r": 1 * seen})


@cache
def tows():
    rng = np.random.default_rng(3)
    rows = pd.DataFrame({"z": rng.standard_normal(200), "g": np.arange(200) % 12, "swept": rng.uniform(0.5, 2, 200)})
    density = rows["swept"] * np.exp(0.6 * rows["z"] + rng.normal(0, 0.6, 12)[rows["g"]])
    chance, weight = -np.expm1(-density), np.exp(1 + rng.normal(0, 0.5, 12)[rows["g"]])
    return rows.assign(r=(rng.random(200) < chance) * rng.gamma(3, density * weight / chance / 3))


MODELS = {
    "ordination": (ORDINATION, community(), {"family": "poisson"}),
    "factors": (
        "r ~ 0 + species + z + exponential(x, y, loadings=species, rank=2)",
        community(),
        {"family": "poisson"},
    ),
    "sources": ("r ~ 0 + source + z + exponential(x, y, loadings=source)", sources(), BY_SOURCE),
    "poisson link": ("r ~ z + offset(log(swept)) + (1 | g)", tows(), {"family": "delta_gamma", "link": "poisson"}),
    "occupancy": ("r ~ z + (1 | g)", visits(), OCCUPANCY),
}


@cache
def fitted(name):
    formula, data, options = MODELS[name]
    return hglmm.fit(formula, data, **options)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("name", ["ordination", "factors", "sources"])
def test_the_solvers_agree_and_have_the_right_gradient(name, method):
    formula, data, options = MODELS[name]
    model = hglmm.Model(formula, data[:100], **options)
    surface, x = landscape(model, method, solver="sparse")
    value, gradient, information = surface.value(x), surface.gradient(), surface.information()
    np.testing.assert_allclose(gradient, numeric_gradient(surface.value, x, step=1e-3), atol=1e-3, rtol=1e-4)
    dense = landscape(model, method, solver="dense")[0]
    assert dense.value(x) == pytest.approx(value)
    np.testing.assert_allclose(dense.gradient(), gradient, atol=1e-4)
    np.testing.assert_allclose(dense.information(), information, atol=1e-3)


def test_gaussian_factors_in_any_unit_are_probabilistic_principal_components():
    data = community().assign(r=lambda rows: 1000 * np.random.default_rng(5).normal(rows["eta"], 0.3))
    fit = hglmm.fit(ORDINATION, data, method="ml")
    roots, vectors = np.linalg.eigh(data.pivot_table("r", "site", "species").cov(ddof=0))
    noise = roots[:3].mean()
    assert fit.hyperparams["residual.variance"] == pytest.approx(noise, rel=1e-3)
    np.testing.assert_allclose(
        fit.covariance(), vectors[:, 3:] * (roots[3:] - noise) @ vectors[:, 3:].T, atol=0.01 * noise
    )


def test_loadings_and_scores_make_up_the_effects_whatever_the_order_of_the_species():
    fit, data = fitted("ordination"), community()
    root = fit.loadings()["estimate"].unstack()
    assert root.iloc[0, 1] == 0 and (np.diag(root) > 0).all()
    np.testing.assert_allclose(root @ root.T, fit.covariance())
    effects = fit.predict(kind="link")["estimate"] - fit.predict(kind="link", terms=[])["estimate"]
    np.testing.assert_allclose(
        (fit.random_effects()["estimate"].unstack() @ root.T.to_numpy()).to_numpy().ravel(), effects, atol=1e-6
    )
    other = hglmm.fit(ORDINATION, data.assign(species=pd.Categorical(data["species"], root.index[::-1])), "poisson")
    np.testing.assert_allclose(other.covariance().iloc[::-1, ::-1], fit.covariance(), atol=2e-3)


def test_one_loading_is_a_standard_deviation_with_its_error():
    data = community().query("species < 's3'").assign(all="one")
    shared, plain = (
        hglmm.fit(f"r ~ exponential(x, y{more})", data, "poisson", method="ml") for more in (", loadings=all", "")
    )
    (estimate, error, *_), limits = shared.loadings().iloc[0], plain.hyper_conf_int(0.3173).iloc[0]
    assert estimate**2 == pytest.approx(plain.hyperparams.iloc[0], rel=0.01)
    assert error / estimate == pytest.approx(np.log(limits["upper"] / limits["lower"]) / 4, rel=0.02)


def test_one_species_at_a_site_is_predicted_from_the_others_there():
    data = community()
    is_hidden = (data["species"] == "s2") & (data["site"] < 15)
    found = hglmm.fit(ORDINATION, data[~is_hidden], "poisson").predict(data[is_hidden], "link")
    assert np.corrcoef(found["estimate"], data.loc[is_hidden, "eta"])[0, 1] > 0.7


def test_the_biplot_keeps_the_products_of_scores_and_loadings():
    fit = fitted("ordination")
    scores, lines = (line.get_xydata() for line in hglmm.plot.ordination(fit, ax=Figure().add_subplot()).lines[2:])
    effects = fit.random_effects()["estimate"].unstack().to_numpy() @ fit.loadings()["estimate"].unstack().to_numpy().T
    assert np.corrcoef((scores @ lines[1::3].T).ravel(), effects.ravel())[0, 1] == pytest.approx(1)


def test_sources_that_share_nothing_are_their_separate_fits():
    data = sources().assign(r=lambda rows: rows["r"] * np.where(rows["source"] == "size", 500, 1))
    joint = hglmm.fit("r ~ 0 + source / z", data, link={"seen": "probit"}, **BY_SOURCE)
    predicted, total = joint.predict(data, "observation"), 0
    for source, rows in data.groupby("source"):
        own = hglmm.fit("r ~ z", rows, FAMILIES[source], link="probit" if source == "seen" else None, method="ml")
        total += own.llf
        assert joint.params[f"source[{source}]:z"] == pytest.approx(own.params["z"], rel=1e-3)
        np.testing.assert_allclose(
            joint.fittedvalues[rows.index], own.fittedvalues, rtol=2e-3, atol=1e-3 * rows["r"].std()
        )
        np.testing.assert_allclose(
            predicted.loc[rows.index, "upper"], own.predict(rows, "observation")["upper"], rtol=0.1, atol=1
        )
    assert joint.llf == pytest.approx(total, abs=1e-4)
    means = hglmm.marginal_means(joint, "source")["estimate"]
    np.testing.assert_allclose(
        means, joint.predict({"source": list(FAMILIES), "z": data["z"].mean()})["estimate"], rtol=1e-6
    )


def test_one_family_by_level_is_a_formula_for_the_dispersion():
    data = tows().query("r > 0").assign(half=lambda rows: rows["g"] % 2)
    by_level = hglmm.fit("r ~ z + (1 | g)", data, "gamma", family_by="half", method="ml")
    assert by_level.llf == pytest.approx(
        hglmm.fit("r ~ z + (1 | g)", data, "gamma", dispersion="~ C(half)", method="ml").llf
    )
    assert {"family[0].shape", "family[1].shape"} < set(by_level.hyperparams.index)


def test_only_binomial_rows_need_trials():
    data = sources().assign(n=lambda rows: np.where(rows["source"] == "seen", 3, np.nan))
    fit = hglmm.fit("r ~ 0 + source", data, trials="n", **BY_SOURCE)
    assert fit.nobs == len(data)
    means = data.groupby("source")["r"].mean()
    np.testing.assert_allclose(fit.predict({"source": list(FAMILIES)})["estimate"], means / [1, 1, 3, 1], rtol=1e-3)
    assert fit.predict({"source": ["net"]}, "observation")["estimate"].item() == pytest.approx(means["net"], rel=0.02)


def test_scores_and_checks_are_given_by_level():
    fit = fitted("sources")
    found = hglmm.cross_validate(fit)
    gaps = (found.predictions["observed"] - found.predictions["estimate"]) ** 2
    np.testing.assert_allclose(found.by_level["rmse"], gaps.groupby(sources()["source"]).mean() ** 0.5)
    assert {"zeros[net]", "dispersion[mass]", "uniformity[seen]", "spatial"} < set(hglmm.check(fit).index)


@pytest.mark.parametrize("base", ["gamma", "lognormal"])
def test_the_poisson_link_is_thorsons_likelihood(base):
    data = tows()
    fit = hglmm.fit("r ~ z + offset(log(swept))", data, f"delta_{base}", link="poisson")
    is_positive, spread = data["r"] > 0, fit.hyperparams.iloc[0]

    def llf(beta):
        density, weight = data["swept"] * np.exp(beta[2] + beta[3] * data["z"]), np.exp(beta[0] + beta[1] * data["z"])
        mean = density * weight / -np.expm1(-density)
        own = (
            stats.gamma(spread, 0, mean / spread)
            if base == "gamma"
            else stats.lognorm(spread**0.5, 0, mean / np.exp(spread / 2))
        )
        return np.where(is_positive, np.log(-np.expm1(-density)) + own.logpdf(data["r"]), -density).sum()

    assert fit.llf == pytest.approx(llf(fit.params.to_numpy()))
    np.testing.assert_allclose(numeric_gradient(llf, fit.params.to_numpy()), 0, atol=0.02)
    parts = (fit.predict(data, part=part)["estimate"] for part in ("main", "zero"))
    np.testing.assert_allclose(fit.predict(data)["estimate"], np.prod(list(parts), axis=0))
    drawn = fit.simulate(2000, seed=0)
    assert drawn.to_numpy().mean() == pytest.approx(fit.fittedvalues.mean(), rel=0.02)
    assert (drawn == 0).to_numpy().mean() == pytest.approx(
        np.exp(-fit.predict(part="zero")["estimate"]).mean(), rel=0.02
    )


def test_occupancy_with_regions_is_the_direct_integral():
    data = visits()
    fit = hglmm.fit("r ~ z + (1 | g)", data, approximation="quadrature", **OCCUPANCY)
    nodes, weights = special.roots_hermitenorm(60)

    def llf(values):
        chance = special.expit(values[2] + values[3] * data["wind"])
        units = data.assign(h=np.where(data["r"], chance, 1 - chance)).groupby("site")
        units = units.agg({"h": "prod", "r": "max", "z": "first", "g": "first"})
        psi = special.expit(np.add.outer(values[0] + values[1] * units["z"].to_numpy(), values[4] ** 0.5 * nodes))
        each = pd.DataFrame(psi * units[["h"]].to_numpy() + (1 - psi) * (units[["r"]].to_numpy() == 0))
        return np.log(each.groupby(units["g"].to_numpy()).prod() @ weights / weights.sum()).sum()

    estimates = np.append(fit.params, fit.hyperparams)
    assert (fit.approximation, fit.nobs) == ("quadrature", 120) and fit.llf == pytest.approx(llf(estimates), abs=1e-3)
    np.testing.assert_allclose(numeric_gradient(llf, estimates), 0, atol=0.02)
    assert (
        hglmm.fit("r ~ z + (1 | g)", data, approximation="ep", **OCCUPANCY)
        .params.sub(fit.params)
        .abs()
        .lt(0.1 * fit.bse)
        .all()
    )


def test_occupancy_predicts_each_visit_and_simulates_whole_histories():
    data = visits()
    fit = hglmm.fit("r ~ z", data, **OCCUPANCY)
    psi, chance = (
        special.expit(a + b * data[name])
        for (a, b), name in zip(fit.params.to_numpy().reshape(2, 2), ("z", "wind"), strict=True)
    )
    np.testing.assert_allclose([fit.predict()["estimate"], fit.fittedvalues], [psi, psi])
    found = fit.predict(data[["wind"]], "link", part="detection")
    np.testing.assert_allclose(special.expit(found["estimate"]), chance)
    x = np.column_stack([np.ones(len(data)), data["wind"]])
    np.testing.assert_allclose(found["se"] ** 2, np.diag(x @ fit.cov_params().to_numpy()[2:, 2:] @ x.T), rtol=0.02)
    errors = fit.predict({"z": [0]}, "link")["se"]
    assert errors.item() == pytest.approx(fit.bse["Intercept"], rel=0.03)
    drawn = fit.simulate(2000, seed=0)
    np.testing.assert_allclose(drawn.mean(axis=1), psi * chance, atol=0.05)
    ever = psi.groupby(data["site"]).first() * (1 - (1 - chance).groupby(data["site"]).prod())
    np.testing.assert_allclose(drawn.groupby(data["site"]).max().mean(axis=1), ever, atol=0.05)


@pytest.mark.parametrize(
    ("formula", "data", "options", "message"),
    [
        ("r ~ rr(0 + species | site, d=6)", community(), {}, "rank is 6, above the 5 levels"),
        ("r ~ exponential(x, y, rank=2)", community(), {}, "needs loadings="),
        (ORDINATION, community().eval("r = r * (species != 's3')"), {"family": "poisson"}, "'s3' was never seen"),
        ("r ~ z", sources(), {"family": {"net": "poisson"}, "family_by": "source"}, "'mass'.* has no family"),
        ("r ~ z", sources(), BY_SOURCE | {"family": FAMILIES | {"mass": "poisson"}}, "For 'mass' of 'source'.*whole"),
        ("r ~ z", sources(), {"family": FAMILIES}, "needs family_by="),
        ("r ~ wind", visits(), OCCUPANCY, "'wind' varies within"),
        ("r ~ z", visits(), {"family": "occupancy"}, "needs unit="),
        ("r ~ z", visits(), OCCUPANCY | {"detection": "~ (1 | g)"}, "fixed effects only"),
        ("r ~ z", tows(), {"family": "tweedie", "link": "poisson"}, "delta_gamma or delta_lognormal"),
    ],
)
def test_bad_models_get_an_error_that_names_the_cause(formula, data, options, message):
    with pytest.raises(hglmm.InputError, match=message):
        hglmm.Model(formula, data, **options)


def test_single_visits_are_warned_of():
    with pytest.warns(hglmm.DataWarning, match="one visit"):
        hglmm.Model("r ~ z", visits().drop_duplicates("site"), **OCCUPANCY)


def test_points_are_counted_as_a_histogram_counts_them():
    points = pd.DataFrame(np.random.default_rng(0).uniform(-1, 9, (500, 2)), columns=["x", "y"])
    depth = np.where(np.arange(16) == 0, np.nan, np.arange(16)).reshape(2, 8)
    grid = xarray.Dataset({"depth": (("y", "x"), depth)}, {"y": [6.0, 2.0], "x": np.arange(8) + 0.5})
    expected = np.histogram2d(points["y"], points["x"], [[0, 4, 8], np.arange(9)])[0][::-1].ravel()
    for cells in (grid, grid.to_dataframe(["y", "x"]).reset_index()):
        with pytest.warns(
            hglmm.DataWarning, match=f"{500 - expected.sum():.0f} fell in no cell and {expected[0]:.0f} in"
        ):
            found = hglmm.count_points(points, cells)
        assert found["count"].tolist() == expected[1:].tolist() and (found["area"] == 4).all()


def test_cells_in_degrees_cover_the_globe():
    grid = pd.MultiIndex.from_product([np.arange(5, 360, 10), np.arange(-85, 90, 10)], names=["lon", "lat"]).to_frame()
    found = hglmm.count_points({"lon": [-3.0], "lat": [51.0]}, grid.reset_index(drop=True))
    assert found["area"].sum() == pytest.approx(510.07e6, rel=1e-4)
    assert found.query("count > 0")[["lon", "lat"]].to_numpy().tolist() == [[355, 55]]


@pytest.mark.parametrize("name", MODELS)
def test_every_analysis_serves_the_fit_after_loading(name, tmp_path):
    fit, new = fitted(name), MODELS[name][1][:8]
    new = new.drop_duplicates("site") if name == "occupancy" else new
    hglmm.save(fit, tmp_path / "a.fit")
    loaded = hglmm.load(tmp_path / "a.fit")
    np.testing.assert_allclose(loaded.bse, fit.bse, rtol=0.01)
    for kind, drawn in (("expected", "response"), ("observation", "observation")):
        predicted, draws = loaded.predict(new, kind), loaded.predict_draws(new, 3000, drawn, seed=1)
        pd.testing.assert_frame_equal(predicted, fit.predict(new, kind), rtol=0.01)
        assert (abs(draws.mean(axis=1) - predicted["estimate"]) < 0.15 * predicted["se"]).all()
        np.testing.assert_allclose(draws.std(axis=1), predicted["se"], rtol=0.2)
    total = hglmm.aggregate(loaded, new, "source" if name == "sources" else None, seed=1, draws=200)["estimate"].sum()
    assert total == pytest.approx(fit.predict(new, "expected")["estimate"].sum(), rel=0.01)
    assert 0.8 < loaded.residuals("leave_one_out", seed=1).std() < 1.2
    assert hglmm.cross_validate(loaded).scores["coverage"] > 0.85


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_report_refits_and_the_command_line_serve_the_fit(name, tmp_path):
    fit, (formula, data, options) = fitted(name), MODELS[name]
    assert "left out" not in hglmm.report(fit, tmp_path / "report.html").read_text()
    scope = {"data": data}
    exec(python_code(fit), scope)
    assert scope["fit"].llf == pytest.approx(fit.llf, abs=0.01)
    left_out = hglmm.cross_validate(fit).scores["log_score"]
    assert hglmm.cross_validate(fit, 5, seed=1).scores["log_score"] == pytest.approx(left_out, abs=0.25)
    if "z" in fit.params:
        assert 0.4 < hglmm.bootstrap(fit, 8, seed=1).draws["z"].std() / fit.bse["z"] < 2.5
        slopes = hglmm.average_effects(fit, "z", by="source" if name == "sources" else None)
        assert (np.sign(slopes["estimate"]) == np.sign(fit.params["z"] + fit.params.get("zero.z", 0))).all()
    data.to_csv(tmp_path / "data.csv", index=False)
    given = [
        (key, one)
        for key, value in options.items()
        for one in ([f"{k}={v}" for k, v in value.items()] if isinstance(value, dict) else [value])
    ]
    flags = [word for key, one in given for word in (f"--{key.replace('_', '-')}", one)]
    printed = subprocess.check_output(
        [sys.executable, "-m", "hglmm", "fit", tmp_path / "data.csv", formula, "--json", *flags]
    )
    assert json.loads(printed)["llf"] == pytest.approx(fit.llf, abs=0.01)


def test_each_levels_penalty_has_the_right_gradient():
    formula = "r ~ z + exponential(x, y, loadings=species, rank=2) + (1 + z | site)"
    surface, x = landscape(hglmm.Model(formula, community().eval("r = r > 2"), "binomial"))
    penalty, space = VariancePenalty(surface.approximation.problem), surface.space
    x = x + np.array([4.0 if "loading" in name else 0.3 for name in space.names])
    assert penalty(space.unpack(x)) > 1
    np.testing.assert_allclose(
        penalty.slopes(space, x)[0], numeric_gradient(lambda at: penalty(space.unpack(at)), x), atol=1e-5
    )


def test_narrow_intervals_are_exact_values_under_the_poisson_link():
    data, options = (
        tows().eval("low = 0.999 * r").eval("high = 1.001 * r"),
        {"family": "delta_gamma", "link": "poisson"},
    )
    exact, censored = (hglmm.fit(f"{response} ~ z", data, **options) for response in ("r", "interval(low, high)"))
    np.testing.assert_allclose(censored.params, exact.params, atol=2e-3)


def test_occupancy_is_summed_over_units_and_detection_over_visits():
    data = visits()
    fit, sites = hglmm.fit("r ~ z", data, **OCCUPANCY), data.drop_duplicates("site")
    assert hglmm.aggregate(fit, seed=0)["estimate"].item() == pytest.approx(
        fit.predict(sites, "expected")["estimate"].sum()
    )
    with pytest.warns(hglmm.DataWarning, match="count each once"):
        hglmm.aggregate(fit, data, draws=20, seed=0)
    chance = fit.predict(part="detection")["estimate"]
    slope = hglmm.average_effects(fit, "wind", part="detection")["estimate"].item()
    assert slope == pytest.approx(fit.params["detection.wind"] * (chance * (1 - chance)).mean(), rel=1e-3)
    mean = hglmm.marginal_means(fit, "wind", kind="link")["estimate"].item()
    assert mean == pytest.approx(fit.params["Intercept"] + fit.params["z"] * sites["z"].mean())
    with pytest.raises(hglmm.InputError, match="'wind' varies within"):
        fit.tidy(cluster="wind")


def test_occupancy_drops_and_profiles_terms_of_either_part():
    data = visits()
    fit, plain = (hglmm.fit("r ~ z", data, **OCCUPANCY | {"detection": one}) for one in ("~ wind", "~ 1"))
    assert hglmm.drop1(fit).loc["detection.wind", "llf"] == pytest.approx(plain.llf)
    upper = hglmm.profile(fit, "detection.wind")["upper"].item()
    held = hglmm.fit("r ~ z", data, **OCCUPANCY | {"detection": f"~ offset({upper} * wind)"})
    assert fit.llf - held.llf == pytest.approx(1.92, abs=0.01)
    limits = hglmm.profile(plain, coefficients=True).loc["detection.Intercept", ["lower", "upper"]]
    np.testing.assert_allclose(limits.astype(float), plain.conf_int().loc["detection.Intercept"], atol=0.05)


def test_different_families_are_not_added_up():
    for analysis in (hglmm.aggregate, lambda fit: hglmm.average_effects(fit, "z")):
        with pytest.raises(hglmm.InputError, match="different families"):
            analysis(fitted("sources"))


def test_with_more_patterns_than_factors_the_search_tries_others():
    rng = np.random.default_rng(3)
    root = rng.normal(0, 0.7, (12, 4))
    eta = rng.standard_normal((40, 4)) @ root.T
    site, kind = np.divmod(np.arange(480), 12)
    data = pd.DataFrame(
        {"site": site, "species": [f"s{one:02}" for one in kind], "r": rng.poisson(np.exp(eta.ravel()))}
    )
    model = hglmm.Model(ORDINATION.replace("d=2", "d=1"), data, "negative_binomial")
    # A search from each of the true factors.
    starts = [dict(zip(model.hyperparameter_names, axis * np.sign(axis[0]), strict=False)) for axis in root.T]
    best = max(model.fit("ml", start=start, restarts=False).llf for start in starts)
    assert model.fit("ml", restarts=False).llf < best - 1
    assert model.fit("ml").llf > best - 0.01
