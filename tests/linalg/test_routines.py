import numpy as np
import pytest
from scipy import linalg, sparse

from hglmm.base.errors import InfeasibleError, RoughFactorError
from hglmm.linalg import dense, krylov, plans
from hglmm.linalg.compiled import ordering
from hglmm.linalg.compiled.probed import ProbedPlan
from hglmm.linalg.compiled.triangle import Triangle, column_layout
from hglmm.linalg.lower import Lower, Outline
from hglmm.linalg.power_sums import PowerSums

COLUMNS = [(), (0,), (2,), (8,), (11,)]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def definite(size, rng):
    root = rng.standard_normal((size, 2 * size))
    return root @ root.T / size + np.eye(size)


def grid(side):
    line = sparse.diags_array([-1.0, 2.3, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.kronsum(line, line, format="csr")


@pytest.mark.parametrize("size", [5, 210])
@pytest.mark.parametrize("columns", COLUMNS)
def test_dense_solves_and_products_read_only_the_lower_triangle(size, columns, rng):
    matrix, right = definite(size, rng), rng.standard_normal((size, *columns))
    root, factor = np.linalg.cholesky(matrix), dense.cholesky(np.array(matrix, order="F"))
    np.testing.assert_allclose(root @ dense.triangular_solve(factor, right), right, atol=1e-10)
    np.testing.assert_allclose(root.T @ dense.triangular_solve(factor, right, transpose=True), right, atol=1e-10)
    np.testing.assert_allclose(dense.symmetric_product(np.tril(matrix), right), matrix @ right, atol=1e-10)


def test_the_dense_inverse_and_weighted_squares_match_numpy(rng):
    matrix = definite(6, rng)
    inverse, logdet = dense.inverse(matrix)
    np.testing.assert_allclose(inverse, np.linalg.inv(matrix))
    assert logdet == pytest.approx(np.linalg.slogdet(matrix)[1])
    columns, weights = rng.standard_normal((2500, 40)), rng.standard_normal(2500)
    np.testing.assert_allclose(dense.weighted_squares(columns, weights), (columns.T * weights) @ columns, atol=1e-9)


@pytest.mark.parametrize("corner", [-1.0, 0.0, np.nan, np.inf])
def test_a_matrix_that_is_not_positive_definite_is_infeasible(corner):
    with pytest.raises(InfeasibleError):
        dense.cholesky(np.diag([1.0, corner]))


def test_a_semidefinite_root_has_the_rank_of_its_matrix(rng):
    columns = rng.integers(-3, 4, (7, 3)).astype(float)
    root = dense.semidefinite_root(columns @ columns.T)
    assert root.shape == (7, 3)
    np.testing.assert_allclose(root @ root.T, columns @ columns.T, atol=1e-10)


@pytest.mark.parametrize("negatives", [0, 2, 6])
def test_a_signed_factor_matches_numpy(negatives, rng):
    negative = rng.permutation(6) < negatives
    matrix, right = definite(6, rng) - np.diag(np.where(negative, 30, 0)), rng.standard_normal((6, 2))
    factor = dense.SignedCholesky(np.tril(matrix), negative)
    assert factor.logdet == pytest.approx(np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(factor.finish_solve(factor.half_solve(right)), np.linalg.solve(matrix, right))
    np.testing.assert_allclose(np.tril(factor.inverse()), np.tril(np.linalg.inv(matrix)))


def test_conjugate_gradients_solve_or_say_that_they_cannot(rng):
    matrix, right = definite(30, rng), rng.standard_normal((30, 3))
    found = krylov.conjugate_gradients(matrix.dot, np.copy, right.copy(), 1e-12, 60)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, right), atol=1e-10)
    with pytest.raises(RoughFactorError):
        krylov.conjugate_gradients(matrix.dot, np.copy, right, 1e-12, 2)


def test_lanczos_quadrature_matches_the_matrix_logarithm(rng):
    matrix, signs = definite(40, rng), rng.choice([-1.0, 1.0], (40, 3))
    roots, vectors = np.linalg.eigh(matrix)
    expected = np.log(roots) @ (vectors.T @ signs) ** 2
    np.testing.assert_allclose(krylov.log_quadrature(matrix.dot, signs, 1e-10, 40).values, expected)


@pytest.mark.parametrize("side", [5, 200])
def test_a_lower_triangle_stands_for_its_symmetric_matrix(side, rng):
    matrix = grid(side)
    lower = Lower.of_matrix(matrix)
    entries = lower.entries(matrix)
    assert (lower.triangle(entries) != sparse.tril(matrix)).nnz == 0
    assert lower.inner(entries, entries) == pytest.approx((matrix @ matrix).trace())
    for columns in COLUMNS:
        right = rng.standard_normal((lower.size, *columns))
        np.testing.assert_allclose(lower.operator(entries)(right), matrix @ right, atol=1e-12)


def test_the_pairs_of_an_outline_make_the_cross_product(rng):
    matrix = rng.random((9, 6)) * (rng.random((9, 6)) < 0.4)
    rows, columns = rng.permutation(np.argwhere(matrix)).T
    outline, order = Outline.sorting(rows, columns, matrix.shape)
    entries, product = matrix[rows, columns][order], np.zeros((6, 6))
    np.testing.assert_array_equal(outline.matrix(entries).toarray(), matrix)
    np.add.at(product, outline.pair_columns, entries[outline.pairs[0]] * entries[outline.pairs[1]])
    np.testing.assert_allclose(product, np.tril(matrix.T @ matrix))


@pytest.mark.parametrize("power", [1, 3])
def test_power_sums_match_direct_sums_over_a_run(power, rng):
    points, weights, t = np.sort(rng.random(20)), rng.standard_normal((20, 2)), np.linspace(-0.5, 1.5, 9)
    found = PowerSums(points, weights, power)(t, 4 + np.searchsorted(points[4:15], t), 4, 15)
    np.testing.assert_allclose(found, np.abs(t[:, None] - points[4:15]) ** power @ weights[4:15], atol=1e-12)


@pytest.mark.parametrize(
    ("matrix", "kind"),
    [(sparse.diags_array(np.arange(1.0, 9)), "DiagonalPlan"), (grid(4), "DensePlan"), (grid(32), "SupernodalPlan")],
)
def test_each_pattern_gets_an_exact_plan_of_its_kind(matrix, kind, rng):
    lower = Lower.of_matrix(matrix)
    plan, right = plans.exact_plan(lower), rng.standard_normal(lower.size)
    assert type(plan).__name__ == kind
    factor = plan.factor(lower.entries(matrix))
    np.testing.assert_allclose(matrix @ factor.solve(right), right, atol=1e-10)
    assert factor.logdet == pytest.approx(np.linalg.slogdet(matrix.toarray())[1])


def test_the_order_reduces_fill_and_the_column_counts_are_numpys():
    matrix = grid(16).toarray()
    lower = Lower.of(*matrix.nonzero(), len(matrix))
    order = ordering.fill_reducing_order(lower)
    filled = np.linalg.cholesky(matrix[np.ix_(order, order)]) != 0
    parents, counts = ordering.column_shapes(*ordering.permuted_rows(lower, order), np.inf)
    np.testing.assert_array_equal(counts, filled.sum(axis=0))
    np.testing.assert_array_equal(parents[:-1], np.tril(filled, -1).argmax(axis=0)[:-1])
    assert filled.sum() < 0.8 * np.count_nonzero(np.linalg.cholesky(matrix))


@pytest.mark.parametrize("columns", COLUMNS)
def test_a_sparse_triangle_matches_its_dense_form(columns, rng):
    root = np.tril(grid(6).toarray())
    stored, right = sparse.csc_array(root), rng.standard_normal((36, *columns))
    triangle = Triangle(column_layout(stored.indptr, stored.indices), stored.data)
    np.testing.assert_allclose(triangle.multiply(right), root @ root.T @ right, atol=1e-12)
    np.testing.assert_allclose(triangle.solve(right, backward=False), linalg.inv(root) @ right, atol=1e-12)
    np.testing.assert_allclose(triangle.solve(right, forward=False), linalg.inv(root).T @ right, atol=1e-12)


def probed_factor(rng):
    matrix = grid(12)
    lower = Lower.of_matrix(matrix)
    return matrix, lower, ProbedPlan(lower, rng.permutation(144), sparse.coo_array((144, 144)), 0.0)


def test_probes_estimate_the_determinant_and_give_the_derivative_of_their_estimate(rng):
    matrix, lower, plan = probed_factor(rng)
    entries, move, right = lower.entries(matrix), rng.standard_normal(len(lower)), rng.standard_normal((144, 3))
    factor, solution = plan.factor(entries), np.linalg.solve(matrix.toarray(), right)
    assert abs(factor.logdet - np.linalg.slogdet(matrix.toarray())[1]) < 3 * factor.error < 3
    np.testing.assert_allclose(factor.solve(right), solution, atol=1e-6)
    np.testing.assert_allclose(factor.solve_from(right, 1.1 * solution), solution, atol=1e-5)
    slope = (plan.factor(entries + 1e-5 * move).logdet - plan.factor(entries - 1e-5 * move).logdet) / 2e-5
    assert lower.inner(factor.inverse(), move) == pytest.approx(slope, rel=1e-3)


def test_results_are_the_same_when_the_vector_intrinsics_do_not_compile(rng, monkeypatch, request):
    import numba

    from hglmm.linalg.compiled import lanes, products, triangle

    matrix, lower, plan = probed_factor(rng)
    expected = plan.factor(lower.entries(matrix))
    logdet, inverse = expected.logdet, expected.inverse()
    assert lanes.tiles_work()
    request.addfinalizer(lanes.tiles_work.cache_clear)
    lanes.tiles_work.cache_clear()
    monkeypatch.setattr(lanes, "_try_intrinsics", numba.njit(lanes._try_intrinsics.py_func))
    monkeypatch.delattr(numba.core.base.BaseContext, "make_array")
    assert not lanes.tiles_work()
    monkeypatch.undo()
    monkeypatch.delattr(triangle, "_solve_tile")
    monkeypatch.delattr(products, "_add_sampled_tiles")
    found = plan.factor(lower.entries(matrix))
    assert found.logdet == pytest.approx(logdet)
    np.testing.assert_allclose(found.inverse(), inverse, atol=1e-10)
