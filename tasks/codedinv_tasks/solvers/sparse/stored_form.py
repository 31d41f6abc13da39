"""Sparse factors as a list of flat arrays, which is how the store holds them.

The list begins with a header, and the scales of the rows and of the columns. The header has the
version, whether L and V have separate patterns, the symmetry and the condition estimate. The rest
depends on the first two:

- Version 2, one pattern: D⁻¹, the rows' order, `mirrored`, the blocks and `Supernodes.arrays`.
- Version 2, separate: D⁻¹, the rows' and the columns' order, and each `Triangle`'s arrays.
- Version 1, one pattern: the sign of a definite matrix, the blocks of L and `Supernodes.arrays`.
- Version 1, separate: the symmetry of the factors, the diagonal of D⁻¹ and the two orders. Then Vᴴ
  by rows, as starts, columns, values and an array that is no longer used. Unless there is
  symmetry, L by columns follows in the same way.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csc_array

from codedinv_tasks.solvers.analysis.diagnostics import Diagnostics
from codedinv_tasks.solvers.interface import Array, Problem, Symmetry
from codedinv_tasks.solvers.scaling.diagonals import Scaling
from codedinv_tasks.solvers.sparse.supernodal.factors import SupernodalFactors
from codedinv_tasks.solvers.sparse.supernodal.supernodes import Supernodes
from codedinv_tasks.solvers.sparse.triangular_factors import (
    Triangle,
    TriangularFactors,
    as_reciprocals,
)

_VERSION = 2
_SYMMETRIES: tuple[Symmetry | None, ...] = (None, "symmetric", "hermitian")


def encode(factors: TriangularFactors, found: Diagnostics) -> list[Array]:
    """Return contiguous arrays, which share memory with the factors."""
    if isinstance(factors, SupernodalFactors):
        rest = [np.array([factors.mirrored]), factors.values.ravel(), *factors.supernodes.arrays]
    else:
        lower, upper = factors.lower, factors.upper
        rest = [factors.column_order, *lower.layout, lower.values, *upper.layout, upper.values]
    separate = not isinstance(factors, SupernodalFactors)
    header = np.array([_VERSION, separate, _SYMMETRIES.index(found.symmetry), found.condition])
    scales = found.scaling.rows, found.scaling.columns
    return [header, *scales, factors.reciprocals.ravel(), factors.row_order, *rest]


def decode(problem: Problem, arrays: list[Array]) -> tuple[TriangularFactors, Diagnostics]:
    """Take over the arrays that `encode` gave for this matrix, in this release or an earlier one.

    Raises
    ------
    ValueError
        If they are of a later version, or belong to a matrix of another order or type.
    """
    (version, separate, symmetry, condition), rows, columns, *rest = arrays
    size = len(rows)
    if version == 1:
        rest = _from_version_1(rest, separate=bool(separate))
    if version > _VERSION or (size, rest[0].dtype) != (
        problem.matrix.shape[0],
        problem.matrix.dtype,
    ):
        raise ValueError("These factors are in another format, or belong to another matrix.")
    scaling = Scaling(rows, columns)
    found = Diagnostics(scaling, size, float(condition), symmetry=_SYMMETRIES[int(symmetry)])
    reciprocals, row_order, rest = rest[0].reshape(size, 3), rest[1], rest[2:]
    if separate:
        lower, upper = Triangle(tuple(rest[1:6]), rest[6]), Triangle(tuple(rest[7:12]), rest[12])
        orders = row_order, rest[0]
        return TriangularFactors(lower, reciprocals, upper, *orders, problem.threads), found
    (mirrored,), values, *pattern = rest
    nodes = Supernodes(*pattern)
    values = values.reshape(-1, nodes.entries)
    factors = SupernodalFactors.of(nodes, values, reciprocals, problem.threads, bool(mirrored))
    in_place = np.array_equal(row_order, nodes.places)
    return factors if in_place else replace(factors, row_order=row_order), found


def _from_version_1(arrays: list[Array], *, separate: bool) -> list[Array]:
    if not separate:
        (sign,), values, places, *pattern = arrays
        reciprocals = as_reciprocals(np.full(len(places), sign, values.dtype))
        return [reciprocals, places, np.array([True]), values, places, *pattern]
    (symmetry,), diagonal, row_order, column_order, *rest = arrays

    def triangle(starts: Array, rows: Array, values: Array) -> Triangle:
        return Triangle.of(csc_array((values, rows, starts), (len(diagonal),) * 2))

    transposed = triangle(*rest[:3])
    upper = replace(transposed, values=transposed.values.conj())
    kind = _SYMMETRIES[symmetry]
    lower = {"symmetric": transposed, "hermitian": upper}[kind] if kind else triangle(*rest[4:7])
    triangles = *lower.layout, lower.values, *upper.layout, upper.values
    return [as_reciprocals(diagonal), row_order, column_order, *triangles]
