"""Figure 1 of the Laplace paper, on new data: counts on a 20 x 20 grid, the field, and the likelihood's ridge."""

import numpy as np
import pandas as pd
from common import keep, panels, show

import hglmm

FORMULA = "count ~ exponential(x, y)"
grid = pd.MultiIndex.from_product([np.linspace(0, 1, 20)] * 2, names=["y", "x"]).to_frame(index=False)
truth = {"exponential.variance": 1, "exponential.range": 1, "nugget.variance": 1e-4}
data = hglmm.simulate(f"{FORMULA} + nugget()", grid, "poisson", params=[2], hyperparams=truth, seed=1)
fit = hglmm.fit(FORMULA, data, "poisson", method="reml")
show("field", hglmm.profile(fit))
print("Correlation of the fitted and the true link:", round(np.log(fit.fittedvalues).corr(data["link"]), 3))

axes = panels(2, 2)
for ax, column, label in ((axes[0], "count", "simulated count"), (axes[1], "link", "true link")):
    image = ax.imshow(data[column].to_numpy().reshape(20, 20), origin="lower", extent=(0, 1, 0, 1))
    ax.set(xlabel="x", ylabel="y")
    ax.figure.colorbar(image, ax=ax, label=label, shrink=0.8)
hglmm.plot.surface(fit, ax=axes[2])
hglmm.plot.map(fit, kind="link", ax=axes[3])
keep("field", axes)
