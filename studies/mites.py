"""An ordination of 35 species of mite, checked against glmmTMB and against the raw counts.

The data are Borcard and Legendre's (1994) soil cores, from the R package vegan. Give a CSV with site, species, count,
water (standardized), x and y.
"""

import numpy as np
import pandas as pd
from common import data_argument, from_r, keep, panels, show

import hglmm

FIXED = "count ~ 0 + species + species:water"
FORMULA = f"{FIXED} + rr(0 + species | site, d = 2)"

counts = data_argument(__doc__)
fits = [hglmm.fit(f"{FIXED} + rr(0 + species | site, d = {d})", counts, "negative_binomial") for d in (1, 2, 3)]
show("mites_ranks", hglmm.anova(*fits)[["n_params", "llf", "aicc", "delta_aicc", "weight"]])
fit, laplace = fits[1], hglmm.fit(FORMULA, counts, "negative_binomial", method="ml")
species = fit.correlation().index

plain = hglmm.fit(FIXED, counts, "negative_binomial")
residuals = counts.assign(residual=plain.residuals("quantile", seed=1))
routes = {
    "Laplace": laplace.correlation(),
    "residuals of a GLM": residuals.pivot(index="site", columns="species", values="residual").corr(),
}
# The likelihood has several maxima, so glmmTMB starts both from its own values and from our loadings.
lower = np.linalg.qr(laplace.loadings()["estimate"].unstack().loc[species].to_numpy().T)[1].T
theta = ", ".join(map(str, [*np.diag(lower), *lower[1:, 0], *lower[2:, 1]]))
levels = ", ".join(map(repr, species))
for name, start in {"glmmTMB": "NULL", "glmmTMB from our loadings": f"list(theta = c({theta}))"}.items():
    code = f"d <- transform(d, site = factor(site), species = factor(species, c({levels}))); "
    code += f"m <- glmmTMB({FORMULA}, d, nbinom2, start = {start}); "
    code += "data.frame(cov2cor(VarCorr(m)$cond$site[, ]), llf = c(logLik(m)), row.names = levels(d$species))"
    if (theirs := from_r("glmmTMB", code, counts)) is not None:
        print(f"Laplace's log-likelihood is {laplace.llf:.3f} here, and {theirs.pop('llf').iloc[0]:.3f} in {name}.")
        routes[name] = theirs.set_axis(theirs.index, axis=1)
pairs = np.triu_indices(len(species), 1)
correlations = pd.DataFrame(
    {
        name: one.loc[species, species].to_numpy()[pairs]
        for name, one in {"default": fit.correlation(), **routes}.items()
    }
)
show("mites_agreement", correlations.corr())

axes = panels(1, 3)
hglmm.plot.ordination(fit, ax=axes[0])
hglmm.plot.correlation(fit, cluster=True, ax=axes[1])
hglmm.plot.field(fit, by="factor", ax=axes[2])
keep("mites", axes)
