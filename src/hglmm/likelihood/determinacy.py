"""Hyperparameters that the data cannot determine, from the information matrix.

With P = M − MXCXᵀM, the expected information of the working linear model is I[j, k] = ½ tr(P ∂ⱼΣ P ∂ₖΣ). A direction
in its null space changes no covariance that the residuals can show: either the fixed part absorbs it, or other
parameters undo it. The mean of (∂ⱼΣ v)ᵀ P (∂ₖΣ v) over a few generic v = Pr has the same null space.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from hglmm.base.arrays import Array, Values
from hglmm.base.errors import InfeasibleError, quoted
from hglmm.base.parameters import Constraints, Parameter, Space
from hglmm.likelihood.mode import Projection
from hglmm.likelihood.problem import Problem
from hglmm.solvers.base import Dual, Solver

_NULL = 1e-9
"""The share of a direction's information that counts as none. Rounding leaves far less, and any real design more."""
_FLAT = 1e-6
"""The same at an estimate, which lies on a ridge only as exactly as the search has converged."""
_INVOLVED = 1e-3
"""A parameter that moves less than this beside the others along a null direction takes no part in it."""
_SAFE_EIGENVALUE = 0.3
_SAFE_SCALED_EIGENVALUE = 1e-4
"""A search's information needs no closer look if its least eigenvalue reaches the first, and reaches the second once
the matrix is scaled to a unit diagonal."""
_NUDGE = 0.3
"""How far each coordinate is moved off its start, since equal starts can make distinct terms coincide."""
_ALONE = 10 * _NULL**0.5
"""The share of a move that may lie outside the null space. Information is a square, hence the root."""
_RANK_CUTOFF = 1e-15
"""Singular values under this share of the largest are rounding."""
_LEAST_WEIGHT = 1e-3
"""As a share of the mean weight. The null space is the same at any positive weights, and tiny ones cost digits."""


@dataclass(frozen=True)
class Verdict:
    """The hyperparameters that the data cannot determine.

    The fixed part explains all that the `absorbed` ones could; each is given with the value that removes it. Only some
    combinations of the `confounded` ones are determined.
    """

    absorbed: dict[str, float] = field(default_factory=dict)
    confounded: list[str] = field(default_factory=list)
    reaches_coefficients: bool = False
    """Whether the coefficients or their errors change with the confounded parameters."""

    def alarms(self, by_prior: bool = False) -> list[str]:
        """Return the warnings for the user. With `by_prior`, absorbed parameters follow a prior and are not held."""
        alarms = []
        if self.absorbed:
            outcome = "They follow their prior" if by_prior else "That variation adds nothing, so it is held at zero"
            alarms.append(
                f"The data cannot determine {quoted(self.absorbed, 10)}: the fixed part already gives each of those "
                f"effects a coefficient. {outcome}. Remove those effects from the term, or from the fixed part."
            )
        if self.confounded:
            how = "the data cannot tell them apart, and their values" if len(self.confounded) > 1 else "its value"
            if self.reaches_coefficients:
                rest = "So could the coefficients or their errors, which are arbitrary"
            else:
                rest = "The coefficients hold"
            alarms.append(
                f"The data cannot determine {quoted(self.confounded, 10)}: {how} could be changed with no change in "
                f"the likelihood. {rest}. Simplify the latent terms, or use fix=."
            )
        return alarms


def is_suspect(information: Array, count: int) -> bool:
    """Whether a search's information is nearly singular in its `count` leading hyperparameters, once any
    coefficients after them are eliminated by a Schur complement."""
    own, cross = information[:count, :count], information[count:, :count]
    if len(cross):
        own = own - cross.T @ np.linalg.lstsq(information[count:, count:], cross)[0]
    if not count:
        return False
    if np.linalg.eigvalsh(own)[0] < _SAFE_EIGENVALUE:
        return True
    scale = np.sqrt(np.diag(own))
    return bool(np.linalg.eigvalsh(own / np.outer(scale, scale))[0] < _SAFE_SCALED_EIGENVALUE)


def by_design(problem: Problem, solver: Solver, space: Space, eta: Array) -> Verdict:
    """Find the hyperparameters that no response could determine on these rows.

    The information is taken at generic values, which are in no special relation to one another.
    """
    x = space.pack(space.start)
    x = np.clip(x + _NUDGE * np.sin(1 + np.arange(len(x))), space.lower, space.upper)
    try:
        null, jacobian, items, inert = _null_space(problem, solver, space, x, eta, _NULL)
    except InfeasibleError:
        return Verdict()
    # A parameter is absorbed if a move in it alone lies in the null space.
    alone = np.linalg.pinv(jacobian, _RANK_CUTOFF)
    outside = np.linalg.norm(alone - null @ (null.T @ alone), axis=0) / np.linalg.norm(alone, axis=0)
    lone = [place for place in np.argsort(outside)[: null.shape[1]] if outside[place] < _ALONE]
    terms = [
        term
        for term in problem.terms
        if any(items[k].is_variance and items[k].name in _names(term.parameters) for k in lone)
    ]
    gone = {item.name for term in terms for item in term.parameters}
    absorbed = {items[k].name: _value_when_absorbed(items[k]) for k in sorted(lone) if items[k].name in gone}
    confounded = [name for name in _involved(null, jacobian, items) if name not in absorbed]
    lone_rows = [name for name in unseen_variances(problem, space) if name not in confounded]
    reaches_coefficients = bool(lone_rows) or null.shape[1] > inert + len(absorbed)
    return Verdict(absorbed, confounded + lone_rows, reaches_coefficients=reaches_coefficients)


def unseen_variances(problem: Problem, space: Space) -> list[str]:
    """Return the names of the free row-level variances of a binary or ordinal response.

    Such a row's mean fixes its variance, so the diagonal of Σ shows in nothing but the scale of the coefficients.
    """
    if not problem.likelihood.is_categorical or problem.likelihood.counts_rows:
        return []
    names = [term.variance_name for term in problem.terms if term.is_row_level(problem.rows.sites[term.label])]
    return [name for name in names if name in space.names]


def at_estimate(problem: Problem, solver: Solver, space: Space, values: Values, eta: Array) -> Verdict:
    """Find terms that differ by design, but coincide at their estimates.

    Terms with a parameter on a limit have a note of their own, and are left out.
    """
    edges = set(space.at_edge(values))
    owners = [*(_names(term.parameters) for term in problem.terms), _names(problem.likelihood.parameters)]
    held = {name: values[name] for names in owners if names & edges for name in names}
    if sum(not names & edges for names in owners[:-1]) < 2:
        return Verdict()
    free = Space(
        space.parameters, Constraints(space.fixed | held | _family_values(problem, values), None, space.bounds)
    )
    try:
        null, jacobian, items, _ = _null_space(problem, solver, free, free.pack(values), eta, _FLAT)
    except InfeasibleError:
        return Verdict()
    involved = _involved(null, jacobian, items)
    return Verdict({}, involved if sum(item.is_variance and item.name in involved for item in items) > 1 else [])


def _names(parameters: Sequence[Parameter]) -> set[str]:
    return {item.name for item in parameters}


def _family_values(problem: Problem, values: Values) -> dict[str, float]:
    return {item.name: values[item.name] for item in problem.likelihood.parameters}


def _value_when_absorbed(item: Parameter) -> float:
    """Return the value at which to hold a parameter of a term that is absorbed."""
    return 0.0 if item.is_variance or item.joint else item.start


def _involved(null: Array, jacobian: Array, items: Sequence[Parameter]) -> list[str]:
    """Return the parameters that move along the null directions, from the results of `_null_space`."""
    moves = np.linalg.norm(jacobian @ null, axis=1) / np.linalg.norm(jacobian, axis=1)
    return [item.name for item, move in zip(items, moves, strict=True) if move > _INVOLVED]


def _null_space(
    problem: Problem, solver: Solver, space: Space, x: Array, eta: Array, tolerance: float
) -> tuple[Array, Array, list[Parameter], int]:
    """Return the null space of the information matrix at `x`.

    The results are orthonormal null directions (h, k) in the search's coordinates, ∂values/∂x (h, h) with its rows
    freed of their units, those h parameters, and how many of the directions leave Σ itself unchanged.

    A family's own parameter takes part only where it is a variance and no more. Otherwise the shape of the
    distribution tells of it too.
    """
    likelihood = problem.likelihood
    values = space.unpack(x)
    plain = likelihood.is_quadratic and not likelihood.mean_has_parameters
    apart = set() if plain else _names(likelihood.parameters)
    places = [place for place, name in enumerate(space.names) if name not in apart]
    items = [space.free[place] for place in places]
    jacobian = space.jacobian(x, values)[np.ix_(places, places)]
    if not (items and problem.terms):
        return np.zeros((len(items), 0)), jacobian, items, 0
    with np.errstate(all="ignore"):
        weights = likelihood.information(eta, values)
        weights = np.maximum(weights, _LEAST_WEIGHT * weights.mean())
        prior = solver.at(values, [item.name for item in items])
        factor = prior.factor(weights)
        projection = Projection.of(problem, prior, factor)
        weighted_left_over = weights[:, None] * (problem.rows.matrix - projection.shift.effect)
        count = (
            max(len(term.amplitude.parameters) if term.is_smooth else term.amplitude.size for term in problem.terms) + 2
        )
        noise = np.random.default_rng(0).standard_normal((len(weights), count)) / np.sqrt(weights)[:, None]
        # The first probe keeps its fixed part, and so measures what each parameter could show but for that.
        noise[:, 1:] -= problem.rows.matrix @ (projection.covariance @ (weighted_left_over.T @ noise[:, 1:]))
        shift = factor.project(prior, noise)[0]
        probes = Dual(weights[:, None] * (noise - shift.effect), shift)
        # The information before and after the fixed part is removed.
        whole, left = np.zeros((2, len(items), len(items)))
        for place, pick in enumerate(np.eye(count)):
            probe = probes.combine(pick)
            moves = prior.variations(probe)
            if plain:
                moves |= {item.name: probe.rows / weights / values[item.name] for item in likelihood.parameters}
            columns = np.column_stack([moves[item.name] for item in items]) @ jacobian
            gram = factor.project(prior, columns)[1]
            cross = weighted_left_over.T @ columns
            whole = whole + gram
            # The first probe gets no weight here, but still passes on any entry that is not finite.
            weight = 0.0 if place == 0 else 1.0
            left = left + weight * (gram - cross.T @ projection.covariance @ cross)
    if not np.isfinite(left).all():
        raise InfeasibleError("the information is not finite")
    scale = np.sqrt(np.maximum(np.diag(whole), 1e-300))
    roots, vectors = np.linalg.eigh(left / np.outer(scale, scale))
    null = np.linalg.qr(vectors[:, roots < tolerance] / scale[:, None])[0]
    inert = int((np.linalg.eigvalsh(whole / np.outer(scale, scale)) < tolerance).sum())
    return null, jacobian / np.abs(jacobian).max(axis=1, keepdims=True).clip(1e-300), items, inert
