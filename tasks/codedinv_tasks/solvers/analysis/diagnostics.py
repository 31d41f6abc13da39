"""What a factorisation reveals about its matrix, for the check and for the report."""

from dataclasses import dataclass
from typing import Protocol

from codedinv_tasks.solvers.interface import Array, Solver, Symmetry
from codedinv_tasks.solvers.scaling.diagonals import Scaling

SINGULAR_IN_SINGLE = (
    "The matrix is singular in single precision, or its inverse is out of that range. Leave out "
    "`dtype` to compute in double."
)


@dataclass(frozen=True)
class Diagnostics:
    """The findings of a direct method."""

    scaling: Scaling
    """The scaling in which the method is backward stable."""
    rank: int
    condition: float
    """An estimate of the factor by which rounding errors grow in the solutions."""
    discarded: float = 0.0
    """The part of K that was taken for noise, relative to the norm of K."""
    symmetry: Symmetry | None = None
    """As in `CheckedPanel`."""
    lost_symmetry: bool = False
    """Whether a symmetric matrix has a lopsided inverse, as `judge_symmetry` defines that."""
    gapless: bool = False
    """Whether rank was dropped where the singular values show no gap."""
    singular_values: Array | None = None
    """Those of the most scaled form of the matrix, in descending order, if an SVD was made."""

    @property
    def is_tall(self) -> bool:
        """Whether the matrix has at least as many rows as columns."""
        return len(self.scaling.rows) >= len(self.scaling.columns)


class DirectSolver(Solver, Protocol):
    """A solver that has factorised its matrix."""

    diagnostics: Diagnostics

    @property
    def nbytes(self) -> int:
        """The memory held beside the matrix."""
