"""How solved columns become the result that the user gets."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np

from codedinv.labels import frames
from codedinv.labels.labelled import Axis, Labelled
from codedinv_tasks._work import Work
from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.store.records import JobLabels

_Stored = tuple[tuple[object, ...], tuple[object, ...]]


@dataclass(frozen=True)
class ResultAxes:
    vector: bool
    rows: Axis | None
    columns: Axis | None
    as_frame: bool

    def shape(self, work: Work) -> tuple[int, ...]:
        if self.vector:
            return (work.count * work.height,)
        return (work.count, work.height) if work.transposed else (work.height, work.count)

    def labelled(self, values: Array) -> Labelled:
        return Labelled(values, self.rows, self.columns)

    def present(self, values: Array) -> Any:
        return frames.to_pandas(self.labelled(values)) if self.as_frame else values

    def stored(self) -> JobLabels:
        return JobLabels(_store(self.rows), _store(self.columns), self.as_frame)

    @classmethod
    def restore(cls, vector: bool, labels: JobLabels) -> "ResultAxes":
        return cls(vector, _restore(labels.rows), _restore(labels.columns), labels.as_frame)


def _store(axis: Axis | None) -> _Stored | None:
    return None if axis is None else (_plain(axis.labels), _plain(axis.names))


def _restore(stored: _Stored | None) -> Axis | None:
    return None if stored is None else Axis(*stored)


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
