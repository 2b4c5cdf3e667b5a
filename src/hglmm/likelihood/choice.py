"""The approximations, by name."""

from hglmm.likelihood.approximation import Approximation
from hglmm.likelihood.laplace import Laplace

APPROXIMATIONS: dict[str, type[Approximation]] = {kind.name: kind for kind in (Laplace,)}
