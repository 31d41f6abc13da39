"""Positive definite approximations to the inverse of a matrix, applied to a block at a time."""

from importlib.util import find_spec
from typing import Protocol

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array, eye_array, tril

from codedinv_tasks.solvers.interface import Array, Matrix
from codedinv_tasks.solvers.iterative.multigrid import Multigrid
from codedinv_tasks.solvers.sparse.triangular_factors import (
    Triangle,
    TriangularFactors,
    as_reciprocals,
)

_SMALL = 2_000
"""Below this order, setting up anything but the diagonal takes longer than it saves."""
_MULTIGRID_COPIES = 8
_INCOMPLETE_COPIES = 3
_RELAXATION = 0.97
_PIVOT_SWEEPS = 30
_SMALLEST_PIVOT = 0.1


class Preconditioner(Protocol):
    """A Hermitian positive definite T."""

    nbytes: int

    def __call__(self, block: Array) -> Array:
        """Return T times the block, as a new array."""


def choose(matrix: Matrix, sign: float, *, memory: int, threads: int) -> Preconditioner:
    """Return a preconditioner for `sign` times the matrix, which has a positive diagonal.

    Dense and small matrices get the diagonal. Diffusion on a mesh gets multigrid, if PyAMG is
    installed. Other sparse matrices get incomplete Cholesky. Each must be built within `memory`.
    """
    if not isinstance(matrix, np.ndarray) and matrix.shape[0] >= _SMALL:
        copy = matrix.data.nbytes + matrix.indices.nbytes + 16 * matrix.shape[0]
        if _MULTIGRID_COPIES * copy <= memory and _suits_multigrid(matrix, sign):
            return Multigrid(sign * matrix)
        if _INCOMPLETE_COPIES * copy <= memory:
            return IncompleteCholesky(matrix if sign > 0 else -matrix, threads)
    return Diagonal(sign * matrix.diagonal().real)


class Diagonal:
    """Jacobi's preconditioner."""

    def __init__(self, diagonal: Array) -> None:
        self._reciprocals = 1 / diagonal[:, None]
        self.nbytes = diagonal.nbytes

    def __call__(self, block: Array) -> Array:
        return np.asarray(self._reciprocals * block)


class IncompleteCholesky:
    """The inverse of (D + L) D⁻¹ (D + Lᴴ), where L is the strict lower triangle of the matrix.

    Only the pivots D are computed; on a five- or seven-point stencil that is all of IC(0). Any
    positive D gives a definite product, so this cannot break down.
    """

    def __init__(self, matrix: csc_array, threads: int) -> None:
        size = matrix.shape[0]
        strict = tril(matrix, -1, format="csc")
        pivots = _pivots(strict, matrix.diagonal().real)
        unit = csc_array(eye_array(size, format="csc") + strict @ diags_array(1 / pivots))
        order = np.arange(size, dtype=np.int32)
        lower = Triangle.of(unit)
        reciprocals = as_reciprocals((1 / pivots).astype(matrix.dtype))
        self._factors = TriangularFactors(lower, reciprocals, lower, order, order, threads)
        self.nbytes = self._factors.nbytes

    def __call__(self, block: Array) -> Array:
        return self._factors.solve(block)


def _pivots(strict: csc_array, diagonal: Array) -> Array:
    """Solve dᵢ = aᵢᵢ − Σⱼ wᵢⱼ / dⱼ by fixed-point sweeps, with wᵢⱼ = |lᵢⱼ|².

    For a diagonally dominant M-matrix, w also takes in most of the fill that is dropped. That
    keeps row sums nearly right, and more than halves the iterations on a mesh. If a pivot
    collapses, the diagonal itself is used, which is symmetric Gauss–Seidel.
    """
    sizes = abs(strict)
    weights = sizes.power(2)
    below = sizes.sum(axis=0)
    dominant = (below + sizes.sum(axis=1) <= diagonal * (1 + 1e-8)).all()
    if dominant and np.array_equal(strict.data, -sizes.data):
        weights = (1 - _RELAXATION) * weights + _RELAXATION * (sizes @ diags_array(below))
    weights = csr_array(weights)
    pivots = diagonal
    for _ in range(_PIVOT_SWEEPS):
        pivots = diagonal - weights @ (1 / pivots)
        if not (pivots >= _SMALLEST_PIVOT * diagonal).all():
            return diagonal
    return pivots


def _suits_multigrid(matrix: csc_array, sign: float) -> bool:
    """Return whether PyAMG is there, and the matrix looks like diffusion on a mesh.

    Aggregation assumes that constants are nearly in the null space. And where neighbourhoods grow
    fast, as they do round hubs and in random graphs, its coarse matrices come out dense.
    """
    size = matrix.shape[0]
    if matrix.nnz >= 2**31 or find_spec("pyamg") is None:
        return False
    if np.median(np.abs(matrix.sum(axis=0)) / (sign * matrix.diagonal().real)) > 0.1:
        return False
    degrees = np.diff(matrix.indptr).astype(float)
    if degrees @ degrees > 4 * matrix.nnz**2 / size:
        return False
    seeds = np.random.default_rng(0).integers(size, size=16)
    near = matrix[:, seeds]
    return bool((matrix @ (matrix @ near)).nnz <= 20 * near.nnz)
