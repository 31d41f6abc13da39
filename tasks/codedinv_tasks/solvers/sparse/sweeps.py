"""Triangular sweeps over a strip of right-hand sides, for factors that are stored by column.

A unit triangle T is stored by pivot: pivot j owns positions starts[j] to starts[j + 1] of `targets`
and `values`, itself first and then later pivots in rising order. Read by columns this is a lower
triangle, and by rows it is the transpose, so one copy serves both sweeps.

`work` holds the strip row by row, `width` entries to a row, and a row is a whole number of cache
lines. Four pivots in a row with the same later targets, part of a supernode, are swept together,
so that each line that is fetched serves four products.
"""

from codedinv_tasks.solvers.sparse.compilation import Flags, Indices, Kernel, Offsets, Values
from codedinv_tasks.solvers.sparse.simd import line_length, load, load_wide, minus, scaled, store


@Kernel
def find_groups(size: int, starts: Offsets, targets: Indices, grouped: Flags) -> None:
    """Mark the pivots that form groups of four."""
    run = 1
    for j in range(1, size):
        count = starts[j + 1] - starts[j]
        nested = run > 0 and starts[j] - starts[j - 1] == count + 1
        p = starts[j]
        while nested and p < starts[j + 1]:
            nested = targets[p] == targets[p - count]
            p += 1
        run = run + 1 if nested else 1
        if run == 4:
            for member in range(j - 3, j + 1):
                grouped[member] = 1
            run = 0


@Kernel
def forward(
    starts: Offsets,
    targets: Indices,
    values: Values,
    grouped: Flags,
    work: Values,
    size: int,
    width: int,
    live: Flags,
) -> None:
    """Overwrite the strip B with T⁻¹B, where T is read by columns.

    `live` marks the rows that may be nonzero, on entry and on return. The others cost nothing.
    """
    line = line_length(work)
    j = 0
    while j < size:
        if not grouped[j]:
            if live[j]:
                for p in range(starts[j] + 1, starts[j + 1]):
                    target, value = targets[p], values[p]
                    live[target] = 1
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

        if live[j] | live[j + 1] | live[j + 2] | live[j + 3]:
            # Where each of the four pivots' entries outside the group begin.
            a, b = starts[j] + 4, starts[j + 1] + 3
            c, d = starts[j + 2] + 2, starts[j + 3] + 1
            count = starts[j + 4] - d
            for p in range(a - 4, a + count):
                live[targets[p]] = 1
            for lane in range(0, width, line):
                at = j * width + lane
                x0 = load(work, at)
                x1 = minus(load(work, at + width), values[a - 3], x0)
                x2 = minus(load(work, at + 2 * width), values[a - 2], x0)
                x3 = minus(load(work, at + 3 * width), values[a - 1], x0)
                x2 = minus(x2, values[b - 2], x1)
                x3 = minus(minus(x3, values[b - 1], x1), values[c - 1], x2)
                store(work, at + width, x1)
                store(work, at + 2 * width, x2)
                store(work, at + 3 * width, x3)
                for p in range(count):
                    row = targets[d + p] * width + lane
                    x = minus(load(work, row), values[a + p], x0)
                    x = minus(x, values[b + p], x1)
                    x = minus(x, values[c + p], x2)
                    store(work, row, minus(x, values[d + p], x3))
        j += 4


@Kernel
def backward(
    starts: Offsets,
    targets: Indices,
    values: Values,
    grouped: Flags,
    work: Values,
    size: int,
    width: int,
    scale: Values,
) -> None:
    """Overwrite the strip B with T⁻¹ diag(scale) B, where T is read by rows."""
    line = line_length(work)
    j = size
    while j > 0:
        if not grouped[j - 1]:
            j -= 1
            first, last = starts[j] + 1, starts[j + 1]
            if width == 4 * line:
                y = scaled(scale[j], load_wide(work, j * width))
                for p in range(first, last):
                    y = minus(y, values[p], load_wide(work, targets[p] * width))
                store(work, j * width, y)
            else:
                for lane in range(0, width, line):
                    x = scaled(scale[j], load(work, j * width + lane))
                    for p in range(first, last):
                        x = minus(x, values[p], load(work, targets[p] * width + lane))
                    store(work, j * width + lane, x)
            continue

        j -= 4
        a, b = starts[j] + 4, starts[j + 1] + 3
        c, d = starts[j + 2] + 2, starts[j + 3] + 1
        count = starts[j + 4] - d
        for lane in range(0, width, line):
            at = j * width + lane
            x0 = scaled(scale[j], load(work, at))
            x1 = scaled(scale[j + 1], load(work, at + width))
            x2 = scaled(scale[j + 2], load(work, at + 2 * width))
            x3 = scaled(scale[j + 3], load(work, at + 3 * width))
            for p in range(count):
                x = load(work, targets[d + p] * width + lane)
                x0 = minus(x0, values[a + p], x)
                x1 = minus(x1, values[b + p], x)
                x2 = minus(x2, values[c + p], x)
                x3 = minus(x3, values[d + p], x)
            x2 = minus(x2, values[c - 1], x3)
            x1 = minus(minus(x1, values[b - 1], x3), values[b - 2], x2)
            x0 = minus(minus(x0, values[a - 1], x3), values[a - 2], x2)
            store(work, at, minus(x0, values[a - 3], x1))
            store(work, at + width, x1)
            store(work, at + 2 * width, x2)
            store(work, at + 3 * width, x3)
