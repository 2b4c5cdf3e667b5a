"""The tests of a fit. `studies/rejections.py` measures their levels and their power."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import fitted, layout, table

import hglmm


def counts(seed, n=150, shape=np.inf, extra_zeros=0.0, wave=0.0):
    rng, rows = np.random.default_rng(seed), layout(n, seed)
    mean = np.exp(1 + 0.3 * rows["z"] + wave * np.sin(6 * rows["x"])) * (
        rng.gamma(shape, 1 / shape, n) if shape < np.inf else 1
    )
    return rows.assign(r=rng.poisson(mean) * (rng.random(n) >= extra_zeros))


@pytest.mark.parametrize(
    ("fault", "test"),
    [
        ({"shape": 2}, "dispersion"),
        ({"extra_zeros": 0.25}, "zeros"),
        ({"wave": 0.5}, "spatial"),
        ({"shape": 1}, "uniformity"),
    ],
)
def test_each_fault_is_found_by_its_test(fault, test):
    found = hglmm.check(hglmm.fit("r ~ z + (1 | g)", counts(0, **fault), "poisson"), simulations=39)
    assert found.loc[test, "pvalue"] < 0.05 and found.loc[test, "statistic"] > found.loc[test, "expected"]


@pytest.mark.slow
def test_p_values_of_a_true_model_are_uniform():
    fits = [hglmm.fit("r ~ z", counts(seed, 80), "poisson") for seed in range(60)]
    pvalues = pd.DataFrame(
        [
            pd.concat([hglmm.check(fit, seed=k), hglmm.goodness_of_fit(fit, seed=k)])["pvalue"]
            for k, fit in enumerate(fits)
        ]
    )
    assert len(pvalues.columns) == 6 and ((pvalues.mean() - 0.5).abs() < 0.15).all()


def test_a_test_that_does_not_apply_is_left_out():
    assert hglmm.check(fitted("r ~ z + (1 | g)", "gaussian")).index.tolist() == ["uniformity", "spatial"]
    assert hglmm.check(hglmm.fit("r ~ z", table()[["r", "z"]], "poisson")).index.tolist() == [
        "dispersion",
        "zeros",
        "uniformity",
    ]


def test_weights_that_count_rows_are_tested_as_the_rows():
    rows = counts(1).assign(z=lambda rows: rows["z"].round())[["r", "z"]].sort_values(["r", "z"])
    tallied = rows.groupby(["r", "z"], as_index=False).size()
    repeated, weighted = hglmm.fit("r ~ z", rows, "poisson"), hglmm.fit("r ~ z", tallied, "poisson", weights="size")
    for test in (hglmm.check, hglmm.goodness_of_fit):
        np.testing.assert_allclose(test(weighted), test(repeated), rtol=1e-5)


def test_large_counts_keep_the_chi_squared_test():
    data = layout(12).assign(r=np.random.default_rng(0).poisson(60, 12))
    found = hglmm.goodness_of_fit(hglmm.fit("r ~ z", data, "poisson"))
    np.testing.assert_allclose(found["pvalue"], stats.chi2.sf(found["statistic"], 10))


def test_leave_one_out_residuals_are_externally_studentized_in_a_linear_model():
    data = table(family="gaussian")
    fit = hglmm.fit("r ~ z", data)
    basis = np.linalg.qr(np.column_stack([np.ones(60), data["z"]]))[0]
    expected = fit.residuals("response") / np.sqrt(fit.hyperparams.item() * (1 - (basis**2).sum(axis=1)))
    np.testing.assert_allclose(fit.residuals("leave_one_out"), expected, rtol=1e-6)


def test_leave_one_out_residuals_show_skew_that_a_field_has_soaked_up():
    data = layout(100)[3:].assign(r=np.random.default_rng(0).lognormal(0, 1.5, 97))
    fit = hglmm.fit("r ~ exponential(x, y)", data, fix={"residual.variance": 1e-6, "exponential.range": 0.01})
    assert stats.skew(fit.residuals("leave_one_out")) > 2


def clustered(count, seed=0):
    rng, cluster = np.random.default_rng(seed), np.arange(50 * count) % count
    noise = rng.standard_normal((2, len(cluster)))
    return pd.DataFrame(
        {"cluster": cluster, "arm": cluster % 2, "z": noise[0], "r": rng.standard_normal(count)[cluster] + noise[1]}
    )


def test_with_few_clusters_the_default_test_is_the_t_test_of_their_means():
    data = clustered(8)
    fit, means = hglmm.fit("r ~ arm + (1 | cluster)", data), data.groupby(["arm", "cluster"])["r"].mean()
    expected = stats.ttest_ind(means[1], means[0])
    assert fit.df_tests["arm"] == pytest.approx(6, rel=0.01)
    for pvalue in (fit.pvalues["arm"], fit.tidy()["pvalue"][1], hglmm.contrast(fit, "arm")["pvalue"].item()):
        assert pvalue == pytest.approx(expected.pvalue, rel=0.01)
    np.testing.assert_allclose(fit.conf_int().loc["arm"], expected.confidence_interval(), rtol=0.01)
    assert fit.summary().tables["Coefficient"].loc["arm", "df"] == 6 and not fit.notes


def test_a_named_method_keeps_the_rows_degrees_of_freedom_with_a_note():
    fit = hglmm.fit("r ~ arm + z + (1 | cluster)", clustered(8), method="reml")
    assert (fit.df_tests == 397).all() and "Only 8 groups of (1 | cluster) inform 'arm'," in fit.notes[0]
    assert hglmm.fit("r ~ arm + z + (1 | cluster)", clustered(8)).df_tests["z"] == 397


def test_a_field_keeps_the_rows_degrees_of_freedom():
    assert (fitted().df_tests == 78).all()


def test_the_report_shows_the_tests(tmp_path):
    page = hglmm.report(fitted("r ~ z + (1 | g)"), tmp_path / "fit.html").read_text()
    assert all(f'<th scope="row">{name}</th>' in page for name in ("dispersion", "zeros", "uniformity", "spatial"))
