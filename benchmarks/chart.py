"""The default fit's time against its rows, from the figures that `defaults.py` kept."""

import json
from pathlib import Path

import pandas as pd
from common import RESULTS
from matplotlib.figure import Figure

LINES = {
    "survey": ("Counts, a lasting and a yearly field", "#D55E00"),
    "presence": ("Presences, one field", "#0072B2"),
    "counts": ("Counts, one field", "#009E73"),
}

figures = pd.DataFrame(json.loads((RESULTS / "figures.json").read_text())).T
ax = Figure((6.4, 4), layout="constrained").add_subplot(
    xlabel="rows", ylabel="seconds to the standard errors", xscale="log", yscale="log"
)
for model, (label, colour) in LINES.items():
    rows = figures[figures["model"] == model].sort_values("n")
    ax.plot(rows["n"], rows["seconds"], "o-", color=colour, label=label)
ticks = [500, 1000, 2000, 5000, 10_000, 20_000]
ax.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
ax.yaxis.set_major_formatter("{x:g}")
ax.legend(frameon=False)
ax.grid(alpha=0.3)
ax.figure.savefig(Path(__file__).parents[1] / "docs/time.png", dpi=110)
