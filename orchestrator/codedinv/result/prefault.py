"""Having the kernel back an array with memory before it is written to.

First touches cost the collector more than anything else that it does. A thread can pay for them
while the workers are still preparing.
"""

import ctypes
import mmap
import sys
import threading
import weakref

from codedinv_tasks.solvers.interface import Array

_POPULATE_WRITE = 23
"""Linux's MADV_POPULATE_WRITE, which leaves the contents alone. Old kernels refuse it."""
_STEP = 8 * 2**20


def populate_in_background(array: Array) -> None:
    if sys.platform == "linux" and array.nbytes > 2 * _STEP:
        threading.Thread(target=_populate, args=(weakref.ref(array),), daemon=True).start()


def _populate(reference: "weakref.ref[Array]") -> None:
    madvise = ctypes.CDLL(None).madvise
    madvise.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
    offset = 0
    while (array := reference()) is not None:
        offset = offset or -array.ctypes.data % mmap.PAGESIZE
        length = min(_STEP, (array.nbytes - offset) // mmap.PAGESIZE * mmap.PAGESIZE)
        if length <= 0 or madvise(array.ctypes.data + offset, length, _POPULATE_WRITE):
            return
        offset += length
        del array  # so that a cancelled job's array can go
