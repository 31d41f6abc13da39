"""How a dense matrix lies in memory."""

from typing import Literal

from codedinv_tasks.solvers.interface import Array


def natural_layout(matrix: Array) -> Literal["C", "F"]:
    """Say which layout follows an array's memory."""
    return "F" if abs(matrix.strides[0]) < abs(matrix.strides[1]) else "C"
