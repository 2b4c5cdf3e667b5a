"""Eight columns at a time, held in vector registers. A tile is a C-ordered array (q, 8), and `Lanes` one of its rows.

One pass over a sparse matrix then serves eight vectors for little more than the cost of one.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import models, register_model

from hglmm.base.arrays import Array, spans
from hglmm.linalg.compiled import compiled
from hglmm.runtime.threads import in_threads

WIDTH = 8
_FEW = 2
"""Up to so many columns are faster one at a time."""
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_FLAGS = ("contract",)
_intrinsic: Callable[..., Callable[..., Any]] = extending.intrinsic
"""Its callers leave out the first argument, which type checkers cannot know."""


class Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = Lanes()


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, _VECTOR)


def _row(context: Any, builder: Any, signature: Any, tile: Any, row: Any) -> Any:
    """Emit a pointer to one row of a tile."""
    data = context.make_array(signature.args[0])(context, builder, tile).data
    row = context.cast(builder, row, signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [builder.mul(row, row.type(WIDTH))]), _VECTOR.as_pointer())


def _repeated(builder: Any, number: Any) -> Any:
    """Emit a vector with `number` in every lane."""
    first = builder.insert_element(_VECTOR(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)([0] * WIDTH))


@_intrinsic
def load(typing: Any, tile: Any, row: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row(context, builder, signature, *arguments), align=8, typ=_VECTOR)

    return _LANES(tile, row), build


@_intrinsic
def store(typing: Any, tile: Any, row: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _row(context, builder, signature, *arguments[:2]), align=8)
        return context.get_dummy_value()

    return types.none(tile, row, lanes), build


@_intrinsic
def times(typing: Any, number: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fmul(_repeated(builder, arguments[0]), arguments[1], flags=_FLAGS)

    return _LANES(types.float64, lanes), build


@_intrinsic
def plus(typing: Any, first: Any, second: Any) -> Any:
    return _LANES(first, second), lambda context, builder, signature, pair: builder.fadd(*pair, flags=_FLAGS)


@_intrinsic
def inner(typing: Any, first: Any, second: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total = builder.fmul(*arguments)
        half = WIDTH
        while half := half // 2:
            turned = ir.VectorType(ir.IntType(32), WIDTH)([(lane + half) % WIDTH for lane in range(WIDTH)])
            total = builder.fadd(total, builder.shuffle_vector(total, total, turned))
        return builder.extract_element(total, ir.IntType(32)(0))

    return types.float64(first, second), build


@_intrinsic
def _prefetch(typing: Any, vector: Any, place: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        entry = builder.gep(data, [context.cast(builder, arguments[1], signature.args[1], types.intp)])
        address, flag = builder.bitcast(entry, ir.IntType(8).as_pointer()), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(hint, [address, flag(0), flag(3), flag(1)])  # To be read, kept in every cache, and data.
        return context.get_dummy_value()

    return types.none(vector, place), build


def prefetch(vector: Array, place: int) -> None:
    """In compiled code, start to bring an entry into the cache. It is only a hint, so `place` may be out of bounds."""


@extending.overload(prefetch, inline="always", strict=False)
def _prefetch_if_possible(vector: Any, place: Any) -> Callable[[Array, int], None]:
    return (lambda vector, place: _prefetch(vector, place)) if tiles_work() else (lambda vector, place: None)


@compiled
def _try_intrinsics(tile: Array) -> float:
    _prefetch(tile, 0)
    store(tile, 1, plus(load(tile, 0), times(2.0, load(tile, 1))))
    return inner(load(tile, 0), load(tile, 1))


@cache
def tiles_work() -> bool:
    """Whether the intrinsics compile and give the right answer. They rest on numba's internal code generator."""
    tile = np.arange(2.0 * WIDTH).reshape(2, WIDTH)
    expected = tile[0] @ (tile[0] + 2 * tile[1])
    try:
        return bool(_try_intrinsics(tile) == expected)
    except Exception:  # A failure to compile can raise anything.
        return False


def by_tiles(work: Callable[[Array], Array], right: Array, parallel: bool = True) -> Array:
    """Apply `work` to each column of `right` (q,) or (q, k), through copies that are vectors or tiles."""
    if right.ndim == 1:
        return work(np.array(right, float))
    step = WIDTH if right.shape[1] > _FEW and tiles_work() else 1
    if right.shape[1] == step == WIDTH:
        return work(np.array(right, float, order="C"))
    found = np.empty(right.shape)

    def fill(span: slice) -> None:
        if span.stop - span.start == 1:
            found[:, span.start] = work(np.array(right[:, span.start], float))
            return
        tile = np.zeros((len(right), WIDTH))
        tile[:, : span.stop - span.start] = right[:, span]
        found[:, span] = work(tile)[:, : span.stop - span.start]

    in_threads(fill, list(spans(right.shape[1], step)), parallel=parallel)
    return found
