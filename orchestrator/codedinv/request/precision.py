"""What ``dtype=`` does to the inputs: they are checked against its range, and rounded to it."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from codedinv.conversion.mapped import as_type
from codedinv.request.options import Options
from codedinv_tasks._errors import InputError
from codedinv_tasks.solvers.interface import Matrix, Settings
from codedinv_tasks.solvers.primitives import magnitudes
from codedinv_tasks.solvers.primitives.float_range import require_single_range
from codedinv_tasks.solvers.scaling.equilibration import row_maxima


def of_matrix(options: Options, matrix: Matrix, settings: Settings) -> tuple[Matrix, Settings]:
    """Return A as it is to be uploaded, and the settings with the precision of its entries."""
    _require_kind(options, matrix, "A")
    if options.dtype is not None and options.dtype.kind == "c":
        matrix = as_type(matrix, np.result_type(matrix.dtype, np.complex64))
    if not _is_factorised_in_single(matrix, settings) or options.null_space is not None:
        return matrix, settings
    epsilon = max(settings.epsilon, magnitudes.epsilon(np.dtype(np.float32)))
    return _rounded(matrix, "A"), replace(settings, epsilon=epsilon)


def of_rhs(options: Options, rhs: Matrix, matrix: Matrix, settings: Settings) -> Matrix:
    """Return B as it is to be uploaded."""
    _require_kind(options, rhs, "B")
    return _rounded(rhs, "B") if _is_factorised_in_single(matrix, settings) else rhs


def _require_kind(options: Options, matrix: Matrix, name: str) -> None:
    if options.dtype is not None and options.dtype.kind != "c" and matrix.dtype.kind == "c":
        raise InputError(
            f"dtype is {options.dtype}, but {name} is complex. Give complex64 or complex128."
        )


def _is_factorised_in_single(matrix: Matrix, settings: Settings) -> bool:
    dense = isinstance(matrix, np.ndarray)
    return magnitudes.is_single(magnitudes.working_type(matrix.dtype, settings, dense=dense))


def _rounded(matrix: Matrix, name: str) -> Matrix:
    """Round dense doubles to single precision, unless an entry that matters is out of its range.

    Whole numbers stay as they are, since they often take fewer bytes still.
    """
    if not (isinstance(matrix, np.ndarray) and matrix.dtype.char in "dD"):
        return matrix
    dtype = magnitudes.single_precision(matrix.dtype)
    with suppress(FloatingPointError), np.errstate(over="raise", under="raise"):
        return as_type(matrix, dtype)
    columns = row_maxima(matrix.T)
    require_single_range(columns, name)
    if name == "A":
        rows = row_maxima(matrix)
        require_single_range(rows, name)
        # Where the smallest row meets the smallest column, an entry of this size is as large as
        # any other once the matrix is equilibrated.
        least = rows[rows > 0].min() * columns[columns > 0].min() / rows.max()
        require_single_range(least, name)
    return as_type(matrix, dtype)
