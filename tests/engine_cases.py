"""Matrices and shorthands for the tests of the solver engine."""

import numpy as np
import scipy.sparse as sp

from codedinv_tasks.solvers import engine
from codedinv_tasks.solvers.interface import Problem, Settings, UnitColumns
from model_matrices import gaussian


def carry_on():
    """A checkpoint that never stops the work."""


def problem_of(matrix, *, memory=4 << 30, columns=None, checkpoint=carry_on, **settings):
    if sp.issparse(matrix):
        matrix = sp.csc_array(matrix)
        matrix.sum_duplicates()
    matrix = matrix.astype(np.result_type(matrix.dtype, np.float64))
    (matrix.data if sp.issparse(matrix) else matrix).flags.writeable = False
    return Problem(matrix, Settings(**settings), columns or matrix.shape[0], 1, memory, checkpoint)


def prepared(matrix, **options):
    return engine.prepare(problem_of(matrix, **options))


def identity(size):
    return UnitColumns(size, np.arange(size))


def inverse(matrix, **options):
    return prepared(matrix, **options).solve(identity(matrix.shape[0]), carry_on)


def pseudoinverse(matrix, **options):
    return inverse(matrix, pseudo=True, **options)


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def with_singular_values(shape, values, dtype=float, seed=0):
    left, right = (
        np.linalg.qr(gaussian((size, len(values)), dtype, seed + side))[0]
        for side, size in enumerate(shape)
    )
    return (left * values) @ right.conj().T


def scattered(shape, dtype=float, seed=0):
    """Return a well-conditioned sparse matrix with a few entries near the diagonal of each row."""
    long, short = max(shape), min(shape)
    rows = np.repeat(np.arange(long), 3)
    columns = (rows + np.random.default_rng(seed).integers(-6, 7, len(rows))) % short
    noise = sp.coo_array((gaussian(len(rows), dtype, seed), (rows, columns)), (long, short))
    tall = noise + 8 * sp.eye_array(long, short)
    return sp.csc_array(tall if shape[0] == long else tall.T)


LAYOUTS = {"rows": np.ascontiguousarray, "columns": np.asfortranarray, "sparse": sp.csc_array}
