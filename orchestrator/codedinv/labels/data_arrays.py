"""The dimensions and coordinates of xarray, which is imported only if the user has done so."""

import sys
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from codedinv.labels import frames
from codedinv.labels.labelled import Axis, Dimension, Labelled
from codedinv_tasks._errors import InputError
from codedinv_tasks.solvers.interface import Matrix


def is_data_array(given: object) -> bool:
    return isinstance(given, getattr(sys.modules.get("xarray"), "DataArray", ()))


def axes_of(array: Any) -> list[Axis]:
    axes = []
    for name, size in zip(array.dims, array.shape, strict=True):
        index = array.indexes.get(name)
        axis = Axis(tuple(range(size)), (name,)) if index is None else frames.axis_of(index)
        others = tuple(
            (key, coordinate.to_numpy())
            for key, coordinate in array.coords.items()
            if coordinate.dims == (name,) and (index is None or key not in (name, *index.names))
        )
        axes.append(replace(axis, dimension=Dimension(name, index is not None, others)))
    return axes


def rows_first(a: Labelled, b: Labelled) -> Labelled:
    """Return B with A's row dimension first, since xarray goes by names and not by order."""
    rows, columns, first, second = (
        axis.dimension if axis else None for axis in (a.rows, a.columns, b.rows, b.columns)
    )
    if rows is None or columns is None or first is None:
        return b
    if second is not None and second.name == rows.name != first.name:
        b, first = Labelled(_transposed(b.values), b.columns, b.rows), second
    elif first.name == columns.name != rows.name:
        raise InputError(
            f"B runs along {first.name!r}, as the columns of A do, and it must run along the rows, "
            f"{rows.name!r}. Give A.T, or B.rename({{{first.name!r}: {rows.name!r}}})."
        )
    if not (rows.indexed and first.indexed):
        others = dict(rows.coordinates)
        for name, values in first.coordinates:
            if not np.array_equal(others.get(name, values), values, values.dtype.kind == "f"):
                raise InputError(
                    f"The coordinate {name!r} differs between A and B, and is not their index. "
                    f"To match rows by it, give each with .set_index({{{rows.name!r}: {name!r}}})."
                )
    return b


def _transposed(values: Matrix) -> Matrix:
    return values.T if isinstance(values, np.ndarray) else values.T.tocsc()


def to_xarray(table: Labelled) -> Any:
    import xarray

    dimensions: list[Hashable] = []
    coordinates: dict[Hashable, Any] = {}
    levels = []
    taken: set[Hashable] = set()

    def distinct(name: Hashable) -> Hashable:
        # As in solve(A, A), where both axes of the result come from the same dimension.
        while name in taken:
            name = f"{name}_2"
        taken.add(name)
        return name

    for number, axis in enumerate((table.rows, table.columns)[: table.values.ndim]):
        known = axis.dimension if axis else None
        dimension = distinct(known.name if known else f"dim_{number}")
        dimensions.append(dimension)
        if axis is not None and len(axis.names) > 1:
            index = frames.index_of(axis).set_names(list(map(distinct, axis.names)))
            levels.append(xarray.Coordinates.from_pandas_multiindex(index, dimension))
        elif axis is not None and not axis.is_positional:
            coordinates[dimension] = frames.index_of(axis).rename(dimension)
        for name, values in known.coordinates if known else ():
            coordinates[distinct(name)] = dimension, values
    array = xarray.DataArray(table.values, coordinates, dimensions)
    for index in levels:
        array = array.assign_coords(index)
    return array
