"""Which conversion an object gets. A library is looked for only if the user has imported it."""

import sys
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from codedinv.conversion.columns import from_named_columns, from_pandas
from codedinv.conversion.dense import kind_of, numeric_array
from codedinv.labels import data_arrays, frames
from codedinv.labels.labelled import Labelled
from codedinv_tasks._errors import InputError


def converted(given: Any, name: str) -> Labelled:
    """Return the numbers and labels of an object, of whatever shape, or raise `InputError`."""
    try:
        return _converted(given, name)
    except InputError:
        raise
    except MemoryError as error:
        raise InputError(f"{name} does not fit in memory as an array. Make it sparse.") from error
    except Exception as error:
        # Each library has exceptions of its own, and a lazy array runs the user's code.
        raise InputError(
            f"{name} is {kind_of(given)}, and cannot be converted ({error}). Give a NumPy array, "
            "a SciPy sparse matrix or a DataFrame."
        ) from error


def computed(given: Any, name: str) -> Any:
    """Return what a Dask collection stands for, and anything else as it is."""
    dask = sys.modules.get("dask")
    try:
        return given.compute() if dask and dask.is_dask_collection(given) else given
    except Exception as error:
        raise InputError(f"{name} could not be computed ({error!r}). Compute it first.") from error


def _converted(given: Any, name: str) -> Labelled:
    given = computed(given, name)
    if isinstance(given, Labelled):
        return replace(given, values=_converted(given.values, name).values)
    if sparse.issparse(given):
        return Labelled(given)
    if frames.is_pandas(given):
        return from_pandas(given, name)
    if data_arrays.is_data_array(given):
        rows, columns, *_ = [*data_arrays.axes_of(given), None, None]
        return Labelled(_converted(given.data, name).values, rows, columns)
    if _is(given, "xarray", "Variable"):
        return _converted(given.data, name)
    if _is(given, "xarray", "Dataset"):
        raise InputError(f"{name} is a Dataset. Give one of its variables, as {name}['name'].")
    if _is(given, "sparse", "SparseArray"):
        return Labelled(_from_pydata_sparse(given, name))
    if _is(given, "sympy", "SparseMatrix") or _is(given, "sympy", "ImmutableSparseMatrix"):
        entries = given.todok()
        places = np.array(list(entries), int).reshape(-1, 2).T
        values = numeric_array(list(entries.values()), name)
        return Labelled(sparse.coo_array((values, tuple(places)), shape=given.shape))
    if (columns := _named_columns(given, name)) is not None:
        return from_named_columns(columns, name)
    if hasattr(given, "to_scipy"):
        return _converted(given.to_scipy(), name)
    if any(hasattr(given, count) for count in ("nnz", "nse", "nvals")):
        raise InputError(f"{name} is {kind_of(given)}. Give it as a SciPy sparse matrix.")
    return Labelled(numeric_array(given, name))


def _is(given: object, module: str, kind: str) -> bool:
    return isinstance(given, getattr(sys.modules.get(module), kind, ()))


def _from_pydata_sparse(given: Any, name: str) -> Any:
    if given.fill_value != 0 and given.nnz < given.size:
        raise InputError(
            f"{name} is sparse with {given.fill_value} in its gaps. Fill them with 0, or give "
            "a dense array, as .todense() does."
        )
    listed = given.asformat("coo")
    values = numeric_array(listed.data, name)
    values = values.astype(np.float32) if values.dtype == np.float16 else values
    return sparse.coo_array((values, tuple(listed.coords)), shape=listed.shape)


def _named_columns(given: Any, name: str) -> list[tuple[str, Any]] | None:
    if _is(given, "polars", "DataFrame"):
        return [(column.name, column) for column in given.get_columns()]
    if _is(given, "pyarrow", "Table") or _is(given, "pyarrow", "RecordBatch"):
        indexes = (given.schema.pandas_metadata or {}).get("index_columns", ())
        if any(isinstance(index, str) for index in indexes):
            raise InputError(f"{name} has a pandas index in its columns. Give {name}.to_pandas().")
        return list(zip(given.schema.names, given.columns, strict=True))
    if _is(given, "astropy.table", "Table") or (isinstance(given, np.ndarray) and given.ndim == 1):
        return [(field, given[field]) for field in given.dtype.names or ()] or None
    return None
