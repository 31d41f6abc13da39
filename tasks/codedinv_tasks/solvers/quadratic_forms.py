"""Quadratic forms bᴴ Z b, where Z is the inverse or pseudoinverse of a prepared matrix.

A solve gives x = Z b, and then bᴴ x. For many sparse b it is far cheaper to find the entries of Z
that they meet, and to sum the terms conj(bᵢ) zᵢⱼ bⱼ. But such a sum loses as many digits as its
terms cancel, as in the resistance of a heavy edge, so those columns are solved for all the same.
"""

from dataclasses import replace
from typing import Protocol

import numpy as np
from scipy.sparse import csc_array

from codedinv_tasks._errors import InputError
from codedinv_tasks.solvers.analysis import patterns
from codedinv_tasks.solvers.interface import Array, CheckedPanel, Checkpoint
from codedinv_tasks.solvers.primitives.magnitudes import is_single
from codedinv_tasks.solvers.sparse.compilation import Indices, Kernel, Offsets, Reals, Values

_MOST_CANCELLATION = 4e6
"""The largest Σ|terms| / |Σ terms| of a sum that is kept. It leaves about nine digits."""
_AGREEMENT = 1e-8
_LIMITS_IN_SINGLE = 100.0, 1e-4
"""The same two limits for entries in single precision, which leave about five digits."""
_SPOT_CHECKS = 4
_BATCH_ENTRIES = 2**22


class Inverse(Protocol):
    """Gives checked parts of Z, as `engine.Prepared` does."""

    def solve(self, rhs: Array, checkpoint: Checkpoint) -> CheckedPanel: ...

    def entries(self, rows: Array, columns: Array, checkpoint: Checkpoint) -> CheckedPanel: ...


def by_solves(inverse: Inverse, vectors: Array, checkpoint: Checkpoint) -> CheckedPanel:
    """Return the forms of the columns of a dense array, as one row."""
    panel = inverse.solve(vectors, checkpoint)
    forms = np.einsum("ij,ij->j", vectors.conj(), panel.values)
    if not np.isfinite(forms).all():
        raise InputError("A quadratic form is too large for double precision. Scale B down.")
    return replace(panel, values=forms[None], symmetry=None)


def by_entries(inverse: Inverse, vectors: csc_array, checkpoint: Checkpoint) -> CheckedPanel:
    """Return the forms of the columns of a sparse matrix, as one row.

    Columns are solved for in order of falling cancellation. First come those that are long or
    cancel too much. Then come a few more as a check, and twice as many until all of them agree.
    """
    pattern = patterns.of_outer_products(vectors)
    listed = pattern.tocoo()
    panel = inverse.entries(listed.row, listed.col, checkpoint)
    entries = csc_array((panel.values[0], pattern.indices, pattern.indptr), pattern.shape)
    forms, cancellation = _sums(entries, vectors)
    order = np.argsort(-cancellation)
    width = max(1, _BATCH_ENTRIES // vectors.shape[0])
    done, count = 0, _SPOT_CHECKS
    limits = _LIMITS_IN_SINGLE if is_single(entries.dtype) else (_MOST_CANCELLATION, _AGREEMENT)
    most_cancellation, agreement = limits
    first_trusted = int(np.count_nonzero(cancellation > most_cancellation))
    while done < len(order):
        spots = order[first_trusted : first_trusted + count]
        summed, waiting = forms[spots], order[done : first_trusted + count]
        for batch in np.split(waiting, range(width, len(waiting), width)):
            checkpoint()
            solved = by_solves(inverse, vectors[:, batch].toarray(), checkpoint)
            forms[batch] = solved.values[0]
            panel = replace(
                solved,
                residual=max(panel.residual, solved.residual),
                iterations=max(panel.iterations, solved.iterations),
            )
        if (np.abs(summed - forms[spots]) <= agreement * np.abs(forms[spots])).all():
            break
        done = first_trusted = first_trusted + count
        count *= 2
    return replace(panel, values=forms[None])


def _sums(entries: csc_array, vectors: csc_array) -> tuple[Array, Array]:
    """Return each column's sum of terms, and its cancellation, which is infinite for a long one."""
    dtype, chosen = np.result_type(entries.dtype, vectors.dtype), patterns.short_columns(vectors)
    forms, sizes = np.zeros(vectors.shape[1], dtype), np.full(vectors.shape[1], np.inf)

    def arrays(matrix: csc_array) -> list[Array]:
        parts = (matrix.indptr, np.int64), (matrix.indices, np.int32), (matrix.data, dtype)
        return [np.ascontiguousarray(*part) for part in parts]

    mirrored = np.asarray(entries.tocsr().data, dtype)
    sum_terms(len(chosen), chosen, *arrays(vectors), *arrays(entries), mirrored, forms, sizes)
    with np.errstate(all="ignore"):
        ratios = sizes / np.abs(forms)
    # A sum of zeros is exact if b is zero. Otherwise, as after an overflow, a solve must decide.
    return forms, np.where(np.diff(vectors.indptr) == 0, 0, np.nan_to_num(ratios, nan=np.inf))


@Kernel
def sum_terms(
    count: int,
    chosen: Offsets,
    b_starts: Offsets,
    b_rows: Indices,
    b: Values,
    z_starts: Offsets,
    z_rows: Indices,
    z: Values,
    mirrored: Values,
    forms: Values,
    sizes: Reals,
) -> None:
    """Sum the terms of the chosen columns, and their moduli.

    Z has a symmetric pattern with every pair that is needed, and `mirrored` has zⱼᵢ where `z` has
    zᵢⱼ. So one search, in the shorter of the columns i and j, finds both.
    """
    for k in range(count):
        column = chosen[k]
        sizes[column] = 0.0
        for first in range(b_starts[column], b_starts[column + 1]):
            for second in range(b_starts[column], first + 1):
                p, q = first, second
                i, j = b_rows[p], b_rows[q]
                if z_starts[i + 1] - z_starts[i] < z_starts[j + 1] - z_starts[j]:
                    p, q, i, j = q, p, j, i
                place, length = z_starts[j], z_starts[j + 1] - z_starts[j]
                while length > 1:
                    half = length >> 1
                    place += half * (z_rows[place + half] <= i)
                    length -= half
                term = b[p].conjugate() * (z[place] * b[q])
                twin = b[q].conjugate() * (mirrored[place] * b[p]) * (p != q)
                forms[column] += term + twin
                sizes[column] += abs(term) + abs(twin)
