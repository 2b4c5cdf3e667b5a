import formulaic
import numpy as np
import pandas as pd
import polars
import pytest
from support import assert_same_fit, table

import hglmm


@pytest.mark.parametrize(
    "fixed",
    [
        "z * h + C(t)",
        "0 + h + h:z",
        "(x + y + z)**2 - x:y",
        "g/z - 1",
        "I(z**2) + log(x) + np.sqrt(y) + {x * y}",
        "poly(z, 3) + bs(x, df=4) + scale(y)",
        "C(g, contr.sum) + C(h, Treatment('b')) + C(t, contr.poly)",
        "`odd name` + log(`odd name` + 1):h",
        "cr(x, df=4) + I(z * 2) - 1",
    ],
)
def test_the_fixed_part_is_formulaics(fixed):
    data = table().assign(**{"odd name": lambda frame: frame["size"]})
    design, expected = hglmm.Model(f"r ~ {fixed}", data).design, formulaic.model_matrix(fixed, data)
    assert design.names == list(expected.columns)
    np.testing.assert_allclose(design.predictors.rows.matrix, expected.astype(float), atol=1e-12)


def test_a_caret_is_a_power_with_a_powers_precedence():
    data = table()
    np.testing.assert_allclose(hglmm.Model("r ~ 0 + I(2 * z^2 + 1)", data).design.rows.matrix[:, 0], 2 * data.z**2 + 1)


def test_hyperparameter_names():
    formula = "r ~ (1 + z | g) + (1 | h/t) + exponential(x) + exponential(y) + matern(x, y, name='fine', smoothness=1)"
    assert hglmm.Model(formula, table()).hyperparameter_names == [
        *("g.variance", "g.variance[z]", "g.corr[Intercept,z]", "h.variance", "h:t.variance"),
        *("exponential.variance", "exponential.range", "exponential_2.variance", "exponential_2.range"),
        *("fine.variance", "fine.range", "fine.smoothness", "residual.variance"),
    ]


def test_every_way_to_write_a_binomial_response():
    data = table(family="binomial")
    plain = hglmm.fit("r ~ z", data, "binomial")
    text = hglmm.fit("r ~ z", data.assign(r=np.where(data.r, "yes", "no")), "binomial")
    assert "a success is 'yes'" in str(text.summary())
    boolean = hglmm.fit("r ~ z", data.astype({"r": bool}), "binomial")
    for other in (text, boolean, hglmm.fit("cbind(r, 1 - r) ~ z", data, "binomial")):
        assert_same_fit(plain, other)
    by_name, by_array = (hglmm.fit("r ~ z", data, "binomial", trials=n) for n in ("size", data["size"].to_numpy()))
    assert_same_fit(by_name, by_array)


def test_other_tables_give_the_same_fit_and_are_left_alone():
    data = table()
    before, columns = data.copy(), data.to_dict("list")
    fit = hglmm.fit("r ~ z + h + (1 | g)", data, "poisson")
    for other in (columns, polars.DataFrame(columns), data.convert_dtypes()):
        assert_same_fit(fit, hglmm.fit("r ~ z + h + (1 | g)", other, "poisson"))
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("r ~ z +", "no term after"),
        ("z + x", "one ~"),
        ("r ~ log(z", "closing"),
        ("r ~ z - nugget()", "only be added"),
        ("r ~ z:exponential(x, y)", "slope=z"),
        ("r ~ exponential(x, y, spehre=True)", "Did you mean 'sphere'"),
        ("r ~ I(__import__('os').getenv(z))", "cannot hold"),
        ("r ~ I(z.__class__)", "Unknown column"),
        ("r ~ np.load('x')", "Unknown term"),
        ("r ~ I(z + 9**9**9**9)", "infinite"),
        ("r ~ poly(z, 1000000000)", "limits"),
        ("r ~ " + "*".join(f"I(z + {k})" for k in range(40)), "limits"),
        ("r ~ " + "(" * 50 + "z" + ")" * 50, "nest"),
        ("r ~ z" + " + z" * 6000, "limit"),
    ],
    ids=lambda value: value[:40],
)
def test_bad_formulas(formula, message):
    with pytest.raises(hglmm.InputError, match=message):
        hglmm.Model(formula, table())
