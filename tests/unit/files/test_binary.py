import io
from zipfile import ZipFile

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from codedinv.files import describe, read_matrix
from codedinv_tasks._errors import InputError

A = np.array([[1.5, 0.0], [-2.0, 4.0]])


def saved(save, *args, **kwargs):
    stream = io.BytesIO()
    save(stream, *args, **kwargs)
    return stream.getvalue()


def test_npy_keeps_its_type_and_dimensions(read):
    result = read(saved(np.save, np.ones(3, np.float32)), "a.npy")
    assert describe(result) == "vector of 3, float32, dense, no labels"


def test_a_large_npy_is_mapped_read_only(read):
    values = read(saved(np.save, A), "mapped.npy", max_size=10).values
    assert isinstance(values, np.memmap)
    assert not values.flags.writeable
    np.testing.assert_array_equal(values, A)


@pytest.mark.parametrize(
    ("array", "message"),
    [(np.array([{}]), "pickled"), (np.ones((2, 2, 2)), "shape"), (np.array(["a"]), "type")],
)
def test_arrays_that_are_not_matrices(read, array, message):
    with pytest.raises(InputError, match=message):
        read(saved(np.save, array), "a.npy")


def test_a_header_that_claims_too_much(read):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    lie = saved(np.lib.format.write_array_header_1_0, header)
    archive = io.BytesIO()
    with ZipFile(archive, "w") as members:
        members.writestr("a.npy", lie)
    for content, name in [(lie, "a.npy"), (archive.getvalue(), "a.npz")]:
        with pytest.raises(InputError, match="promises"):
            read(content, name)


def test_a_small_file_may_not_expand_without_end(read):
    with pytest.raises(InputError, match="--max-size"):
        read(saved(np.savez_compressed, np.zeros((300, 300))), "a.npz", max_size=100_000)


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "dia", "bsr"])
def test_sparse_npz(read, form):
    values = read(saved(sp.save_npz, sp.coo_array(A).asformat(form)), "a.npz").values
    assert isinstance(values, sp.csc_array)
    np.testing.assert_array_equal(values.toarray(), A)


@pytest.mark.parametrize(
    "change",
    [{"indices": [0, 9]}, {"indices": [0, 0.5]}, {"indptr": [0, 9, 0]}, {"shape": [2, 10**11]}],
)
def test_sparse_npz_with_bad_indices(read, change):
    parts = {"format": "csr", "shape": [2, 2], "data": [1, 1], "indices": [0, 1]}
    with pytest.raises(InputError, match=r"a\.npz"):
        read(saved(np.savez, **parts | {"indptr": [0, 1, 2]} | change), "a.npz")


@pytest.mark.parametrize(
    ("content", "name"),
    [(saved(np.savez, A=A, B=-A), "a.npz"), (saved(scipy.io.savemat, {"A": A, "B": -A}), "a.mat")],
    ids=["npz", "mat"],
)
def test_several_variables_need_the_flag(read, content, name):
    with pytest.raises(InputError, match="--variable with one of 'A', 'B'"):
        read(content, name)
    np.testing.assert_array_equal(read(content, name, variable="B").values, -A)


@pytest.mark.parametrize("matrix", [A, A * 1j, A.astype("f4"), sp.csc_array(A * 1j)])
@pytest.mark.parametrize("settings", [{}, {"do_compression": True}, {"format": "4"}])
def test_mat_gives_its_only_matrix(read, matrix, settings):
    content = saved(scipy.io.savemat, {"n": 2, "title": "x", "A": matrix}, **settings)
    values = read(content, "a.mat").values
    assert values.dtype == matrix.dtype
    assert abs(values - matrix).max() == 0


def test_mat_version_7_3(read):
    with pytest.raises(InputError, match="-v7"):
        read(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(400), "a.mat")


@given(st.sampled_from([A, sp.csc_array(A * 1j)]), st.integers(128, 215), st.integers(0, 255))
def test_a_damaged_mat_never_crashes(read, matrix, position, byte):
    content = bytearray(saved(scipy.io.savemat, {"A": matrix}))
    content[position] = byte
    try:
        outcome = describe(read(bytes(content), "a.mat"))
    except InputError as error:
        outcome = str(error)
    assert "no labels" in outcome or "a.mat" in outcome


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.mat"])
def test_every_truncation_is_refused(read, name):
    save = {"a.npy": np.save, "a.npz": np.savez, "a.mat": scipy.io.savemat}[name]
    content = saved(save, {"A": A} if name == "a.mat" else A)
    for size in range(0, len(content), 7):
        with pytest.raises(InputError, match=name):
            read(content[:size], name)


def test_paths_that_cannot_be_read(read, tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_matrix(tmp_path / "a.npy")
    with pytest.raises(InputError, match="folder"):
        read_matrix(tmp_path)
    with pytest.raises(InputError, match=r"one of \.npy"):
        read("1", "a.pkl")
