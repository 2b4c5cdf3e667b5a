"""Data drawn from a model whose parameters are given."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hglmm.base.arrays import Array, generator
from hglmm.base.errors import DataWarning, InfeasibleError, InputError, choose, quoted, warn
from hglmm.base.kinds import PerRow, Seed, Table
from hglmm.base.parameters import Constraints, Space
from hglmm.design import pitfalls, sources
from hglmm.design.coefficients import Coefficients
from hglmm.design.design import check_link
from hglmm.design.formula.expressions import Scope
from hglmm.design.predictors import Rows, columns_read, learn_predictors, optional_columns, right_side
from hglmm.design.preparation import prepare
from hglmm.families.base import Family
from hglmm.families.ordered import Ordinal
from hglmm.observations.joint import Joint
from hglmm.observations.likelihood import Likelihood
from hglmm.observations.parts import DISPERSION, MAIN, ZERO, parameter_of, values_by_row
from hglmm.posterior.draws import PriorEffects
from hglmm.results.effects import as_levels, warn_of_weights
from hglmm.tables import table
from hglmm.terms.term import Term


def simulate(
    formula: str,
    data: Table,
    family: str | Family | type[Family] | Mapping[Any, Any] = "gaussian",
    *,
    params: Mapping[str, float] | ArrayLike,
    hyperparams: Mapping[str, float] | None = None,
    seed: Seed = None,
    link: str | Mapping[Any, str] | None = None,
    trials: PerRow | None = None,
    weights: PerRow | None = None,
    context: Mapping[str, Any] | None = None,
    zero: str | None = None,
    dispersion: str | None = None,
    family_by: str | None = None,
) -> pd.DataFrame:
    """Return a copy of `data`, as a pandas frame, with a simulated response and its linear predictor `link`.

    `params` are the coefficients, by name or in order, and `hyperparams` all of the model's, by name. Rows with a
    missing value get NaN. A field over many thousands of locations is drawn from its Vecchia approximation.
    A smooth's curve is drawn afresh too; `Fit.simulate` keeps a fitted one.
    An ordinal response takes its levels from the names of its cuts, such as `cut[low|high]`.
    """
    sizes, sides = {"trials": trials, "weights": weights}, {ZERO: zero, DISPERSION: dispersion}
    family, chosen_link = sources.resolve_by(family, link, family_by, data, {**sizes, **sides})
    if family.has_visits:
        raise InputError(
            "Simulate occupancy as a binomial response for each unit, and then its visits; or use fit.simulate."
        )
    given = prepare(formula, data, family, context, sizes, sides)
    parsed = given.formulas[MAIN]
    context = given.context
    outcome = sources.reader_for(family)(family, parsed.response, given.trials, given.weights)
    read = [*right_side(*given.formulas.values()), *filter(None, (given.trials, given.weights)), *outcome.source_inputs]
    name = parsed.response.text
    frame = outcome.filled(table.select(given.frame, columns_read(read, list(given.frame.columns), context)))
    if list(parsed.response.names()) != [name]:
        raise InputError("To simulate, the response must be a plain name. Give binomial trials with trials=.")
    if name in (*frame, "link") or "link" in frame:
        raise InputError(
            f"The columns '{name}' and 'link' are written, so the formula cannot use them twice. Rename one."
        )
    is_complete = table.complete(frame.drop(columns=optional_columns(given.formulas.values(), context)))
    if not is_complete.any():
        raise InputError("No rows are left: every row has a missing value.")
    frame = table.rows_of(frame, is_complete)
    parts = learn_predictors(given.formulas, frame, context, family.label, {})
    family = _with_levels(family, params, chosen_link.name)
    pitfalls.refuse_misreadings(parts, frame)
    rows = Rows.of_parts({k: one.rows for k, one in parts.items()})
    terms = [term for one in parts.values() for term in one.terms]
    varying = dict.fromkeys((str(parameter_of(part, family)) for part in rows.others), np.zeros(len(rows)))
    likelihood = (Joint if family_by else Likelihood)(
        cast(Any, family), chosen_link, outcome.sizes(Scope(frame, context)).drawable(), varying
    )
    check_link(likelihood, terms)
    warn_of_weights(likelihood)
    cuts = family.cut_names
    parameters = [item for term in terms for item in term.parameters]
    if not cuts:
        # An ordinal family's parameters are the gaps between its cuts, which come with the coefficients.
        parameters += likelihood.parameters
    space = Space(parameters, Constraints(hyperparams))
    if space.names:
        raise InputError(f"hyperparams lacks {quoted(space.names, 20)}. Simulation needs a value for each.")
    coefficients = Coefficients(parts, {k: one.rows.matrix[:1] for k, one in parts.items()}, cuts)
    beta = _read_coefficients(params, coefficients.names)
    rng = generator(seed)
    fixed = {k: one.rows.offset + coefficients.widened(k, one.rows.matrix) @ beta for k, one in parts.items()}
    try:
        space.check_joint(space.fixed)
        predictors = PriorEffects(terms, rows).added_to(fixed, space.fixed, 1, rng)
    except InfeasibleError as error:
        raise InputError(f"Cannot simulate: {error}.") from None
    eta = predictors[MAIN][:, 0]
    values = dict(values_by_row(family, space.fixed, {part: one[:, 0] for part, one in predictors.items()}))
    if cuts:
        gaps = np.diff(beta[: len(cuts)])
        if (gaps <= 0).any():
            raise InputError("Each cut must be above the one before it.")
        values |= dict(zip(likelihood.names, gaps, strict=True))
    drawn = {name: as_levels(family, likelihood.draw(eta - (beta[0] if cuts else 0), values, rng)), "link": eta}
    places = np.flatnonzero(is_complete)
    columns = {key: pd.Series(column, places).reindex(range(len(is_complete))).array for key, column in drawn.items()}
    found = table.as_frame(data).assign(**columns)
    return _with_note_on_smooths(
        found, terms, is_from_a_fit=isinstance(params, pd.Series) or isinstance(hyperparams, pd.Series)
    )


def _with_note_on_smooths(found: pd.DataFrame, terms: Sequence[Term], *, is_from_a_fit: bool) -> pd.DataFrame:
    if smooths := [term.label for term in terms if term.is_smooth]:
        note = f"The curve of {quoted(smooths)} is drawn afresh. To keep a fit's own curve, use fit.simulate(new=...)."
        found.attrs = {**found.attrs, "notes": [note]}
        if is_from_a_fit:
            warn(note, DataWarning)
    return found


def _with_levels(family: Family, params: Any, link: str) -> Family:
    """Return an ordinal family with the levels that the names of its cuts give; or any other family as it is."""
    if not family.labels:
        return family
    names = params.keys() if hasattr(params, "keys") else []
    matches = [re.fullmatch(r"cut\[(.*)\|(.*)\]", str(name)) for name in names]
    pairs = [match.groups() for match in matches if match]
    if not pairs:
        raise InputError("Give an ordinal model's params by name, with cuts such as 'cut[1|2]' and 'cut[2|3]'.")
    labels = [pairs[0][0], *(above for _, above in pairs)]
    return Ordinal([int(label) if re.fullmatch(r"0|-?[1-9]\d*", label) else label for label in labels], link)


def _read_coefficients(params: Any, names: list[str]) -> Array:
    """Return the checked coefficients in the order of `names`, from a mapping, a Series or a sequence."""
    if hasattr(params, "keys"):
        given = params.keys()  # A Series iterates over its values.
        for name in given:
            choose("coefficient", name, names)
        if absent := [name for name in names if name not in params]:
            raise InputError(f"params lacks {quoted(absent, 20)}. Simulation needs a value for each coefficient.")
        params = [params[name] for name in names]
    values = pd.to_numeric(pd.Series(np.ravel(params)), errors="coerce").to_numpy(float)
    if len(values) != len(names) or not np.isfinite(values).all():
        raise InputError(f"params must be {len(names)} finite numbers, for {quoted(names, 20)}.")
    return values
