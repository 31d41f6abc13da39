"""Fill-reducing orders, from libraries. An order lists the nodes of a graph as they are eliminated.

A graph is a sparse matrix with a symmetric pattern and sorted indices. Its values are not read.
"""

import ctypes
import subprocess
import sys
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from codedinv_tasks.solvers.interface import Array, Checkpoint
from codedinv_tasks.solvers.sparse import superlu
from codedinv_tasks.solvers.sparse.supernodal import metis_program

_CHECK_SECONDS = 0.1
_MOST_FOR_32_BITS = 2**29
"""Entries from which AMD's work space needs 64-bit indices."""


def minimum_degree(graph: csc_array) -> Array:
    """Order by SuiteSparse's AMD, or where that is not installed by SuperLU's minimum degree."""
    library = _amd_library()
    if library is None:
        return superlu.minimum_degree(graph).astype(np.int32)
    small = graph.nnz + 8 * graph.shape[0] < _MOST_FOR_32_BITS
    routine, index = (library.amd_order, np.int32) if small else (library.amd_l_order, np.int64)
    order = np.empty(graph.shape[0], index)
    arrays = np.ascontiguousarray(graph.indptr, index), np.ascontiguousarray(graph.indices, index)
    size = (ctypes.c_int32 if small else ctypes.c_int64)(len(order))
    if routine(size, *(array.ctypes for array in (*arrays, order)), None, None) < 0:
        raise MemoryError
    return order.astype(np.int32, copy=False)


def nested_dissection(graph: csc_array, checkpoint: Checkpoint = lambda: None) -> Array | None:
    """Order by METIS, or return None if that is not installed or gives up."""
    try:
        import pymetis
    except ImportError:
        return None
    edges = graph.indices != np.repeat(np.arange(graph.shape[0]), np.diff(graph.indptr))
    index = pymetis.zero_copy_dtype()
    if not 0 < np.count_nonzero(edges) <= np.iinfo(index).max // 4:
        return None
    starts = np.append(0, np.cumsum(edges))[graph.indptr].astype(index)
    neighbours = graph.indices[edges].astype(index)
    options = np.full(metis_program.OPTIONS, -1, index)
    # One pass to refine each separator saves a quarter of the time, for 3% more operations.
    options[pymetis.OptionKey.NITER] = 1
    arguments = pymetis._internal.__file__, index.itemsize, graph.shape[0], len(neighbours)
    command = [sys.executable, "-I", "-S", metis_program.__file__, *map(str, arguments)]
    order = np.frombuffer(_output_of(command, [starts, neighbours, options], checkpoint), index)
    return order.astype(np.int32) if len(order) == graph.shape[0] else None


def _output_of(command: list[str], inputs: list[Array], checkpoint: Checkpoint) -> bytes:
    """Run a program on the bytes of some arrays. It is killed if `checkpoint` raises.

    One that cannot be started, or that ends before it has read them, gives no output.
    """
    pipe = subprocess.PIPE
    try:
        process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
    except OSError:
        return b""
    with suppress(BrokenPipeError), process:
        try:
            assert process.stdin is not None
            process.stdin.writelines(array.data for array in inputs)
            while True:
                with suppress(subprocess.TimeoutExpired):
                    return process.communicate(timeout=_CHECK_SECONDS)[0]
                checkpoint()
        finally:
            process.kill()
    return b""


@cache
def _amd_library() -> Any:
    """Open the C library. Its Python wrapper takes only dense matrices."""
    with suppress(ImportError, OSError):
        module = find_spec("suitesparse_amd._amd")
        if module and hasattr(library := ctypes.CDLL(module.origin), "amd_l_order"):
            return library
    return None
