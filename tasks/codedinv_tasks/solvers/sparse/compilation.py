"""Compile the triangular sweeps, or load them from numba's cache, when first asked."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from types import FunctionType
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Kernel:
    """The functions of `sweeps`, compiled for one type of entry. They release the GIL."""

    find_groups: Callable[..., None]
    forward: Callable[..., None]
    backward: Callable[..., None]
    read_strip: Callable[..., None]
    write_strip: Callable[..., None]


_kernels: dict[np.dtype[Any], Kernel] = {}
_locks = {np.dtype(np.float64): threading.Lock(), np.dtype(np.complex128): threading.Lock()}


def is_loaded(dtype: np.dtype[Any]) -> bool:
    """Return whether `load` would return at once."""
    return dtype in _kernels


def load(dtype: np.dtype[Any]) -> Kernel:
    """Return the kernel for float64 or complex128. Any thread may call this."""
    with _locks[dtype]:
        if dtype not in _kernels:
            _kernels[dtype] = _build(dtype)
        return _kernels[dtype]


def _build(dtype: np.dtype[Any]) -> Kernel:
    from numba import from_dtype, njit, types

    from codedinv_tasks.solvers.sparse import sweeps

    def compiled(source: Callable[..., None], *arguments: Any) -> Any:
        # Numba names cache files after the function. A name for each type keeps two processes
        # that compile different types at the same moment from writing to one file.
        function = FunctionType(source.__code__, source.__globals__)
        function.__qualname__ = f"{source.__name__}_{dtype.name}"
        options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
        try:
            return njit(types.void(*arguments), cache=True, **options)(function)
        except (RuntimeError, OSError):  # There is nowhere to keep the cache.
            return njit(types.void(*arguments), **options)(function)

    entry = from_dtype(dtype)
    entries, flags = entry[::1], types.boolean[::1]
    positions, targets = types.intp[::1], types.uint32[::1]
    panel = types.Array(entry, 2, "A", readonly=True)
    scale = types.Array(types.float64, 1, "C", readonly=True)
    triangle = positions, targets, entries, flags
    return Kernel(
        compiled(sweeps.find_groups, positions, targets, flags),
        compiled(sweeps.forward, *triangle, entries, flags),
        compiled(sweeps.backward, *triangle, entries, entries),
        compiled(sweeps.read_strip, panel, positions, targets, scale, entries),
        compiled(sweeps.write_strip, entries, positions, targets, scale, entries),
    )
