import io
import os
import tracemalloc

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.sparse import csc_array

from codedinv.files import atomic_path, check_output, read_matrix, write_csv, write_matrix
from codedinv.labels.labelled import Axis, Labelled
from codedinv_tasks._errors import InputError

LABELLED = ["a.csv", "a.tsv.gz", "a.xlsx", "a.parquet"]
ALL = [*LABELLED, "a.NPY", "a.mtx", "a.mtx.gz"]
A = np.random.default_rng(0).normal(size=(4, 3)) * [1e-300, 1, 1e300]


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize(
    "values",
    [A, A.T, A[::2], A[:, 0], A + 1j * A[::-1], np.arange(12).reshape(4, 3), csc_array(A)],
    ids=["c", "fortran", "view", "vector", "complex", "integer", "sparse"],
)
def test_values_come_back_exactly(tmp_path, name, values):
    write_matrix(tmp_path / name, Labelled(values))
    result = read_matrix(tmp_path / name)
    assert (result.rows, result.columns) == (None, None)
    assert abs(result.values.reshape(values.shape) - values).max() == 0
    assert os.listdir(tmp_path) == [name]


words = st.sampled_from(["01", "1", "2019", "1.5", "1,5", "NA", "nan", "=A1", "'=x", "-1", "# a"])
words |= st.text("aé1,;\"'=@ \n\t", min_size=1, max_size=4).map(str.strip).filter(bool)


@st.composite
def axes(draw, size):
    levels = draw(st.integers(1, 3))
    label = words if levels == 1 else st.tuples(*[words] * levels)
    return Axis(
        tuple(draw(st.lists(label, min_size=size, max_size=size, unique=True))), (None,) * levels
    )


@st.composite
def tables(draw):
    height, width = draw(st.integers(1, 3)), draw(st.integers(1, 3))
    values = draw(arrays(float, (height, width), elements=st.floats(allow_nan=False)))
    rows, columns = draw(st.none() | axes(height)), draw(st.none() | axes(width))
    # Several levels above one bare column are the same text as a title above its header.
    assume(rows or width > 1 or not columns or len(columns.names) == 1)
    return Labelled(values, rows, columns)


@pytest.mark.parametrize("name", LABELLED)
@settings(max_examples=40)
@given(tables())
def test_labels_come_back(folder, name, table):
    write_matrix(folder / name, table)
    result = read_matrix(folder / name)
    np.testing.assert_array_equal(result.values, table.values)
    assert (result.rows, result.columns) == (table.rows, table.columns)


@pytest.mark.parametrize("name", LABELLED)
def test_names_of_levels_come_back(tmp_path, name):
    axis = Axis((("uk", "01"), ("uk", "02")), ("region", "sector"))
    write_matrix(tmp_path / name, Labelled(np.eye(2), axis, axis))
    result = read_matrix(tmp_path / name)
    assert result.rows == result.columns == axis


def test_csv_on_a_stream_guards_formulas():
    stream = io.StringIO()
    write_csv(stream, Labelled(np.array([0.1, -2]), Axis(("=1+1", "b"), ("name",))))
    assert stream.getvalue() == '"name","value"\n"\'=1+1",0.1\n"b",-2.0\n'


def test_lost_labels_are_warned_of(tmp_path, caplog):
    write_matrix(tmp_path / "a.npy", Labelled(np.eye(1), Axis(("a",))))
    assert "no labels" in caplog.text


@pytest.mark.parametrize("name", ["a.npy", "a.mtx"])
def test_a_mapped_fortran_array_is_not_copied(tmp_path, name):
    np.save(tmp_path / "in.npy", np.ones((800, 800), order="F"))
    values = np.load(tmp_path / "in.npy", mmap_mode="r")
    write_matrix(tmp_path / name, Labelled(A))
    tracemalloc.start()
    write_matrix(tmp_path / name, Labelled(values))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < values.nbytes / 2


@pytest.mark.parametrize(
    ("name", "message"),
    [("a.pkl", "extension"), ("a.npy.gz", "extension"), ("no/a.csv", "no folder"), (".", "folder")],
)
def test_bad_outputs_are_found_beforehand(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        check_output(tmp_path / name)


def test_a_sheet_has_a_largest_size(tmp_path):
    check_output(tmp_path / "a.xlsx", (20_000, 10))
    with pytest.raises(InputError, match="16,384 columns"):
        check_output(tmp_path / "a.xlsx", (10, 20_000))
    assert os.listdir(tmp_path) == []


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("codedinv.files.formats.find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"pip install .*\[pandas\]"):
        check_output(tmp_path / "a.parquet")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "report.json"
    path.write_text("old")

    def fill_the_disk():
        with atomic_path(path) as temporary:
            temporary.write_text("half")
            raise OSError(28, "No space left on device")

    with pytest.raises(InputError, match="No space"):
        fill_the_disk()
    assert (os.listdir(tmp_path), path.read_text()) == (["report.json"], "old")


def test_permissions_are_usual_or_kept(tmp_path):
    usual, path = tmp_path / "usual", tmp_path / "a.csv"
    usual.touch()
    write_matrix(path, Labelled(A))
    assert path.stat().st_mode == usual.stat().st_mode
    path.chmod(0o600)
    write_matrix(path, Labelled(A))
    assert path.stat().st_mode & 0o777 == 0o600
