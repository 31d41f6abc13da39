"""Exiting while a job that was given up is still inside LAPACK, on a thread of this process.

OpenBLAS's destructor frees the memory and joins the threads of the running call, and so crashes or
waits for ever. In that case alone, the C library's last steps are left out.

SciPy's SuperLU keeps a record in the state of each thread that uses it. If Python clears that
state while factors are alive, the record's destructor leaves an exception set, and the exit code
becomes 120. So the state of a thread that is still computing is never freed.
"""

import atexit
import contextlib
import ctypes
import threading
from collections.abc import Iterator

_computing: dict[threading.Thread, object] = {}
"""Each thread that is computing, with the dictionary in which extensions keep its state."""
_thread_state = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThreadState_GetDict", ctypes.pythonapi))


@contextlib.contextmanager
def computing() -> Iterator[None]:
    _computing[threading.current_thread()] = ctypes.cast(_thread_state(), ctypes.py_object).value
    try:
        yield
    finally:
        del _computing[threading.current_thread()]


@atexit.register
def _skip_destructors() -> None:
    if states := [state for thread, state in _computing.copy().items() if thread.is_alive()]:
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(states))
        with contextlib.suppress(AttributeError, OSError, TypeError):  # Only glibc has this.
            library = ctypes.CDLL(None)
            # This runs once Python has finished and flushed its files, and is given its exit code.
            library.on_exit(library._exit, None)
