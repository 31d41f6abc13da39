"""The extension .mat, which stands for several formats."""

from functools import partial
from importlib.util import find_spec
from typing import BinaryIO

from scipy.io import whosmat
from scipy.io.matlab import matfile_version

from codedinv._extras import how_to_install
from codedinv.files.matlab import octave, version5
from codedinv.files.matlab.variables import Variable, read_chosen
from codedinv.files.source import Source
from codedinv.files.text import read_text
from codedinv.labels.labelled import Labelled

_SAVE_AGAIN = "save('A.mat', 'A', '-v7')"


def read(source: Source) -> Labelled:
    with source.path.open("rb") as stream:
        start = stream.read(16)
        if start.startswith((b"Octave-1-", b"\x89HDF")):
            raise source.error(
                f"Octave's binary and HDF5 formats are not read. Save it with {_SAVE_AGAIN}."
            )
        if start.startswith(b"\x1f\x8b"):
            return _read_text(source)
        # Version 4 has no signature, but always a zero in its first word.
        if b"\0" not in start[:4] and not start.startswith((b"MATLAB", b"Octave")):
            stream.seek(124)
            if stream.read(4) not in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI"):
                return _read_text(source)
        version = matfile_version(stream)[0]
        if version == 2:
            return _read_hdf5(source, stream)
        stream.seek(0)
        list_variables = version5.variables if version else _version4
        return read_chosen(source, list_variables(source, stream))


def _read_text(source: Source) -> Labelled:
    text = read_text(source)
    if not octave.is_octave(text):
        raise source.error("this is text, as save -ascii writes. Give it the extension .txt.")
    return octave.read(source, text)


def _read_hdf5(source: Source, stream: BinaryIO) -> Labelled:
    if find_spec("h5py") is None:
        raise source.error(
            f"MATLAB's version 7.3 needs h5py. {how_to_install('hdf5')} "
            f"Or save it with {_SAVE_AGAIN}."
        )
    import h5py

    from codedinv.files.matlab import version73

    if not h5py.is_hdf5(source.path):
        raise source.error(f"it is damaged or cut short. Copy it again, or use {_SAVE_AGAIN}.")
    # Given a path, HDF5 would lock the file, and refuse one that is open with other settings.
    with h5py.File(stream, "r") as file:
        return read_chosen(source, version73.variables(source, file))


def _version4(source: Source, stream: BinaryIO) -> list[Variable]:
    load = partial(version5.load, source, stream)
    return [
        Variable(name, kind, shape, None if kind == "char" else partial(load, name, kind, shape))
        for name, shape, kind in whosmat(stream)
    ]
