"""The sparse square systems through which least squares with a tall K is solved.

Both shapes of problem come from the equations  s + K y = f,  Kᴴ s = g:  y = K⁺ f when g = 0, and
s = (Kᴴ)⁺ g when f = 0. Eliminating s leaves the Gram matrix, and squares the condition number. The
augmented system keeps s, weighted so that it does not.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.sparse import block_array, csc_array, eye_array

from codedinv_tasks.solvers.analysis.diagnostics import DirectSolver
from codedinv_tasks.solvers.interface import Array, Problem
from codedinv_tasks.solvers.primitives.products import adjoint_times

Factorise = Callable[[Problem], DirectSolver]

AUGMENTED_WEIGHT = 2.0**-17


def system(tall: csc_array, *, augmented: bool, shift: float = 0.0) -> csc_array:
    """Return KᴴK + shift I, or the augmented matrix that has it as a Schur complement."""
    rows, columns = tall.shape
    if augmented:
        corner = -shift / AUGMENTED_WEIGHT * eye_array(columns) if shift else None
        matrix = block_array([[AUGMENTED_WEIGHT * eye_array(rows), tall], [tall.conj().T, corner]])
    else:
        gram = tall.conj().T @ tall
        matrix = (gram + gram.conj().T) / 2 + shift * eye_array(columns)
    matrix = csc_array(matrix)
    matrix.sum_duplicates()
    return matrix


class NormalEquations:
    """The factors of `system`. With a shift, every solve is damped by it."""

    def __init__(
        self,
        problem: Problem,
        tall: csc_array,
        factorise: Factorise,
        *,
        augmented: bool,
        shift: float = 0.0,
    ) -> None:
        self._tall, self._augmented = tall, augmented
        matrix = system(tall, augmented=augmented, shift=shift)
        self._inner = factorise(replace(problem, matrix=matrix, auxiliary=True))
        self.nbytes = self._inner.nbytes

    def least_squares(self, rhs: Array) -> Array:
        """Return K⁺ rhs."""
        rows = self._tall.shape[0]
        if self._augmented:
            return self._solve_augmented(rhs, slice(rows))[rows:]
        return self.solve_gram(adjoint_times(self._tall, rhs))

    def least_norm(self, rhs: Array) -> Array:
        """Return (Kᴴ)⁺ rhs."""
        rows = self._tall.shape[0]
        if self._augmented:
            return self._solve_augmented(rhs, slice(rows, None))[:rows]
        return np.asarray(self._tall @ self.solve_gram(rhs))

    def solve_gram(self, rhs: Array) -> Array:
        """Return (KᴴK)⁻¹ rhs."""
        if not self._augmented:
            return self._inner.solve(rhs, lambda: None).values
        rows = self._tall.shape[0]
        return self._solve_augmented(rhs, slice(rows, None))[rows:] / -AUGMENTED_WEIGHT

    def _solve_augmented(self, rhs: Array, place: slice) -> Array:
        padded = np.zeros((sum(self._tall.shape), rhs.shape[1]), self._tall.dtype, order="F")
        padded[place] = rhs
        return self._inner.solve(padded, lambda: None).values
