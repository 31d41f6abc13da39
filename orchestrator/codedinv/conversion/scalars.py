"""From numbers of any kind to doubles: decimals, fractions, long doubles, mpmath's, SymPy's."""

import numbers
from typing import Any

import numpy as np

from codedinv.conversion.mapped import as_type
from codedinv_tasks._errors import InputError
from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.solvers.primitives.layout import row_runs

_NOT_NUMBERS = (str, bytes, np.datetime64, np.timedelta64, np.ndarray)
"""What ``complex`` would convert, though it is no number."""
_SMALLEST = float(np.finfo(np.float64).tiny / np.finfo(np.float64).eps)


class NotANumber(Exception):
    def __init__(self, item: object, place: tuple[Any, ...]) -> None:
        super().__init__(f"{item!r:.40} at [{', '.join(map(str, place))}]")


def doubles(array: Array, name: str) -> Array:
    """Round each entry to the nearest double. The result is complex if any entry is.

    Raises
    ------
    NotANumber
        For the first entry that is not one.
    """
    try:
        with np.errstate(over="ignore", under="ignore"):
            rounded = _of_objects(array) if array.dtype == object else _of_long_doubles(array)
    except OverflowError as error:
        raise _beyond_range(name) from error
    if not _is_in_range(*np.atleast_1d(array, rounded)):
        raise _beyond_range(name)
    return rounded


def _is_in_range(array: Array, rounded: Array) -> bool:
    """An entry may round to zero beside larger ones, but not with all of its row or column."""
    runs, tallest = row_runs(array), np.zeros(array.shape[1:])
    for run in runs:
        if any(
            complex(item) != item for item in array[run][np.isinf(rounded[run])] if item == item
        ):
            return False
        tallest = np.maximum(tallest, np.abs(rounded[run]).max(0))
    for run in runs:
        sizes = np.abs(rounded[run])
        faint = np.broadcast_to(tallest < _SMALLEST, sizes.shape)
        for axis in range(1, array.ndim):
            faint = faint | (sizes.max(axis, keepdims=True, initial=0) < _SMALLEST)
        if any(map(bool, array[run][faint & (sizes == 0)])):
            return False
    return True


def _of_long_doubles(array: Array) -> Array:
    return as_type(array, np.complex128 if array.dtype.kind == "c" else np.float64)


def _of_objects(array: Array) -> Array:
    kinds = set(map(type, array.flat))
    if all(issubclass(kind, float | int) for kind in kinds):
        return array.astype(np.float64)
    values = np.empty(array.shape, np.complex128)
    for place, item in np.ndenumerate(array):
        values[place] = _complex(item, place)
    declared = any(issubclass(k, numbers.Complex) > issubclass(k, numbers.Real) for k in kinds)
    return values if declared or values.imag.any() else values.real.copy()


def _complex(item: Any, place: tuple[int, ...]) -> complex:
    if isinstance(item, _NOT_NUMBERS):
        raise NotANumber(item, place)
    try:
        return complex(item)
    except OverflowError:
        raise
    except Exception as error:
        raise NotANumber(item, place) from error


def _beyond_range(name: str) -> InputError:
    return InputError(f"{name} has an entry beyond double precision. Scale it.")
