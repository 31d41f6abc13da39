"""Sparse matrices from files, checked before compiled code trusts their indices."""

from typing import Any

import numpy as np
from scipy.sparse import csc_array

from codedinv.files.source import Source
from codedinv_tasks.solvers.interface import Array


def checked_csc(source: Source, matrix: Any) -> csc_array:
    if matrix.ndim != 2:
        raise source.error(f"it holds a sparse array of shape {matrix.shape}. Save a matrix.")
    source.check_size(8 * max(matrix.shape), f"a sparse matrix of shape {matrix.shape}")
    if matrix.format in ("csr", "csc", "bsr"):
        # SciPy's own check passes over the pointers when the last one is zero.
        if (np.diff(matrix.indptr) < 0).any():
            raise source.error("its index pointers are out of order. Save it again.")
        matrix.check_format(full_check=True)
    result = csc_array(matrix)
    result.sum_duplicates()
    return result


def from_entries(
    source: Source,
    shape: tuple[int, int],
    rows: Array,
    columns: Array,
    values: Array,
    symmetry: str = "general",
) -> csc_array:
    """Assemble entries whose positions count from 0. With a symmetry, they are one triangle."""
    source.check_size(8 * max(shape), f"a sparse {shape[0]} x {shape[1]} matrix")
    for positions, size in zip((rows, columns), shape, strict=True):
        if not ((positions >= 0) & (positions < size) & (positions == np.floor(positions))).all():
            raise source.error(
                f"it has an entry outside its {shape[0]} x {shape[1]} matrix. Save it again."
            )
    rows, columns = rows.astype(np.int64, copy=False), columns.astype(np.int64, copy=False)
    if symmetry != "general":
        _check_one_triangle(source, shape, symmetry, rows, columns)
        off = rows != columns
        values = np.concatenate([values, mirrored(source, symmetry, values, ~off)[off]])
        rows, columns = np.concatenate([rows, columns[off]]), np.concatenate([columns, rows[off]])
    index = np.int32 if max(*shape, len(values)) < 1 << 31 else np.int64
    matrix = csc_array((values, (rows.astype(index), columns.astype(index))), shape=shape)
    if matrix.nnz < len(values):
        source.note("some positions are listed more than once; their values were added up.")
    return matrix


def mirrored(source: Source, symmetry: str, values: Array, diagonal: Array) -> Array:
    """Return the values that the symmetry implies across the diagonal."""
    if symmetry == "symmetric":
        return values
    across = values.conj() if symmetry == "hermitian" else -values
    if (np.abs(across[diagonal] - values[diagonal]) > 0).any():
        kind = "real" if symmetry == "hermitian" else "zero"
        raise source.error(
            f"the diagonal of a {symmetry} matrix must be {kind}, and this one is not. "
            "Correct the header or the entries."
        )
    return across


def _check_one_triangle(
    source: Source, shape: tuple[int, int], symmetry: str, rows: Array, columns: Array
) -> None:
    size, below, above = shape[0], rows > columns, rows < columns
    if size != shape[1]:
        raise source.error(f"a {symmetry} matrix must be square. Correct the header.")
    if not (below.any() and above.any()):
        return
    twice = np.intersect1d(rows[below] * size + columns[below], columns[above] * size + rows[above])
    if len(twice):
        row, column = (index + 1 for index in divmod(int(twice[0]), size))
        raise source.error(
            f"a {symmetry} file lists one triangle, but this has both ({row}, {column}) and "
            f"({column}, {row}). If it lists every entry, write 'general' in the banner of Matrix "
            "Market, or U as the second letter of Harwell-Boeing's type."
        )
