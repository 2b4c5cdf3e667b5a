import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from support import CONTEXT, MAY_REACH_A_RIDGE, table

import hglmm

DATA = table(40, family="gaussian")


def fit(term, data=DATA, **options):
    return hglmm.fit(f"r ~ z + {term}", data, context=CONTEXT, restarts=False, **options)


def is_tested(small, large):
    return bool(hglmm.anova(small, large)["pvalue"].notna().any())


@MAY_REACH_A_RIDGE
@pytest.mark.parametrize(
    ("small", "large", "nested"),
    [
        ("(1 | g)", "(1 + z | g)", True),
        ("(1 + z || g)", "(1 + z | g)", True),
        ("(1 | g) + (0 + z | g)", "(1 + z | g)", True),
        ("(1 | g)", "(1 | g/h)", True),
        ("exponential(x, y)", "matern(x, y)", True),
        ("matern(x, y, smoothness=1.5)", "matern(x, y)", True),
        ("gaussian(x, y)", "powered_exponential(x, y)", True),
        ("exponential(x, y)", "exponential(y, x, anisotropy=True)", True),
        ("ar1(t)", "arma(t, p=1, q=1)", True),
        ("(1 | node)", "leroux(node, graph=W)", True),
        ("icar(node, graph=W)", "icar(node, graph=W) + (1 | g)", True),
        ("exponential(x)", "exponential(x, y) + (1 | t)", False),
        ("wave(x, y)", "cauchy(x, y)", False),
        ("spherical(x, y)", "matern(x, y)", False),
        ("exponential(x, y)", "matern(x, y, smoothness=1.5) + (1 | g)", False),
        ("exponential(x, y)", "exponential(x, y, by=h) + (1 | g)", False),
        ("(1 | g)", "(0 + z | g) + (1 | t)", False),
        ("(1 | g)", "(1 | g:h) + (1 | t)", False),
        ("(1 + z | g)", "(1 + z || g) + (1 | t) + (1 | h)", False),
        ("(1 | node)", "car(node, graph=W)", False),
    ],
)
@pytest.mark.filterwarnings("ignore:The field is all but stripes")
def test_only_nested_models_get_a_test(small, large, nested):
    assert is_tested(fit(small), fit(large)) == nested


@pytest.mark.parametrize("name", ["exponential.range", "exponential.variance", "residual.variance"])
def test_held_values_must_agree(name):
    large = fit("exponential(x, y) + (1 | g) + (1 | h)", fix={name: 0.3})
    for fix, nested in (({name: 0.3}, True), ({name: 0.2}, False), ({}, False)):
        assert is_tested(fit("exponential(x, y)", fix=fix), large) == nested


def test_rows_are_matched_whatever_their_labels():
    expected = hglmm.anova(fit("(1 | g)"), fit("x + (1 | g)"))["pvalue"][1]
    shuffled = DATA.sample(frac=1, random_state=0)
    for other in (shuffled.reset_index(drop=True), shuffled.set_axis([np.nan] * 40), DATA.set_axis(range(2, 42))):
        assert hglmm.anova(fit("(1 | g)"), fit("x + (1 | g)", other))["pvalue"][1] == pytest.approx(expected, 1e-3)
    gaps = DATA.assign(r=np.arange(40) % 2).set_axis([0] * 40)
    gaps.iloc[0, 0] = gaps.iloc[2, 1] = np.nan
    with pytest.warns(hglmm.DataWarning), pytest.raises(hglmm.InputError, match="different rows"):
        hglmm.anova(*(hglmm.fit(f"r ~ {name}", gaps, "binomial") for name in "xy"))


def test_a_held_dispersion_is_tested_by_its_likelihood_ratio():
    data = table(family="gamma")
    held, free = (hglmm.fit("r ~ z", data, "gamma", fix=fix) for fix in ({"family.shape": 1}, {}))
    assert hglmm.anova(held, free)["pvalue"][1] == pytest.approx(stats.chi2.sf(2 * (free.llf - held.llf), 1))


def test_a_term_is_tested_in_what_the_others_cannot_stand_for():
    data = DATA.assign(cell=DATA["g"] + DATA["h"])
    found = hglmm.anova(hglmm.fit("r ~ g + cell", data))
    statistic, p, degrees = smf.ols("r ~ cell", data).fit().compare_f_test(smf.ols("r ~ g", data).fit())
    assert found.loc["g", "df"] == 0
    np.testing.assert_allclose(found.loc["cell", ["F", "pvalue", "df"]], [statistic, p, degrees])


def test_a_glms_dispersion_is_profiled_about_its_maximum():
    model = hglmm.fit("r ~ g * z", DATA)
    top, *ends = hglmm.profile(model).iloc[0]
    assert top == pytest.approx(model.deviance / 40, rel=1e-3)
    for end in ends:
        assert model.llf - stats.norm.logpdf(model.residuals("response"), 0, end**0.5).sum() == pytest.approx(
            1.92, 0.01
        )
