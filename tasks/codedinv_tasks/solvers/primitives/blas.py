"""BLAS and LAPACK on parts of Fortran-ordered arrays, in place and without the GIL."""

import numpy as np

from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.solvers.primitives.routines import call, call_lapack, integer_type

_SMALL_TRIANGLE = 64


def subtract_product(
    target: Array,
    left: Array,
    right: Array,
    *,
    adjoint_left: bool = False,
    adjoint_right: bool = False,
) -> None:
    """Replace `target` by ``target - left @ right``, with either factor's adjoint if asked."""
    rows, inner = left.shape[::-1] if adjoint_left else left.shape
    depth, columns = right.shape[::-1] if adjoint_right else right.shape
    if inner != depth or target.shape != (rows, columns):
        raise ValueError("The shapes do not fit a product.")
    if not (inner and target.size):
        return
    forms = (b"C" if adjoint else b"N" for adjoint in (adjoint_left, adjoint_right))
    call("gemm", target.dtype, *forms, rows, columns, inner, -1.0, left, right, 1.0, target)


def lower_gram(matrix: Array, *, of_columns: bool) -> Array:
    """Return the lower triangle of Mᴴ M, or else of M Mᴴ, with zeros above it."""
    order, inner = matrix.shape[::-1] if of_columns else matrix.shape
    gram = np.zeros((order, order), matrix.dtype, "F")
    name, form = "herk" if matrix.dtype.kind == "c" else "syrk", b"C" if of_columns else b"N"
    call(name, matrix.dtype, b"L", form, order, inner, 1.0, matrix, 0.0, gram)
    return gram


def solve_triangle(
    triangle: Array, target: Array, *, lower: bool, unit: bool = False, adjoint: bool = False
) -> None:
    """Replace `target` by T⁻¹ target, or T⁻ᴴ target. With `unit`, T's diagonal is taken as 1."""
    if triangle.shape != (len(target), len(target)):
        raise ValueError("The shapes do not fit a triangular system.")
    form = (b"L" if lower else b"U", b"C" if adjoint else b"N", b"U" if unit else b"N")
    if target.shape[1] <= 2 and target.flags.f_contiguous:  # trsm would first repack the triangle.
        for column in target.T:
            call("trsv", target.dtype, *form, len(target), triangle, column, 1)
    else:
        call("trsm", target.dtype, b"L", *form, *target.shape, 1.0, triangle, target)


def solve_by_halves(
    triangle: Array, target: Array, *, lower: bool, unit: bool = False, adjoint: bool = False
) -> None:
    """Do as `solve_triangle`, mostly by products, which OpenBLAS does three times as fast."""
    form = {"lower": lower, "unit": unit, "adjoint": adjoint}
    if min(target.shape) <= _SMALL_TRIANGLE:
        return solve_triangle(triangle, target, **form)
    top, bottom = slice(len(target) // 2), slice(len(target) // 2, None)
    first, second = (top, bottom) if lower != adjoint else (bottom, top)
    corner = triangle[bottom, top] if lower else triangle[top, bottom]
    solve_by_halves(triangle[first, first], target[first], **form)
    subtract_product(target[second], corner, target[first], adjoint_left=adjoint)
    solve_by_halves(triangle[second, second], target[second], **form)


def divide_by_adjoint(target: Array, lower: Array) -> None:
    """Replace `target` by ``target @ inv(L)ᴴ``, for the triangle L of `lower`."""
    if lower.shape != (target.shape[1], target.shape[1]):
        raise ValueError("The shapes do not fit a triangular system.")
    if target.size:
        call("trsm", target.dtype, b"R", b"L", b"C", b"N", *target.shape, 1.0, lower, target)


def multiply_by_lower(target: Array, lower: Array, factor: float) -> None:
    """Replace `target` by ``factor * target @ L``, for the triangle L of `lower`."""
    if lower.shape != (target.shape[1], target.shape[1]):
        raise ValueError("The shapes do not fit a product.")
    if target.size:
        call("trmm", target.dtype, b"R", b"L", b"N", b"N", *target.shape, factor, lower, target)


def overwrite_by_lu(panel: Array) -> Array:
    """Replace `panel` by its factors L and U, and return the row that each was swapped with."""
    pivots = np.empty(min(panel.shape), integer_type())
    call_lapack("getrf", panel.dtype, *panel.shape, panel, pivots)
    return pivots.astype(np.int32) - 1


def overwrite_by_cholesky(matrix: Array) -> bool:
    """Replace the lower triangle by its Cholesky factor. Return whether the matrix has one."""
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError("A Cholesky factorisation needs a square matrix.")
    return not call_lapack("potrf", matrix.dtype, b"L", len(matrix), matrix)
