import numpy as np
import pytest
from scipy import optimize

from hglmm.base.errors import InfeasibleError
from hglmm.search.multistart import search_from_starts
from hglmm.search.trust_region import Minimum, differences, minimize, newton_step, positive

TOLERANCE = 1e-10


class Surface:
    """A function with a known gradient, which records where it is evaluated and refuses points outside its box."""

    stride = 1.0
    differenced = None

    def __init__(self, function, slope, information, lower=-np.inf, upper=np.inf):
        self.function, self.slope, self.matrix = function, slope, information
        self.limited = len(information)
        self.lower = np.full(self.limited, lower, float)
        self.upper = np.full(self.limited, upper, float)
        self.visited = []

    def value(self, x):
        assert (self.lower <= x).all() and (x <= self.upper).all()
        self.visited.append(x)
        return float(self.function(x))

    def gradient(self):
        return self.slope(self.visited[-1])

    def information(self):
        return self.matrix


def quadratic(seed, **box):
    """½‖Ax − b‖², with A and b."""
    rng = np.random.default_rng(seed)
    a, b = rng.standard_normal((8, 5)), 3 * rng.standard_normal(8)
    return Surface(lambda x: np.sum((a @ x - b) ** 2) / 2, lambda x: a.T @ (a @ x - b), a.T @ a, **box), a, b


def rosenbrock(size=2, **box):
    return Surface(optimize.rosen, optimize.rosen_der, np.eye(size), **box)


@pytest.mark.parametrize("bound", [np.inf, 0.5])
@pytest.mark.parametrize("seed", range(5))
def test_least_squares_in_a_box_match_scipy(seed, bound):
    surface, a, b = quadratic(seed, lower=-bound, upper=bound)
    expected = optimize.lsq_linear(a, b, (-bound, bound), method="bvls").x
    found = minimize(surface, np.zeros(5), TOLERANCE)
    assert found.converged
    np.testing.assert_allclose(found.x, expected, atol=1e-6)
    np.testing.assert_allclose(found.errors, np.sqrt(2 * np.diag(np.linalg.inv(a.T @ a))), rtol=1e-6)
    np.testing.assert_allclose(newton_step(surface, np.zeros(5), -a.T @ b, a.T @ a), expected, atol=1e-10)


@pytest.mark.parametrize("start", [[-1.2, 1.0], [3.0, -3.0], [0.0, 0.0, 0.0, 0.0]])
def test_a_curved_valley_is_followed_with_a_wrong_information_matrix(start):
    found = minimize(rosenbrock(len(start)), np.array(start), TOLERANCE)
    assert found.converged
    # A refused step ends a search that promises less than 1e-6, whatever the tolerance.
    assert found.value < 1e-6
    np.testing.assert_allclose(found.x, 1, atol=1e-3)


def test_a_bound_across_the_valley_holds_the_minimum():
    found = minimize(rosenbrock(upper=[0.5, np.inf]), np.array([-1.2, 1.0]), TOLERANCE)
    assert found.converged
    np.testing.assert_allclose(found.x, [0.5, 0.25], atol=1e-5)


def test_the_radius_limits_only_the_leading_coordinates():
    surface = Surface(lambda x: np.sum((x - 100) ** 2), lambda x: 2 * (x - 100), 2 * np.eye(2))
    surface.limited = 1
    np.testing.assert_allclose(minimize(surface, np.zeros(2), TOLERANCE, radius=0.1).x, 100)
    assert 0 < surface.visited[1][0] < 0.101
    assert surface.visited[1][1] == pytest.approx(100)


def barrier(x):
    if x[0] <= 0:
        raise InfeasibleError("not positive")
    return 20 * x[0] - np.log(x[0])


def test_a_search_steps_back_from_an_infeasible_region():
    surface = Surface(barrier, lambda x: 20 - 1 / x, np.eye(1))
    found = minimize(surface, np.array([0.6]), TOLERANCE)
    assert min(x[0] for x in surface.visited) <= 0
    assert found.converged
    assert found.x[0] == pytest.approx(1 / 20, abs=1e-5)
    with pytest.raises(InfeasibleError):
        minimize(surface, np.array([-1.0]), TOLERANCE)


def test_a_function_with_no_minimum_does_not_converge():
    assert not minimize(Surface(np.sum, np.ones_like, np.eye(1)), np.zeros(1), TOLERANCE).converged


def test_a_search_that_is_given_up_says_so():
    found = minimize(rosenbrock(), np.array([-1.2, 1.0]), TOLERANCE, give_up=lambda x, value, gain: value < 2)
    assert found.abandoned and not found.converged
    assert 0.1 < found.value == optimize.rosen(found.x) < 2


@pytest.mark.parametrize(("central", "upper", "rtol"), [(False, np.inf, 1e-3), (True, np.inf, 1e-6), (True, 0.7, 1e-3)])
def test_differences_give_the_hessian_even_on_a_bound(central, upper, rtol):
    x = np.array([0.7, 0.4])
    exact = optimize.rosen_hess(x)
    found = differences(rosenbrock(upper=upper), x, optimize.rosen_der(x), 2 * exact, central=central)
    np.testing.assert_allclose(found, exact, rtol=rtol)


def test_differences_keep_the_guide_beyond_their_count():
    surface, a, b = quadratic(0)
    expected = a.T @ a
    expected[2:, 2:] = np.eye(3)
    np.testing.assert_allclose(differences(surface, np.zeros(5), -a.T @ b, np.eye(5), count=2), expected, atol=1e-8)


def test_negative_eigenvalues_are_reflected_in_any_units():
    units = np.outer([1e-4, 1e5], [1e-4, 1e5])
    np.testing.assert_allclose(positive(np.array([[1, 2], [2, 1]]) * units), np.array([[2, 1], [1, 2]]) * units)


class Wells(Surface):
    """5(x² − 1)² + x, with a minimum near 1 and a lower one near −1. It is infeasible beyond 3."""

    spurious_below = degenerate_below = -np.inf

    def __init__(self):
        super().__init__(self.height, lambda x: 20 * x * (x**2 - 1) + 1, np.array([[40.0]]))

    @staticmethod
    def height(x):
        if x[0] > 3:
            raise InfeasibleError("too large")
        return 5 * (x[0] ** 2 - 1) ** 2 + x[0]

    def place(self, values):
        return np.array([values["x"]])

    def anchor(self, x):
        return x[0]

    def return_to(self, x, anchor):
        self.restored = anchor

    def is_degenerate(self, x=None):
        return self.visited[-1][0] < self.degenerate_below

    def is_spurious(self, x):
        return x[0] < self.spurious_below


LOW, _, HIGH = np.sort(np.roots([20, 0, -20, 1]))


def restart(wells, first, starts, margin=np.inf):
    best = minimize(wells, np.array([first]), TOLERANCE)
    return best, search_from_starts(wells, best, [([{"x": start}], margin) for start in starts], TOLERANCE)


def test_further_starts_find_the_lower_minimum_and_leave_the_function_there():
    wells = Wells()
    best, found = restart(wells, 1.5, [4.0, -0.5, 0.6])
    assert (best.x[0], found.x[0]) == pytest.approx((HIGH, LOW), abs=1e-5)
    assert wells.restored == found.x[0]


@pytest.mark.parametrize("start", [1.5, -0.6, 4.0])
def test_a_worse_equal_or_infeasible_start_changes_nothing(start):
    best, found = restart(Wells(), -1.5, [start])
    assert found is best


@pytest.mark.parametrize("flaw", ["spurious_below", "degenerate_below"])
def test_a_lower_minimum_with_a_flaw_is_refused(flaw):
    wells = Wells()
    setattr(wells, flaw, 0.0)
    best, found = restart(wells, 1.5, [-0.3])
    assert found is best


def test_a_start_above_its_margin_is_not_searched():
    best, found = restart(Wells(), 1.5, [-2.0], margin=10.0)
    assert found is best


def test_a_converged_rival_replaces_an_equal_search_that_did_not_converge():
    wells = Wells()
    stuck = Minimum(np.array([LOW]), wells.height([LOW]), converged=False, hessian=np.eye(1), information=np.eye(1))
    assert search_from_starts(wells, stuck, [([{"x": -1.5}], np.inf)], TOLERANCE).converged
