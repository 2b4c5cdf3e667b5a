"""A weak penalty on large variances, for binary or sparse rows, whose likelihood is often flat out to infinity."""

from typing import NamedTuple

import numpy as np

from hglmm.base.arrays import Array, Values, unique_rows
from hglmm.base.parameters import Space
from hglmm.likelihood.problem import Problem
from hglmm.observations.likelihood import Likelihood
from hglmm.terms.term import Term, random_terms

FREE_VARIANCE = 4.0
"""Up to this total variance, on the logit or the log scale, there is no penalty."""
_SAMPLED_POINTS = 200
_STEP = 1e-5


class _Share(NamedTuple):
    """A term's part in each of g variances: `weights` (g, m) times the squared lengths of `rows` (m, k) times Λ."""

    term: Term
    rows: Array
    weights: Array
    points: Array

    def pattern_variance(self, own: Values) -> float:
        return float(self.term.pattern.variances(own, self.points).mean())


def _levels(problem: Problem) -> Array | None:
    """Return the indicators of the first term's levels that have loadings of their own, if there is such a term."""
    if problem.likelihood.is_stacked:
        return None
    each = (problem.rows.sites[term.label].loadings for term in problem.terms if term.has_loadings)
    return next((one for one in each if ((one != 0).sum(axis=1) <= 1).all()), None)


def _saying_little(problem: Problem) -> dict[int, Likelihood]:
    """Return, by its place, the likelihood of each such level whose rows say little; or of all the rows, if none."""
    likelihood, levels = problem.likelihood, _levels(problem)
    each = [likelihood] if levels is None else [likelihood.take(np.flatnonzero(level)) for level in levels.T]
    return {place: one for place, one in enumerate(each) if len(one.rows.y) and one.says_little}


def needs_penalty(problem: Problem) -> bool:
    """Whether the rows, or those of a level with its own loadings, cannot rule out a huge latent variance."""
    return bool(random_terms(problem.terms) and _saying_little(problem))


class VariancePenalty:
    """√(1 + (σ − 2)₊²) − 1, taken from the log-likelihood. σ² is the latent terms' variance at a typical row.

    Where levels have loadings of their own, any one of them can run away. Each that says little then has its own.
    """

    def __init__(self, problem: Problem) -> None:
        self._shares, levels = list[_Share](), _levels(problem)
        held = _saying_little(problem) or {0: problem.likelihood}
        for term in random_terms(problem.terms):
            sites = problem.rows.sites[term.label]
            points = unique_rows(sites.points)[0]
            if levels is not None and np.array_equal(sites.loadings, levels):
                rows, weights = np.eye(levels.shape[1])[list(held)], np.eye(len(held))
            else:
                roots, vectors = np.linalg.eigh(sites.loadings.T @ sites.loadings / len(sites))
                rows, weights = vectors.T, np.tile(np.maximum(roots, 0), (len(held), 1))
            self._shares.append(_Share(term, rows, weights, points[:: len(points) // _SAMPLED_POINTS + 1]))
        self.scale, self._link_unit = "log", 1.0
        own = next(iter(held.values())).sources[0].likelihood
        if own.family.scale not in ("log", "identity"):
            # A link's own unit, in logits, is the ratio of their slopes at a probability of a half.
            link = own.link
            self.scale, self._link_unit = "logit", 4 * float(link.slopes(link(np.array([0.5])))[0][0])

    def _deviations(self, values: Values) -> Array:
        total = 0.0 * self._shares[0].weights[:, 0]
        for share in self._shares:
            own = share.term.own(values)
            lengths = ((share.rows @ share.term.amplitude.root(own)[0]) ** 2).sum(axis=1)
            total += share.weights @ lengths * share.pattern_variance(own)
        return self._link_unit * np.sqrt(total)

    def __call__(self, values: Values) -> float:
        return float((np.hypot(1, np.maximum(self._deviations(values) - FREE_VARIANCE**0.5, 0)) - 1).sum())

    def _rises(self, space: Space, x: Array, deviations: Array) -> Array:
        """Return the derivatives of each σ in x, (g, h). Those in amplitudes, which may be many, are in closed form."""
        values, of_patterns = space.unpack(x), set[str]()
        in_variances = {name: np.zeros(len(deviations)) for name in space.names}
        for share in self._shares:
            term, own = share.term, share.term.own(values)
            root, slopes = term.amplitude.root(own)
            moves = (share.rows @ np.array(list(slopes.values())) * (share.rows @ root)).sum(axis=2)
            for name, move in zip(slopes, 2 * share.pattern_variance(own) * moves @ share.weights.T, strict=True):
                if term.names[name] in in_variances:
                    in_variances[term.names[name]] += move
            of_patterns |= {term.names[item.name] for item in term.pattern.parameters}
        natural = np.reshape(list(in_variances.values()), (len(x), len(deviations))).T
        rises = self._link_unit**2 / (2 * np.maximum(deviations, 1e-100))[:, None] * natural @ space.jacobian(x, values)
        for place in (place for place, name in enumerate(space.names) if name in of_patterns):
            step = -_STEP if x[place] + _STEP > space.upper[place] else _STEP
            rises[:, place] = (self._deviations(space.unpack(x + step * np.eye(len(x))[place])) - deviations) / step
        return rises

    def slopes(self, space: Space, x: Array) -> tuple[Array, Array]:
        """Return the gradient (h,) in the coordinates `x`, and a Hessian (h, h) that takes log σ to be linear in
        them."""
        deviations = self._deviations(space.unpack(x))
        if not (is_held := deviations > FREE_VARIANCE**0.5).any():
            return np.zeros(len(x)), np.zeros((len(x), len(x)))
        rises, held = self._rises(space, x, deviations)[is_held], deviations[is_held]
        excess = held - FREE_VARIANCE**0.5
        root = np.hypot(1, excess)
        return excess / root @ rises, rises.T * (root**-3 + excess / root / held) @ rises
