"""Check entries of an inverse that were found without the columns that hold them."""

import numpy as np
from scipy.sparse import csc_array

from codedinv_tasks.solvers.analysis.diagnostics import Diagnostics
from codedinv_tasks.solvers.analysis.selection import Lookup
from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.solvers.primitives.magnitudes import EPSILON, reciprocals


def tolerance(diagnostics: Diagnostics | None) -> float:
    """Return the error allowed in an entry, relative to its neighbours."""
    return 1e-10 + min(1e-6, EPSILON * diagnostics.condition if diagnostics else 0.0)


def agrees_with_columns(
    values: Array, rows: Array, places: Array, columns: Array, diagnostics: Diagnostics | None
) -> bool:
    """Return whether `values` are the entries `columns[rows, places]` of whole, checked columns."""
    scales = diagnostics.scaling.columns if diagnostics else np.ones(len(columns))
    sizes = scales[rows] * np.abs(columns * reciprocals(scales)[:, None]).max(axis=0)[places]
    return bool((np.abs(values - columns[rows, places]) <= tolerance(diagnostics) * sizes).all())


def identity_error(
    matrix: csc_array, lookup: Lookup, rows: Array, expected: Array | float
) -> float:
    """Return the largest |Σⱼ zᵢⱼ aⱼᵢ − expected| / Σⱼ |zᵢⱼ aⱼᵢ| over the given rows i.

    The sums are the diagonal of ZA, which is 1 for an inverse. Scaling the rows or the columns of
    A changes no term. The result is NaN if an entry is missing or not finite.
    """
    part = matrix[:, rows]
    part.eliminate_zeros()
    owners = np.repeat(np.arange(len(rows)), np.diff(part.indptr))
    terms = lookup(rows[owners], part.indices) * part.data
    sums = np.bincount(owners, terms.real, len(rows)) - expected
    if np.iscomplexobj(terms):
        sums = np.hypot(sums, np.bincount(owners, terms.imag, len(rows)))
    return float(
        (np.abs(sums) / np.maximum(np.bincount(owners, np.abs(terms), len(rows)), 1)).max()
    )
