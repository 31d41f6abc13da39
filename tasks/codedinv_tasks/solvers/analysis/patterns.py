"""Symmetric patterns: boolean matrices that mark the entries of an inverse that a job needs."""

import numpy as np
from scipy.sparse import csc_array

from codedinv_tasks.solvers.interface import Array


def of_pairs(rows: Array, columns: Array, order: int) -> csc_array:
    """Mark the entries (rows[k], columns[k]) and their mirror images."""
    marks = csc_array((np.ones(len(rows), bool), (rows, columns)), (order, order))
    return csc_array(marks + marks.T)
