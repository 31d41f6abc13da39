"""What a solver offers if it can do selected inversion."""

from typing import Protocol, runtime_checkable

from codedinv_tasks.solvers.analysis.diagnostics import DirectSolver
from codedinv_tasks.solvers.interface import Array, Checkpoint


@runtime_checkable
class SelectingSolver(DirectSolver, Protocol):
    """A solver that gives entries of its inverse Z without solving for their columns."""

    def selects(self, columns: int) -> bool:
        """Return whether selected inversion fits, and beats solving for so many columns."""

    def selected_entries(self, rows: Array, columns: Array, checkpoint: Checkpoint) -> Array:
        """Return Z[rows, columns], with NaN for the pairs outside the pattern of the factors.

        That pattern holds the diagonal, and the nonzeros of the matrix and of its transpose.
        """

    def projector_diagonal(self, indices: Array) -> Array | float:
        """Return the entries (i, i) that Z times the matrix should have."""
