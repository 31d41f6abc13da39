"""Parquet, with labels stored as pandas stores them."""

from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from codedinv.files.source import Source
from codedinv.files.triplets import check_not_triplets, value_last
from codedinv.labels.labelled import Axis, Labelled
from codedinv_tasks.solvers.interface import Array

_OURS = b"codedinv"
"""In the file's metadata, the words for what a DataFrame cannot express."""


def read(source: Source) -> Labelled:
    with source.path.open("rb") as stream:
        file = pq.ParquetFile(stream)
        meta = file.metadata
        groups = [meta.row_group(group) for group in range(meta.num_row_groups)]
        height = max(meta.num_rows, sum(group.num_rows for group in groups))
        source.check_size(8 * height * meta.num_columns, "the matrix")
        source.check_size(sum(group.total_byte_size for group in groups), "unpacking it")
        table = file.read()
    remarks = (table.schema.metadata or {}).get(_OURS, b"").split()
    frame = table.to_pandas()
    if order := value_last(source, frame.columns.tolist()):
        frame = frame.iloc[:, list(order)]
    frame = _with_row_labels(source, frame)
    if frame.shape[1] == 0:
        raise source.error(f"no column is left for values. Check {source.flag('label-columns')}.")
    values = _values(source, frame)
    index = frame.index
    numbered = isinstance(index, pd.RangeIndex) and index.equals(pd.RangeIndex(len(index)))
    labelled = Labelled(
        values[:, 0] if b"vector" in remarks and values.shape[1] == 1 else values,
        None if numbered and index.name is None else _axis(index),
        None if b"unlabelled" in remarks else _axis(frame.columns),
    )
    check_not_triplets(source, labelled)
    return labelled


def write(stream: BinaryIO, labelled: Labelled) -> None:
    values = labelled.values
    values = values if isinstance(values, np.ndarray) else values.toarray()
    remarks = [b"vector"] * (values.ndim == 1) + [b"unlabelled"] * (labelled.columns is None)
    values = values.reshape(-1, 1) if values.ndim == 1 else values
    height, width = values.shape
    rows = _index(labelled.rows) if labelled.rows else None
    columns = _index(labelled.columns or Axis(tuple(map(str, range(width)))))
    # Row groups of about 64 MiB: the most that is ever copied.
    step = max(1, (8 << 20) // max(1, width))
    writer = None
    for start in range(0, max(1, height), step):
        index = None if rows is None else rows[start : start + step]
        table = _table(values[start : start + step], index, columns)
        if writer is None:
            schema = table.schema.with_metadata(table.schema.metadata | {_OURS: b" ".join(remarks)})
            writer = pq.ParquetWriter(stream, schema, use_dictionary=False)
        writer.write_table(table)
    assert writer is not None
    writer.close()


def _table(values: Array, rows: Any, columns: Any) -> Any:
    cells = np.frompyfunc(_cell, 1, 1)(values) if values.dtype.kind in "cO" else values
    frame = pd.DataFrame(cells, rows, columns, copy=False)
    return pa.Table.from_pandas(frame, preserve_index=None if rows is None else True)


def _cell(value: complex) -> object:
    """Parquet has no complex type."""
    return {"real": value.real, "imag": value.imag} if isinstance(value, complex) else value


def _index(axis: Axis) -> Any:
    several = len(axis.names) > 1
    levels = list(zip(*axis.labels, strict=True)) if several else [axis.labels]
    # An Arrow column has one type.
    arrays = [
        list(map(str, level)) if len(set(map(type, level))) > 1 else list(level) for level in levels
    ]
    if several:
        return pd.MultiIndex.from_arrays(arrays, names=axis.names)
    return pd.Index(arrays[0], name=axis.names[0], tupleize_cols=False)


def _axis(index: Any) -> Axis:
    return Axis(tuple(index.tolist()), tuple(index.names))


def _with_row_labels(source: Source, frame: Any) -> Any:
    """Move the label columns into the index, for files that pandas did not write."""
    count = source.options.label_columns
    if not isinstance(frame.index, pd.RangeIndex):
        return frame
    if count is None:
        count = 0
        while count < frame.shape[1] - 1 and _is_text(frame.iloc[:, count]):
            count += 1
    return frame.set_index(list(frame.columns[:count])) if count else frame


def _is_text(column: Any) -> bool:
    return pd.api.types.infer_dtype(column) in ("string", "categorical", "date", "datetime64")


def _values(source: Source, frame: Any) -> Array:
    columns = []
    for name, column in frame.items():
        missing = column.isna().to_numpy()
        if missing.any() and source.options.empty == "error" and not source.mirrors_table:
            gaps = frame.isna().to_numpy()
            is_half = len(gaps) == len(gaps.T) and (gaps ^ gaps.T).sum() == gaps.size - len(gaps)
            raise source.error(
                source.triangle_hint * bool(is_half)
                + f"the cell is empty or NaN. Fill it in, or give {source.flag('empty')} zero.",
                f"row {missing.argmax() + 1}, column {name!r}",
            )
        present = _numbers(column[~missing] if missing.any() else column)
        if present is None:
            raise source.error(
                "it does not hold numbers. Remove it, or put it first and give "
                f"{source.flag('label-columns')}.",
                f"column {name!r}",
            )
        blank = np.nan if source.mirrors_table else 0
        columns.append(
            np.full(len(column), blank, np.result_type(present, blank) if blank else present.dtype)
        )
        columns[-1][~missing] = present
    return np.array(columns).T


def _numbers(column: Any) -> Array | None:
    cells: Array = column.to_numpy()
    if cells.dtype.kind in "biuf":
        return cells
    if all(isinstance(cell, dict) and cell.keys() == {"real", "imag"} for cell in cells):
        return np.array([complex(cell["real"], cell["imag"]) for cell in cells])
    if pd.api.types.infer_dtype(cells) in ("decimal", "boolean"):
        return cells.astype(float)
    return None
