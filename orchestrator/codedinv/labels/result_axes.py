"""How solved columns become the result that the user gets."""

import datetime
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from codedinv.labels import data_arrays, frames
from codedinv.labels.labelled import Axis, Dimension, Labelled
from codedinv_tasks._work import Work
from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.store.records import JobLabels

_Stored = tuple[tuple[object, ...], tuple[object, ...]]

Container: TypeAlias = Literal["array", "pandas", "xarray"]


def container_for(*given: object, known: Container = "array") -> Container:
    """Say what the result of these arguments comes in. `known` is that of any earlier argument."""
    if known == "pandas" or any(map(frames.is_pandas, given)):
        return "pandas"
    return "xarray" if any(map(data_arrays.is_data_array, given)) else known


@dataclass(frozen=True)
class ResultAxes:
    vector: bool
    rows: Axis | None
    columns: Axis | None
    container: Container

    def shape(self, work: Work) -> tuple[int, ...]:
        if self.vector or work.kind == "quad":
            return (work.count * work.height,)
        return (work.count, work.height) if work.transposed else (work.height, work.count)

    def reported_shape(self, work: Work) -> tuple[int, ...]:
        """Return the shape that the user sees, which `shape` is unless the result is sparse."""
        return self.shape(work)

    def labelled(self, values: Array) -> Labelled:
        return Labelled(values, self.rows, self.columns)

    def present(self, values: Array) -> Any:
        if self.container == "xarray":
            return data_arrays.to_xarray(self.labelled(values))
        return frames.to_pandas(self.labelled(values)) if self.container == "pandas" else values

    def stored(self) -> JobLabels:
        dimensions = tuple(map(_store_dimension, (self.rows, self.columns)))
        return JobLabels(
            _store(self.rows),
            _store(self.columns),
            as_frame=self.container == "pandas",
            dimensions=dimensions if self.container == "xarray" else None,
        )

    @classmethod
    def restore(cls, vector: bool, labels: JobLabels) -> "ResultAxes":
        rows, columns = map(
            _restore, (labels.rows, labels.columns), labels.dimensions or [None] * 2
        )
        plain: Container = "xarray" if labels.dimensions else "array"
        return cls(vector, rows, columns, "pandas" if labels.as_frame else plain)


def _store(axis: Axis | None) -> _Stored | None:
    return None if axis is None else (_plain(axis.labels), _plain(axis.names))


def _store_dimension(axis: Axis | None) -> tuple[object, bool] | None:
    dimension = axis and axis.dimension
    return (_plain(dimension.name), dimension.indexed) if dimension else None


def _restore(stored: _Stored | None, dimension: tuple[object, bool] | None) -> Axis | None:
    if stored is None:
        return None
    return Axis(*stored, dimension=Dimension(*dimension) if dimension else None)


def _plain(label: Any) -> Any:
    """Reduce a label to what msgpack holds. Dates and other objects become their text."""
    if isinstance(label, tuple):
        return tuple(map(_plain, label))
    if isinstance(label, np.generic):
        label = label.item()
    if label is None or type(label) in (bool, float) or (type(label) is int and abs(label) < 2**63):
        return label
    text = label.isoformat() if isinstance(label, datetime.date) else str(label)
    return text.encode(errors="replace").decode()
