"""Turnout in Texas: Tables 4 and 5 and Figures 2 to 4 of the Laplace paper."""

import numpy as np
import pandas as pd
from common import as_printed, keep, panels, show
from scipy import special, stats

import hglmm

data, context = hglmm.datasets.load("texas"), {"W": hglmm.datasets.load("texas_edges")}
TERMS = {"sar": "sar(fips, graph=W, transpose=True)", "car": "car(fips, graph=W)"}
maps = iter(axes := panels(2, 3))
for response, family in (("majority", "binomial"), ("turnout", "beta")):
    ax = next(maps)
    ax.figure.colorbar(ax.scatter(data["x"], data["y"], 30, data[response]), ax=ax, label=response, shrink=0.8)
    ax.set(xlabel="x", ylabel="y", aspect=1)
    for name, term in TERMS.items():
        formula = f"{response} ~ college + I(homeowner^3) + log(income) + {term}"
        # The paper stops rho at 0.999.
        fit = hglmm.fit(formula, data, family, method="reml", context=context, bounds={f"{name}.rho": (None, 0.999)})
        show(f"texas_{family}_{name}", as_printed(fit))
        hglmm.plot.map(fit, kind="link", ax=next(maps)).set_title(f"{family}, {name}")
        if (family, name) == ("beta", "sar"):
            precision = fit.hyperparams["family.precision"]
keep("texas_maps", axes)

axes = panels(2, 2)
covariates = pd.DataFrame(
    {"college": data["college"], "homeowner³": data["homeowner"] ** 3, "log income": np.log(data["income"])}
)
for ax, (label, column) in zip(axes, covariates.items(), strict=False):
    ax.plot(column, special.logit(data["turnout"]), ".")
    ax.set(xlabel=label, ylabel="logit of turnout")
axes[3].hist(data["turnout"], 20, density=True, color="lightgrey")
share = np.linspace(0.01, 0.99, 200)
for mean, style in ((0.3, "--"), (0.5, "-"), (0.8, ":")):
    axes[3].plot(
        share, stats.beta.pdf(share, mean * precision, (1 - mean) * precision), f"k{style}", label=f"mean {mean}"
    )
axes[3].set(xlabel="turnout", ylabel="density")
axes[3].legend()
keep("texas_data", axes)
