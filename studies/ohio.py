"""Relative risks of death from lung cancer in Ohio's counties, 1968–88, checked against the sampler and the raw ratios.

The data are from the R package SpatialEpiApp. Give a CSV with county, year, deaths and expected, a second of
neighbouring counties with from and to, and for the maps a third file with each county's polygon.
"""

import sys

from common import data_argument, keep, panels, second_argument, show

import hglmm

FORMULA = "deaths ~ offset(log(expected)) + rw(year) + bym2(county, graph=W) + icar(county, graph=W, time=year)"

data, edges = data_argument(__doc__), second_argument(__doc__)
shapes = hglmm.read_table(sys.argv[3]) if len(sys.argv) > 3 else None
model = hglmm.Model(FORMULA, data, "poisson", context={"W": edges}, shapes=shapes)
fit = model.fit()
print(fit.summary())
show("ohio_checks", hglmm.check(fit))

for by in ("year", "county"):
    risks = hglmm.aggregate(fit, by=by, per=1, above=1, seed=1)
    totals = data.groupby(by)[["deaths", "expected"]].sum()
    risks["raw ratio"] = totals["deaths"] / totals["expected"]
    risks["gap, in raw errors"] = (
        (risks["estimate"] - risks["raw ratio"]) * totals["expected"] / totals["deaths"] ** 0.5
    )
    show(f"ohio_by_{by}", risks)

ours = fit.predict(per=1, above=1)
sampled = model.sample(draws=500, chains=2, fix=fit.hyperparams.to_dict(), seed=1).predict(per=1, above=1)
gaps = (ours - sampled).abs()
gaps[["estimate", "lower", "upper"]] = gaps[["estimate", "lower", "upper"]].div(ours["se"], axis=0)
show("ohio_sampler", gaps.drop(columns="se").agg(["median", "max"]))

axes = panels(1, 2)
hglmm.plot.series(fit, ax=axes[0])
hglmm.plot.series(fit, by="county", where={"county": ["Adams", "Cuyahoga", "Holmes"]}, ax=axes[1])
keep("ohio_series", axes)
if shapes is not None:
    years = {"year": list(range(1968, 1989, 4))}
    keep("ohio_risks", hglmm.plot.map(fit, by="year", where=years))
    keep("ohio_exceedance", hglmm.plot.map(fit, by="year", where=years, above=1))
