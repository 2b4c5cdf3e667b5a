import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import hglmm


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture(scope="package")
def data():
    rng = np.random.default_rng(3)
    rows = pd.DataFrame({"x": rng.uniform(0, 10, 72), "y": rng.uniform(20, 26, 72), "z": rng.normal(size=72)})
    site = np.repeat(np.arange(6), 12)
    rows["site"] = np.array(list("ABCDEF"))[site]
    rows["t"] = np.tile(np.arange(12), 6)
    rows["soil"] = np.tile(["sand", "clay", "loam"], 24)
    rows["area"] = rng.uniform(1, 4, 72)
    noise = 0.3 * rng.normal(size=72)
    intercepts, slopes = rng.normal(size=(2, 6))[:, site]
    rows["grouped"] = 1 + intercepts + (0.5 + slopes) * rows["z"] + noise
    rows["spatial"] = np.sin(rows["x"] / 1.5) + np.cos(rows["y"]) + noise
    rows["serial"] = np.sin(rows["t"] / 2 + site) + noise
    rows["count"] = rng.poisson(rows["area"] * np.exp(1 + 0.4 * rows["z"]))
    return rows


@pytest.fixture(scope="package")
def grouped(data):
    return hglmm.fit("grouped ~ z + (1 | site)", data)


@pytest.fixture(scope="package")
def spatial(data):
    return hglmm.fit("spatial ~ exponential(x, y)", data)


@pytest.fixture(scope="package")
def counts(data):
    return hglmm.fit("count ~ z + offset(log(area))", data, "poisson")


@pytest.fixture
def drawn():
    """Read a labelled line as rows of (x, y), or a labelled band as rows of (x, lower, upper)."""

    def read(ax, label):
        (artist,) = (one for one in (*ax.lines, *ax.collections) if one.get_label() == label)
        if artist in ax.lines:
            return artist.get_xydata()
        x, y = artist.get_paths()[0].vertices.T
        return pd.Series(y).groupby(x).agg(["min", "max"]).reset_index().to_numpy()

    return read
