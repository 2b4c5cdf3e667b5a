"""A fit at a glance, as text or as HTML."""

import html
import textwrap
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hglmm.base.arrays import Values
from hglmm.base.errors import UnavailableError, escape_unprintable, listing
from hglmm.design.design import Design
from hglmm.observations.likelihood import Source
from hglmm.observations.parts import DETECTION, DISPERSION, ZERO, parameter_of
from hglmm.results.wald import Degrees, two_sided
from hglmm.terms.clock import Clock
from hglmm.terms.term import Term, random_terms


def escape(text: str) -> str:
    return html.escape(escape_unprintable(text))


def number(value: Any) -> str:
    if isinstance(value, str):
        return value
    if pd.isna(value):
        return ""
    whole = abs(value) < 1e9 and (abs(value) >= 999.95 or value == round(value))
    return f"{value:,.0f}" if whole else f"{value:#.4g}"


def probability_text(value: float) -> str:
    return "" if np.isnan(value) else "<0.0001" if value < 1e-4 else f"{value:.4f}"


def text_table(title: str, table: pd.DataFrame) -> str:
    cells = [[title, *map(str, table.columns)]]
    cells += [[str(label), *map(number, row)] for label, row in zip(table.index, table.to_numpy(object), strict=True)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in cells]
    return "\n".join([lines[0], "-" * len(lines[0]), *lines[1:]])


def html_table(title: str, table: pd.DataFrame) -> str:
    head = "".join(f"<th>{escape(str(name))}</th>" for name in (title, *table.columns))
    body = "".join(
        f"<tr><th>{escape(str(label))}</th>{''.join(f'<td>{escape(number(cell))}</td>' for cell in row)}</tr>"
        for label, *row in table.itertuples()
    )
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


@dataclass(frozen=True, repr=False)
class Summary:
    facts: dict[str, str]
    tables: dict[str, pd.DataFrame]
    notes: list[str]

    def __repr__(self) -> str:
        width = max(map(len, self.facts)) + 2
        blocks = ["\n".join(f"{name + ':':<{width}}{fact}" for name, fact in self.facts.items())]
        blocks += [text_table(title, table) for title, table in self.tables.items()]
        if self.notes:
            wrapped = (textwrap.fill(note, 100, initial_indent="- ", subsequent_indent="  ") for note in self.notes)
            blocks.append("\n".join(["Notes", *wrapped]))
        return "\n\n".join(blocks)

    def _repr_html_(self) -> str:
        facts = "".join(f"<tr><th>{escape(name)}</th><td>{escape(fact)}</td></tr>" for name, fact in self.facts.items())
        notes = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        tables = "".join(html_table(title, table) for title, table in self.tables.items())
        return f'<div class="tex2jax_ignore mathjax_ignore"><table>{facts}</table>{tables}<ul>{notes}</ul></div>'


def _time_unit(term: Term, values: Values) -> str | None:
    clocks = (one for one in getattr(term.pattern, "factors", [term.pattern]) if isinstance(one, Clock))
    return next((clock.scale_words(term.label, term.own(values)) for clock in clocks), None)


def side_words(design: Design) -> dict[str, str]:
    """Each further part's formula, and what it is the formula of."""
    which = "a" if design.likelihood.family.has_hurdle else "an extra"
    meanings = {
        ZERO: f"the logit of the probability of {which} zero",
        DISPERSION: f"the log of {parameter_of(DISPERSION, design.likelihood.family)}",
        DETECTION: "the logit of the probability that a visit detects an occupied unit",
    }
    usual = {ZERO: "as the formula, without offsets", DETECTION: "~ 1"}
    if design.likelihood.family.zero_link == "log":
        usual[ZERO] = "as the formula"
        meanings[ZERO] = "the log density of groups, with any offset. The main part is the log weight of a group"
    return {part: f"{design.sides[part] or usual[part]}; {meanings[part]}" for part in design.rows.others}


def _family_words(source: Source) -> str:
    words = source.likelihood.family.name, f"{source.likelihood.link.name} link"
    return f"{source.label} ({', '.join(words)})" if source.label else ", ".join(words)


def summarize(fit: Any, alpha: float, df: Degrees = None, cluster: Any = None) -> Summary:
    design, estimate = fit.design, fit.estimate
    success = f"; a success is '{design.success}'" if design.success else ""
    solver = f", {fit.solver} solver" if design.terms else ""
    facts = {
        "Formula": fit.formula,
        **{part.capitalize(): words for part, words in side_words(design).items()},
        **({"Covariance": design.residual} if design.residual else {}),
        "Family": listing(map(_family_words, design.likelihood.sources), 6, width=400) + success,
        "Estimator": f"{estimate.title}{f' ({fit.method})' if fit.method else ''}{solver}; "
        + ("converged" if fit.converged else "NOT CONVERGED"),
        "Units" if design.unit else "Rows": f"{fit.nobs:,}, with {fit.df_resid:,} residual degrees of freedom",
    }
    if steps := [words for term in design.terms if (words := _time_unit(term, estimate.record.values))]:
        facts["Time"] = ". ".join(steps)
    if estimate.record.llf is not None:
        facts["Likelihood"] = f"log-likelihood {fit.llf:,.2f}, AIC {fit.aic:,.2f}, BIC {fit.bic:,.2f}"
    with suppress(UnavailableError):
        facts["Residuals"] = f"deviance {number(fit.deviance)}, Pearson's statistic {number(fit.pearson_chi2)}"
    chains = None
    with suppress(UnavailableError):
        chains = fit.diagnostics[["r_hat", "ess"]].round({"r_hat": 3, "ess": 0}).set_axis(["R-hat", "ESS"], axis=1)
    ends = f"{50 * alpha:g}%", f"{100 - 50 * alpha:g}%"
    if df is None and cluster is None:
        tables = {"Coefficient": _coefficients(fit, alpha, ends)}
    else:
        facts["Tests"] = _tests_words(df, cluster)
        tables = {"Coefficient": _adjusted_coefficients(fit.tidy(alpha=alpha, df=df, cluster=cluster), fit, ends)}
    if any(term.is_smooth for term in design.terms):
        smooths = fit.smooths.assign(pvalue=fit.smooths["pvalue"].map(probability_text)).rename(columns={"pvalue": "p"})
        tables["Smooth"] = smooths if estimate.estimator.has_tests else smooths[["edf"]]
    if estimate.record.shown:
        tables["Hyperparameter"] = _hyperparameters(fit, alpha, ends)
    tables = {title: one if chains is None or title == "Smooth" else one.join(chains) for title, one in tables.items()}
    return Summary(facts, {title: table for title, table in tables.items() if len(table)}, fit.notes)


def _tests_words(df: Degrees, cluster: Any) -> str:
    words = []
    if cluster is not None:
        words.append("cluster-robust standard errors" + (f", by {cluster}" if isinstance(cluster, str) else ""))
    if df is not None:
        words.append(f"{df.title() if isinstance(df, str) else f'{df:g}'} degrees of freedom")
    return "; ".join(words)


def _adjusted_coefficients(tidy: pd.DataFrame, fit: Any, ends: tuple[str, str]) -> pd.DataFrame:
    """Return a table of `Fit.tidy` with the summary's columns."""
    table = tidy.set_index("term").rename_axis(None).drop(columns="effect")
    table["estimate"] = ["aliased" if np.isnan(one) else one for one in table["estimate"]]
    table = table.assign(df=table["df"].round(1), pvalue=table["pvalue"].map(probability_text))
    if not fit.estimate.estimator.has_tests:
        table = table.drop(columns=["statistic", "df", "pvalue"])
    return table.rename(columns={"statistic": "t", "pvalue": "p", "lower": ends[0], "upper": ends[1]})


def _hyperparameters(fit: Any, alpha: float, ends: tuple[str, str]) -> pd.DataFrame:
    values, (lower, upper) = fit.hyperparams, fit.hyper_conf_int(alpha).to_numpy(copy=True).T
    is_tied, lower = values.index.isin(list(fit.design.ties)), lower.astype(object)
    lower[~values.index.isin(fit.estimate.record.free)] = "fixed"
    lower[is_tied], upper[is_tied] = "tied", np.nan
    return pd.DataFrame({"estimate": values.to_numpy(), ends[0]: lower, ends[1]: upper}, values.index)


def _coefficients(fit: Any, alpha: float, ends: tuple[str, str]) -> pd.DataFrame:
    design, estimate, params, errors = fit.design, fit.estimate, fit.params.to_numpy(), fit.bse.to_numpy()
    columns: dict[str, Any] = {"estimate": ["aliased" if np.isnan(one) else one for one in params], "se": errors}
    if random_terms(design.terms) and not design.residual:
        with suppress(UnavailableError):
            columns["naive se"] = np.where(naive := fit.bse_naive.to_numpy(), naive, np.nan)
    if estimate.estimator.has_tests:
        with np.errstate(divide="ignore", invalid="ignore"):
            columns["t" if np.isfinite(estimate.degrees_of_freedom) else "z"] = statistic = params / errors
        degrees = fit.df_tests.to_numpy()
        if (degrees < estimate.degrees_of_freedom).any():
            columns["df"] = degrees.round(1)
        columns["p"] = list(map(probability_text, two_sided(statistic, degrees)))
    table = pd.DataFrame(columns | dict(zip(ends, fit.conf_int(alpha).to_numpy().T, strict=True)), design.names)
    # A smooth's trend means little without the rest of its curve.
    trends = [design.names[place] for place in design.coefficients.trends]
    return table.drop(trends) if trends else table
