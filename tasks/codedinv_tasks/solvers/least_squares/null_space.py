"""A small null space of a sparse matrix, by inverse subspace iteration."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.linalg import qr
from scipy.sparse import csc_array, eye_array

from codedinv_tasks.solvers.analysis import rank
from codedinv_tasks.solvers.interface import Array, Problem
from codedinv_tasks.solvers.least_squares import scaled_bases
from codedinv_tasks.solvers.least_squares.normal_equations import Factorise, NormalEquations
from codedinv_tasks.solvers.primitives.magnitudes import column_norms
from codedinv_tasks.solvers.primitives.products import gaussian
from codedinv_tasks.solvers.primitives.singular_values import decompose

_SQUARE_SHIFT = 2.0**-33
_GRAM_SHIFT = 2.0**-40
_AUGMENTED_SHIFT = 2.0**-54
"""Each leaves its system just short of singular. The last two are relative to ‖KᴴK‖₁."""
_SEPARATION = 1e4
_STEPS = 3
_WIDTHS = (4, 16, 64, 256, 1024)
_BLOCK_OPERATIONS = 4e9
_WORK_ARRAYS = 4
_NOISE = 1e-12
_PREFERENCE = 100.0
"""How much of the submatrix's conditioning may be given up to keep the longer columns."""


System = Literal["square", "normal", "augmented"]
"""What is shifted and factorised: K itself, KᴴK, or the augmented system."""


@dataclass(frozen=True)
class _ShiftedInverse:
    start: Callable[[Array], Array]
    """Magnifies the null vectors among any others."""
    solve: Callable[[Array], Array]
    """Nearly K⁺."""
    resolution: float
    """The singular values above this die out within a few steps."""
    nbytes: int


@dataclass(frozen=True)
class NullSpace:
    """The null space of T, from that of K = E T D."""

    basis: Array
    """Orthonormal columns."""
    independent: Array
    """Columns of T that span the rest, chosen so that those of K are well conditioned."""
    dropped: float
    """The largest singular value of K that was taken for zero, relative to its columns."""


def find(
    problem: Problem, tall: csc_array, scales: Array, factorise: Factorise, system: System
) -> NullSpace | None:
    """Return the null space of T, given K and the diagonal of D.

    Return None if it is too large to hold, or no gap in the singular values marks it off.
    """
    rows, columns = tall.shape
    shifted = _shifted_inverse(problem, tall, factorise, system)
    for width in sorted({min(width, columns) for width in _WIDTHS}):
        work = _WORK_ARRAYS * (rows + columns) * width * tall.dtype.itemsize
        if work + shifted.nbytes > problem.memory or rows * width**2 > _BLOCK_OPERATIONS:
            return None
        block = _orthonormal(shifted.start(gaussian(columns, width, tall.dtype, stream=9)))
        for _ in range(_STEPS):
            problem.checkpoint()
            # The same step, from the residual, so that the condition number is not squared.
            block = _orthonormal(block - shifted.solve(tall @ block))
        _, values, rotation = decompose(tall @ block)
        if values[0] > shifted.resolution:
            break
    else:
        return None
    # The longest column stands for the largest singular value, which is at least as large.
    values /= column_norms(tall).max()
    default = replace(problem, settings=replace(problem.settings, rtol=None))
    kept = int(np.count_nonzero(values > min(rank.cutoff(problem), rank.cutoff(default))))
    if not (kept and rank.has_gap(values, kept)):
        return None
    vectors = block @ rotation[kept:].conj().T
    if kept == width:
        return NullSpace(vectors, np.arange(columns), 0.0)
    # The shortest columns go first: a solution that leant on them would be huge, and then cancel.
    levels, places = np.unique(scales, return_inverse=True)
    preference = np.geomspace(1, _PREFERENCE, len(levels))[places]
    pivots = qr(vectors.conj().T * preference, mode="r", pivoting=True, check_finite=False)[1]
    noise = max(_NOISE, 4 * values[kept])
    basis = scaled_bases.row_pivoted_qr(scaled_bases.echelon_basis(vectors, scales, noise))[0]
    return NullSpace(basis, np.sort(pivots[width - kept :]), float(values[kept]))


def _shifted_inverse(
    problem: Problem, tall: csc_array, factorise: Factorise, system: System
) -> _ShiftedInverse:
    if system == "square":
        matrix = csc_array(tall + _SQUARE_SHIFT * eye_array(tall.shape[0]))
        matrix.sum_duplicates()
        factors = factorise(replace(problem, matrix=matrix, auxiliary=True))

        def solve(rhs: Array) -> Array:
            return factors.solve(rhs, problem.checkpoint).values

        return _ShiftedInverse(solve, solve, _SEPARATION * _SQUARE_SHIFT, factors.nbytes)
    magnitudes, augmented = abs(tall), system == "augmented"
    bound = float((magnitudes.T @ magnitudes.sum(axis=1)).max())
    shift = bound * (_AUGMENTED_SHIFT if augmented else _GRAM_SHIFT)
    equations = NormalEquations(problem, tall, factorise, augmented=augmented, shift=shift)
    resolution = (_SEPARATION * shift) ** 0.5
    return _ShiftedInverse(
        equations.solve_gram, equations.least_squares, resolution, equations.nbytes
    )


def _orthonormal(block: Array) -> Array:
    return np.asarray(qr(block, mode="economic", overwrite_a=True, check_finite=False)[0])
