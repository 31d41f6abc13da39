"""Rough costs of the methods. They need only tell apart choices that differ severalfold."""

from codedinv_tasks.solvers import fill
from codedinv_tasks.solvers.fill import FillEstimate
from codedinv_tasks.solvers.interface import Problem

# Floating-point operations a second on one core.
_DENSE_RATE = 3e10
_SPARSE_FACTOR_RATE = 4e9
_SPARSE_SOLVE_RATE = 8e9
_ITERATION_RATE = 2e9

_TYPICAL_ITERATIONS = 1000
_ALWAYS_AFFORDABLE_ORDER = 1000


def require_memory(problem: Problem, needed: float) -> None:
    """Raise `MemoryError` unless a factorisation of so many bytes fits."""
    if needed > problem.memory:
        raise MemoryError(
            f"Factorising this matrix needs about {needed / 1e6:,.1f} MB, and the worker has "
            f"{problem.memory / 1e6:,.1f} MB for it. Use workers with more memory, or a solver "
            "that does not factorise: 'block-cg' for a definite matrix, 'lsmr' for any."
        )


def predict_fill(problem: Problem) -> FillEstimate:
    """Predict the cost of a sparse LU, without analysis where no outcome could be costly."""
    matrix = problem.matrix
    size = matrix.shape[0]
    if size <= _ALWAYS_AFFORDABLE_ORDER and 4 * dense_bytes(problem) <= problem.memory:
        return FillEstimate(matrix.nnz, matrix.nnz**2 / size)
    return fill.estimate(matrix)


def dense_bytes(problem: Problem) -> int:
    """Return the size of the matrix as a dense array."""
    rows, columns = problem.matrix.shape
    return int(rows * columns * problem.matrix.dtype.itemsize)


def sparse_bytes(problem: Problem, factors: FillEstimate) -> int:
    """Return the peak size of sparse factors, which are held twice while they are converted."""
    return int(2 * factors.nonzeros * (problem.matrix.dtype.itemsize + 4))


def dense_seconds(problem: Problem) -> float:
    """Return the time of a dense LU and of the solves."""
    size = float(problem.matrix.shape[0])
    return (2 / 3 * size**3 + 2 * size**2 * problem.columns) / _DENSE_RATE


def sparse_seconds(problem: Problem, factors: FillEstimate) -> float:
    """Return the time of a sparse LU and of the solves."""
    solves = 2 * factors.nonzeros * problem.columns
    return factors.flops / _SPARSE_FACTOR_RATE + solves / _SPARSE_SOLVE_RATE


def iteration_seconds(problem: Problem) -> float:
    """Return the time of conjugate gradients on a sparse matrix of ordinary difficulty."""
    matrix = problem.matrix
    step = 2.0 * (matrix.nnz + 10 * matrix.shape[0])
    return float(problem.columns * _TYPICAL_ITERATIONS * step / _ITERATION_RATE)
