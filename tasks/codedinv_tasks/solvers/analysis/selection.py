"""What a solver offers if it can do selected inversion."""

from collections.abc import Callable
from typing import Protocol, TypeAlias, runtime_checkable

from codedinv_tasks.solvers.analysis.diagnostics import DirectSolver
from codedinv_tasks.solvers.interface import Array, Checkpoint

Lookup: TypeAlias = Callable[[Array, Array], Array]
"""Gives the entries of the inverse Z at pairs of rows and columns, and NaN where it has none."""


@runtime_checkable
class SelectingSolver(DirectSolver, Protocol):
    """A solver that gives entries of its inverse Z without solving for their columns."""

    def selected_inverse(self, columns: int, checkpoint: Checkpoint) -> Lookup | None:
        """Return Z on the pattern of the factors, if that fits and beats so many columns' solves.

        The pattern holds the diagonal, and the nonzeros of the matrix and of its transpose.
        """

    def projector_diagonal(self, indices: Array) -> Array | float:
        """Return the entries (i, i) that Z times the matrix should have."""
