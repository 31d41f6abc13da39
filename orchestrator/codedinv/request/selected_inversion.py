"""Whether selected inversion should give the entries of an inverse that a job needs.

It gives those on the pattern of the factors, which includes the diagonal and the nonzeros of A and
of Aᵀ. Any other entry takes a solve for its column, unless the pattern is extended by that entry
before it is analysed. That causes more fill, so the two costs are compared.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csc_array

from codedinv_tasks._work import Work
from codedinv_tasks.solvers.analysis import costs, fill, patterns
from codedinv_tasks.solvers.interface import Array, Matrix, Problem, Settings

_FEW = 0.01
"""The share of a job's columns that may be solved for, while it is planned as if none were."""
_LEAST_SOLVES = 32
"""Estimating the fill costs about as much as so many solves."""
_SMALL_PATTERN = 2**24
"""So many entries of an inverse may be held for quadratic forms, however small A is."""


def planned(work: Work, matrix: Matrix, rows: Array, columns: Array, solves: int) -> Work:
    """Set `Work.on_pattern` and `Work.extended_fill` for the entries (rows[k], columns[k]).

    `solves` is the number of right-hand sides that the job would take without selected inversion.
    """
    if isinstance(matrix, np.ndarray) or matrix.shape[0] != matrix.shape[1]:
        return work
    for _ in range(2):  # Drop the entries at nonzeros of A, and then those at nonzeros of Aᵀ.
        outside = (rows != columns) & (matrix[rows, columns] == 0) if len(rows) else slice(None)
        rows, columns = columns[outside], rows[outside]
    remaining = min(solves, int(np.count_nonzero(np.bincount(columns))))
    if remaining and work.settings.solver in ("auto", "direct"):
        extra = patterns.of_pairs(rows, columns, matrix.shape[0])
        work = replace(work, extended_fill=_fill_if_cheaper(matrix, extra, remaining))
    return replace(work, on_pattern=remaining <= _FEW * solves)


def _fill_if_cheaper(matrix: csc_array, extra: csc_array | None, solves: int) -> int:
    """Predict the nonzeros of the factors with the `extra` entries in their pattern.

    Return 0 if so many `solves` with the plain factors are quicker than selected inversion.
    """
    if solves < _LEAST_SOLVES:
        return 0
    solving = Problem(matrix, Settings(), solves, threads=1, memory=2**62)
    selecting = replace(solving, columns=2**62, selected=True)
    extended = fill.estimate(matrix if extra is None else csc_array(abs(matrix) + extra))
    seconds = costs.sparse_seconds(selecting, extended)
    # Factors have at least the nonzeros of A, so a second estimate is seldom needed.
    if seconds < costs.sparse_seconds(solving, fill.FillEstimate(matrix.nnz, 0)):
        return extended.nonzeros
    plain = extended if extra is None else fill.estimate(matrix)
    return extended.nonzeros if seconds < costs.sparse_seconds(solving, plain) else 0


def for_quadratic_forms(work: Work, matrix: Matrix, vectors: Matrix) -> Work:
    """Have the forms summed from entries of the inverse, if that beats a solve for each column."""
    if isinstance(vectors, np.ndarray) or work.count < _LEAST_SOLVES:
        return work
    order, short = matrix.shape[0], len(patterns.short_columns(vectors))
    most = 4 * matrix.size + _SMALL_PATTERN
    pattern = patterns.of_outer_products(vectors, most).tocoo()
    if pattern.nnz > most:
        return work
    if work.settings.solver in ("auto", "direct"):
        summed = planned(replace(work, by_entries=True), matrix, pattern.row, pattern.col, short)
        if summed.extended_fill or (
            summed.on_pattern and (4 * short > order or _fill_if_cheaper(matrix, None, short))
        ):
            return summed
    # Even without selected inversion, all the entries take only as many solves as A has columns.
    return replace(work, by_entries=short > 4 * order)
