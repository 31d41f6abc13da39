"""From anything that NumPy can read to an array of numbers, unless that would drop meaning."""

from typing import Any

import numpy as np

from codedinv.conversion.scalars import NotANumber, doubles
from codedinv_tasks._errors import InputError
from codedinv_tasks.solvers.interface import Array

_LABELS = ("index", "coords", "obs_names", "axes")
"""Where libraries keep labels."""
_PLAIN = (list, tuple, np.ndarray, float, int, complex)


def numeric_array(given: Any, name: str) -> Array:
    require_bare(given, name)
    if isinstance(given, list | tuple):
        _require_bare_rows(given, name)
    elif any(_attribute(given, place) is not None for place in _LABELS):
        raise InputError(
            f"{name} is {kind_of(given)}, whose labels would be lost. Give a pandas DataFrame "
            "or an xarray DataArray to keep them, or a NumPy array to go by position."
        )
    elif hasattr(given, "tolist") and (
        not hasattr(given, "__array__") or kind_of(given).startswith("mpmath.")
    ):
        # NumPy takes FLINT's matrices for one object, and mpmath's for flat or for real.
        given = given.tolist()
    try:
        array = np.asanyarray(given)
    except ValueError as error:
        if not isinstance(given, list | tuple):
            raise
        raise InputError(
            f"{name} cannot be read as a matrix ({error}). Give rows of equal length."
        ) from error
    require_bare(array, name)
    array = np.asarray(array)
    if array.dtype.kind in "biu" or array.dtype.char in "efdFD":
        return array
    if array.dtype.kind != "O" and np.can_cast(array.dtype, np.float32):
        return array.astype(np.float32)  # bfloat16 and its kin
    kind = kind_of(given) if array.ndim == 0 else f"an array of {array.dtype}"
    problem = f"it is {kind}"
    try:
        if array.dtype.kind in "fcO":
            return doubles(array, name)
    except NotANumber as error:
        problem = f"it has {error}" if array.ndim else problem
    raise InputError(
        f"{name} is not numeric: {problem}. Give an array of numbers, a SciPy sparse matrix or a "
        "DataFrame."
    )


def require_bare(given: Any, name: str) -> None:
    """Raise for masked or null entries and for units, all of which ``np.asarray`` drops."""
    nulls = getattr(given, "null_count", 0)
    mask = _attribute(given, "mask")
    masked = mask is True or (hasattr(mask, "dtype") and np.any(mask))
    if masked or np.any(nulls() if callable(nulls) else nulls):
        raise InputError(f"{name} has masked entries. Fill them, or drop their rows and columns.")
    unit = _attribute(given, "unit")
    unit = _attribute(given, "units") if unit is None else unit
    if unit is not None and str(unit) not in ("", "dimensionless"):
        raise InputError(
            f"{name} is in {str(unit)!r}, and the result would have no units. Give the numbers "
            "alone, as .value or .magnitude does, in units that agree."
        )


def kind_of(given: object) -> str:
    package = type(given).__module__.partition(".")[0]
    return ("" if package == "builtins" else f"{package}.") + type(given).__name__


def _require_bare_rows(rows: Any, name: str) -> None:
    unusual = [row for row in rows if type(row) not in _PLAIN and not isinstance(row, np.generic)]
    for row in unusual:
        require_bare(row, name)
    labels = [_attribute(row, "index") for row in unusual]
    labels += [index for row in unusual for index in getattr(row, "indexes", {}).values()]
    if len({tuple(index) for index in labels if index is not None}) > 1:
        raise InputError(
            f"The rows of {name} have different labels, or another order. Join them first, as "
            "pandas.DataFrame(rows) or xarray.concat does."
        )


def _attribute(given: object, name: str) -> Any:
    """Return an attribute, unless it is missing or is a method."""
    value = getattr(given, name, None)
    return None if callable(value) else value
