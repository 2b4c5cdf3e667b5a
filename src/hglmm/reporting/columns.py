"""Several fits side by side, as the table for a paper."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hglmm.base.errors import InputError, check_count, escape_unprintable
from hglmm.results.fit import Fit, checked
from hglmm.results.summary import escape
from hglmm.results.tidy import ratio_notes
from hglmm.results.wald import Degrees

FORMATS = ("text", "markdown", "latex", "html")
_STARS = {"***": 0.001, "**": 0.01, "*": 0.05}
_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},  # After the end of a row they would be read as its options.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
Lines = list[list[str]]


def _one_line(text: str) -> str:
    return re.sub(r"\s", " ", escape_unprintable(text))


@dataclass(frozen=True, repr=False)
class SideBySide:
    """A table of fits, which prints as text and shows as HTML in a notebook.

    `blocks` are runs of rows. Each row has a label, and then a cell for each fit.
    """

    header: list[str]
    blocks: list[Lines]
    notes: list[str]

    @property
    def frame(self) -> pd.DataFrame:
        rows = [row for block in self.blocks for row in block]
        return pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], self.header)

    def _cells(self, escaped: Any) -> list[Lines]:
        return [
            [[escaped(_one_line(cell)) for cell in row] for row in block]
            for block in [[["", *self.header]], *self.blocks]
        ]

    def text(self) -> str:
        blocks = self._cells(str)
        widths = [max(map(len, column)) for column in zip(*(row for block in blocks for row in block), strict=True)]
        rule = "-" * (sum(widths) + 2 * len(self.header))
        lines = []
        for block in blocks:
            lines += [
                "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in block
            ]
            lines.append(rule)
        return "\n".join([*lines, *map(_one_line, self.notes)])

    def markdown(self) -> str:
        def escaped(text: str) -> str:
            # An underscore inside a word is no emphasis, and a bracket makes no link without what follows it.
            text = re.sub(r"[\\`*|$~]|(?<![^\W_])_|_(?![^\W_])|(?<=\])[(\[]", r"\\\g<0>", text)
            return text.replace("&", "&amp;").replace("<", "&lt;")

        head, *rows = (f"| {' | '.join(row)} |" for block in self._cells(escaped) for row in block)
        notes = (f"\n{escaped(_one_line(note))}" for note in self.notes)
        return "\n".join([head, "| :-- |" + " --: |" * len(self.header), *rows, *notes])

    def latex(self) -> str:
        """Return a LaTeX tabular, which needs the package booktabs."""

        def escaped(text: str) -> str:
            return re.sub(r"^(\(?)-(?=\d)", r"\1$-$", "".join(_LATEX.get(sign, sign) for sign in text))

        blocks = ["\n".join(" & ".join(row) + r" \\" for row in block) for block in self._cells(escaped)]
        notes = [
            rf"\multicolumn{{{len(self.header) + 1}}}{{l}}{{\footnotesize {escaped(_one_line(note))}}} \\"
            for note in self.notes
        ]
        start = rf"\begin{{tabular}}{{l{'r' * len(self.header)}}}"
        return "\n".join([start, r"\toprule", "\n\\midrule\n".join(blocks), r"\bottomrule", *notes, r"\end{tabular}"])

    def html(self) -> str:
        header_block, *blocks = self._cells(escape)
        head = header_block[0]
        rows = [
            ["".join([f"<th>{row[0]}</th>", *(f"<td>{cell}</td>" for cell in row[1:])]) for row in block]
            for block in blocks
        ]
        body = "".join(f"<tbody>{''.join(f'<tr>{row}</tr>' for row in block)}</tbody>" for block in rows)
        foot = "".join(f'<tr><td colspan="{len(head)}">{escape(note)}</td></tr>' for note in self.notes)
        header = f"<thead><tr>{''.join(f'<th>{cell}</th>' for cell in head)}</tr></thead>"
        return f'<table class="tex2jax_ignore mathjax_ignore">{header}{body}<tfoot>{foot}</tfoot></table>'

    def __repr__(self) -> str:
        return self.text()

    def _repr_html_(self) -> str:
        return self.html()


def _format_number(value: float, digits: int) -> str:
    """Format a number with `digits` decimals; or by significant digits, if it is huge or the decimals would hide it."""
    if np.isnan(value):
        return ""
    if value == 0 or 10.0**-digits <= abs(value) < 1e9:
        return f"{value:.{digits}f}"
    return f"{value:.{max(digits - 1, 1)}g}"


def _coefficient_lines(tables: list[pd.DataFrame], digits: int, *, stars: bool, limits: bool) -> Lines:
    """Return two lines for each coefficient: its estimates, then their standard errors or confidence intervals."""

    def cells(row: Any) -> tuple[str, str]:
        if np.isnan(row["estimate"]):
            return "aliased", ""
        estimate = _format_number(row["estimate"], digits)
        if stars:
            estimate += next((mark for mark, level in _STARS.items() if row["pvalue"] < level), "")
        if limits:
            return estimate, f"[{_format_number(row['lower'], digits)}, {_format_number(row['upper'], digits)}]"
        return estimate, f"({_format_number(row['se'], digits)})"

    lines = []
    for name in dict.fromkeys(name for table in tables for name in table.index):
        upper, lower = zip(
            *(cells(table.loc[name]) if name in table.index else ("", "") for table in tables), strict=True
        )
        lines += [[name, *upper], ["", *lower]]
    return lines


def _labelled_lines(columns: list[Mapping[str, str]]) -> Lines:
    """Return a line for each label that any column has."""
    labels = dict.fromkeys(label for column in columns for label in column)
    return [[label, *(column.get(label, "") for column in columns)] for label in labels]


def _fit_statistics(fit: Fit) -> dict[str, str]:
    method = fit.method.upper() if fit.estimate.estimator.maximizes_likelihood else fit.estimator
    found = {"Response": fit.model.endog_names, "Family": fit.family, "Method": method, "Rows": f"{fit.nobs:,}"}
    if fit.estimate.record.llf is not None:
        found |= {"Log-likelihood": f"{fit.llf:.2f}", "AIC": f"{fit.aic:.2f}", "BIC": f"{fit.bic:.2f}"}
    if not fit.converged:
        found["Converged"] = "NO"
    return found


def side_by_side(
    *fits: Fit | Mapping[str, Fit],
    digits: int = 3,
    stars: bool = False,
    limits: bool = False,
    alpha: float = 0.05,
    exponentiate: bool = False,
    df: Degrees = None,
    cluster: Any = None,
) -> SideBySide:
    """Return a table with a column for each fit. It has `text()`, `markdown()`, `latex()`, `html()` and `frame`.

    Args:
        fits: Fits, a list of them, or a dict of them by heading.
        digits: The decimals to show.
        stars: Mark p-values under 0.05, 0.01 and 0.001.
        limits: Show confidence limits in place of standard errors. The other options are those of `Fit.tidy`.
    """
    given: Any = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    named = given if isinstance(given, Mapping) else {f"({place})": one for place, one in enumerate(given, 1)}
    each = list(map(checked, named.values()))
    digits = check_count("digits", digits, 0)
    if not each:
        raise InputError("side_by_side takes one fit, or several.")
    tables = [
        one.tidy(alpha=alpha, exponentiate=exponentiate, df=df, cluster=cluster).set_index("term") for one in each
    ]
    blocks = [
        _coefficient_lines(tables, digits, stars=stars, limits=limits),
        _labelled_lines([{f"{k} (edf)": f"{edf:.1f}" for k, edf in one.smooths["edf"].items()} for one in each]),
        _labelled_lines([{k: _format_number(value, digits) for k, value in one.hyperparams.items()} for one in each]),
        _labelled_lines(list(map(_fit_statistics, each))),
    ]
    notes = []
    if exponentiate:
        notes += ["Exponentiated coefficients.", *dict.fromkeys(note for one in each for note in ratio_notes(one))]
    spread = f"{100 - 100 * alpha:g}% limits in brackets." if limits else "standard errors in parentheses."
    if cluster is not None:
        spread = f"cluster-robust {spread}"
    notes.append(spread[0].upper() + spread[1:])
    if stars:
        notes.append(", ".join(f"{mark} p < {level}" for mark, level in reversed(_STARS.items())))
    restricted = {tuple(one.design.kept_names) for one in each if one.method == "reml"}
    if restricted and (len(restricted) > 1 or any(one.method == "ml" for one in each)):
        notes.append("A REML likelihood compares only with that of a REML fit with the same fixed part.")
    return SideBySide(list(map(str, named)), [block for block in blocks if block], notes)
