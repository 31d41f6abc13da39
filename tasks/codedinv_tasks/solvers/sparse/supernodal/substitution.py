"""Forward and back substitution with supernodal factors L S Vᴴ, on a strip of columns.

Wide supernodes go to BLAS. A call would cost more than a narrow one's arithmetic, so those are
swept in vector registers.
"""

from codedinv_tasks.solvers.sparse.compilation import Flags, Indices, Kernel, Offsets, Values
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
def substitute(
    blas: Offsets,
    count: int,
    first: Offsets,
    height: Offsets,
    row_start: Offsets,
    rows: Indices,
    value_start: Offsets,
    parent: Indices,
    lower: Values,
    phases: Values,
    upper: Values,
    work: Values,
    width: int,
    live: Flags,
    gathered: Values,
) -> None:
    """Overwrite the strip B with (L S Vᴴ)⁻¹ B. Rows that `live` does not reach cost half."""
    line = line_length(work)
    wide = width == 4 * line
    for s in range(count):
        w, h = first[s + 1] - first[s], height[s]
        reached = False
        for j in range(first[s], first[s + 1]):
            reached |= live[j] != 0
        if not reached:
            continue
        if parent[s] >= 0:
            live[first[parent[s]]] = 1
        block, targets = at(lower, value_start[s]), at(rows, row_start[s])
        own = at(work, first[s] * width)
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
        for i in range(h):
            row, factors = targets[i] * width, at(block, i * w)
            terms, scale = (i, 1.0 / factors[i].real) if i < w else (w, 1.0)
            if wide:
                y = load_wide(work, row)
                for j in range(terms):
                    y = minus(y, factors[j], load_wide(own, j * width))
                store(work, row, scaled(scale, y))
            else:
                for lane in range(0, width, line):
                    x = load(work, row + lane)
                    for j in range(terms):
                        x = minus(x, factors[j], load(own, j * width + lane))
                    store(work, row + lane, scaled(scale, x))

    for s in range(count - 1, -1, -1):
        for j in range(first[s], first[s + 1]):
            if phases[j] != 1:
                for lane in range(j * width, (j + 1) * width):
                    work[lane] *= phases[j].conjugate()
        w, h = first[s + 1] - first[s], height[s]
        block, targets = at(upper, value_start[s]), at(rows, row_start[s])
        own = at(work, first[s] * width)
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
        elif wide:
            for j in range(w - 1, -1, -1):
                y = load_wide(own, j * width)
                for i in range(h - 1, j, -1):
                    y = minus(y, block[i * w + j].conjugate(), load_wide(work, targets[i] * width))
                store(own, j * width, scaled(1.0 / block[j * w + j].real, y))
        else:
            # So few columns wait for memory, not for arithmetic: read the block row by row.
            for i in range(h - 1, -1, -1):
                row, factors = targets[i] * width, at(block, i * w)
                terms, scale = (i, 1.0 / factors[i].real) if i < w else (w, 1.0)
                for lane in range(0, width, line):
                    x = scaled(scale, load(work, row + lane))
                    store(work, row + lane, x)
                    for j in range(terms):
                        place = j * width + lane
                        store(own, place, minus(load(own, place), factors[j].conjugate(), x))


@Kernel
def substitute_vector(
    count: int,
    first: Offsets,
    height: Offsets,
    row_start: Offsets,
    rows: Indices,
    value_start: Offsets,
    lower: Values,
    phases: Values,
    upper: Values,
    work: Values,
) -> None:
    """Overwrite the vector b with (L S Vᴴ)⁻¹ b, as fast as memory gives the factors."""
    for s in range(count):
        w, own = first[s + 1] - first[s], at(work, first[s])
        reached = False
        for j in range(w):
            reached |= own[j] != 0
        for i in range(height[s] if reached else 0):
            row, factors = rows[row_start[s] + i], at(lower, value_start[s] + i * w)
            x = work[row]
            for j in range(i if i < w else w):
                x -= factors[j] * own[j]
            work[row] = x * (1.0 / factors[i].real) if i < w else x
    for s in range(count - 1, -1, -1):
        w, own = first[s + 1] - first[s], at(work, first[s])
        for j in range(w):
            own[j] *= phases[first[s] + j].conjugate()
        for i in range(height[s] - 1, -1, -1):
            factors = at(upper, value_start[s] + i * w)
            if i < w:
                own[i] *= 1.0 / factors[i].real
            x = work[rows[row_start[s] + i]]
            for j in range(i if i < w else w):
                own[j] -= factors[j].conjugate() * x
