"""The random models and data of the stress study. A seed decides all of a case.

Seeds under 600,000 draw from the classical families, and those from there from the further ones. Seeds from 700,000
cross all families with terms, smooths, `zero=`, `dispersion=`, censoring and weights, and half of them get ugly data.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import hglmm
from hglmm.families import FAMILIES, resolve

# Each term, with glmmTMB's spelling where it has one.
TERMS = {
    "(1 | g)": "(1 | g)",
    "(1 | g) + (1 | h)": "(1 | g) + (1 | h)",
    "(1 + z | g)": "(1 + z | g)",
    "ar1(t, by=h)": "ar1(0 + factor(t, 0:24) | h)",
    "exponential(x, y)": "exp(0 + numFactor(x, y) | all)",
    "exponential(x, y) + (1 | g)": None,
    "exponential(x, y) + nugget()": None,
    "exponential(x, y, anisotropy=True)": None,
    "matern(x, y, smoothness=1.5)": None,
    "gaussian(x, y)": None,
    "spherical(x, y)": None,
    "arma(t, by=h)": None,
    "car(cell, graph=W)": None,
    "sar(cell, graph=W)": None,
    "bym2(cell, graph=W)": None,
}
IN_R = {"gaussian": "gaussian()", "poisson": "poisson()", "binomial": "binomial()", "negative_binomial": "nbinom2()"}
IN_R |= {"gamma": "Gamma('log')", "beta": "beta_family()"}
CLASSICAL = [*IN_R, *list(FAMILIES)[:12]]
FURTHER = [*list(FAMILIES)[14:], "hurdle_poisson", "hurdle_negative_binomial", "hurdle_gamma", "zero_inflated_nbinom1"]
FURTHER_FROM = 600_000
CELLS = np.arange(36).reshape(6, 6)
CONTEXT = {"W": pd.DataFrame({"from": np.append(CELLS[1:], CELLS[:, 1:]), "to": np.append(CELLS[:-1], CELLS[:, :-1])})}


CROSSED_FROM = 700_000
EVERY_FAMILY = [*dict.fromkeys([*CLASSICAL, *FURTHER, "hurdle_lognormal"]), "gaussian", "poisson", "binomial"]
FIXED_PARTS = ("z", "z + f", "z + f", "s(z, k=6)", "f + s(z, k=5)")


@dataclass
class Case:
    """`method` is for the runs that name one. `features` says what was crossed in."""

    fixed: str
    term: str
    family: str
    method: str
    data: pd.DataFrame
    options: dict[str, Any]
    response: str = "count"
    features: tuple[str, ...] = ()

    @property
    def formula(self) -> str:
        return f"{self.response} ~ {self.fixed}" + (f" + {self.term}" if self.term else "")


def case(seed: int) -> Case:
    return _crossed(seed) if seed >= CROSSED_FROM else _plain(seed)


def _plain(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    family = str(rng.choice(EVERY_FAMILY if seed >= CROSSED_FROM else FURTHER if seed >= FURTHER_FROM else CLASSICAL))
    term = str(rng.choice([one for one in TERMS if family != "gaussian" or "nugget" not in one]))
    n = int(20 * 25 ** (rng.random() ** (2.5 if seed >= CROSSED_FROM else 1.5)))
    rows = pd.DataFrame(rng.random((n, 2)), columns=["x", "y"]).assign(
        z=rng.standard_normal(n), count=np.arange(n) % 2 + 1
    )
    for name, levels in (("g", max(n // 7, 4)), ("h", max(n // 25, 3)), ("t", 25), ("cell", 36)):
        rows[name] = rng.permutation(np.arange(max(n, levels)) % levels)[:n]
    formula, spread = f"count ~ z + {term}", rng.choice([0.02, 0.3, 1.5])
    usual = {
        "range": rng.choice([0.05, 0.2, 0.6]),
        "rho": rng.uniform(0.1, 0.9),
        "variance": spread,
        "variance[z]": spread / 3,
    }
    usual |= {"shape": rng.choice([1.5, 10]), "precision": rng.choice([5, 40]), "zero_probability": 0.2}
    usual |= {"scale": 1.0, "df": 5, "lower_cut": -2, "upper_cut": 2}
    options, kind = {"context": CONTEXT}, resolve(family, None)[0]
    own = [f"{kind.label}.{item.name}" for item in kind.parameters]
    params: Any = [rng.choice([-2.5, 0, 0, 1.5]), rng.choice([0, 0.5])]
    if seed >= FURTHER_FROM:
        usual["power"] = rng.choice([1.1, 1.5, 1.9])
        options |= {"trials": np.full(n, 12)} if kind.has_trials else {}
        if family == "ordinal":
            params, own = (
                {"cut[1|2]": -1 - params[0], "cut[2|3]": -params[0], "cut[3|4]": 2 - params[0], "z": params[1]},
                [],
            )
        elif family.startswith(("hurdle", "zero")):
            options, params, own = options | {"zero": "~ z"}, [*params, -1, 0.5], own[1:]
        elif own and rng.random() < 0.3:
            options, params, own = (
                options | {"dispersion": "~ z"},
                [*params, np.log(usual.get(kind.parameters[0].name, 0.4)), 0.3],
                own[1:],
            )
    names = [*hglmm.Model(formula, rows, "poisson", context=CONTEXT).hyperparameter_names, *own]
    truth = {name: 0.5 if name == "residual.variance" else usual.get(name.partition(".")[2], 0.4) for name in names}
    data = hglmm.simulate(formula, rows, family, params=params, hyperparams=truth, seed=rng, **options)
    return Case("z", term, family, str(rng.choice(["reml", "ml"])), data, options)


def _crossed(seed: int) -> Case:
    """Return a plain case, fitted by a model that need not be the true one, and perhaps with its data made ugly."""
    found, rng = _plain(seed), np.random.default_rng([seed, 1])
    kind, rows = resolve(found.family, None)[0], len(found.data)
    found.fixed, found.term = str(rng.choice(FIXED_PARTS)), found.term if rng.random() < 0.85 else ""
    found.data["f"] = rng.permutation(np.array(list("abc"))[np.arange(rows) % 3])
    features = []
    for part in ("zero", "dispersion"):
        if part in found.options:
            found.options[part] = str(rng.choice(["~ z", "~ f", "~ 1", "~ z + (1 | h)"], p=[0.35, 0.35, 0.2, 0.1]))
            features.append(part)
    if rng.random() < 0.5 and not kind.labels:
        spoil = rng.choice(UGLINESS)
        spoil(found.data, kind, rng)
        features.append(spoil.__name__)
    if rng.random() < 0.2:
        role = str(rng.choice(["weights", "frequencies"] if rows <= 150 else ["weights"]))
        found.data["times"], found.options[role] = rng.integers(1, 4, rows), "times"
        features.append(role)
    if rng.random() < 0.15 and not (kind.labels or kind.has_trials):
        count, limit = found.data["count"], found.data["count"].quantile(0.8, "lower")
        found.data = found.data.assign(low=count.clip(upper=limit), high=count.where(count <= limit))
        found.response = "interval(low, high)"
        features.append("censored")
    found.features = tuple(features)
    return found


def outlier(data: pd.DataFrame, kind: hglmm.Family, rng: np.random.Generator) -> None:
    if kind.scale == "logit":
        data.loc[0, "z"] = 50.0
    else:
        data.loc[0, "count"] = (1 + round(data["count"].abs().max())) * int(rng.choice([30, 1000]))


def ties(data: pd.DataFrame, kind: hglmm.Family, rng: np.random.Generator) -> None:
    data.loc[rng.random(len(data)) < 0.6, "count"] = data["count"].quantile(0.5, "lower")


def one_event(data: pd.DataFrame, kind: hglmm.Family, rng: np.random.Generator) -> None:
    """Every row but one has the least response."""
    data.loc[data.index != data["count"].idxmax(), "count"] = data["count"].min()


def lone_level(data: pd.DataFrame, kind: hglmm.Family, rng: np.random.Generator) -> None:
    data.loc[0, ["f", "g"]] = "lone", -1


def empty_stratum(data: pd.DataFrame, kind: hglmm.Family, rng: np.random.Generator) -> None:
    data.loc[data["f"] == "c", "count"] = data["count"].min()


UGLINESS = [outlier, ties, one_event, lone_level, empty_stratum]
