"""What a solver is: prepare once, then solve a panel of right-hand sides at a time."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy.sparse import csc_array

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Array | csc_array
StopRule: TypeAlias = Literal["residual", "gradient", "step"]
StopReason: TypeAlias = Literal["direct", "converged", "iteration-cap", "breakdown"]
Symmetry: TypeAlias = Literal["symmetric", "hermitian"]

Checkpoint: TypeAlias = Callable[[], None]
"""Cheap to call, and raises once the work is no longer wanted. Call it every iteration."""


@dataclass(frozen=True)
class Settings:
    """What the user asked of the solver. None leaves the choice to the solver."""

    solver: str = "auto"
    pseudo: bool = False
    """Whether minimum-norm least-squares solutions are wanted, so any shape and rank may come."""
    tol: float | None = None
    stop: StopRule = "residual"
    max_iterations: int | None = None
    scale: float | None = None
    rtol: float | None = None
    epsilon: float = float(np.finfo(np.float64).eps)
    """The precision that the user's entries had before they were widened to double."""
    rank: int | None = field(default=None, metadata={"since": "0.2.0"})
    """How many singular values of the scaled matrix to keep."""
    null_space: bytes | None = field(default=None, repr=False, metadata={"since": "0.2.0"})
    """Vectors that span the null space of a Hermitian matrix, one after another, in its type."""
    single: bool = field(default=False, metadata={"since": "0.2.0"})
    """Whether the result is wanted in single precision."""

    @property
    def fixes_rank(self) -> bool:
        """Whether the user has said how the rank is decided, which an iteration cannot follow."""
        return not (self.rtol is None and self.rank is None and self.null_space is None)


@dataclass(frozen=True)
class Problem:
    """A matrix to prepare, with the means at hand.

    The matrix is finite, not empty, and must not be written to. It is float64 or complex128, except
    that the built-in dense factorisations may get single precision. It is square unless
    ``settings.pseudo``. A dense one is contiguous in either order; a sparse one has sorted indices
    and no duplicates.
    """

    matrix: Matrix
    settings: Settings
    columns: int
    """How many right-hand sides this worker can expect in all."""
    threads: int
    memory: int
    """Bytes that factors and work space may take, beside the matrix."""
    checkpoint: Checkpoint = lambda: None
    """For use while preparing only: a prepared solver outlives its job."""
    selected: bool = False
    """Whether only the diagonal, or entries where the matrix has nonzeros, are wanted."""
    progress: Callable[[float], None] = lambda fraction: None
    """Hears what share of a factorisation is done. Like `checkpoint`, for preparing only."""
    wanted: csc_array | None = None
    """Further entries that selected inversion should give, as a symmetric boolean matrix."""
    auxiliary: bool = False
    """Whether this matrix is only a step towards another's pseudoinverse."""
    length: int = 0
    """If the matrix stands for a longer one that was reduced to it, the longer side of that one."""

    @property
    def graph(self) -> csc_array:
        """The pattern to analyse for a sparse square matrix M: that of M + Mᵀ, and `wanted`."""
        pattern = csc_array(self.matrix != 0)
        if self.wanted is not None and self.wanted.shape == pattern.shape:
            pattern = pattern + self.wanted
        graph = csc_array(pattern + pattern.T)
        graph.sort_indices()
        return graph


@dataclass(frozen=True)
class UnitColumns:
    """Columns of the identity of order `size`, kept as indices so that their zeros can be used."""

    size: int
    indices: NDArray[np.intp]

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, len(self.indices)

    def toarray(self, dtype: DTypeLike = float) -> Array:
        columns = np.zeros(self.shape, dtype, order="F")
        columns[self.indices, np.arange(len(self.indices))] = 1.0
        return columns


RightHandSides: TypeAlias = Array | UnitColumns


def as_array(rhs: RightHandSides) -> Array:
    """Return the right-hand sides as a 2-D array, which must not be written to."""
    return rhs.toarray() if isinstance(rhs, UnitColumns) else rhs


@dataclass(frozen=True)
class Solution:
    """A solver's answer for one panel, before it is checked.

    `values` has one column for each right-hand side. Fortran order is sent without a copy.
    """

    values: Array
    reason: StopReason = "direct"
    iterations: int = 0


class Solver(Protocol):
    """A prepared matrix."""

    def solve(self, rhs: RightHandSides, checkpoint: Checkpoint) -> Solution:
        """Solve for a panel. The right-hand sides are real wherever the matrix is."""


SolverFactory: TypeAlias = Callable[[Problem], Solver]


@dataclass(frozen=True)
class CheckedPanel:
    """A panel that has passed the check against the matrix."""

    values: Array
    solver: str
    """The name that a user would pass to get this method; never ``auto``."""
    residual: float
    iterations: int
    rank: int | None = None
    symmetry: Symmetry | None = None
    """Set where the inverse has this symmetry so exactly that half may stand for the whole."""
    any_rank: bool = False
    """Whether an iteration found so wide a gap that its panel fits any factorisation's rank."""
    warning: str | None = None
    """What the user should know about the rank."""
