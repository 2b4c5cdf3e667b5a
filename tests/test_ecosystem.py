"""Fits in the hands of other libraries, each of which is the real one."""

import re
import subprocess
import sys
import warnings
from html.parser import HTMLParser

import markdown
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.compose import ColumnTransformer
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from statsmodels.iolib.summary2 import summary_col
from support import read

import hglmm
from hglmm.sklearn import GLMMClassifier, GLMMRegressor

TRIAL = read("trial")
X = TRIAL[["a", "x", "g"]]


@pytest.fixture(scope="module")
def fits():
    return hglmm.fit("count ~ x", TRIAL, "poisson"), hglmm.fit("count ~ a + x + (1 | g)", TRIAL, "poisson")


def test_tidy_and_glance_hold_the_fit(fits):
    fit = fits[1]
    table = fit.tidy().set_index("term")
    expected = np.column_stack([fit.params, fit.bse, fit.tvalues, fit.pvalues, fit.conf_int()])
    np.testing.assert_allclose(table[["estimate", "se", "statistic", "pvalue", "lower", "upper"]], expected)
    whole = fit.tidy("all", exponentiate=True)
    np.testing.assert_allclose(whole["estimate"], [*np.exp(fit.params), *fit.hyperparams])
    rows = pd.concat([fit.glance(), hglmm.fit("count ~ x", TRIAL, "quasipoisson").glance()])
    assert rows["aic"].tolist() == pytest.approx([fit.aic, np.nan], nan_ok=True)


class Cells(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.texts, self.tags = [], set()
        self.feed(page)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def test_fits_side_by_side_keep_text_as_text(fits):
    odd = r"<b>_x_ *y* [a](b) `c` & 5% \input{f}"
    table = hglmm.side_by_side({odd: fits[0], "mixed": fits[1]}, stars=True)
    assert table.frame.loc["a[T.b]"].tolist()[0] == "" and table.frame.loc["x", "mixed"].startswith(
        f"{fits[1].params['x']:.3f}*"
    )
    assert odd in table.text() and "REML" in table.notes[-1]
    for page in (table.html(), markdown.markdown(table.markdown(), extensions=["tables"])):
        cells = Cells(page)
        assert {odd, "a[T.b]"} <= set(cells.texts) and not cells.tags & {"b", "em", "a", "code"}
    assert r"\& 5\% \textbackslash{}input\{f\}" in table.latex()
    assert {len(re.findall(r"(?<!\\)&", line)) for line in table.latex().splitlines()} == {0, 2}


def test_summary_col_and_maketables(fits):
    import maketables

    slope = fits[1].params["x"]
    assert re.search(rf"count I.*{slope:.4f}", str(summary_col(list(fits), stars=True)), re.DOTALL)
    table = maketables.ETable(list(fits), model_stats=["N", "aic"]).df.to_string()
    assert all(text in table for text in (f"{slope:.3f}", "count", str(len(TRIAL))))


def test_a_pipeline_is_the_fit_of_its_transformed_table():
    scaling = ColumnTransformer(
        [("scale", StandardScaler(), ["x"])], remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = make_pipeline(scaling, GLMMRegressor("~ a + x + (1 | g)", "poisson")).set_output(transform="pandas")
    found = cross_val_predict(pipeline, X, TRIAL["count"], groups=X["g"], cv=GroupKFold(3))
    train, test = next(GroupKFold(3).split(X, groups=X["g"]))
    direct = hglmm.fit("count ~ a + x + (1 | g)", TRIAL.iloc[train], "poisson").predict(X.iloc[test])
    np.testing.assert_allclose(found[test], direct["estimate"], rtol=1e-3)


def test_a_search_finds_the_better_formula():
    grid = {"formula": ["count ~ 1 + (1 | g)", "count ~ x + (1 | g)"]}
    search = GridSearchCV(GLMMRegressor(family="poisson"), grid, cv=GroupKFold(3), scoring="neg_mean_poisson_deviance")
    assert search.fit(X, TRIAL["count"], groups=X["g"]).best_estimator_.fit_.formula == grid["formula"][1]


def test_classes_arrays_and_trials():
    labels = TRIAL["event"].map({0: "no", 1: "yes"})
    assert cross_val_score(GLMMClassifier("~ x + (1 | g)"), X, labels, cv=2, scoring="roc_auc").min() > 0.6
    plain = GLMMRegressor().fit(TRIAL[["x", "w"]].to_numpy(), TRIAL["level"])
    np.testing.assert_allclose(plain.fit_.params, hglmm.fit("level ~ x + w", TRIAL).params)
    counted = GLMMRegressor("~ x", "binomial", trials="n").fit(X.assign(n=6), TRIAL["hits"])
    assert counted.predict(X.assign(n=6)).sum() == pytest.approx(TRIAL["hits"].sum())
    with pytest.raises(hglmm.InputError, match="can only be a name"):
        GLMMRegressor("log(mass) ~ x").fit(X, TRIAL["mass"])


@pytest.fixture
def arviz():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    return arviz


@pytest.mark.filterwarnings("ignore:The inplace keyword")
def test_loo_matches_its_closed_form_and_compare_ranks(arviz):
    data, sigma = TRIAL[:60], 1.5
    options = {"draws": 250, "chains": 2, "seed": 0, "fix": {"residual.variance": sigma**2}}
    found = {
        right: hglmm.Model(f"level ~ {right}", data).sample(**options).to_arviz(log_likelihood=True)
        for right in ("1", "x")
    }
    x, y = np.column_stack([np.ones(60), data["x"]]), data["level"].to_numpy()
    hat = x @ np.linalg.pinv(x)
    left = 1 - hat.diagonal()
    exact = stats.norm.logpdf((y - hat @ y) / left, 0, sigma / np.sqrt(left)).sum()
    loo = arviz.loo(found["x"])
    assert (loo.elpd_loo if arviz.__version__.startswith("0.") else loo.elpd) == pytest.approx(exact, abs=0.5)
    assert arviz.compare(found).index[0] == "x"


def test_a_hurdle_has_one_log_likelihood_for_each_row(arviz):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hglmm.ConvergenceWarning)
        fit = hglmm.Model("sparse ~ 1", TRIAL, "hurdle_poisson").sample(draws=40, chains=2, seed=0)
    found, y = fit.to_arviz(log_likelihood=True), TRIAL["sparse"].to_numpy()
    rate, zero = (found.posterior[name].to_numpy()[..., None] for name in ("Intercept", "zero.Intercept"))
    positive = stats.poisson.logpmf(y, np.exp(rate)) - np.log(-np.expm1(-np.exp(rate))) + special.log_expit(-zero)
    np.testing.assert_allclose(found.log_likelihood["sparse"], np.where(y == 0, special.log_expit(zero), positive))


def test_no_extra_is_imported_unasked():
    code = "import sys; from hglmm import *; assert not {'sklearn', 'xarray', 'rasterio', 'arviz'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
