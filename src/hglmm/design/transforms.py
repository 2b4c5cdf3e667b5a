"""What a formula does to its response before it is modelled, which decides what a ratio of means is."""

import ast
import math
from dataclasses import dataclass

from hglmm.design.formula.expressions import Expression
from hglmm.design.formula.functions import ROW_BY_ROW

_BASES = {"log": math.e, "logb": math.e, "log10": 10.0, "log2": 2.0}
_LOGITS = ("logit", "qlogis")
_HARMLESS = (
    "abs",
    "round",
    "signif",
    "floor",
    "ceil",
    "ceiling",
    "trunc",
    "pmin",
    "pmax",
    "minimum",
    "maximum",
    "clip",
)
"""Functions that leave a response in its own units."""


@dataclass(frozen=True)
class Transform:
    """`scale` is "identity", "log", "logit" or "other". `unit` times the response is then its natural log or logit."""

    scale: str
    unit: float = 1.0


def transform_of(response: Expression) -> Transform:
    """Return the transform of a response as it is written."""
    name, arguments, options = response.call or ("", [], {})
    name = name.removeprefix("np.")
    if name in ("I", "Surv", "interval") and arguments:
        ends = {transform_of(one) for one in (arguments if name == "interval" else arguments[:1])}
        return ends.pop() if len(ends) == 1 else Transform("other")
    if name in (*_BASES, *_LOGITS) and arguments and not _is_curved(arguments[0]) and not _is_shifted(arguments[0]):
        others = [one.node for one in (*arguments[1:], *options.values())]
        if not others:
            return Transform("logit") if name in _LOGITS else Transform("log", math.log(_BASES[name]))
        if name in _BASES and isinstance(base := others[0], ast.Constant) and isinstance(base.value, int | float):
            return Transform("log", math.log(base.value)) if base.value > 1 else Transform("other")
    return Transform("other" if _is_curved(response) else "identity")


def _is_curved(written: Expression) -> bool:
    functions = {name.removeprefix("np.") for name in written.called()} & set(ROW_BY_ROW) - set(_HARMLESS)
    return bool(functions) or any(isinstance(node, ast.Pow) for node in ast.walk(written.node))


def _is_shifted(written: Expression) -> bool:
    """Whether a number is added, as in log(y + 1)."""
    node = written.node
    is_sum = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)
    return is_sum and any(isinstance(side, ast.Constant) for side in ast.iter_child_nodes(node))
