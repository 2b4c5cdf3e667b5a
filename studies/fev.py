"""A trial's treatment effect at each visit, checked against R's mmrm and emmeans.

The data are the simulated trial of lung function in the R package mmrm. Give a CSV with USUBJID, AVISIT, ARMCD, RACE,
SEX and FEV1.
"""

from common import data_argument, from_r, keep, panels, show

import hglmm

FORMULA = "FEV1 ~ RACE + SEX + ARMCD * AVISIT"

trial = data_argument(__doc__).dropna(subset="FEV1")
fits = [hglmm.fit(FORMULA, trial, residual=f"{name}(AVISIT | USUBJID)") for name in ("us", "toeph", "ar1h", "cs")]
structures = hglmm.anova(*fits)
structures.index = [fits[place].summary().facts["Covariance"] for place in structures.index]
show("fev_structures", structures[["n_params", "llf", "aicc", "delta_aicc", "weight"]])

fit = fits[0]
tables = {
    "means": hglmm.marginal_means(fit, "ARMCD", within="AVISIT"),
    "contrasts": hglmm.marginal_means(fit, "ARMCD", within="AVISIT", control="PBO"),
}
means = f"emmeans::emmeans(mmrm({FORMULA} + us(AVISIT | USUBJID), d), ~ ARMCD | AVISIT)"
for (name, table), code in zip(tables.items(), (means, f"pairs({means}, reverse = TRUE)"), strict=True):
    if (theirs := from_r("mmrm", f"as.data.frame({code})", trial)) is not None:
        table[["mmrm estimate", "mmrm se", "mmrm df"]] = theirs.iloc[:, 2:5].to_numpy()
    show(f"fev_{name}", table)

axes = panels(1, 3)
hglmm.plot.effect(fit, "AVISIT", by="ARMCD", ax=axes[0])
hglmm.plot.index(tables["contrasts"], "AVISIT", label="difference in FEV1", ax=axes[1])
hglmm.plot.correlation(fit, "residual", ax=axes[2])
keep("fev", axes)
