"""Call a BLAS or LAPACK routine of SciPy's through ctypes.

SciPy's Python wrappers copy any argument that is not contiguous, and many of them hold the GIL
until they return, which keeps Ctrl-C and timeouts from being noticed. Its Cython wrappers take a
leading dimension, and ctypes calls them without the GIL.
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
_PREFIXES = {"f": "s", "d": "d", "F": "c", "D": "z"}


def call(name: str, dtype: np.dtype[Any], *arguments: bytes | float | Array) -> None:
    """Call the routine for this type, such as ``dgemm`` for the name "gemm" and float64.

    A two-dimensional array stands for two arguments: its address and its leading dimension.
    An array of integers must have the type `integer_type()`. The caller checks the shapes.
    """
    pointers: list[Any] = []
    for argument in arguments:
        if isinstance(argument, bytes):
            pointers.append(argument)
        elif isinstance(argument, float):
            # A routine that wants a real number reads the first of these, and others read both.
            real = ctypes.c_double if dtype.char in "dD" else ctypes.c_float
            pointers.append((real * 2)(argument, 0.0))
        elif isinstance(argument, np.ndarray):
            pointers.append(ctypes.c_void_p(argument.ctypes.data))
            if argument.ndim == 2:
                pointers.append(_integer(_leading_dimension(argument, dtype)))
        else:
            pointers.append(_integer(argument))
    _routine(_PREFIXES[dtype.char] + name)(*pointers)


def call_lapack(name: str, dtype: np.dtype[Any], *arguments: bytes | float | Array) -> int:
    """Call a routine whose last argument is INFO, which is left out here and returned."""
    info = np.zeros(1, integer_type())
    call(name, dtype, *arguments, info)
    return int(info[0])


@cache
def integer_type() -> np.dtype[Any]:
    """Return LAPACK's integer, which is int32 unless SciPy was built for ILP64."""
    # The pivots of the 2×2 identity are 1 and 2. With 32 bits, both land in the first entry.
    pivots = np.zeros(2, np.int64)
    call("getrf", np.dtype(np.float64), 2, 2, np.eye(2, order="F"), pivots, 0)
    return np.dtype(np.int64 if pivots[1] else np.int32)


@cache
def _routine(name: str) -> Callable[..., None]:
    capsule = cython_blas.__pyx_capi__.get(name) or cython_lapack.__pyx_capi__[name]
    return ctypes.CFUNCTYPE(None)(_capsule_pointer(capsule, _capsule_name(capsule)))


def _integer(value: int) -> Any:
    """Pass 64 bits. On x86-64 and ARM64, a routine that wants 32 finds them at the same address."""
    return ctypes.byref(ctypes.c_int64(value))


def _leading_dimension(array: Array, dtype: np.dtype[Any]) -> int:
    rows, columns = array.shape
    leading = array.strides[1] // array.itemsize if columns > 1 else rows
    adjacent = rows <= 1 or array.strides[0] == array.itemsize
    if array.dtype != dtype or not adjacent or leading < rows:
        raise ValueError("BLAS needs matrices of one type, in Fortran order.")
    return int(max(leading, 1))
