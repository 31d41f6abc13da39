"""Products with a matrix or its adjoint that never copy the matrix."""

from functools import lru_cache

import numpy as np

from codedinv_tasks.solvers.interface import Array, Matrix

_SEED = 0x5EED_C0DE_D1A6


def times(matrix: Matrix, columns: Array) -> Array:
    """Return M X, in Fortran order where M is dense."""
    if not isinstance(matrix, np.ndarray):
        return np.asarray(matrix @ columns)
    return np.asarray((columns.T @ matrix.T).T)


def adjoint_times(matrix: Matrix, columns: Array) -> Array:
    """Return Mᴴ X."""
    if matrix.dtype.kind == "c":
        return times(matrix.T, columns.conj()).conj()
    return times(matrix.T, columns)


def gaussian(rows: int, columns: int, dtype: np.dtype[np.generic], stream: int = 0) -> Array:
    """Return real standard normal columns of the given type.

    They are the same on every worker and in every run, so that all reach the same decisions.
    Different streams are independent.
    """
    generator = np.random.Generator(np.random.PCG64(_seed(stream)))
    return generator.standard_normal((columns, rows)).T.astype(dtype, copy=False)


@lru_cache
def _seed(stream: int) -> np.random.SeedSequence:
    return np.random.SeedSequence([_SEED, stream])
