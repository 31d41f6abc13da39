"""Structs, objects, version 7.3 and Octave's text."""

import gzip
import io
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from codedinv.files import ReadOptions, read_matrix
from codedinv_tasks._errors import InputError

A = np.array([[4.0, 0, 1], [2, 3, 0]])
OCTAVE = (Path(__file__).parent / "samples" / "octave.txt").read_text()
FROM_MATLAB = Path(scipy.io.matlab.__file__).parent / "tests" / "data"


def dense(table):
    return table.values.toarray() if sp.issparse(table.values) else table.values


def version5(variables, **settings):
    stream = io.BytesIO()
    scipy.io.savemat(stream, variables, **settings)
    return stream.getvalue()


def version7(variables):
    return version5(variables, do_compression=True)


def version73(variables, change=lambda file: None):
    def stored(array):
        array = np.ascontiguousarray(array)
        return array.view([("real", "f8"), ("imag", "f8")]) if array.dtype.kind == "c" else array

    def write(group, name, value):
        kind = {dict: "struct", str: "char"}.get(type(value), "double")
        if kind == "struct":
            item = group.create_group(name)
            for field in value.items():
                write(item, *field)
        elif sp.issparse(value):
            item = group.create_group(name)
            item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            item["jc"] = value.indptr.astype("u8")
            if value.nnz:
                item["data"], item["ir"] = stored(value.data), value.indices.astype("u8")
        else:
            value = np.array(list(map(ord, value)), "u2") if kind == "char" else value
            item = group.create_dataset(name, data=stored(np.atleast_2d(value).T), compression=3)
        item.attrs["MATLAB_class"] = np.bytes_(kind)

    stream = io.BytesIO()
    with h5py.File(stream, "w", userblock_size=512) as file:
        for variable in variables.items():
            write(file, *variable)
        change(file)
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + stream.getvalue()[128:]


VERSIONS = pytest.mark.parametrize("save", [version5, version7, version73])


@VERSIONS
@pytest.mark.parametrize("matrix", [A, A + 2j, sp.csc_array(A * 1j), sp.csc_array((2, 3))])
def test_a_problem_of_the_suitesparse_collection(read, save, matrix):
    b, aux = A[:, :1], {"coord": A.T}
    content = save({"Problem": {"title": "x", "id": 7.0, "A": matrix, "b": b, "aux": aux}})
    table = read(content, "a.mat")
    assert type(table.values) is type(matrix)
    assert abs(table.values - matrix).max() == 0
    assert read(content, "a.mat", flag_prefix="--b-").values.tolist() == b.tolist()
    assert read(content, "a.mat", variable="Problem.aux.coord").values.tolist() == A.T.tolist()


@VERSIONS
def test_which_variable_is_taken(read, save):
    assert read(save({"s": {"n": 2.0, "t": {"M": A}}}), "a.mat").values.tolist() == A.tolist()
    assert read(save({"s": {"M": -A}, "M": A}), "a.mat").values.tolist() == A.tolist()
    content = save({"s": {"K": A, "M": -A, "title": "x"}})
    for variable in (None, "s", "s.k"):
        with pytest.raises(InputError, match=r"--variable with one of 's\.K', 's\.M'"):
            read(content, "a.mat", variable=variable)
    with pytest.raises(InputError, match=r"'s\.title' is of type 'char'"):
        read(content, "a.mat", variable="s.title")
    with pytest.raises(InputError, match="'title' is of type 'char'"):
        read(save({"title": "x"}), "a.mat")


@pytest.mark.parametrize("save", [version7, version73])
def test_only_what_is_read_counts_towards_the_limit(read, save):
    content = save({"s": {"M": np.zeros((300, 300))}, "A": A})
    assert read(content, "a.mat", max_size=10_000).values.shape == (2, 3)
    with pytest.raises(InputError, match="--max-size"):
        read(content, "a.mat", max_size=10_000, variable="s.M")


def test_version_7_3_never_leads_to_another_file(read, tmp_path):
    other = tmp_path / "other"
    other.write_bytes(A.tobytes())

    def point_outside(file):
        outside = file.create_dataset("B", (3, 2), "f8", external=[(other, 0, 48)])
        outside.attrs["MATLAB_class"] = np.bytes_("double")
        file["C"] = h5py.ExternalLink(other, "/A")

    content = version73({"A": A}, point_outside)
    for variable, message in (("B", "other files"), ("C", "no variable 'C'")):
        with pytest.raises(InputError, match=message):
            read(content, "a.mat", variable=variable)


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_version_7_3_that_is_open_in_h5py(tmp_path, mode):
    path = tmp_path / "open.mat"
    path.write_bytes(version73({"A": np.eye(2)}))
    with h5py.File(path, mode):
        assert read_matrix(path).values.tolist() == [[1, 0], [0, 1]]


def test_version_7_3_names_its_extra(read, monkeypatch):
    monkeypatch.setattr("codedinv.files.matlab.mat.find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"\[hdf5\]"):
        read(version73({"A": A}), "a.mat")


@given(st.integers(128, 400), st.integers(0, 255))
def test_a_damaged_struct_never_crashes(read, position, byte):
    content = bytearray(version5({"s": {"t": "x", "A": sp.csc_array(A * 1j)}}))
    content[position] = byte
    try:
        outcome = read(bytes(content), "a.mat").values.ndim
    except InputError as error:
        outcome = "a.mat" in str(error) and 2
    assert outcome == 2


@pytest.mark.parametrize(
    "path",
    sorted(
        p for p in FROM_MATLAB.glob("test*.mat") if re.search("x_|sparse|struct(nest)?_", p.name)
    ),
    ids=lambda path: path.stem,
)
def test_what_matlab_itself_wrote(path):
    def matrices(name, value):
        if getattr(value.dtype, "names", None):
            for field in value.dtype.names:
                yield from matrices(f"{name}.{field}", value[0, 0][field])
        elif value.dtype.kind in "iufc" and value.ndim == 2:
            yield name, value

    content = scipy.io.loadmat(path, spmatrix=False)
    for name in (name for name in content if not name.startswith("__")):
        for variable, expected in matrices(name, content[name]):
            assert (
                abs(read_matrix(path, ReadOptions(variable=variable)).values - expected).max() == 0
            )


@pytest.mark.parametrize(
    ("variable", "matrix"),
    {
        "dense": A,
        "floats": A.astype("f4"),
        "whole": A,
        "truth": 1.0 * (A > 0),
        "imaginary": A + 2j,
        "thin": A,
        "thin_imaginary": A * 1j,
        "thin_truth": 1.0 * (A > 0),
        "diagonal": np.array([[2.0, 0, 0], [0, 3, 0]]),
        "diagonal_imaginary": np.diag([2j, 3]),
        "permutation": np.eye(3)[[1, 2, 0]],
        "columns_permuted": np.eye(3)[:, [1, 2, 0]],
        "number": np.array([[2.5]]),
        "small": np.array([[-3.0]]),
        "missing": np.array([[1, np.nan], [np.inf, 2]]),
        "nothing": np.zeros((0, 3)),
        "everywhere": 2 * A,
        "nested.inner.A": -A,
        "nested.b": np.array([[1.0], [2]]),
    }.items(),
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_octave_wrote(read, variable, matrix):
    for name in ("a.txt", "a.mat"):
        table = read(OCTAVE, name, variable=variable)
        np.testing.assert_array_equal(dense(table), matrix, strict=True)
        assert sp.issparse(table.values) or "thin" not in variable.split("_")


@pytest.mark.parametrize(
    ("variable", "message"),
    [
        ("steps", "'double_range'"),
        ("text", "'string'"),
        ("cells", "'cell'"),
        ("handle", "'function handle'"),
        ("several", "'struct'"),
        ("cube", r"\(2, 2, 2\)"),
        ("A", "no variable 'A'"),
        (None, "several variables"),
    ],
)
def test_octaves_other_types_are_refused_by_name(read, variable, message):
    with pytest.raises(InputError, match=message):
        read(OCTAVE, "a.txt", variable=variable)


SPARSE = "# name: A\n# type: sparse matrix\n# nnz: 2\n# rows: 2\n# columns: 2\n1 1 4\n2 2 3\n"


def test_octaves_text_compressed_or_damaged(read):
    assert dense(read(gzip.compress(SPARSE.encode()), "a.mat")).tolist() == [[4, 0], [0, 3]]
    for old, new, message in [
        ("2 2 3\n", "", "should follow"),
        ("2 2 3", "3 2 3", "outside"),
        ("2 2 3", "2 2 3x", "not a number"),
        ("# nnz: 2\n", "", "nnz"),
    ]:
        with pytest.raises(InputError, match=message):
            read(SPARSE.replace(old, new), "a.txt")


def test_comments_like_octaves_above_a_plain_table(read):
    assert read("# name: flows\n# type: yearly\n1.5,2\n3,4").values.tolist() == [[1.5, 2], [3, 4]]


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        (b"Octave-1-L\0\0\0\0\0\0\0", "a.mat", "-v7"),
        (" 4.00000000e+00 0.00000000e+00\n", "a.mat", r"extension \.txt"),
        (b"\xd0\xcf\x11\xe0", "a.xls", r"save it as \.xlsx or \.csv"),
        (b"\x1f\x8b", "a.tar.gz", "Unpack it"),
    ],
)
def test_what_is_not_read_is_told_how_to_be_saved(read, content, name, message):
    with pytest.raises(InputError, match=message):
        read(content, name)
