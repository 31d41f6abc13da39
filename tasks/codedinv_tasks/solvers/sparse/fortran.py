"""Call SciPy's BLAS and LAPACK from a kernel.

Addresses differ from one process to the next, so a kernel that is to be cached takes them as an
argument: the table from `routines`.
"""

from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address

from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.solvers.sparse.simd import intrinsic

GEMM, TRSM, POTRF = range(3)
"""Places in the table."""
PLAIN, TRANSPOSE, ADJOINT, LEFT, RIGHT, UPPER = b"NTCLRU"
"""Options. `PLAIN` also says that a diagonal is not taken as 1."""


@cache
def routines(dtype: np.dtype[Any]) -> Array:
    """Return the addresses of the routines for float64 or complex128."""
    prefix = "z" if dtype.kind == "c" else "d"
    homes = ("blas", "gemm"), ("blas", "trsm"), ("lapack", "potrf")
    names = ((f"scipy.linalg.cython_{home}", prefix + name) for home, name in homes)
    return np.array([get_cython_function_address(*name) for name in names], np.int64)


@intrinsic
def at(_: Any, array: Any, index: Any) -> Any:
    """Return the part of an array from array[index] on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [arguments[1]])

    return array(array, types.int64), emit


@intrinsic
def fetch_and_add(_: Any, counter: Any, amount: Any) -> Any:
    """Add to counter[0], which threads share, and return what it held before."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", *arguments, "monotonic")

    return types.int64(counter, types.int64), emit


@intrinsic
def call(_: Any, address: Any, arguments: Any) -> Any:
    """Call a routine with a tuple of arrays, integers, options and real coefficients."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointers = []
        for value in cgutils.unpack_tuple(builder, values[1]):
            if isinstance(value.type, ir.IntType):
                # On a little-endian machine these 64 bits also read as a 32-bit integer, and as
                # an option's letter. So they suit SciPy whichever integers it was built with.
                value = cgutils.alloca_once_value(builder, builder.sext(value, ir.IntType(64)))
            elif isinstance(value.type, ir.DoubleType):
                # Read as a real number, a complex one gives its real part.
                pair = cgutils.pack_array(builder, [value, value.type(0.0)])
                value = cgutils.alloca_once_value(builder, pair)
            pointers.append(builder.bitcast(value, cgutils.voidptr_t))
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), pointers)

    return types.void(types.int64, types.unliteral(arguments)), emit
