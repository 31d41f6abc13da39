"""Triangular sweeps over a strip of right-hand sides, as source for numba.

A unit triangle T is stored by pivot: pivot j owns positions starts[j] to starts[j + 1] of `targets`
and `values`, itself first and then later pivots in rising order. Read by columns this is a lower
triangle, and by rows it is the transpose, so one copy serves both sweeps.

`work` holds the strip row by row, `width` entries to a row, and a row is a whole number of cache
lines. Four pivots in a row with the same later targets, part of a supernode, are swept together,
so that each line that is fetched serves four products.
"""

from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.solvers.sparse.simd import item, load, load_wide, minus, scaled, store

_TILE = 64
"""Rows that are transposed at a time; they stay in the first-level cache."""


def find_groups(starts: Array, targets: Array, grouped: Array) -> None:
    """Mark the pivots that form groups of four."""
    run = 1
    for j in range(1, len(grouped)):
        count = starts[j + 1] - starts[j]
        nested = run > 0 and starts[j] - starts[j - 1] == count + 1
        p = starts[j]
        while nested and p < starts[j + 1]:
            nested = item(targets, p) == item(targets, p - count)
            p += 1
        run = run + 1 if nested else 1
        if run == 4:
            for member in range(j - 3, j + 1):
                grouped[member] = True
            run = 0


def forward(
    starts: Array, targets: Array, values: Array, grouped: Array, work: Array, live: Array
) -> None:
    """Overwrite the strip B with T⁻¹B, where T is read by columns.

    `live` marks the rows that may be nonzero, on entry and on return. The others cost nothing.
    """
    size = len(live)
    width = len(work) // size
    line = 64 // work.itemsize
    j = 0
    while j < size:
        if not item(grouped, j):
            if item(live, j):
                for p in range(item(starts, j) + 1, item(starts, j + 1)):
                    target, value = item(targets, p), item(values, p)
                    live[target] = True
                    row, pivot = target * width, j * width
                    if width == 4 * line:
                        y = minus(load_wide(work, row), value, load_wide(work, pivot))
                        store(work, row, y)
                    else:
                        for lane in range(0, width, line):
                            x = minus(load(work, row + lane), value, load(work, pivot + lane))
                            store(work, row + lane, x)
            j += 1
            continue

        if item(live, j) | item(live, j + 1) | item(live, j + 2) | item(live, j + 3):
            # Where each of the four pivots' entries outside the group begin.
            a, b = item(starts, j) + 4, item(starts, j + 1) + 3
            c, d = item(starts, j + 2) + 2, item(starts, j + 3) + 1
            count = item(starts, j + 4) - d
            for p in range(a - 4, a + count):
                live[item(targets, p)] = True
            for lane in range(0, width, line):
                at = j * width + lane
                x0 = load(work, at)
                x1 = minus(load(work, at + width), item(values, a - 3), x0)
                x2 = minus(load(work, at + 2 * width), item(values, a - 2), x0)
                x3 = minus(load(work, at + 3 * width), item(values, a - 1), x0)
                x2 = minus(x2, item(values, b - 2), x1)
                x3 = minus(minus(x3, item(values, b - 1), x1), item(values, c - 1), x2)
                store(work, at + width, x1)
                store(work, at + 2 * width, x2)
                store(work, at + 3 * width, x3)
                for p in range(count):
                    row = item(targets, d + p) * width + lane
                    x = minus(load(work, row), item(values, a + p), x0)
                    x = minus(x, item(values, b + p), x1)
                    x = minus(x, item(values, c + p), x2)
                    store(work, row, minus(x, item(values, d + p), x3))
        j += 4


def backward(
    starts: Array, targets: Array, values: Array, grouped: Array, work: Array, scale: Array
) -> None:
    """Overwrite the strip B with T⁻¹ diag(scale) B, where T is read by rows."""
    width = len(work) // len(scale)
    line = 64 // work.itemsize
    j = len(scale)
    while j > 0:
        if not item(grouped, j - 1):
            j -= 1
            first, last = item(starts, j) + 1, item(starts, j + 1)
            if width == 4 * line:
                y = scaled(item(scale, j), load_wide(work, j * width))
                for p in range(first, last):
                    y = minus(y, item(values, p), load_wide(work, item(targets, p) * width))
                store(work, j * width, y)
            else:
                for lane in range(0, width, line):
                    x = scaled(item(scale, j), load(work, j * width + lane))
                    for p in range(first, last):
                        x = minus(x, item(values, p), load(work, item(targets, p) * width + lane))
                    store(work, j * width + lane, x)
            continue

        j -= 4
        a, b = item(starts, j) + 4, item(starts, j + 1) + 3
        c, d = item(starts, j + 2) + 2, item(starts, j + 3) + 1
        count = item(starts, j + 4) - d
        for lane in range(0, width, line):
            at = j * width + lane
            x0 = scaled(item(scale, j), load(work, at))
            x1 = scaled(item(scale, j + 1), load(work, at + width))
            x2 = scaled(item(scale, j + 2), load(work, at + 2 * width))
            x3 = scaled(item(scale, j + 3), load(work, at + 3 * width))
            for p in range(count):
                x = load(work, item(targets, d + p) * width + lane)
                x0 = minus(x0, item(values, a + p), x)
                x1 = minus(x1, item(values, b + p), x)
                x2 = minus(x2, item(values, c + p), x)
                x3 = minus(x3, item(values, d + p), x)
            x2 = minus(x2, item(values, c - 1), x3)
            x1 = minus(minus(x1, item(values, b - 1), x3), item(values, b - 2), x2)
            x0 = minus(minus(x0, item(values, a - 1), x3), item(values, a - 2), x2)
            store(work, at, minus(x0, item(values, a - 3), x1))
            store(work, at + width, x1)
            store(work, at + 2 * width, x2)
            store(work, at + 3 * width, x3)


def read_strip(panel: Array, columns: Array, order: Array, scale: Array, work: Array) -> None:
    """Set work[order[i], k] = scale[i] * panel[i, columns[k]]."""
    size = len(order)
    width = len(work) // size
    for i in range(size):
        for k in range(len(columns)):
            work[item(order, i) * width + k] = item(scale, i) * panel[i, item(columns, k)]


def write_strip(flat: Array, columns: Array, order: Array, scale: Array, work: Array) -> None:
    """Set panel[i, columns[k]] = scale[i] * work[order[i], k]; `flat` is the panel by columns."""
    size = len(order)
    width = len(work) // size
    for top in range(0, size, _TILE):
        count = _TILE if top + _TILE < size else size - top
        for k in range(len(columns)):
            tile = flat[item(columns, k) * size + top :]
            for i in range(count):
                tile[i] = item(scale, top + i) * item(work, item(order, top + i) * width + k)
