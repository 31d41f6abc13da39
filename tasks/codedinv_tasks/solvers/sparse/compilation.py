"""Compile loops with numba, or load them from its cache, when they are first called.

A kernel sees its arrays as bare pointers, which makes it several times quicker to compile. It
checks no bounds, allocates nothing, and runs without the GIL.

Numba notices changes only in the file of a cached function: after editing simd.py or fortran.py,
touch the files that use them.
"""

import threading
import zlib
from collections.abc import Callable
from contextlib import suppress
from inspect import get_annotations
from types import FunctionType
from typing import Annotated, Any, TypeAlias, TypeVar, get_args

import numpy as np

from codedinv_tasks.solvers.interface import Array

Indices: TypeAlias = Annotated[Array, np.int32]
Offsets: TypeAlias = Annotated[Array, np.int64]
Flags: TypeAlias = Annotated[Array, np.uint8]
Reals: TypeAlias = Annotated[Array, np.float64]
Values: TypeAlias = Annotated[Array, None]
"""Entries of a matrix: all float64, or all complex128."""

_Function = TypeVar("_Function", bound=Callable[..., Any])
_REAL = np.dtype(np.float64)
_loaded: set[tuple[str, np.dtype[Any]]] = set()


def is_loaded(name: str, dtype: np.dtype[Any]) -> bool:
    """Return whether the kernel of this name is ready. Asking does not import numba."""
    return (name, dtype) in _loaded


def inlined(function: _Function) -> _Function:
    """Let kernels call a function."""
    from numba.extending import register_jitable

    register_jitable(error_model="numpy", forceinline=True, _nrt=False)(function)
    return function


class Kernel:
    """A function that is compiled for the types in its annotations. It returns an int or None."""

    def __init__(self, source: Callable[..., int | None]) -> None:
        self._source = source
        *self._parameters, self._returns = get_annotations(source).values()
        self._kinds = [
            (True, get_args(kind)[1]) if get_args(kind) else (False, kind)
            for kind in self._parameters
        ]
        self._typed = self._parameters.index(Values) if Values in self._parameters else None
        self._compiled: dict[np.dtype[Any], Any] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> int:
        return self.bound(*arguments)()

    def bound(self, *arguments: Any) -> Callable[[], int]:
        """Check and convert the arguments once, for any number of calls."""
        dtype = _REAL if self._typed is None else arguments[self._typed].dtype
        plain = []
        for (is_array, kind), value in zip(self._kinds, arguments, strict=True):
            if not is_array:
                plain.append(kind(value))
            elif value.dtype == (kind or dtype) and value.flags.forc:
                plain.append(value.ctypes.data)
            else:
                raise TypeError(f"{self._source.__name__} got an array of the wrong kind.")
        function = self.load(dtype)

        # `plain` has only the arrays' addresses, so the call must hold on to the arrays themselves.
        def run(keep_alive: object = arguments) -> int:
            return int(function(*plain) or 0)

        return run

    def load(self, dtype: np.dtype[Any] = _REAL) -> Callable[..., int | None]:
        """Make the kernel ready for float64 or complex128. Any thread may call this."""
        with self._lock:
            if dtype not in self._compiled:
                self._compiled[dtype] = self._build(dtype)
                _loaded.add((self._source.__name__, dtype))
            return self._compiled[dtype][0]  # type: ignore[no-any-return]

    def _build(self, dtype: np.dtype[Any]) -> tuple[Any, Any]:
        """Return the C function, and the object that owns its code."""
        import ctypes

        from numba import cfunc, from_dtype, njit, types
        from numba.core.registry import cpu_target

        scalars = {int: types.int64, float: types.float64, None: types.void}
        plain = {int: ctypes.c_int64, float: ctypes.c_double, None: None}
        signature = scalars[self._returns](
            *(
                scalars.get(kind) or types.CPointer(from_dtype(get_args(kind)[1] or dtype))
                for kind in self._parameters
            )
        )
        # Numba names cache files after the function, and numbers its variants without a lock. Two
        # processes that compile for different types or CPUs at once could swap their code, so
        # each type and CPU gets a name of its own.
        function = FunctionType(self._source.__code__, self._source.__globals__)
        cpu = zlib.crc32(repr(cpu_target.target_context.codegen().magic_tuple()).encode())
        function.__qualname__ = f"{self._source.__name__}_{dtype.name}_{cpu:08x}"

        def compiled(cache: bool) -> Any:
            # Sums may be taken in any order, as BLAS takes them.
            options = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}, "_nrt": False}
            return cfunc(signature, cache=cache, **options)(function)

        # The cache may be damaged in any way, or have nowhere to go. A fault of ours fails again.
        owner = None
        with suppress(Exception):
            owner = compiled(cache=True)
        if owner is None:
            with suppress(Exception):
                njit(cache=True)(function).recompile()  # Empties this function's cache.
                owner = compiled(cache=True)
        owner = owner or compiled(cache=False)
        parameters = (plain.get(kind) or ctypes.c_void_p for kind in self._parameters)
        return ctypes.CFUNCTYPE(plain[self._returns], *parameters)(owner.address), owner
