"""Harbor seal counts: Table 6 and Figures 5 and 6 of the Laplace paper, and the yearly totals that it aims at.

The data are NOAA Fisheries' aerial surveys of the Sitka/Chatham Strait stock, from the paper's repository,
github.com/jayverhoef/hglmm. Give a CSV with the columns site, year, count, tide (hours from low tide) and hour
(from solar noon).
"""

import numpy as np
import pandas as pd
from common import as_printed, data_argument, keep, panels, show

import hglmm

data = data_argument(__doc__)
FORMULA = "count ~ site + tide + I(tide^2) + hour + I(hour^2) + ar1(year, by=site) + (1 | site:year)"
# Five sites never held a seal, so each fit warns of separation.
poisson = hglmm.fit(f"{FORMULA} + nugget()", data, "poisson", method="reml", fix={"site:year.variance": 0.0003})
printed = {"ar1.variance": 3.637, "ar1.rho": np.exp(-1 / 0.997), "site:year.variance": 0.0012, "family.shape": 1.529}
fits = {"poisson": poisson, "printed_values": hglmm.fit(FORMULA, data, "negative_binomial", method="reml", fix=printed)}
fits["negative_binomial"] = fit = hglmm.fit(FORMULA, data, "negative_binomial", method="reml")
for name, one in fits.items():
    show(f"seals_{name}", as_printed(one).filter(regex="^(?!site\\[|Intercept)", axis=0))

seen = data.groupby("site")["count"].max().loc[lambda most: most > 0].index
years = range(data["year"].min(), data["year"].max() + 1)
new = pd.MultiIndex.from_product([seen, years], names=["site", "year"]).to_frame(index=False).assign(tide=0, hour=0)
show("seals_totals", hglmm.aggregate(fit, new, "year", seed=1))

axes = panels(2, 3)
for ax, covariate in zip(axes[::3], ("hour", "tide"), strict=True):
    hglmm.plot.effect(poisson, covariate, at={"site": "AC10"}, kind="link", ax=ax)
for ax, site in zip(axes[[1, 2, 4, 5]], ("AC10", "AC11", "BC01", "BC02"), strict=True):
    hglmm.plot.series(fit, new, where={"site": site}, ax=ax)
keep("seals", axes)
