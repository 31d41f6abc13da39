"""A small null space of a sparse matrix, by inverse subspace iteration."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.linalg import qr
from scipy.sparse import csc_array, eye_array

from codedinv_tasks._errors import NotConvergedError
from codedinv_tasks.solvers.analysis import rank, rates
from codedinv_tasks.solvers.interface import Array, Problem
from codedinv_tasks.solvers.least_squares import route_costs
from codedinv_tasks.solvers.least_squares.normal_equations import Factorise, NormalEquations
from codedinv_tasks.solvers.least_squares.null_space import NullSpace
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
_OPERATIONS = 24
"""What the orthogonalisations of a block cost, over its rows times the square of its width."""
_MOST_OPERATIONS = 1e11
_SHARE_OF_DENSE = 1 / 40
"""What one block may cost beside the dense route. Three systems may be searched, on two sides."""
_WORK_ARRAYS = 4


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


def find(
    problem: Problem, tall: csc_array, scales: Array, factorise: Factorise, system: System
) -> NullSpace:
    """Return the null space of T, given K = E T D and the diagonal of D.

    Raises
    ------
    NotConvergedError
        If it is too large to be worth finding, or no gap in the singular values marks it off.
    """
    rows, columns = tall.shape
    wanted = problem.settings.rank
    most = _MOST_OPERATIONS
    if (dense := route_costs.dense(problem)).nbytes <= problem.memory:
        most = min(most, _SHARE_OF_DENSE * dense.seconds * rates.ORTHOGONAL)
    shifted = _shifted_inverse(problem, tall, factorise, system)
    for width in sorted({min(width, columns) for width in _WIDTHS}):
        work = _WORK_ARRAYS * (rows + columns) * width * tall.dtype.itemsize
        operations = _OPERATIONS * rows * width**2
        if work + shifted.nbytes > problem.memory or operations > most:
            break
        block = _orthonormal(shifted.start(gaussian(columns, width, tall.dtype, stream=9)))
        for _ in range(_STEPS):
            problem.checkpoint()
            # This is one more step of inverse iteration. As a correction by the residual K B, it
            # does not lose the digits that a solve with KᴴK would.
            block = _orthonormal(block - shifted.solve(tall @ block))
        _, values, rotation = decompose(tall @ block)
        if values[0] <= shifted.resolution or (wanted and width <= columns - wanted):
            continue
        # The longest column stands for the largest singular value, which is at least as large.
        values /= column_norms(tall).max()
        default = replace(problem, settings=replace(problem.settings, rtol=None))
        kept = int(np.count_nonzero(values > min(rank.cutoff(problem), rank.cutoff(default))))
        kept = min(kept, width - columns + wanted) if wanted else kept
        if not (kept and rank.has_gap(values, kept)):
            break
        dropped = float(values[kept:].max(initial=0.0))
        return NullSpace.of_scaled(block @ rotation[kept:].conj().T, scales, dropped)
    raise NotConvergedError("No small null space was found.")


def _shifted_inverse(
    problem: Problem, tall: csc_array, factorise: Factorise, system: System
) -> _ShiftedInverse:
    if system == "square":
        matrix = csc_array(tall + _SQUARE_SHIFT * eye_array(tall.shape[0]))
        matrix.sum_duplicates()
        factors = factorise(replace(problem, matrix=matrix, columns=1, auxiliary=True))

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
