"""Random vectors that test every column of a panel for the price of reading it once or twice.

For a Gaussian probe z, zᵀ(b − M x) is as large as ‖b − M x‖, give or take a small factor. The row
zᵀM is computed once for each matrix, so a panel is tested without another product with M.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from codedinv_tasks.solvers.interface import Array, Matrix, RightHandSides, UnitColumns
from codedinv_tasks.solvers.primitives.magnitudes import column_norms

_FEW_ROWS = 2
_EXACT_COLUMNS = 128


@dataclass(frozen=True)
class Probes:
    """The columns of a matrix Z, known through their products."""

    project: Callable[[RightHandSides], Array]
    """Gives Zᵀ B."""
    rows: Array
    """Zᵀ M."""
    lengths: Array
    """The norm of each probe."""
    directions: Array | None = None
    """If the first probes were taken from the range of M, the W for which they are conj(M W)."""

    def __call__(self, rhs: RightHandSides, values: Array) -> Array:
        """Return |Zᵀ(B − M X)|, with a row for each probe and a column for each solution."""
        return np.asarray(np.abs(self.project(rhs) - sketch(self.rows, values)))


@dataclass(frozen=True)
class StreamedMatrix:
    """Stands for a matrix that is not in memory, so that each product reads all of it again."""

    shape: tuple[int, int]
    dtype: np.dtype[Any]
    times: Callable[[Array], Array]
    probes: Callable[[], Probes]
    """Gives the probes that were multiplied by the matrix while it was read for factorising."""

    def __matmul__(self, columns: Array) -> Array:
        return self.times(columns)


def of_vectors(vectors: Array, images: Array, directions: Array | None = None) -> Probes:
    """Return the probes Z = `vectors`, given `images` = Mᵀ Z."""
    left, rows = (np.ascontiguousarray(part.T) for part in (vectors, images))
    return Probes(partial(sketch, left), rows, column_norms(vectors), directions)


def sketch(rows: Array, columns: RightHandSides) -> Array:
    """Return ``rows @ columns`` for a few rows."""
    if isinstance(columns, UnitColumns):
        return rows[:, columns.indices]
    # For one or two rows, a matrix product would spend most of its time on repacking the panel.
    return np.array(rows @ columns if len(rows) > _FEW_ROWS else [row @ columns for row in rows])


def in_parts(matrix: Matrix, rhs: RightHandSides, columns: Array) -> Iterator[tuple[Array, Array]]:
    """Yield a few of the given `columns` at a time, with their right-hand sides as an array.

    That keeps exact residuals small beside a wide panel.
    """
    width = part_width(matrix)
    for some in (columns[start : start + width] for start in range(0, len(columns), width)):
        if isinstance(rhs, UnitColumns):
            yield some, UnitColumns(rhs.size, rhs.indices[some]).toarray(matrix.dtype)
        else:
            yield some, rhs[:, some]


def part_width(matrix: Matrix) -> int:
    """Return how many residuals to hold at once. Those of a tall, streamed matrix are long."""
    share = min(matrix.shape) / max(matrix.shape) if isinstance(matrix, StreamedMatrix) else 1
    return max(1, int(_EXACT_COLUMNS * share))
