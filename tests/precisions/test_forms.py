"""Each form against a dense covariance that is written out here, with no use of the package's terms."""

import numpy as np
import pytest
from scipy import linalg, sparse
from statsmodels.tsa.arima_process import arma_acf

from hglmm.base.errors import InfeasibleError
from hglmm.base.parameters import Parameter
from hglmm.precisions.autoregressive import Autoregressive
from hglmm.precisions.blocks import Blocks
from hglmm.precisions.conditioning import check_graph, select_neighbors
from hglmm.precisions.kronecker import Kronecker
from hglmm.precisions.markov import Independent, Markov
from hglmm.precisions.vecchia import VecchiaForm
from hglmm.precisions.walk import WalkForm
from hglmm.precisions.weighted_sum import WeightedSum

VALUES = {"range": 0.7, "pace": 2.0, "ar": 0.6, "ma": 0.3, "rho": 0.4}
STEP = 1e-5


def nudged(name, step):
    return VALUES | {name: VALUES[name] + step}


class Kernel:
    """A correlation as a function of the differences between points, and of the values."""

    def __init__(self, function, *names):
        self.function = function
        self.parameters = tuple(Parameter(name) for name in names)

    def separate(self, left, right):
        return left - right

    def at(self, values, wanted=()):
        def slope(gaps, name):
            return self.function(gaps, values | {name: values[name] + 1e-20j}).imag * 1e20

        names = [one.name for one in self.parameters if one.name in wanted]
        return lambda gaps: (self.function(gaps, values), {name: slope(gaps, name) for name in names})

    def variances(self, values, points):
        return np.ones(len(points))

    def dense(self, left, right):
        return self.function(left[:, None] - right[None], VALUES)


SPACE = Kernel(lambda gaps, at: np.exp(-np.linalg.norm(gaps, axis=-1) / at["range"]), "range")
TIME = Kernel(lambda gaps, at: np.exp(-np.abs(gaps[..., 0]) / at["pace"]), "pace")


class Arma11:
    p = q = 1

    def regressions(self, values):
        return np.array([[1, 0], np.array([1, -values["ar"]]) / np.sqrt(1 - values["ar"] ** 2)])

    def average(self, values):
        return np.array([1, values["ma"]]) / np.sqrt(1 + values["ma"] ** 2 + 2 * values["ma"] * values["ar"])

    def inner_correlations(self, values, lags):
        return values["ar"] ** np.arange(lags + 1)


def scatter(count, seed=0):
    return np.random.default_rng(seed).random((count, 2))


def chain(blanket=None):
    times = np.array([[0.0], [1.0], [1.5], [4.0]])
    return Markov(TIME, times, np.arange(1, 4), np.arange(3), blanket), times


def independent():
    nodes = np.arange(4.0)[:, None]
    return Independent(Kernel(lambda gaps, at: 1.0 * (gaps[..., 0] == 0)), nodes), nodes, np.array([[7.0]])


def blocks():
    kernel = Kernel(lambda gaps, at: SPACE.function(gaps, at) * (gaps[..., 2] == 0), "range")
    nodes = np.column_stack([scatter(10), [2, 0, 1, 0, 2, 1, 2, 0, 1, 2]])
    return Blocks(kernel, nodes, nodes[:, 2]), nodes, np.column_stack([scatter(3, seed=1), [0, 2, 5]])


def markov():
    return *chain(), np.array([[-1.0], [2.0], [6.0]])


def markov_with_blanket():
    sides = {-1.0: [-1, 0], 2.0: [2, 3], 6.0: [3, -1]}
    return *chain(lambda points: np.array([sides[time] for time in points[:, 0]])), np.array([*sides])[:, None]


def arma():
    def correlation(gaps, at):
        lags = np.abs(gaps[..., 0]).astype(int)
        return np.where(gaps[..., 1] == 0, arma_acf([1, -at["ar"]], [1, at["ma"]], 30)[lags], 0)

    nodes = np.array([[1.0, 0], [2, 0], [5, 0], [3, 1], [4, 1]])
    form = Autoregressive(Kernel(correlation, "ar", "ma"), Arma11(), nodes, nodes[:, 1])
    return form, nodes, np.array([[3.0, 0], [8, 0], [0, 1], [2, 2]])


def kronecker():
    def correlation(gaps, at):
        return SPACE.function(gaps[..., :2], at) * TIME.function(gaps[..., 2:], at)

    (outer, times), places = chain(), scatter(3)
    form = Kronecker(Kernel(correlation, "range", "pace"), Blocks(SPACE, places, np.zeros(3)), outer, 2)
    nodes = np.array([[*place, *time] for place in places for time in times])
    return form, nodes, np.array([[0.5, 0.5, 1.0], [*places[0], 3.0], [0.2, 0.9, 5.0]])


def vecchia(count=12, neighbors=11, **options):
    """By default every earlier point is a neighbour, which is exact."""
    nodes = scatter(count)
    return VecchiaForm(SPACE, nodes, lambda x: x, np.inf, neighbors, **options), nodes, scatter(3, seed=1)


ADJACENCY = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(6, 6), format="csr")


def weighted_sum():
    matrices = [sparse.eye_array(6, format="csr"), ADJACENCY]
    precision, loadings = (matrices, lambda at: [1, -at["rho"]]), (matrices, lambda at: [1, at["ma"]])
    return (WeightedSum(Kernel(None, "rho", "ma"), precision, loadings),)


KERNEL_CASES = [independent, blocks, markov, markov_with_blanket, arma, kronecker, vecchia]


def dense(form, entries):
    triangle = form.lower.triangle(entries).toarray()
    return triangle + np.tril(triangle, -1).T


def covariance_at(precision, points):
    rows, left_out = precision.loadings(points)
    return rows @ np.linalg.inv(dense(precision.form, precision.entries)) @ rows.T + np.diag(left_out)


@pytest.mark.parametrize("case", KERNEL_CASES)
def test_the_precision_implies_the_dense_covariance(case):
    form, nodes, _ = case()
    np.testing.assert_allclose(covariance_at(form.at(VALUES), nodes), form.pattern.dense(nodes, nodes), atol=1e-7)


@pytest.mark.parametrize("case", KERNEL_CASES)
def test_a_new_point_has_its_variance_and_its_covariances_with_the_nodes(case):
    form, nodes, new = case()
    for point in new:
        points = np.vstack([nodes[:2], point, nodes[2:]])
        expected = form.pattern.dense(points, points)
        np.testing.assert_allclose(covariance_at(form.at(VALUES), points), expected, atol=1e-7)


@pytest.mark.parametrize("case", [*KERNEL_CASES, weighted_sum])
def test_determinants_products_solves_and_draws_match_numpy(case):
    form = case()[0]
    precision = form.at(VALUES)
    matrix = dense(form, precision.entries)
    assert precision.logdet == pytest.approx(np.linalg.slogdet(matrix)[1])
    for shape in [(), (2,), (9,)]:
        right = np.random.default_rng(2).standard_normal((form.size, *shape))
        np.testing.assert_allclose(precision.multiply(right), matrix @ right, atol=1e-9)
        np.testing.assert_allclose(precision.solve(right), np.linalg.solve(matrix, right), atol=1e-9)
    root = precision.colour(np.eye(form.size))
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(matrix), atol=1e-9)


@pytest.mark.parametrize("case", [*KERNEL_CASES[1:], weighted_sum, lambda: vecchia(40, 4)])
def test_derivatives_match_finite_differences(case):
    form = case()[0]
    names = [one.name for one in form.pattern.parameters]
    precision = form.at(VALUES, names)
    for name in names:
        above, below = form.at(nudged(name, STEP)), form.at(nudged(name, -STEP))
        entries, logdet = precision.slopes.get(name, (0, 0))
        for field, slope in {"entries": entries, "logdet": logdet, "gains": precision.gain_slopes.get(name, 0)}.items():
            np.testing.assert_allclose(slope, (getattr(above, field) - getattr(below, field)) / (2 * STEP), atol=1e-6)


def test_a_weighted_sum_gives_its_dense_covariance_and_derivatives():
    def expected(at):
        loadings = np.eye(6) + at["ma"] * ADJACENCY
        return loadings @ np.linalg.inv(np.eye(6) - at["rho"] * ADJACENCY) @ loadings.T

    covariance, slopes = weighted_sum()[0].at(VALUES, ["rho", "ma"]).covariances
    np.testing.assert_allclose(covariance, expected(VALUES))
    for name in ("rho", "ma"):
        numeric = (expected(nudged(name, STEP)) - expected(nudged(name, -STEP))) / (2 * STEP)
        np.testing.assert_allclose(slopes[name], numeric, rtol=1e-6)


@pytest.mark.parametrize("order", [1, 2])
def test_a_walk_has_independent_differences_and_no_trend(order):
    times, known = np.arange(12.0), np.array([2, 3, 4, 7, 9])
    trends = np.vander(times[known] - times[known].mean(), order, increasing=True)
    # Sum independent differences, and then remove the trend that least squares finds at the known times.
    sums = np.linalg.matrix_power(np.tri(12), order)
    fitted = np.vander(times - times[known].mean(), order, increasing=True) @ np.linalg.pinv(trends) @ sums[known]
    expected = (sums - fitted) @ (sums - fitted).T
    points = np.column_stack([times, np.zeros(12)])
    form = WalkForm(Kernel(None), points[known], trends)
    precision = form.at({})
    rows, left_out = precision.loadings(points)
    covariance, root = rows @ precision.solve(rows.T.toarray()), rows @ precision.colour(np.eye(form.size))
    np.testing.assert_allclose(covariance[known], expected[known], atol=1e-5)
    np.testing.assert_allclose(np.diag(covariance) + left_out, np.diag(expected), atol=1e-5)
    np.testing.assert_allclose(root @ root.T, covariance, atol=1e-5)
    free = linalg.null_space(form.constraints.toarray())
    assert precision.logdet == pytest.approx(np.linalg.slogdet(free.T @ form.matrix @ free)[1], abs=1e-5)


@pytest.mark.parametrize("tuned", [None, VALUES])
def test_vecchias_precision_is_that_of_the_regressions_on_neighbours(tuned):
    form = vecchia(40, 4, tuned=tuned)[0]
    covariance, root = SPACE.dense(form.nodes, form.nodes), np.zeros((40, 40))
    for clique in form.cliques.members:
        members = clique[clique >= 0]
        row = np.linalg.inv(covariance[np.ix_(members, members)])[0]
        root[members[0], members] = row / np.sqrt(row[0])
    np.testing.assert_allclose(dense(form, form.at(VALUES).entries), root.T @ root, atol=1e-4)


def test_the_expected_loss_is_near_the_kullback_leibler_divergence():
    form = vecchia(60, 4)[0]
    divergence = (-form.at(VALUES).logdet - np.linalg.slogdet(SPACE.dense(form.nodes, form.nodes))[1]) / 2
    assert form.expected_loss(VALUES, np.inf) == pytest.approx(divergence, rel=0.3)


def test_each_selected_neighbour_most_lowers_the_conditional_variance():
    nodes, chosen = scatter(15), []
    covariance = SPACE.dense(nodes, nodes)

    def explained(candidate):
        given = [*chosen, candidate]
        return covariance[0, given] @ np.linalg.solve(covariance[np.ix_(given, given)], covariance[given, 0])

    for _ in range(4):
        chosen.append(max(set(range(1, 15)) - set(chosen), key=explained))
    assert select_neighbors(SPACE, VALUES, nodes, np.arange(15)[None], 4).tolist() == [[0, *sorted(chosen)]]


@pytest.mark.parametrize(("column", "value"), [(0, 1), (1, 0), (2, -2), (4, 40)])
def test_a_damaged_graph_is_refused(column, value):
    order, cliques = vecchia(40, 4)[0].graph
    check_graph(order, cliques, 40, 4)
    cliques[0, column] = value
    with pytest.raises(ValueError, match="neighbours"):
        check_graph(order, cliques, 40, 4)


@pytest.mark.parametrize("case", [blocks, markov, vecchia, weighted_sum])
def test_values_that_give_no_covariance_are_infeasible(case):
    with pytest.raises(InfeasibleError):
        case()[0].at(VALUES | {"range": -1.0, "pace": -1.0, "rho": 0.9})
