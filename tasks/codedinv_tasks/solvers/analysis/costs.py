"""Rough costs of the methods. They need only tell apart choices that differ severalfold."""

import numpy as np
from scipy.sparse import csc_array

from codedinv_tasks.solvers.analysis import block_triangular, fill, rates
from codedinv_tasks.solvers.analysis.fill import FillEstimate
from codedinv_tasks.solvers.interface import Problem

SMALL_ORDER = 200
"""Up to this order a dense factorisation is done before a sparse one is set up."""

BRIEF_SECONDS = 5.0
"""A factorisation this short is preferred to an iteration, which might be quicker but can fail."""


def require_memory(problem: Problem, needed: float) -> None:
    """Raise `MemoryError` unless a factorisation of so many bytes fits."""
    if needed > problem.memory:
        raise MemoryError(
            f"Factorising this matrix needs about {needed / 1e6:,.1f} MB, and the worker has "
            f"{problem.memory / 1e6:,.1f} MB for it. Give it more memory."
        )


def predict_fill(problem: Problem) -> FillEstimate:
    """Predict the cost of a sparse LU.

    The cost of a banded LU is an upper bound. If even that is small, the graph is not analysed.
    """
    matrix: csc_array = problem.matrix
    size = matrix.shape[0]
    columns = np.flatnonzero(np.diff(matrix.indptr))
    first, last = (matrix.indices[matrix.indptr[columns + end] - end] for end in (0, 1))
    band = int(np.maximum(columns - first, last - columns).max(initial=0))
    banded = FillEstimate(min(size * (2 * band + 1), size**2), 2.0 * size * band**2)
    quick = sparse_seconds(problem, banded) < min(BRIEF_SECONDS, dense_seconds(problem))
    if (quick or size <= SMALL_ORDER) and sparse_bytes(problem, banded) <= problem.memory:
        return banded
    blocks = block_triangular.worthwhile(matrix)
    return blocks.fill_bound() if blocks else fill.estimate(matrix)


def dense_bytes(problem: Problem) -> int:
    """Return the size of the matrix as a dense array."""
    rows, columns = problem.matrix.shape
    return int(rows * columns * problem.matrix.dtype.itemsize)


def sparse_bytes(problem: Problem, factors: FillEstimate) -> int:
    """Return the peak size of sparse factors."""
    itemsize = problem.matrix.dtype.itemsize
    if not factors.supernodal:  # SuperLU over-allocates, and we copy.
        return int(4 * factors.nonzeros * (itemsize + 4))
    # Cholesky has one triangle, and pivoting holds at least two at its peak. The blocks store 40%
    # of zeros, and solving takes one strip.
    triangles = 1 if factors.definite else 2
    return int(0.7 * triangles * factors.nonzeros * itemsize + 400 * problem.matrix.shape[0])


def dense_seconds(problem: Problem) -> float:
    """Return the time of a dense LU and of the solves."""
    size = float(problem.matrix.shape[0])
    return (2 / 3 * size**3 + 2 * size**2 * problem.columns) / rates.DENSE


def factor_seconds(problem: Problem, factors: FillEstimate) -> float:
    """Return the time of a sparse factorisation."""
    return factors.flops / (rates.SUPERNODAL if factors.supernodal else rates.SUPERLU)


def solve_seconds(problem: Problem, factors: FillEstimate) -> float:
    """Return the time of all the solves with sparse factors, or of selected inversion."""
    solves = 2 * factors.nonzeros * problem.columns / rates.SPARSE_SOLVE
    return min(solves, 2 * factors.flops / rates.SUPERNODAL) if problem.selected else solves


def sparse_seconds(problem: Problem, factors: FillEstimate) -> float:
    """Return the time of a sparse factorisation and of the solves."""
    return factor_seconds(problem, factors) + solve_seconds(problem, factors)


def iteration_seconds(problem: Problem) -> float:
    """Return the time of one step of conjugate gradients on a sparse matrix, for all columns."""
    matrix: csc_array = problem.matrix
    return float(problem.columns * 2.0 * (matrix.nnz + 10 * matrix.shape[0]) / rates.MEMORY_BOUND)
