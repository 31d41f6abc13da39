"""Read a matrix from a file of any format, and say what was read."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from codedinv.files.formats import Format, format_of
from codedinv.files.options import ReadOptions
from codedinv.files.source import Source
from codedinv.files.symmetry import mirror_triangle, note_if_one_triangle
from codedinv.files.triplets import assembled
from codedinv.labels.labelled import Axis, Labelled
from codedinv_tasks._errors import InputError

_DETECT_ALL = ReadOptions()


def read_matrix(path: str | os.PathLike[str], options: ReadOptions = _DETECT_ALL) -> Labelled:
    """Read a matrix or vector, with the labels that the file has.

    Parameters
    ----------
    path
        The file. Its extension names the format.
    options
        Settles what the file leaves in doubt.

    Raises
    ------
    InputError
        If the file is missing, damaged, ambiguous or too large.
    """
    source = Source(Path(path), options)
    try:
        _check_file(source)
        form = format_of(source.path, writing=False)
        _check_options(source, form)
        labelled = form.read(source)
    except InputError:
        raise
    except PermissionError as error:
        raise source.error("permission denied. Make the file readable.") from error
    except MemoryError as error:
        raise source.error("it does not fit in this machine's free memory.") from error
    except Exception as error:
        # The readers of NumPy, SciPy, openpyxl and Arrow fail in dozens of ways on damaged input.
        raise source.error(
            f"it is damaged, cut short, or not what its extension says ({error}). "
            "Save or copy it again."
        ) from error
    values = labelled.values
    if values.ndim not in (1, 2):
        raise source.error(f"it holds an array of shape {values.shape}. Save a matrix or a vector.")
    if values.dtype.kind not in "biufc":
        raise source.error(f"it holds values of type {values.dtype}. Save an array of numbers.")
    if options.triplets:
        labelled = assembled(source, labelled)
    if options.symmetric:
        return mirror_triangle(source, labelled)
    if options.triplets or options.empty == "zero":
        note_if_one_triangle(source, labelled.values)
    return _with_lone_label(source, labelled)


def _with_lone_label(source: Source, table: Labelled) -> Labelled:
    """Name a label that is on one axis only, where the axes have most of their labels in common."""
    if not (table.rows and table.columns and source.is_matrix):
        return table
    rows, columns = table.rows.labels, table.columns.labels
    shared = set(rows) & set(columns)
    lone = [f"{label!r} labels a row but no column" for label in rows if label not in shared]
    lone += [f"{label!r} labels a column but no row" for label in columns if label not in shared]
    if not 0 < len(lone) <= 2 * len(shared):
        return table
    remark = lone[0] + (f", and {len(lone) - 1:,} more are on one axis only." if lone[1:] else ".")
    if len(rows) == len(columns):
        source.note(remark)
    return replace(table, square_hint=f"{remark} {table.square_hint}".strip())


def _check_options(source: Source, form: Format) -> None:
    if source.options.range is not None and not form.has_cells:
        raise source.error(f"{source.flag('range')} is for text and sheets. Leave it out.")
    if source.options.index_base is not None and not source.options.triplets:
        raise source.error(f"{source.flag('index-base')} needs {source.flag('triplets')} too.")


def _check_file(source: Source) -> None:
    if not source.path.exists():
        raise source.error("there is no such file. Check the name and the folder.")
    if not source.path.is_file():
        raise source.error("this is a folder, a pipe or a device. Name a regular file.")
    if source.path.stat().st_size == 0:
        raise source.error("the file is empty. Save or copy it again.")


def describe(labelled: Labelled) -> str:
    """Return one line with the shape, type, storage and labels."""
    values = labelled.values
    shape = (
        " x ".join(map(str, values.shape)) if values.ndim == 2 else f"vector of {values.shape[0]}"
    )
    storage = "dense" if isinstance(values, np.ndarray) else f"sparse ({values.nnz:,} entries)"
    axes = (("row", labelled.rows), ("column", labelled.columns))
    labels = [f"{name} labels {_span(axis)}" for name, axis in axes if axis and axis.labels]
    return ", ".join([shape, values.dtype.name, storage, *(labels or ["no labels"])])


def _span(axis: Axis) -> str:
    ends = [repr(label) for label in (axis.labels[0], *axis.labels[1:][-1:])]
    return " to ".join(end if len(end) <= 32 else f"{end[:28]}...{end[-1]}" for end in ends)
