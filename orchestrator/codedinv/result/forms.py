"""Results that are not an array of solved columns: chosen entries, a scalar, a log-determinant."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn

import numpy as np
from scipy import sparse

from codedinv.labels.labelled import Axis, Labelled
from codedinv.labels.result_axes import ResultAxes
from codedinv_tasks._errors import InputError
from codedinv_tasks._work import Work
from codedinv_tasks.solvers.interface import Array


class SlogdetResult(NamedTuple):
    """The determinant is ``sign * exp(logabsdet)``."""

    sign: Any
    logabsdet: np.float64


def position_table(*lists: Array) -> Array:
    """Stack what a job says of each entry. It goes to the workers as B, a column for each."""
    largest = max(int(numbers.max(initial=0)) for numbers in lists)
    table = np.empty((len(lists), len(lists[0])), np.int32 if largest < 2**31 else np.int64, "F")
    for row, numbers in zip(table, lists, strict=True):
        row[:] = numbers
    return table


def shaped(axes: ResultAxes, work: Work, shape: tuple[int, int], table: Array | None) -> ResultAxes:
    """Give a job's axes their form. `shape` is that of A, and `table` the job's positions."""
    if work.kind == "quad" and axes.vector:
        return ScalarAxes(**vars(axes))
    if work.kind in ("columns", "quad"):
        return axes
    if work.kind == "slogdet":
        return DeterminantAxes(**vars(axes))
    assert table is not None
    form = PairAxes if axes.vector else PatternAxes
    return form(**vars(axes), work=work, extent=shape[::-1], table=table)


class ScalarAxes(ResultAxes):
    """The quadratic form of a vector."""

    def present(self, values: Array) -> Any:
        return values[0]


@dataclass(frozen=True)
class DeterminantAxes(ResultAxes):
    def labelled(self, values: Array) -> Labelled:
        return Labelled(values[None], None, Axis(SlogdetResult._fields))

    def present(self, values: Array) -> SlogdetResult:
        return SlogdetResult(values[0], values[1].real)


@dataclass(frozen=True, kw_only=True)
class _EntryAxes(ResultAxes):
    """The axes are those of the whole inverse."""

    work: Work
    extent: tuple[int, int]
    table: Array = field(repr=False)

    def shape(self, work: Work) -> tuple[int, ...]:
        return (work.count,)

    @property
    def _positions(self) -> Array:
        """The row and the column in the result of each entry, in the order of solving."""
        return self.table[1::-1] if self.work.transposed else self.table[:2]


class PatternAxes(_EntryAxes):
    """The entries make a sparse matrix."""

    def reported_shape(self, work: Work) -> tuple[int, ...]:
        return self.extent

    def labelled(self, values: Array) -> Labelled:
        return Labelled(self.present(values), self.rows, self.columns)

    def present(self, values: Array) -> sparse.csc_array:
        matrix = sparse.csc_array((values, tuple(self._positions)), self.extent)
        if self.work.kind == "sparse":
            matrix.eliminate_zeros()
        return matrix


class PairAxes(_EntryAxes):
    """The entries make a vector, in the order in which they were asked for."""

    @property
    def places(self) -> Array:
        return np.asarray(self.table[2])

    def labelled(self, values: Array) -> Labelled:
        return self._as_vector().labelled(values)

    def present(self, values: Array) -> Any:
        return values if self.container == "array" else self._as_vector().present(values)

    def _as_vector(self) -> ResultAxes:
        axis = None
        if self.rows or self.columns:
            rows, columns = positions = np.empty_like(self._positions)
            positions[:, self.places] = self._positions
            axis = _pair_axis(self.rows, self.columns, rows, columns)
        return ResultAxes(True, axis, None, self.container)


def refuse_npy() -> NoReturn:
    raise InputError(
        "The result is a sparse matrix, which a .npy file cannot hold. Leave out= out and save "
        "it with scipy.sparse.save_npz, or give -o a .npz, .mtx or .csv file."
    )


def as_triplets(matrix: Labelled) -> Labelled:
    """List a sparse matrix row by row, each value under its labels or its positions from 0."""
    listed = sparse.csr_array(matrix.values).tocoo()
    return Labelled(listed.data, _pair_axis(matrix.rows, matrix.columns, listed.row, listed.col))


def _pair_axis(down: Axis | None, across: Axis | None, rows: Array, columns: Array) -> Axis:
    pairs = zip(_levels(down, rows), _levels(across, columns), strict=True)
    names = (*_level_names(down, "row"), *_level_names(across, "column"))
    return Axis(tuple(row + column for row, column in pairs), names)


def _levels(axis: Axis | None, positions: Array) -> Iterator[Any]:
    """Yield the label at each position, as a tuple with one item a level."""
    if axis is None:
        return zip(positions.tolist())
    labels = map(axis.labels.__getitem__, positions.tolist())
    return labels if len(axis.names) > 1 else zip(labels)


def _level_names(axis: Axis | None, side: str) -> tuple[Hashable, ...]:
    if axis is None or len(axis.names) == 1:
        return (side,)
    return tuple(f"{side} {name or level}" for level, name in enumerate(axis.names))
