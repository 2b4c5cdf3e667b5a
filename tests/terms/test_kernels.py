import numpy as np
import pytest
from scipy import special

from hglmm.terms.kernels import KERNELS

U = np.append(0, np.geomspace(1e-7, 30, 20_000))
INSIDE = np.minimum(U, 1)


@pytest.mark.parametrize(
    ("name", "shape", "expected"),
    [
        ("powered_exponential", [0.7], np.exp(-(U**0.7))),
        ("cauchy", [1.3], (1 + U**2) ** -1.3),
        ("wave", [], special.spherical_jn(0, U)),
        ("wendland", [], (1 - INSIDE) ** 4 * (1 + 4 * U)),
        ("circular", [], 1 - 2 / np.pi * (INSIDE * np.sqrt(1 - INSIDE**2) + np.arcsin(INSIDE))),
        ("cubic", [], (1 - INSIDE) ** 4 * (1 + 4 * U + 3 * U**2 + 0.75 * U**3)),
        ("pentaspherical", [], (1 - INSIDE) ** 3 * (1 + 1.125 * U + 0.375 * U**2)),
    ],
)
def test_kernels_are_their_formulas(name, shape, expected):
    np.testing.assert_allclose(KERNELS[name].correlation(U, *shape), expected, atol=1e-12)


@pytest.mark.parametrize("smoothness", [0.1, 0.5, 1.0, 2.5, 3.7, 10.0])
def test_the_matern_spline_is_the_bessel_function(smoothness):
    x, kernel = np.sqrt(2 * smoothness) * U[1:], KERNELS["matern"]
    scale, found = 2 ** (1 - smoothness) / special.gamma(smoothness) * x**smoothness, kernel.correlation(U, smoothness)
    np.testing.assert_allclose(found, np.append(1, scale * special.kv(smoothness, x)), atol=2e-11, rtol=0)
    slope = kernel.log_slope(U, found, smoothness)
    np.testing.assert_allclose(slope, np.append(0, -scale * x * special.kv(smoothness - 1, x)), atol=1e-10, rtol=0)


@pytest.mark.parametrize("smoothness", [0.2, 1.3, 6.0])
def test_the_matern_spline_has_the_slope_in_the_smoothness(smoothness):
    def exact(order):
        x = np.sqrt(2 * order) * U[1:]
        return np.append(1, 2 ** (1 - order) / special.gamma(order) * x**order * special.kv(order, x))

    slope = KERNELS["matern"].shape_slope(0, U, exact(smoothness), smoothness)
    np.testing.assert_allclose(slope, (exact(smoothness + 1e-5) - exact(smoothness - 1e-5)) / 2e-5, atol=1e-7)
