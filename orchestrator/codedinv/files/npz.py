"""NumPy's .npz, with dense arrays or one SciPy sparse matrix."""

from typing import BinaryIO
from zipfile import ZipFile

import numpy as np
from scipy.sparse import load_npz, save_npz

from codedinv.files.npy import check_header
from codedinv.files.source import Source
from codedinv.files.sparse_indices import checked_csc
from codedinv.labels.labelled import Labelled

_INDEX_ARRAYS = {"indices", "indptr", "row", "col", "coords", "offsets", "shape"}


def read(source: Source) -> Labelled:
    with ZipFile(source.path) as archive:
        names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
        sparse = {"format", "shape", "data"} <= set(names)
        if not sparse:
            names = [source.choose("variable", source.options.variable, names)]
        members = [archive.getinfo(f"{name}.npy") for name in names]
        source.check_size(sum(member.file_size for member in members), "unpacking it")
        for member in members:
            with archive.open(member) as stream:
                check_header(source, stream, member.file_size)
    with np.load(source.path, allow_pickle=False) as arrays:
        if not sparse:
            return Labelled(arrays[names[0]])
        for name in _INDEX_ARRAYS.intersection(names):
            if arrays[name].dtype.kind not in "iu":
                raise source.error(f"its {name!r} array does not hold integers. Save it again.")
    return Labelled(checked_csc(source, load_npz(source.path)))


def write(stream: BinaryIO, labelled: Labelled) -> None:
    if isinstance(labelled.values, np.ndarray):
        np.savez(stream, labelled.values)
    else:
        save_npz(stream, labelled.values, compressed=False)
