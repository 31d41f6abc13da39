"""BLAS and LAPACK on parts of Fortran-ordered arrays, in place.

SciPy's Python wrappers copy any argument that is not contiguous. Its Cython ones take a leading
dimension, and ctypes can call them.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from codedinv_tasks.solvers.interface import Array

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)

# Read as a real number, a complex one gives its real part, so these serve both types.
_ONE = (ctypes.c_double * 2)(1.0, 0.0)
_MINUS_ONE = (ctypes.c_double * 2)(-1.0, 0.0)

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
    dtype = target.dtype
    forms = (b"C" if adjoint else b"N" for adjoint in (adjoint_left, adjoint_right))
    _routine("gemm", dtype.kind)(
        *(*forms, *map(_integer, (rows, columns, inner)), _MINUS_ONE),
        *(*_operand(left, dtype), *_operand(right, dtype), _ONE, *_operand(target, dtype)),
    )


def solve_triangle(
    triangle: Array, target: Array, *, lower: bool, unit: bool = False, adjoint: bool = False
) -> None:
    """Replace `target` by T⁻¹ target, or T⁻ᴴ target. With `unit`, T's diagonal is taken as 1."""
    if triangle.shape != (len(target), len(target)):
        raise ValueError("The shapes do not fit a triangular system.")
    dtype = target.dtype
    form = (b"L" if lower else b"U", b"C" if adjoint else b"N", b"U" if unit else b"N")
    matrix, (address, stride) = _operand(triangle, dtype), _operand(target, dtype)
    rows, columns = map(_integer, target.shape)
    if target.shape[1] == 1:
        _routine("trsv", dtype.kind)(*form, rows, *matrix, address, _integer(1))
    else:
        _routine("trsm", dtype.kind)(b"L", *form, rows, columns, _ONE, *matrix, address, stride)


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
        dtype, shape = target.dtype, map(_integer, target.shape)
        _routine("trsm", dtype.kind)(
            b"R", b"L", b"C", b"N", *shape, _ONE, *_operand(lower, dtype), *_operand(target, dtype)
        )


def overwrite_by_lu(panel: Array) -> Array:
    """Replace `panel` by its factors L and U, and return the row that each was swapped with."""
    pivots = np.empty(min(panel.shape), np.int32)
    _routine("getrf", panel.dtype.kind)(
        *(*map(_integer, panel.shape), *_operand(panel, panel.dtype)),
        *(ctypes.c_void_p(pivots.ctypes.data), _integer(0)),
    )
    return pivots - 1


@cache
def _routine(name: str, kind: str) -> Callable[..., None]:
    name = ("z" if kind == "c" else "d") + name
    capsule = cython_blas.__pyx_capi__.get(name) or cython_lapack.__pyx_capi__[name]
    return ctypes.CFUNCTYPE(None)(_capsule_pointer(capsule, _capsule_name(capsule)))


def _integer(value: int) -> Any:
    return ctypes.byref(ctypes.c_int(value))


def _operand(array: Array, dtype: np.dtype[Any]) -> tuple[ctypes.c_void_p, Any]:
    """Return the address and the leading dimension."""
    rows, columns = array.shape
    leading = array.strides[1] // array.itemsize if columns > 1 else rows
    adjacent = rows <= 1 or array.strides[0] == array.itemsize
    if array.dtype != dtype or dtype.char not in "dD" or not adjacent or leading < rows:
        raise ValueError("BLAS needs double-precision columns of one type, in Fortran order.")
    return ctypes.c_void_p(array.ctypes.data), _integer(max(leading, 1))
