import gzip

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.sparse import coo_array, csc_array

from codedinv.files import read_matrix
from codedinv_tasks._errors import InputError
from shared_data import MATRICES, needs_matrices

GENERAL = "%%MatrixMarket matrix coordinate real general\n"
DENSE = "%%MatrixMarket matrix array real general\n"


def dense(values):
    return values if isinstance(values, np.ndarray) else values.toarray()


@needs_matrices
@pytest.mark.parametrize(
    "path",
    [*sorted(MATRICES.glob("formats/*")), MATRICES / "mbeacxc.mtx.gz", MATRICES / "young1c.mtx"],
    ids=lambda path: path.name,
)
def test_public_files_match_scipy(path):
    expected = scipy.io.mmread(path, spmatrix=False)
    np.testing.assert_array_equal(dense(read_matrix(path).values), dense(expected))


@given(
    arrays(complex, (3, 3), elements=st.complex_numbers(max_magnitude=1e300)),
    st.sampled_from(["general", "symmetric", "skew-symmetric", "hermitian"]),
    st.sampled_from([np.asarray, coo_array]),
)
def test_every_symmetry_that_scipy_writes(folder, a, symmetry, storage):
    a = a + {"general": 0, "symmetric": a.T, "skew-symmetric": -a.T}.get(symmetry, a.T.conj())
    scipy.io.mmwrite(folder / "a.mtx", storage(a), symmetry=symmetry)
    values = read_matrix(folder / "a.mtx").values
    assert isinstance(values, csc_array) == (storage is coo_array)
    np.testing.assert_array_equal(dense(values), a)


@pytest.mark.parametrize("value", ["-1.5D2", "-1.5d+02", "−150", "-150 % a remark"])
def test_spellings(read, value):
    assert read(f"{GENERAL}1 1 1\n1 1 {value}", "a.mtx").values[0, 0] == -150


def test_decimal_commas_need_the_flag(read):
    with pytest.raises(InputError, match=r"line 3.*--decimal"):
        read(f"{DENSE}1 1\n1,5\n", "a.mtx")
    assert read(f"{DENSE}1 1\n1,5\n", "a.mtx", decimal=",").values[0, 0] == 1.5


@given(
    st.integers(0, 29), st.sampled_from(["1 1 2x", "1 1 2 3", "1 1", "0 1 2", "1 3 2", "1.5 1 2"])
)
def test_a_bad_entry_is_found_on_its_line(read, position, entry):
    lines = ["2 2 1"] * 30
    lines[position] = entry
    with pytest.raises(InputError, match=f"line {position + 4}:"):
        read(f"{GENERAL}2 2 30\n\n" + "\n".join(lines), "a.mtx")


def test_lines_are_counted_through_a_long_file(read):
    with pytest.raises(InputError, match="line 100003:"):
        read(f"{DENSE}100001 1\n" + "0.123456789012\n" * 100_000 + "x\n", "a.mtx")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 1 1\n1 1 1\n", "banner"),
        (GENERAL, "ends before"),
        (GENERAL + "2 -2 1\n", "line 2"),
        (GENERAL + "2 2 999999999999\n1 1 1\n", "but 1 follow"),
        (GENERAL + "2 2 1\n1 1 1\n2 2 1\n", "but 2 follow"),
        (GENERAL + "2000000000 2000000000 1\n1 1 1\n", "--max-size"),
        (DENSE + "100000 100000\n1\n", "--max-size"),
        (GENERAL.replace("general", "symmetric") + "2 3 0\n", "square"),
        (GENERAL.replace("general", "symmetric") + "2 2 2\n1 2 5\n2 1 5\n", "both"),
        (GENERAL.replace("general", "skew-symmetric") + "2 2 1\n1 1 5\n", "diagonal"),
    ],
)
def test_lying_files_are_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text, "a.mtx")


def test_gzip_that_is_cut_or_expands_too_far(read):
    packed = gzip.compress(f"{DENSE}1 1\n1\n".encode() + b"\n" * 2_000_000)
    with pytest.raises(InputError, match="--max-size"):
        read(packed, "a.mtx.gz", max_size=100_000)
    with pytest.raises(InputError, match="cut short"):
        read(packed[:-20], "a.mtx.gz")
