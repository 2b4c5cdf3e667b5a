"""The choice of a factorization for a pattern. Compiled code is imported only for those that need it."""

from scipy import sparse

from hglmm.linalg.bordered import BorderedPlan, ConstrainedPlan
from hglmm.linalg.cholesky import DensePlan, DiagonalPlan, FactorPlan
from hglmm.linalg.lower import Lower

SMALL = 1000
"""The size up to which a matrix is factored as a dense one."""
_DENSE_FROM_ONE_IN = 8
"""A triangle with one entry in so many of the whole matrix fills in, so a dense factor is as fast."""


def needs_compiled_code(size: int, entries: float) -> bool:
    """Whether a matrix is large and sparse enough, without being diagonal, for the supernodal factor."""
    return size > SMALL and size < entries < size**2 / _DENSE_FROM_ONE_IN


def exact_plan(lower: Lower, constraints: sparse.csr_array | None = None, tolerance: float = 0.0) -> FactorPlan:
    """Choose an exact factorization. `tolerance` lets quadratic forms skip that share of their largest term."""
    plan: FactorPlan
    if needs_compiled_code(lower.size, len(lower)):
        from hglmm.linalg.compiled.supernodal import SupernodalPlan

        plan = SupernodalPlan(lower, tolerance)
    elif len(lower) == lower.size:
        plan = DiagonalPlan(lower)
    else:
        plan = DensePlan(lower)
    return plan if constraints is None else ConstrainedPlan(plan, lower, constraints)


def incomplete_plan(lower: Lower, core: Lower, tolerance: float) -> FactorPlan:
    """Plan an incomplete factor of the leading block, whose pattern is `core`. Any other rows are a dense border."""
    from hglmm.linalg.compiled.incomplete import IncompletePlan

    plan = IncompletePlan(core, tolerance)
    return plan if core.size == lower.size else BorderedPlan(plan, lower, core.size)
