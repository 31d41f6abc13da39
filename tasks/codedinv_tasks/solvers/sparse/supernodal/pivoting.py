"""Threshold pivoting within one front: the dense columns that a supernode may eliminate.

A front has w columns of h rows, stored column by column. Its first w rows belong to the same
unknowns as its columns, and they are the candidates for pivots. An unsymmetric matrix has two
`sides`: the front of K, and after it that of Kᵀ. A symmetric or Hermitian one has only the first.

Rows and columns are always exchanged together, so a pivot is an entry of the diagonal or a 2×2
block on it. It is taken if no multiplier then exceeds 1/threshold (Duff and Reid). The result is
K = L D Uᵀ, with unit triangles L on the first side and U on the last. D and D⁻¹ are tridiagonal,
and are stored as `TriangularFactors.reciprocals` is.
"""

from typing import Any

from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.solvers.primitives.magnitudes import EPSILON
from codedinv_tasks.solvers.sparse.compilation import inlined
from codedinv_tasks.solvers.sparse.fortran import GEMM, PLAIN, TRANSPOSE, at, call

PANEL = 16
"""So many pivots are applied to the remaining columns at once, by BLAS."""
_TINY_PIVOT = EPSILON**2
"""Stands in for the pivot of a column of zeros. The condition estimate then shows a singularity."""
_LEAST_THRESHOLD = 1e-8


@inlined
def mirror(entry: Any, hermitian: int) -> Any:
    """Return what an entry of one side is when it stands in for the other."""
    return entry.conjugate() if hermitian else entry


@inlined
def times_pivots(
    out: Array, rows: int, k: int, block: Array, h: int, pivots: Array, side: int, hermitian: int
) -> None:
    """Set out = U Dᵀ for the first side or L D for the second, for some rows of k columns."""
    for t in range(k):
        column, source, pivot = at(out, t * rows), at(block, t * h), pivots[3 * t + 1]
        for i in range(rows):
            column[i] = pivot * mirror(source[i], hermitian)
        for m in range(t - 1, t + 2, 2):
            if 0 <= m < k:
                pivot = pivots[3 * m + 1 + t - m] if side else pivots[3 * t + 1 + m - t]
                for i in range(rows if pivot != 0 else 0):
                    column[i] += pivot * mirror(block[m * h + i], hermitian)


@inlined
def _size(entry: Any) -> Any:
    return abs(entry.real) + abs(entry.imag)


@inlined
def _largest(trial: Array, sides: int, k: int, h: int, j: int, r: int) -> Any:
    """Return the size of the largest entry in a trial column, from row k on but for j and r."""
    largest = 0.0
    for side in range(sides):
        for i in range(k, h):
            size = 0.0 if (i == j) | (i == r) else _size(trial[2 * side * h + i])
            largest = size if size > largest else largest
    return largest


@inlined
def _exchange(columns: Array, count: int, h: int, i: int, j: int) -> None:
    """Exchange two rows in so many columns."""
    for start in range(0, count * h, h):
        columns[start + i], columns[start + j] = columns[start + j], columns[start + i]


@inlined
def eliminate_front(
    blas: Array,
    front: Array,
    h: int,
    w: int,
    j: int,
    sides: int,
    hermitian: int,
    threshold: float,
    labels: Array,
    pivots: Array,
    reciprocals: Array,
    trial: Array,
    scratch: Array,
) -> int:
    """Eliminate as many candidates as pass the threshold, trying them in turn from the j-th.

    Return their number. They are moved to the first places, as `labels` records, and the other
    columns are left as the Schur complement. A root (h = w) has no parent to take those, so it
    lowers its threshold instead.
    """
    # The first k columns are eliminated, but only `applied` of them have updated the others.
    k = applied = failures = 0
    while k < w and (failures < w - k or (h == w and threshold > _LEAST_THRESHOLD)):
        if failures == w - k:
            threshold, failures = threshold / 4, 0
        j = r = j if k <= j < w else k
        size = 0
        for turn in range(2):
            # Bring column r up to date, in `trial`: first the candidate, then its partner.
            for side in range(sides):
                this, other = at(front, side * w * h), at(front, (sides - 1 - side) * w * h)
                row, part = at(other, applied * h + r), at(pivots, 3 * applied)
                times_pivots(scratch, 1, k - applied, row, h, part, side, hermitian)
                column, source = at(trial, (2 * side + turn) * h), at(this, r * h)
                for i in range(k, h):
                    column[i] = source[i]
                for t in range(applied, k):
                    source, factor = at(this, t * h), scratch[t - applied]
                    for i in range(k, h):
                        column[i] -= factor * source[i]
            if turn:
                break
            a = 0.5 * (trial[j] + mirror(trial[j], hermitian))
            if _size(a) >= threshold * _largest(trial, sides, k, h, j, j):
                a = a if a != 0 else a + _TINY_PIVOT
                b = c = d = over_b = over_c = over_d = 0 * a
                size, over_a = 1, 1 / a
                break
            largest = 0.0
            for i in range(k, w):
                if i != j and _size(trial[i]) > largest:
                    largest, r = _size(trial[i]), i
            if r == j:
                break
        if r != j:
            c, d = trial[r], 0.5 * (trial[h + r] + mirror(trial[h + r], hermitian))
            b = trial[h + j] if sides == 2 else mirror(c, hermitian)
            det = a * d - b * c
            left, right = (
                _largest(trial, sides, k, h, j, r),
                _largest(at(trial, h), sides, k, h, j, r),
            )
            across = max(_size(b), _size(c))
            growth = max(left * _size(d) + right * across, left * across + right * _size(a))
            # The second bound refuses a determinant that has lost digits by cancellation.
            if _size(det) > max(threshold * growth, 0.5 * _size(b * c), _TINY_PIVOT**4):
                size, over_a, over_b, over_c, over_d = 2, d / det, -b / det, -c / det, a / det
        failures = 0 if size else failures + 1

        for turn in range(size):
            new, old = k + turn, (j if r == k else r) if turn else j
            if new != old:
                _exchange(labels, 1, h, new, old)
                _exchange(trial, 2 * sides, h, new, old)
                _exchange(front, w * sides, h, new, old)
                for side in range(sides):
                    column, source = (
                        at(front, (side * w + old) * h),
                        at(front, (side * w + new) * h),
                    )
                    for i in range(k, h):
                        column[i] = source[i]
        for turn in range(size):
            place = 3 * (k + turn)
            pivots[place], pivots[place + 1], pivots[place + 2] = (
                (c, d, 0 * a) if turn else (0 * a, a, b)
            )
            reciprocals[place], reciprocals[place + 1], reciprocals[place + 2] = (
                (over_c, over_d, 0 * a) if turn else (0 * a, over_a, over_b)
            )
            for side in range(sides):
                column = at(front, (side * w + k + turn) * h)
                own = at(trial, (2 * side + turn) * h)
                partner = at(trial, (2 * side + size - 1 - turn) * h)
                x, y = over_d if turn else over_a, over_c if turn == side else over_b
                column[k + size - 1] = 0.0
                column[k + turn] = 1.0
                for i in range(k + size, h):
                    column[i] = x * own[i] + y * partner[i]
        k, j = k + size, j + 1

        if applied < k < w and (k - applied >= PANEL or failures == w - k):
            m, n, inner = h - k, w - k, k - applied
            for side in range(sides):
                this, other = at(front, side * w * h), at(front, (sides - 1 - side) * w * h)
                top, part = at(other, applied * h + k), at(pivots, 3 * applied)
                times_pivots(scratch, n, inner, top, h, part, side, hermitian)
                panel, rest = at(this, applied * h + k), at(this, k * h + k)
                call(
                    blas[GEMM],
                    (PLAIN, TRANSPOSE, m, n, inner, -1.0, panel, h, scratch, n, 1.0, rest, h),
                )
            applied = k
    return k
