"""The time and memory of each way to a sparse pseudoinverse, foreseen without factorising."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csc_array

from codedinv_tasks.solvers.analysis import costs, rates, structure
from codedinv_tasks.solvers.analysis.fill import FillEstimate
from codedinv_tasks.solvers.interface import Problem
from codedinv_tasks.solvers.least_squares import normal_equations
from codedinv_tasks.solvers.least_squares.sparse_least_squares import tall_form
from codedinv_tasks.solvers.sparse import symbolic

_FACTORISATIONS = 2
"""A matrix of full rank takes one factorisation, and one with a null space takes three."""
_SOLVES = 3
_PROBES = 32
_GRAM_BYTES = 64
_LONG_ROWS = 20
_WORTH_COMPARING = 2.0


@dataclass(frozen=True)
class Cost:
    """Seconds on one core for the preparation and all the solves, and the peak bytes."""

    seconds: float
    nbytes: float


def dense(problem: Problem) -> Cost:
    """Return the cost of a QR factorisation and an SVD of a dense copy."""
    short, long = sorted(map(float, problem.matrix.shape))
    operations = 4 * long * short**2 + 20 * short**3 + 2 * long * short * problem.columns
    square = problem.matrix.dtype.itemsize * short**2
    return Cost(operations / rates.ORTHOGONAL, 2 * costs.dense_bytes(problem) + square)


def square(problem: Problem, fill: FillEstimate) -> Cost:
    """Return the cost of factorising a square matrix, sparsely or densely as is quicker."""
    seconds, nbytes = costs.sparse_seconds(problem, fill), costs.sparse_bytes(problem, fill)
    if 3 * costs.dense_bytes(problem) <= problem.memory and costs.dense_seconds(problem) < seconds:
        return Cost(costs.dense_seconds(problem), 2 * costs.dense_bytes(problem))
    return Cost(seconds, nbytes)


def normal(problem: Problem) -> Cost:
    """Return the cost of the normal equations, which are formed only if they surely fit."""
    tall = _pattern(problem)
    entries = min(_gram_products(tall), float(tall.shape[1]) ** 2)
    if _GRAM_BYTES * entries > problem.memory or _gram_products(tall) > 1e10:
        return Cost(np.inf, _GRAM_BYTES * entries)
    return _through(problem, normal_equations.system(tall, augmented=False))


def augmented(problem: Problem) -> Cost:
    """Return the cost of the augmented system.

    Its diagonal is too small to pivot on. A column of K that serves as a pivot row instead ties all
    its entries' rows together, which the graph alone does not show.
    """
    tall = _pattern(problem)
    cost = _through(problem, normal_equations.system(tall, augmented=True))
    counts = np.diff(tall.indptr).astype(float)
    pivoting = _FACTORISATIONS * float(counts @ counts) * _LONG_ROWS / rates.PIVOTING
    return Cost(cost.seconds + pivoting, cost.nbytes + 12 * float(counts.max()) ** 2 / 2)


def augmented_may_win(problem: Problem, rival: Cost) -> bool:
    """Return whether the augmented system may be cheaper than normal equations of this cost.

    It may if long rows fill the Gram matrix. It may also if K is nearly square, since a K that is
    nearly triangular stays so in the augmented system, while its Gram matrix fills in.
    """
    tall = tall_form(problem.matrix)
    nearly_square = tall.shape[0] < 2 * tall.shape[1] and rival.seconds > _WORTH_COMPARING
    return bool(nearly_square or _gram_products(tall) > _LONG_ROWS * tall.nnz)


def iterations_within(problem: Problem, seconds: float) -> int:
    """Return how many steps of LSMR on all the columns, and on its probe, fit in so long."""
    matrix: csc_array = problem.matrix
    column = (4 * matrix.nnz + 8 * sum(matrix.shape)) / rates.MEMORY_BOUND
    return int(min(seconds / ((problem.columns + 1) * column + 4 * rates.STEP_SECONDS), 2**62))


def _through(problem: Problem, system: csc_array) -> Cost:
    columns = _SOLVES * problem.columns + _PROBES
    system = system.astype(problem.matrix.dtype, copy=False)
    inner = replace(problem, matrix=system, columns=columns // _FACTORISATIONS, selected=False)
    definite = structure.may_be_definite(system, structure.symmetry_of(system))
    fill = replace(costs.predict_fill(inner), definite=definite, supernodal=True)
    if definite and costs.sparse_bytes(inner, fill) > problem.memory:
        fill = symbolic.predict(inner, patience=0)
    cost = square(inner, fill)
    products = columns * 4 * (problem.matrix.size + sum(problem.matrix.shape)) / rates.MEMORY_BOUND
    return Cost(
        _FACTORISATIONS * (cost.seconds + rates.SPARSE_SETUP_SECONDS * system.nnz) + products,
        cost.nbytes,
    )


def _pattern(problem: Problem) -> csc_array:
    tall = tall_form(problem.matrix)
    return csc_array((np.ones(tall.nnz), tall.indices, tall.indptr), tall.shape)


def _gram_products(tall: csc_array) -> float:
    lengths = np.bincount(tall.indices).astype(np.float64)
    return float(lengths @ lengths)
