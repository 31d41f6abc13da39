"""Write a matrix to a file of any format, and find a bad path beforehand."""

import gzip
import os
from collections import Counter
from pathlib import Path
from typing import BinaryIO, TextIO, cast

from codedinv.files.atomic import atomic_path, check_destination
from codedinv.files.formats import Format, format_of, is_gzip_name
from codedinv.files.source import logger
from codedinv.files.tables.table_out import delimited_lines, table_shape
from codedinv.labels.labelled import Axis, Labelled
from codedinv_tasks._errors import InputError


def check_output(path: str | os.PathLike[str], shape: tuple[int, ...] | None = None) -> None:
    """Raise `InputError` now if a result of this shape could not be written to `path` later."""
    path = Path(path)
    if not os.path.isdir(path):
        _check_shape(path, format_of(path, writing=True), shape or ())
    check_destination(path)


def keeps_sparse(path: str | os.PathLike[str]) -> bool:
    """Say whether the format that the extension names holds a sparse matrix as such."""
    return format_of(Path(path), writing=True).keeps_sparse


def keeps_labels(path: str | os.PathLike[str]) -> bool:
    """Say whether it is a table. Given as objects, real and complex values may then be mixed."""
    return format_of(Path(path), writing=True).keeps_labels


def write_matrix(path: str | os.PathLike[str], labelled: Labelled) -> None:
    """Write atomically and at full precision, in the format that the extension names."""
    path = Path(path)
    form = format_of(path, writing=True)
    _check_shape(path, form, table_shape(labelled))
    if form.needs_distinct_columns and labelled.columns:
        _check_distinct(path, labelled.columns)
    with atomic_path(path) as temporary, temporary.open("wb") as stream:
        if is_gzip_name(path):
            # Higher levels take several times as long and gain little on digits.
            with gzip.GzipFile(path.name, "wb", compresslevel=1, fileobj=stream) as packed:
                form.write(cast(BinaryIO, packed), labelled)
        else:
            form.write(stream, labelled)
    if (labelled.rows or labelled.columns) and not form.keeps_labels:
        logger.warning("%s: this format has no labels. To keep them, write .csv or .xlsx.", path)


def write_csv(stream: TextIO, labelled: Labelled) -> None:
    """Write CSV to an open text stream, such as standard output."""
    stream.writelines(delimited_lines(labelled, ","))


def _check_distinct(path: Path, columns: Axis) -> None:
    for label, count in Counter(columns.labels).items():
        if count > 1:
            raise InputError(
                f"{path}: this format cannot repeat the column label {label!r}. Write .csv instead."
            )


def _check_shape(path: Path, form: Format, shape: tuple[int, ...]) -> None:
    if form.largest and any(size > most for size, most in zip(shape, form.largest, strict=False)):
        raise InputError(
            f"{path}: a sheet holds {form.largest[0]:,} rows and {form.largest[1]:,} columns, and "
            f"the result is {' x '.join(map(str, shape))}. Write .npy, .csv or .parquet."
        )
