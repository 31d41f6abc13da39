"""MATLAB's version 7.3: HDF5, with each array's axes reversed and its class in an attribute."""

from functools import partial
from typing import Any

import h5py
import numpy as np
from scipy.sparse import csc_array

from codedinv.files.matlab.variables import Variable
from codedinv.files.source import Source
from codedinv.files.sparse_indices import checked_csc
from codedinv_tasks.solvers.interface import Array

_INTEGERS = {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_NUMERIC = {"double", "single", "logical", *_INTEGERS}


def variables(source: Source, group: Any) -> list[Variable]:
    # Names such as #refs# hold the contents of cells and objects.
    members = _members(group).items()
    return [_variable(source, name, item) for name, item in members if not name.startswith("#")]


def _members(group: Any) -> dict[str, Any]:
    """Leave out links, which MATLAB never writes and which can lead to other files."""
    links = {name: group.get(name, getlink=True) for name in group}
    return {name: group[name] for name, link in links.items() if isinstance(link, h5py.HardLink)}


def _variable(source: Source, name: str, item: Any) -> Variable:
    kind = item.attrs.get("MATLAB_class", "cell")
    kind = kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)
    if item.attrs.get("MATLAB_empty"):
        return Variable(name, "empty")
    if kind == "struct" and isinstance(item, h5py.Group):
        return Variable(name, kind, fields=partial(variables, source, item))
    if kind not in _NUMERIC:
        return Variable(name, kind)
    if isinstance(item, h5py.Dataset):
        return Variable(name, kind, item.shape[::-1], lambda: _array(source, item).T)
    parts = _members(item)
    shape = int(item.attrs["MATLAB_sparse"]), parts["jc"].size - 1
    return Variable(name, "sparse", shape, partial(_sparse, source, parts, shape))


def _sparse(source: Source, parts: dict[str, Any], shape: tuple[int, int]) -> csc_array:
    source.check_size(sum(part.nbytes for part in parts.values()), "the sparse matrix")
    # A matrix of zeros has only its column pointers.
    values, rows, starts = (
        _array(source, parts[name]).ravel() if name in parts else np.empty(0)
        for name in ("data", "ir", "jc")
    )
    matrix = csc_array((values, rows.astype(np.int64), starts.astype(np.int64)), shape=shape)
    return checked_csc(source, matrix)


def _array(source: Source, dataset: Any) -> Array:
    if dataset.external or dataset.is_virtual:
        raise source.error("its values are kept in other files, which are not read. Save it again.")
    source.check_size(dataset.nbytes, f"an array of shape {dataset.shape[::-1]}")
    if dataset.dtype.names != ("real", "imag"):
        return np.asarray(dataset[()])
    part = np.float32 if dataset.dtype["real"] == np.float32 else np.float64
    pairs = dataset.astype(np.dtype([("real", part), ("imag", part)]))[()]
    return np.asarray(pairs).view(np.result_type(part, np.complex64))
