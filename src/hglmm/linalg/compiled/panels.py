"""The arithmetic of a supernodal factor and of its selected inverse.

A supernode is a column-major panel. Small ones are worked by loops and large ones by SciPy's BLAS, which is linked
by name so that the compiled code can be cached. numba does not promise to resolve such names in cached code, so
they are registered on import, before any of it loads. Compiled functions call only within their own file, because
that is the only one that numba checks when it judges its cache.
"""

from collections.abc import Callable

import numpy as np
from llvmlite import binding
from numba import types, uint32, uint64
from numba.extending import get_cython_function_address

from hglmm.base.arrays import Array, Index
from hglmm.linalg.compiled import compiled, inlined

Shape = tuple[Index, Index, Index, Index, Index]
"""By supernode, its first column and the starts of its rows and of its values; the rows; each column's supernode."""

_N, _T, _L, _R = map(ord, "NTLR")
Updates = tuple[Index, ...]
"""By supernode, where its updates start; and by update, its source, and the top and bottom of its rows there."""
Room = tuple[Array, Index, Array]
"""What `scratch` gives."""
_SMALL_UPDATE = 100
"""The multiplications in an update under which a loop is faster than the calls to BLAS."""
_SMALL_PANEL = 3000
"""The same, for the work within one panel."""
_SYMMETRIC_ABOVE = 48
"""The width of an update above which halving its square part repays a second call."""


def _linked(module: str, name: str, arguments: int) -> Callable[..., None]:
    """Return one of SciPy's BLAS or LAPACK routines, for compiled code to call with addresses."""
    binding.add_symbol(f"hglmm_{name}", get_cython_function_address(f"scipy.linalg.cython_{module}", name))
    return types.ExternalFunction(f"hglmm_{name}", types.void(*[types.intp] * arguments))


_dgemm = _linked("blas", "dgemm", 13)
_dsymm = _linked("blas", "dsymm", 12)
_dsyrk = _linked("blas", "dsyrk", 10)
_dtrsm = _linked("blas", "dtrsm", 11)
_dpotrf = _linked("lapack", "dpotrf", 5)
_dpotri = _linked("lapack", "dpotri", 5)


def scratch() -> Room:
    """Allocate the arguments that Fortran takes by address: the letters N, T, L and R; sizes; and 1, 0 and −1."""
    return np.array([_N, _T, _L, _R], np.uint8), np.zeros(8, np.int32), np.array([1.0, 0.0, -1.0])


@compiled
def _addresses(room: Room) -> tuple[tuple[np.intp, ...], np.intp, tuple[np.intp, ...]]:
    letters = np.intp(room[0].ctypes.data)
    sizes = np.intp(room[1].ctypes.data)
    numbers = np.intp(room[2].ctypes.data)
    return (letters, letters + 1, letters + 2, letters + 3), sizes, (numbers, numbers + 8, numbers + 16)


@inlined
def _subtract_product(
    values: Array, block: int, lead: int, depth: int, across: int, down: int, targets: Index, start: int, height: int
) -> None:
    """Subtract a small update from the panel at `start`, by loops. Its source is `down` × `depth`, at `block`."""
    for k in range(depth):
        column = block + k * lead
        for j in range(across):
            entry = values[column + j]
            into = start + targets[j] * height
            for i in range(j, down):
                values[uint64(into + targets[uint64(i)])] -= values[uint64(column + i)] * entry


@inlined
def _subtract_buffer(
    values: Array, buffer: Array, across: int, down: int, targets: Index, start: int, height: int
) -> None:
    """Subtract the update that BLAS left in `buffer`, `down` × `across`, from the panel at `start`."""
    for j in range(across):
        into = start + targets[j] * height
        for i in range(j, down):
            values[uint64(into + targets[uint64(i)])] -= buffer[uint64(j * down + i)]


@inlined
def _factor_small_panel(values: Array, start: int, width: int, height: int) -> bool:
    """Factor the panel at `start` by loops. Return False if a pivot is not positive."""
    for j in range(width):
        column = start + j * height
        for k in range(j):
            entry = values[start + k * height + j]
            other = start + k * height
            for i in range(j, height):
                values[uint64(column + i)] -= values[uint64(other + i)] * entry
        if not values[column + j] > 0:
            return False
        scale = 1 / np.sqrt(values[column + j])
        for i in range(j, height):
            values[uint64(column + i)] *= scale
    return True


@compiled
def factor_panels(shape: Shape, updates: Updates, nodes: Index, values: Array, buffer: Array, room: Room) -> bool:
    """Compute the left-looking Cholesky factor of the supernodes `nodes` in place. False if a pivot is not positive.

    With J a supernode's columns and R its other rows, each earlier supernode K that touches it takes L_·K L_JKᵀ from
    the panel A. Then L_JJ L_JJᵀ = A_JJ and L_RJ = A_RJ L_JJ⁻ᵀ. For BLAS, `size + 4 * i` is the address of `sizes[i]`.
    """
    first, row_at, at, rows, owner = shape
    update_at, sources, tops, bottoms = updates
    (no, yes, low, right), size, (one, zero, _) = _addresses(room)
    base = np.intp(values.ctypes.data)
    spare = np.intp(buffer.ctypes.data)
    sizes = room[1]
    local, targets = np.empty(len(owner), np.int32), np.empty(len(owner), np.int32)
    for node in nodes:
        width = first[node + 1] - first[node]
        height = row_at[node + 1] - row_at[node]
        start = at[node]
        for i in range(height):
            local[rows[row_at[node] + i]] = i
        for update in range(update_at[node], update_at[node + 1]):
            source, top = sources[update], tops[update]
            depth, lead = first[source + 1] - first[source], row_at[source + 1] - row_at[source]
            across = bottoms[update] - top
            down = lead - top
            block = at[source] + top
            for i in range(down):
                targets[i] = local[rows[uint64(row_at[source] + top + i)]]
            if depth == 1 or depth * across * down < _SMALL_UPDATE:
                _subtract_product(values, block, lead, depth, across, down, targets, start, height)
                continue
            square = across if across > _SYMMETRIC_ABOVE else 0
            sizes[0], sizes[1], sizes[2], sizes[3], sizes[4] = down - square, across, depth, lead, down
            a = base + 8 * block
            if square:
                _dsyrk(low, no, size + 4, size + 8, one, a, size + 12, zero, spare, size + 16)
            below, rest = a + 8 * square, spare + 8 * square
            _dgemm(no, yes, size, size + 4, size + 8, one, below, size + 12, a, size + 12, zero, rest, size + 16)
            _subtract_buffer(values, buffer, across, down, targets, start, height)
        if width * width * height < _SMALL_PANEL:
            if not _factor_small_panel(values, start, width, height):
                return False
            continue
        sizes[0], sizes[1], sizes[2] = width, height, height - width
        a = base + 8 * start
        _dpotrf(low, size, a, size + 4, size + 12)
        if sizes[3]:
            return False
        _dtrsm(right, low, yes, no, size + 8, size, one, a, size + 4, a + 8 * width, size + 4)
    return True


@inlined
def _find_row(rows: Index, offset: int, count: int, lowest: int, row: int) -> int:
    """Return the place of `row` among the `count` sorted rows from `offset`, given that it is at least `lowest`."""
    highest = min(count - 1, lowest + row - rows[offset + lowest])
    # Rows are often consecutive, and then no bisection is needed.
    if rows[offset + highest] == row:
        lowest = highest
    while lowest < highest:
        middle = (lowest + highest) >> 1
        if rows[offset + middle] < row:
            lowest = middle + 1
        else:
            highest = middle
    return lowest


@inlined
def _invert_small_panel(values: Array, front: Array, start: int, width: int, height: int) -> None:
    """Replace the panel at `start` by its part of the inverse, by loops. `front` holds Z_RR."""
    for j in range(width - 1, -1, -1):
        column = start + j * height
        into = j * height
        pivot = values[column + j]
        total = 0.0
        for i in range(j + 1, height):
            front[into + i] = 0
        for k in range(j + 1, height):
            entry = values[column + k]
            gathered = 0.0
            for i in range(k + 1, height):
                known = front[uint64(k * height + i)]
                front[uint64(into + i)] -= known * entry
                gathered += known * values[uint64(column + i)]
            front[into + k] = (front[into + k] - gathered - front[k * height + k] * entry) / pivot
            total += front[into + k] * entry
        front[into + j] = (1 / pivot - total) / pivot
        for i in range(j, height):
            values[column + i] = front[into + i]


@compiled
def invert_panels(shape: Shape, nodes: Index, values: Array, front: Array, room: Room) -> None:
    """Compute the selected inverse Z in place by Takahashi's recursion, from the last of `nodes` to the first.

    With J a supernode's columns, R its other rows and U = L_RJ L_JJ⁻¹: Z_RJ = −Z_RR U and
    Z_JJ = (L_JJ L_JJᵀ)⁻¹ − Uᵀ Z_RJ.
    """
    first, row_at, at, rows, owner = shape
    (no, yes, low, right), size, (one, zero, minus) = _addresses(room)
    base = np.intp(values.ctypes.data)
    spare = np.intp(front.ctypes.data)
    sizes = room[1]
    found = np.empty(len(owner), np.int32)
    for place in range(len(nodes) - 1, -1, -1):
        node = nodes[place]
        width = first[node + 1] - first[node]
        height = row_at[node + 1] - row_at[node]
        start = at[node]
        own = row_at[node]
        holder = -1
        for j in range(width, height):
            if owner[rows[own + j]] != holder:
                holder = owner[rows[own + j]]
                lead = row_at[holder + 1] - row_at[holder]
                lowest = 0
                for i in range(j, height):
                    lowest = _find_row(rows, row_at[holder], lead, lowest, rows[own + i])
                    found[i] = lowest
            column = at[holder] + found[j] * (row_at[holder + 1] - row_at[holder])
            for i in range(j, height):
                front[uint64(j * height + i)] = values[uint64(column + uint32(found[uint64(i)]))]
        if width * height * height < _SMALL_PANEL:
            _invert_small_panel(values, front, start, width, height)
            continue
        sizes[0], sizes[1], sizes[2] = width, height, height - width
        a = base + 8 * start
        below, rest = a + 8 * width, spare + 8 * width
        _dtrsm(right, low, no, no, size + 8, size, one, a, size + 4, below, size + 4)
        corner = rest + 8 * width * height
        _dsymm(low, low, size + 8, size, minus, corner, size + 4, below, size + 4, zero, rest, size + 4)
        _dpotri(low, size, a, size + 4, size + 12)
        _dgemm(yes, no, size, size, size + 8, minus, below, size + 4, rest, size + 4, one, a, size + 4)
        for j in range(width):
            for i in range(width, height):
                values[uint64(start + j * height + i)] = front[uint64(j * height + i)]
