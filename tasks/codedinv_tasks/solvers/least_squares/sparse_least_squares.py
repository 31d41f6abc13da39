"""Pseudoinverses of sparse matrices of full rank, through a sparse square system."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.sparse import block_array, csc_array, diags_array, eye_array

from codedinv_tasks._errors import NotConvergedError, SingularMatrixError
from codedinv_tasks.solvers.analysis import condition, rank
from codedinv_tasks.solvers.analysis.diagnostics import DirectSolver
from codedinv_tasks.solvers.interface import (
    Array,
    Checkpoint,
    Problem,
    RightHandSides,
    Solution,
    as_array,
)
from codedinv_tasks.solvers.least_squares.gram import SAFE_CONDITION
from codedinv_tasks.solvers.primitives.magnitudes import EPSILON, stored_bytes
from codedinv_tasks.solvers.primitives.products import adjoint_times

Factorise = Callable[[Problem], DirectSolver]

_REFINABLE_CONDITION = 1e11
_AUGMENTED_WEIGHT = 2.0**-17
_GRAM_GROWTH = 200


class SparseLeastSquares:
    """Solves with K = T D, where T is the tall one of M and Mᴴ and D scales its columns.

    Both shapes come from the equations  s + K y = f,  Kᴴ s = g:  y = K⁺ f when g = 0, and
    s = (Kᴴ)⁺ g when f = 0. They are solved through the normal equations, refined until the
    squared condition number no longer shows; or, if `augmented`, as they stand, with s weighted
    so that the condition number is not squared.
    """

    def __init__(
        self, problem: Problem, scales: Array, factorise: Factorise, *, augmented: bool
    ) -> None:
        matrix = problem.matrix
        self._wide, self._augmented, self._scales = _is_wide(problem), augmented, scales
        tall = csc_array((matrix.conj().T if self._wide else matrix) @ diags_array(scales))
        rows, columns = tall.shape
        self._tall = tall
        if augmented:
            weight = _AUGMENTED_WEIGHT * eye_array(rows)
            system = csc_array(block_array([[weight, tall], [tall.conj().T, None]]))
        else:
            gram = tall.conj().T @ tall
            system = csc_array((gram + gram.conj().T) / 2)
        system.sum_duplicates()
        self._inner = factorise(replace(problem, matrix=system))
        squared = condition.largest_eigenvalue(
            lambda vector: adjoint_times(tall, tall @ vector), columns, tall.dtype
        ) * condition.largest_eigenvalue(self._solve_gram, columns, tall.dtype)
        self.diagnostics = rank.tall_diagnostics(matrix.shape, scales, columns, squared**0.5)
        self.nbytes = self._inner.nbytes + stored_bytes(tall)
        self.is_accurate = augmented or squared <= _REFINABLE_CONDITION
        self._refinements = 1
        if not augmented and self.is_accurate:
            # Each step multiplies the error by about ε times the squared condition number.
            steps = np.log(SAFE_CONDITION * EPSILON) / np.log(squared * EPSILON)
            self._refinements = max(0, int(np.ceil(steps)) - 1)

    def solve(self, rhs: RightHandSides, checkpoint: Checkpoint) -> Solution:
        """Solve for a panel."""
        tall, scales = self._tall, self._scales[:, None]
        target = as_array(rhs).astype(tall.dtype, copy=False)
        if self._wide:
            target = scales * target
        values = self._approximate(target)
        for _ in range(self._refinements):
            checkpoint()
            image = adjoint_times(tall, values) if self._wide else tall @ values
            values += self._approximate(target - image)
        return Solution(values if self._wide else scales * values)

    def _approximate(self, rhs: Array) -> Array:
        tall = self._tall
        if self._augmented:
            rows = tall.shape[0]
            if self._wide:
                return self._solve_augmented(rhs, slice(rows, None))[:rows]
            return self._solve_augmented(rhs, slice(rows))[rows:]
        if self._wide:
            return np.asarray(tall @ self._solve_gram(rhs))
        return self._solve_gram(adjoint_times(tall, rhs))

    def _solve_gram(self, rhs: Array) -> Array:
        if not self._augmented:
            return self._inner.solve(rhs, lambda: None).values
        rows = self._tall.shape[0]
        return self._solve_augmented(rhs, slice(rows, None))[rows:] / -_AUGMENTED_WEIGHT

    def _solve_augmented(self, rhs: Array, place: slice) -> Array:
        padded = np.zeros((sum(self._tall.shape), rhs.shape[1]), self._tall.dtype, order="F")
        padded[place] = rhs
        return self._inner.solve(padded, lambda: None).values


def prepare(
    problem: Problem, factorise: Factorise, *, cautious: bool = False
) -> SparseLeastSquares | None:
    """Factorise the normal equations, else the augmented system; if `cautious`, only the latter.

    Return None if the rank is in doubt or the factors do not fit.
    """
    tall = csc_array(problem.matrix.T if _is_wide(problem) else problem.matrix)
    scales = rank.column_scales(tall, problem.settings)
    if not scales.all():
        return None
    # One dense row is enough to fill the Gram matrix.
    row_lengths = np.bincount(tall.indices).astype(np.float64)
    gram_entries = min(float(row_lengths @ row_lengths), float(len(scales)) ** 2)
    sparse_gram = gram_entries <= _GRAM_GROWTH * tall.nnz and 64 * gram_entries <= problem.memory
    for augmented in (False, True) if sparse_gram and not cautious else (True,):
        with suppress(SingularMatrixError, NotConvergedError, MemoryError):
            solver = SparseLeastSquares(problem, scales, factorise, augmented=augmented)
            if solver.is_accurate:
                diagnostics = solver.diagnostics
                full = rank.is_clearly_full(problem, diagnostics.condition, diagnostics.scaling)
                return solver if full else None
            del solver
    return None


def _is_wide(problem: Problem) -> bool:
    return bool(problem.matrix.shape[0] < problem.matrix.shape[1])
