"""Data drawn from a model whose parameters are given."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hglmm.base.arrays import Array, generator
from hglmm.base.errors import InfeasibleError, InputError, choose, quoted
from hglmm.base.kinds import PerRow, Seed, Table
from hglmm.base.parameters import Constraints, Space
from hglmm.design.design import check_link, prepare
from hglmm.design.expressions import Scope
from hglmm.design.predictors import Predictors, columns_read, right_side
from hglmm.design.response import Outcome
from hglmm.families import resolve
from hglmm.families.base import Family
from hglmm.families.likelihood import Likelihood
from hglmm.results.effects import warn_of_weights
from hglmm.solvers.choice import term_solvers
from hglmm.tables import table


def simulate(
    formula: str,
    data: Table,
    family: str | Family | type[Family] = "gaussian",
    *,
    params: Mapping[str, float] | ArrayLike,
    hyperparams: Mapping[str, float] | None = None,
    seed: Seed = None,
    link: str | None = None,
    trials: PerRow | None = None,
    weights: PerRow | None = None,
    context: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """A copy of `data`, as a pandas frame, with the response and its linear predictor `link` added.

    `params` are the coefficients, by name or in order, and `hyperparams` all of the model's, by name. Rows with a
    missing value get NaN. A field over many thousands of locations is drawn from its Vecchia approximation.
    """
    family, chosen_link = resolve(family, link)
    parsed, frame, context, sizes = prepare(formula, data, context, {"trials": trials, "weights": weights})
    outcome, name = Outcome(family, parsed.response, *sizes), parsed.response.text
    frame = table.select(frame, columns_read([*right_side(parsed), *filter(None, sizes)], list(frame.columns), context))
    if list(parsed.response.names()) != [name]:
        raise InputError("To simulate, the response must be a plain name. Give binomial trials with trials=.")
    if name in (*frame, "link") or "link" in frame:
        raise InputError(
            f"The columns '{name}' and 'link' are written, so the formula cannot use them twice. Rename one."
        )
    whole = table.complete(frame)
    if not whole.any():
        raise InputError("No rows are left: every row has a missing value.")
    frame = table.rows_of(frame, whole)
    predictors = Predictors(parsed, frame, context, [family.label])
    likelihood = Likelihood(family, chosen_link, outcome.sizes(Scope(frame, context)).drawable())
    check_link(likelihood, predictors.terms)
    warn_of_weights(likelihood)
    parameters = [*(item for term in predictors.terms for item in term.parameters), *likelihood.parameters]
    space = Space(parameters, Constraints(hyperparams))
    if space.names:
        raise InputError(f"hyperparams lacks {quoted(space.names, 20)}. Simulation needs a value for each.")
    rows, rng = predictors.rows, generator(seed)
    try:
        space.check_joint(space.fixed)
        solvers = term_solvers(predictors.terms, rows.sites, len(rows))
        effect = sum(solver.at(space.fixed).draw(1, rng)[:, 0] for solver in solvers)
    except InfeasibleError as error:
        raise InputError(f"Cannot simulate: {error}.") from None
    eta = rows.offset + rows.matrix @ _coefficients(params, predictors.coding.names) + effect
    drawn = {name: likelihood.draw(eta, space.fixed, rng), "link": eta}
    places = np.flatnonzero(whole)
    columns = {key: pd.Series(column, places).reindex(range(len(whole))).to_numpy() for key, column in drawn.items()}
    return table.as_frame(data).assign(**columns)


def _coefficients(params: Any, names: list[str]) -> Array:
    if hasattr(params, "keys"):
        for name in params.keys():  # noqa: SIM118  A Series iterates over its values.
            choose("coefficient", name, names)
        if absent := [name for name in names if name not in params]:
            raise InputError(f"params lacks {quoted(absent, 20)}. Simulation needs a value for each coefficient.")
        params = [params[name] for name in names]
    values = pd.to_numeric(pd.Series(np.ravel(params)), errors="coerce").to_numpy(float)
    if len(values) != len(names) or not np.isfinite(values).all():
        raise InputError(f"params must be {len(names)} finite numbers, for {quoted(names, 20)}.")
    return values
