"""A yearly biomass index of Pacific cod, checked against the exact sampler and against the raw tows.

The data are Fisheries and Oceans Canada's trawl surveys of Queen Charlotte Sound, from the R package sdmTMB. Give a CSV
of tows with year, x, y (km), depth and density (kg/km²), and a second of 4 km² cells with x, y and depth.
"""

import pandas as pd
from common import data_argument, keep, second_argument, show

import hglmm

TONNES = 4 / 1000
"""In a cell, for a density of 1 kg/km²."""
FIXED = "density ~ C(year) + s(log(depth))"
FORMULA = f"{FIXED} + exponential(x, y) + exponential(x, y, by=year)"

tows, cells = data_argument(__doc__), second_argument(__doc__)
years = tows[["year"]].drop_duplicates()
# The survey says nothing of depths that it never fished.
cells = cells[cells["depth"].between(tows["depth"].min(), tows["depth"].max())]
grid = cells.merge(years, how="cross")

fits = {family: hglmm.fit(FORMULA, tows, family) for family in ("tweedie", "delta_gamma")}
indices = {family: hglmm.aggregate(fit, grid, "year", TONNES, seed=1) for family, fit in fits.items()}
by_year = tows.groupby("year")["density"]
mean, error = (len(cells) * TONNES * one for one in (by_year.mean(), by_year.sem()))
indices["raw tows"] = pd.DataFrame(
    {"estimate": mean, "se": error, "lower": mean - 1.96 * error, "upper": mean + 1.96 * error}
)
table = pd.concat(indices, names=["model"])
show("cod_index", table.round())
for family in fits:
    print(family, *indices[family].attrs.get("notes", ["has no note."]))

# The sampler and the further models are compared on one cell in sixteen, which is quicker.
some = cells[(cells["x"] % 8 == 0) & (cells["y"] % 8 == 0)]
sample_grid, weight = some.merge(years, how="cross"), TONNES * len(cells) / len(some)
fit = fits["tweedie"]
sampled = hglmm.Model(FORMULA, tows, "tweedie").sample(draws=300, chains=2, fix=fit.hyperparams.to_dict(), seed=1)
totals = {
    name: hglmm.derive(one, lambda values, rows: weight * values.sum(), sample_grid, "year", draws=2000, seed=1)
    for name, one in {"default": fit, "sampler": sampled}.items()
}
show("cod_sampler", pd.concat(totals, axis=1).round())

# sdmTMB's fields are smoother, and share one range.
smooth = f"{FIXED} + matern(x, y, smoothness=1) + matern(x, y, smoothness=1, by=year)"
routes = {"tweedie": fit, "delta_gamma": fits["delta_gamma"]}
routes["tweedie, one range"] = hglmm.fit(smooth, tows, "tweedie", tie={"matern_2.range": "matern.range"})
routes["tweedie, no yearly field"] = hglmm.fit(f"{FIXED} + exponential(x, y)", tows, "tweedie")
rows = {
    name: {
        "mean index": hglmm.aggregate(one, sample_grid, "year", weight, draws=2)["estimate"].mean(),
        "plug-in": weight * one.predict(sample_grid)["estimate"].sum() / len(years),
        "left out / observed": hglmm.cross_validate(one).predictions["estimate"].sum() / tows["density"].sum(),
    }
    for name, one in routes.items()
}
show("cod_models", pd.DataFrame(rows).T)

keep("cod_index", [hglmm.plot.index(table, label="biomass (t)")])
keep("cod_maps", hglmm.plot.map(fits["delta_gamma"], grid, by="year", log=True))
