import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

from hglmm.base.errors import InfeasibleError
from hglmm.linalg.bordered import BorderedPlan, ConstrainedPlan
from hglmm.linalg.cholesky import DensePlan
from hglmm.linalg.compiled.incomplete import IncompletePlan
from hglmm.linalg.compiled.neighbors import ordered_neighbors
from hglmm.linalg.compiled.supernodal import SupernodalPlan
from hglmm.linalg.lower import Lower


def scattered(shape, density, rng):
    return sparse.coo_array(rng.random(shape) * (rng.random(shape) < density))


def matrix(kind, rng):
    if kind == "lattice":
        line = sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(11, 11))
        return sparse.kronsum(sparse.kronsum(line, line), line).tocsr()
    if kind == "crossed":
        codes = [rng.integers(0, count, 3000) for count in (400, 90)]
        design = sparse.hstack([sparse.csr_array((np.ones(3000), (np.arange(3000), code))) for code in codes])
    else:
        design = scattered((500, 300), {"scattered": 0.003, "crowded": 0.02}[kind], rng)
    return (design.T @ design + sparse.eye_array(design.shape[1])).tocsr()


def pattern(whole):
    lower = Lower.of(*whole.nonzero(), whole.shape[0])
    return lower, lower.entries(whole)


def assert_factor(factor, lower, inverse, logdet, rng):
    assert factor.logdet == pytest.approx(logdet)
    for right in (rng.standard_normal((lower.size, *shape)) for shape in [(), (2,), (9,)]):
        np.testing.assert_allclose(factor.solve(right), inverse @ right, atol=1e-7)
    np.testing.assert_allclose(factor.inverse(), inverse[lower.rows, lower.columns], atol=1e-9)
    rows = scattered((60, lower.size), 2 / lower.size, rng).tocsr()
    np.testing.assert_allclose(factor.quadratic(rows), np.diag(rows @ inverse @ rows.T), atol=1e-9)
    root = factor.colour(np.eye(lower.size))
    np.testing.assert_allclose(root @ root.T, inverse, atol=1e-9)


@pytest.mark.threads
@pytest.mark.parametrize("plan", [SupernodalPlan, DensePlan])
@pytest.mark.parametrize("kind", ["lattice", "crossed", "scattered", "crowded"])
def test_exact_factors_match_numpy(kind, plan):
    rng = np.random.default_rng(0)
    whole = matrix(kind, rng)
    lower, entries = pattern(whole)
    dense = whole.toarray()
    assert_factor(plan(lower).factor(entries), lower, np.linalg.inv(dense), np.linalg.slogdet(dense)[1], rng)
    with pytest.raises(InfeasibleError):
        plan(lower).factor(np.where(np.arange(len(lower)) == lower.diagonal[40], -1, entries))


def test_constraints_restrict_the_matrix_to_their_null_space():
    rng = np.random.default_rng(1)
    whole = matrix("crowded", rng)
    lower, entries = pattern(whole)
    constraints = linalg.orth(rng.standard_normal((lower.size, 3))).T
    basis = linalg.null_space(constraints)
    inner = basis.T @ whole @ basis
    factor = ConstrainedPlan(DensePlan(lower), lower, sparse.csr_array(constraints)).factor(entries)
    assert_factor(factor, lower, basis @ np.linalg.inv(inner) @ basis.T, np.linalg.slogdet(inner)[1], rng)


def test_a_border_around_a_factor_that_has_no_fill_is_exact():
    rng = np.random.default_rng(2)
    core = sparse.diags_array([0.5, -1.0, 5.0, -1.0, 0.5], offsets=range(-2, 3), shape=(80, 80))
    border = scattered((80, 5), 0.3, rng)
    whole = sparse.block_array([[core, border], [border.T, 20 * sparse.eye_array(5)]]).tocsr()
    (lower, entries), dense = pattern(whole), whole.toarray()
    factor = BorderedPlan(IncompletePlan(pattern(core.tocsr())[0], 0.0), lower, 80).factor(entries)
    assert_factor(factor, lower, np.linalg.inv(dense), np.linalg.slogdet(dense)[1], rng)


def test_an_incomplete_factor_solves_exactly_and_differentiates_its_own_determinant():
    rng = np.random.default_rng(3)
    whole = matrix("crowded", rng) + 5 * sparse.eye_array(300)
    lower, entries = pattern(whole)
    plan, move, right = IncompletePlan(lower, 0.0), rng.standard_normal(len(lower)), rng.standard_normal(300)
    np.testing.assert_allclose(whole @ plan.factor(entries).solve(right), right, atol=1e-6)
    slope = (plan.factor(entries + 1e-5 * move).logdet - plan.factor(entries - 1e-5 * move).logdet) / 2e-5
    assert lower.inner(plan.factor(entries).inverse(), move) == pytest.approx(slope, rel=1e-6)


def test_neighbours_are_the_nearest_earlier_points_in_maximin_order():
    points = np.random.default_rng(4).random((300, 2))
    distances = cdist(points, points)
    chosen = [((points - points.mean(axis=0)) ** 2).sum(axis=1).argmin()]
    while len(chosen) < 300:
        chosen.append(distances[chosen].min(axis=0).argmax())
    order, cliques = ordered_neighbors(points, 6)
    for clique in cliques:
        point = order[clique[0]]
        nearest = sorted(chosen[: chosen.index(point)], key=distances[point].__getitem__)[:6]
        assert set(order[clique[1:][clique[1:] >= 0]]) == set(nearest)
        assert (np.diff(clique[clique >= 0]) > 0).all()
