"""The two diagonal matrices that scale the rows and the columns of a matrix."""

from dataclasses import dataclass

import numpy as np

from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.solvers.primitives.magnitudes import power_of_two


@dataclass(frozen=True)
class Scaling:
    """The diagonals of R and C in the scaled matrix K = R M C: powers of two, or zero."""

    rows: Array
    columns: Array

    def symmetrised(self) -> "Scaling":
        """Return the geometric mean of the two sides on both, which keeps a matrix symmetric."""
        exponents = (np.frexp(self.rows)[1] + np.frexp(self.columns)[1]) // 2 - 1
        both = np.sign(self.rows) * np.sign(self.columns) * power_of_two(exponents)
        return Scaling(both, both)
