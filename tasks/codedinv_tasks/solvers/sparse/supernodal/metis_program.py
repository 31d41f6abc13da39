"""A program that orders one graph by METIS. `ordering.nested_dissection` runs it.

METIS cannot run in our own process. It cannot be interrupted, and it takes over the handler of
SIGTERM, which crashes the process if that signal arrives on another thread.

The arguments are the library's path, the bytes in its integers, and the numbers of nodes and of
stored edges. The adjacency lists, in compressed form, and METIS's options come on standard input.
The order goes to standard output. To start quickly, it imports nothing but the standard library.
"""

import ctypes
import signal
import sys

OPTIONS = 40
"""The length of METIS's array of options."""
_PR_SET_PDEATHSIG = 1
_METIS_OK = 1

if __name__ == "__main__":
    # Ctrl-C reaches every process of a terminal. Whether it ends the job is for the parent to say.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
    width, nodes, edges = map(int, sys.argv[2:])
    index = ctypes.c_int64 if width == 8 else ctypes.c_int32
    lengths = nodes + 1, edges, OPTIONS, nodes, nodes
    starts, neighbours, options, order, places = ((index * n)() for n in lengths)
    for array in starts, neighbours, options:
        if sys.stdin.buffer.readinto(array) < ctypes.sizeof(array):  # type: ignore[union-attr]
            sys.exit(1)
    dissect = ctypes.CDLL(sys.argv[1]).METIS_NodeND
    if dissect((index * 1)(nodes), starts, neighbours, None, options, order, places) == _METIS_OK:
        sys.stdout.buffer.write(order)
