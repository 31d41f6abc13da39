"""The two diagonal matrices that scale the rows and the columns of a matrix."""

from dataclasses import dataclass

from codedinv_tasks.solvers.interface import Array


@dataclass(frozen=True)
class Scaling:
    """The diagonals of R and C in the scaled matrix K = R M C: powers of two, or zero."""

    rows: Array
    columns: Array
