"""What ``dtype=`` does to the inputs: they are checked against its range, and rounded to it."""

from dataclasses import replace

import numpy as np

from codedinv.conversion.slabs import as_type, row_runs
from codedinv.request.options import Options
from codedinv_tasks._errors import InputError
from codedinv_tasks.solvers.interface import Matrix, Settings
from codedinv_tasks.solvers.primitives import magnitudes
from codedinv_tasks.solvers.primitives.float_range import require_single_range


def of_matrix(options: Options, matrix: Matrix, settings: Settings) -> tuple[Matrix, Settings]:
    """Return A as it is to be uploaded, and the settings with the precision of its entries."""
    _require_kind(options, matrix, "A")
    if options.dtype is not None and options.dtype.kind == "c":
        matrix = as_type(matrix, np.result_type(matrix.dtype, np.complex64))
    if not _is_factorised_in_single(matrix, settings) or options.null_space is not None:
        return matrix, settings
    epsilon = max(settings.epsilon, magnitudes.epsilon(np.dtype(np.float32)))
    return _rounded(matrix, "A", axes=(0, 1)), replace(settings, epsilon=epsilon)


def of_rhs(options: Options, rhs: Matrix, matrix: Matrix, settings: Settings) -> Matrix:
    """Return B as it is to be uploaded."""
    _require_kind(options, rhs, "B")
    return _rounded(rhs, "B", axes=(0,)) if _is_factorised_in_single(matrix, settings) else rhs


def _require_kind(options: Options, matrix: Matrix, name: str) -> None:
    if options.dtype is not None and options.dtype.kind != "c" and matrix.dtype.kind == "c":
        raise InputError(
            f"dtype is {options.dtype}, but {name} is complex. Give complex64 or complex128."
        )


def _is_factorised_in_single(matrix: Matrix, settings: Settings) -> bool:
    dense = isinstance(matrix, np.ndarray)
    return magnitudes.is_single(magnitudes.working_type(matrix.dtype, settings, dense=dense))


def _rounded(matrix: Matrix, name: str, axes: tuple[int, ...]) -> Matrix:
    """Round dense doubles to single precision, if their maxima along the `axes` are in its range.

    Whole numbers stay as they are, since they often take fewer bytes still.
    """
    if not (isinstance(matrix, np.ndarray) and matrix.dtype.char in "dD" and matrix.size):
        return matrix
    turned = matrix.flags.f_contiguous
    lines = matrix.T if turned else matrix
    maxima = np.zeros(lines.shape[1]), np.empty(len(lines))
    for run in row_runs(lines):
        sizes = np.abs(lines[run])
        np.maximum(maxima[0], sizes.max(axis=0), out=maxima[0])
        maxima[1][run] = sizes.max(axis=1)
    require_single_range(np.concatenate([maxima[axis ^ turned] for axis in axes]), name)
    return as_type(matrix, magnitudes.single_precision(matrix.dtype))
