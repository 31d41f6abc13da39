"""Exiting while a job that was given up is still inside LAPACK, on a thread of this process.

OpenBLAS's destructor frees the memory and joins the threads of the running call, and so crashes or
waits for ever. In that case alone, the C library's last steps are left out.
"""

import atexit
import contextlib
import ctypes
import threading
from collections.abc import Iterator

_computing: set[threading.Thread] = set()


@contextlib.contextmanager
def computing() -> Iterator[None]:
    _computing.add(threading.current_thread())
    try:
        yield
    finally:
        _computing.discard(threading.current_thread())


@atexit.register
def _skip_destructors() -> None:
    if any(thread.is_alive() for thread in tuple(_computing)):
        with contextlib.suppress(AttributeError, OSError, TypeError):  # It takes glibc.
            library = ctypes.CDLL(None)
            # This runs once Python has finished and flushed its files, and is given its exit code.
            library.on_exit(library._exit, None)
