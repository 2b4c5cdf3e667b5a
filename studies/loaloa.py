"""Where the prevalence of Loa loa exceeds 20%, checked against the sampler and against villages that are held out.

The data are the village surveys of Diggle and others (2007), from the R package PrevMap. Give a CSV with lon, lat,
examined, infected, elevation and greenness.
"""

import numpy as np
import pandas as pd
from common import data_argument, keep, panels, show
from scipy.spatial import cKDTree

import hglmm

THRESHOLD = 0.2
FIELD = "exponential(lon, lat, sphere=True)"

villages = data_argument(__doc__)
fit = hglmm.fit(f"infected ~ s(elevation) + greenness + {FIELD} + nugget()", villages, "binomial", trials="examined")
print(fit.summary())
show("loaloa_checks", hglmm.check(fit))

# The covariates are known only at the villages, so the map between them comes from the field alone.
model = hglmm.Model(f"infected ~ {FIELD} + nugget()", villages, "binomial", trials="examined")
plain = model.fit()
axes = [np.arange(villages[name].min() - 0.4, villages[name].max() + 0.4, 0.08) for name in ("lon", "lat")]
grid = pd.MultiIndex.from_product(axes, names=["lon", "lat"]).to_frame(index=False)
grid = grid[cKDTree(villages[["lon", "lat"]]).query(grid)[0] < 0.4]
routes = {
    "default": plain,
    "sampler, same hyperparameters": model.sample(fix=plain.hyperparams.to_dict(), seed=1),
    "sampler, full posterior": model.sample(seed=1),
}
chances = pd.DataFrame({name: one.predict(grid, above=THRESHOLD)["probability"] for name, one in routes.items()})
show("loaloa_sampler", chances.sub(chances.pop("default"), axis=0).abs().agg(["median", "max"]))

folds = np.random.default_rng(1).permutation(len(villages)) % 10
held_out = pd.concat(
    hglmm.fit(plain.formula, villages[folds != fold], "binomial", trials="examined").predict(
        villages[folds == fold], above=THRESHOLD
    )
    for fold in range(10)
).assign(observed=villages["infected"] / villages["examined"] > THRESHOLD)
bins = held_out.groupby(pd.cut(held_out["probability"], [0, 0.1, 0.3, 0.5, 0.7, 1]), observed=True)
show("loaloa_held_out", bins[["probability", "observed"]].mean().assign(villages=bins.size()))

figure = panels(2, 2)
hglmm.plot.map(plain, grid, ax=figure[0])
hglmm.plot.map(plain, grid, above=THRESHOLD, ax=figure[1])
hglmm.plot.field(fit, ax=figure[2])
hglmm.plot.effect(fit, "elevation", ax=figure[3])
keep("loaloa", figure)
