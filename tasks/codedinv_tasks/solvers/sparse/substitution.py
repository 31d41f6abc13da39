"""Forward and back substitution with a `triangular_factors.Triangle`, on a strip of columns.

Wide supernodes go to BLAS. A call would cost more than a narrow one's arithmetic, so those are
swept in vector registers. A strip of one column is a plain vector.
"""

from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.solvers.sparse.compilation import (
    Flags,
    Indices,
    Kernel,
    Offsets,
    Values,
    inlined,
)
from codedinv_tasks.solvers.sparse.fortran import (
    ADJOINT,
    GEMM,
    PLAIN,
    RIGHT,
    TRSM,
    UPPER,
    at,
    call,
)
from codedinv_tasks.solvers.sparse.simd import line_length, load, load_wide, minus, scaled, store

_BLAS_WIDTH = 48


@Kernel
def forward(
    blas: Offsets,
    count: int,
    first: Offsets,
    height: Offsets,
    row_start: Offsets,
    rows: Indices,
    value_start: Offsets,
    values: Values,
    work: Values,
    width: int,
    gathered: Values,
    live: Flags,
) -> None:
    """Overwrite the strip B with L⁻¹ B.

    `live` marks the rows that may be nonzero, on entry and on return. A supernode with no such row
    is skipped.
    """
    line = line_length(work)
    for s in range(count):
        reached = 0
        for j in range(first[s], first[s + 1]):
            reached |= live[j]
        if not reached:
            continue
        w, h = first[s + 1] - first[s], height[s]
        block, targets = at(values, value_start[s]), at(rows, row_start[s])
        own = at(work, first[s] * width)
        for i in range(h):
            live[targets[i]] = 1
        if w >= _BLAS_WIDTH and width > line:
            m, rest = h - w, at(block, w * w)
            call(blas[TRSM], (RIGHT, UPPER, PLAIN, PLAIN, width, w, 1.0, block, w, own, width))
            call(
                blas[GEMM],
                (PLAIN, PLAIN, width, m, w, 1.0, own, width, rest, w, 0.0, gathered, width),
            )
            for i in range(m):
                for lane in range(0, width, line):
                    row = targets[w + i] * width + lane
                    store(work, row, minus(load(work, row), 1.0, load(gathered, i * width + lane)))
            continue
        for i in range(1 if block[0] == 1 else 0, h):
            row, factors = targets[i] * width, at(block, i * w)
            terms, scale = (i, 1.0 / factors[i].real) if i < w else (w, 1.0)
            if width == 1:
                entry = work[row]
                for j in range(terms):
                    entry -= factors[j] * own[j]
                work[row] = scale * entry
            elif width == 4 * line:
                y = load_wide(work, row)
                for j in range(terms):
                    y = minus(y, factors[j], load_wide(own, j * width))
                store(work, row, y if scale == 1 else scaled(scale, y))
            else:
                for lane in range(0, width, line):
                    x = load(work, row + lane)
                    for j in range(terms):
                        x = minus(x, factors[j], load(own, j * width + lane))
                    store(work, row + lane, scaled(scale, x))


@inlined
def _divide_by_pivots(own: Array, w: int, width: int, reciprocals: Array) -> None:
    """Multiply a supernode's rows of the strip by its part of D⁻¹."""
    j = 0
    while j < w:
        row, entries = at(own, j * width), at(reciprocals, 3 * j)
        a, b = entries[1], entries[2]
        if j + 1 < w and (b != 0 or entries[3] != 0):
            c, d = entries[3], entries[4]
            for lane in range(width):
                x, y = row[lane], row[width + lane]
                row[lane], row[width + lane] = a * x + b * y, c * x + d * y
            j += 1
        elif a != 1 and width == 1:
            row[0] *= a
        elif a != 1:
            for lane in range(0, width, line_length(own)):
                store(row, lane, scaled(a, load(row, lane)))
        j += 1


@inlined
def _subtract_from_four(
    own: Array, work: Array, count: int, rows: Array, factors: Array, w: int
) -> None:
    """Subtract the terms of some solved `rows` from four pivots' rows of a full strip.

    Each line that is fetched then serves four products. The `factors` have `w` entries to a row.
    """
    line = line_length(work)
    width = 4 * line
    for lane in range(0, width, line):
        a, b = load(own, lane), load(own, lane + width)
        c, d = load(own, lane + 2 * width), load(own, lane + 3 * width)
        for i in range(count):
            x, row = load(work, rows[i] * width + lane), at(factors, i * w)
            a, b = minus(a, row[0].conjugate(), x), minus(b, row[1].conjugate(), x)
            c, d = minus(c, row[2].conjugate(), x), minus(d, row[3].conjugate(), x)
        store(own, lane, a)
        store(own, lane + width, b)
        store(own, lane + 2 * width, c)
        store(own, lane + 3 * width, d)


@Kernel
def backward(
    blas: Offsets,
    count: int,
    first: Offsets,
    height: Offsets,
    row_start: Offsets,
    rows: Indices,
    value_start: Offsets,
    values: Values,
    work: Values,
    width: int,
    gathered: Values,
    reciprocals: Values,
) -> None:
    """Overwrite the strip B with V⁻ᴴ D⁻¹ B, where `reciprocals` has the three diagonals of D⁻¹."""
    line = line_length(work)
    for s in range(count - 1, -1, -1):
        w, h = first[s + 1] - first[s], height[s]
        block, targets = at(values, value_start[s]), at(rows, row_start[s])
        own = at(work, first[s] * width)
        if w == 1 and width == 4 * line:  # The commonest case, in one pass over the row.
            y = scaled(reciprocals[3 * first[s] + 1], load_wide(own, 0))
            for i in range(1, h):
                y = minus(y, block[i].conjugate(), load_wide(work, targets[i] * width))
            store(own, 0, y if block[0] == 1 else scaled(1.0 / block[0].real, y))
            continue
        _divide_by_pivots(own, w, width, at(reciprocals, 3 * first[s]))
        if w >= _BLAS_WIDTH and width > line:
            m, rest = h - w, at(block, w * w)
            for i in range(m):
                for lane in range(0, width, line):
                    store(gathered, i * width + lane, load(work, targets[w + i] * width + lane))
            call(
                blas[GEMM],
                (PLAIN, ADJOINT, width, w, m, -1.0, gathered, width, rest, w, 1.0, own, width),
            )
            call(blas[TRSM], (RIGHT, UPPER, ADJOINT, PLAIN, width, w, 1.0, block, w, own, width))
        elif width == 4 * line:
            known = h
            for j in range(w - 1, -1, -1):
                if j % 4 == 3:
                    known = j + 1
                    below, factors = at(targets, known), at(block, known * w + j - 3)
                    _subtract_from_four(
                        at(own, (j - 3) * width), work, h - known, below, factors, w
                    )
                y = load_wide(own, j * width)
                for i in range(known - 1, j, -1):
                    y = minus(y, block[i * w + j].conjugate(), load_wide(work, targets[i] * width))
                store(own, j * width, scaled(1.0 / block[j * w + j].real, y))
        else:
            # So few columns wait for memory, not for arithmetic: read the block row by row.
            for i in range(h - 1, -1, -1):
                row, factors = targets[i] * width, at(block, i * w)
                terms, scale = (i, 1.0 / factors[i].real) if i < w else (w, 1.0)
                if width == 1:
                    work[row] = entry = scale * work[row]
                    for j in range(terms):
                        own[j] -= factors[j].conjugate() * entry
                    continue
                for lane in range(0, width, line):
                    x = scaled(scale, load(work, row + lane))
                    store(work, row + lane, x)
                    for j in range(terms):
                        place = j * width + lane
                        store(own, place, minus(load(own, place), factors[j].conjugate(), x))
