"""Another library's object keeps its sparsity, masks and labels, or is refused.

Libraries that the test extra lacks are tried where they are installed.
"""

import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import codedinv
from codedinv import InputError
from codedinv.request.inputs import checked

A = np.array([[4.0, 0], [2, 3]])
COLUMNS = {"a": A[:, 0], "b": A[:, 1]}
MASKED = np.ma.masked_equal(A, 2)


def cases(**by_library):
    return [
        pytest.param(library.replace("__", "."), *case, id=f"{library}-{number}")
        for library, listed in by_library.items()
        for number, case in enumerate(listed)
    ]


WHOLE = cases(
    numpy=[
        (lambda _: np.ma.array(A, mask=False), "dense"),
        (lambda _: np.rec.fromarrays(A.T, names="a,b"), "named"),
        (lambda _: memoryview(A), "dense"),
    ],
    pandas=[
        (lambda _: [pd.Series(row, ["a", "b"]) for row in A], "dense"),
        (lambda _: pd.DataFrame(COLUMNS).astype({"b": pd.SparseDtype(int, 0)}), "sparse"),
        (lambda _: pd.DataFrame(COLUMNS).astype(pd.SparseDtype(float, 3)), "sparse"),
    ],
    pyarrow=[
        (lambda _: pa.table(COLUMNS), "named"),
        (lambda _: pa.RecordBatch.from_pandas(pd.DataFrame(COLUMNS)), "named"),
        (lambda _: pa.SparseCSRMatrix.from_scipy(sp.csr_matrix(A)), "sparse"),
    ],
    sparse=[
        (lambda s: s.COO.from_numpy(A), "sparse"),
        (lambda s: s.GCXS.from_numpy(A), "sparse"),
        (lambda s: s.DOK.from_numpy(A), "sparse"),
    ],
    xarray=[(lambda x: x.Variable(("i", "j"), A), "dense")],
    polars=[
        (lambda p: p.DataFrame(COLUMNS), "named"),
        (lambda p: p.DataFrame(COLUMNS).cast(p.Decimal(9, 2)), "named"),
    ],
    dask__array=[(lambda d: d.from_array(A, 1), "dense")],
    dask__dataframe=[(lambda d: d.from_pandas(pd.DataFrame(COLUMNS), 2), "named")],
    sympy=[
        (lambda s: s.Matrix([[4, 0], [s.sqrt(2, evaluate=False) ** 2, s.Rational(3)]]), "dense"),
        (lambda s: s.SparseMatrix(A), "sparse"),
    ],
    astropy__table=[(lambda t: t.Table(COLUMNS, masked=True), "named")],
    astropy__units=[(lambda u: A * u.one, "dense")],
    pint=[(lambda p: p.Quantity(A), "dense")],
    awkward=[(lambda a: a.Array(A.tolist()), "dense")],
    flint=[(lambda f: f.fmpq_mat([[4, 0], [2, 3]]), "dense")],
    ml_dtypes=[(lambda m: A.astype(m.bfloat16), "dense")],
    zarr=[(lambda z: z.array(A), "dense")],
)


@pytest.mark.parametrize(("library", "make", "form"), WHOLE)
def test_what_converts_whole(library, make, form):
    table = checked(make(pytest.importorskip(library)), "A")
    assert sp.issparse(table.values) == (form == "sparse")
    assert sp.csc_array(table.values).toarray().tolist() == A.tolist()
    assert form != "named" or table.columns.labels == ("a", "b")


class Labels:
    """An array of a library that we have never heard of."""

    index = ("x", "y")

    def __array__(self, dtype=None, copy=None):
        return A


class Failing:
    def __array__(self, dtype=None, copy=None):
        raise RuntimeError("it is on another device")


class LazilyMasked:
    def __array__(self, dtype=None, copy=None):
        return MASKED


REFUSED = cases(
    numpy=[
        (lambda _: Labels(), "labels would be lost"),
        (lambda _: Failing(), "on another device"),
        (lambda _: LazilyMasked(), "masked"),
        (lambda _: np.ma.array([(1, 2), (3, 4)], "f8,f8", mask=[(0, 1), (0, 0)]), "'f1'.*masked"),
        (lambda _: aslinearoperator(A), "not numeric"),
        (lambda _: COLUMNS, "not numeric"),
    ],
    pandas=[
        (lambda _: [pd.Series([1, 2], list(labels)) for labels in ("ab", "ba")], "labels"),
        (lambda _: pd.DataFrame(COLUMNS).astype("category"), "not numeric"),
        (lambda _: pd.DataFrame({"a": pd.interval_range(0, 2), "b": 1}), "not numeric"),
    ],
    pyarrow=[
        (lambda _: pa.table({"a": [1, None], "b": [3, 4]}), "'a'.*masked"),
        (lambda _: pa.table({"a": ["x", "y"], "b": [3, 4]}), "'a'.*not numeric"),
        (lambda _: pa.table(pd.DataFrame({"a": [1, 2, 3]}, [7, 9, 4])), "to_pandas"),
    ],
    sparse=[
        (lambda s: s.COO.from_numpy(A, fill_value=3), "3.0 in its gaps"),
        (lambda s: s.COO.from_numpy(np.ones((2, 2, 2))), "two dimensions"),
    ],
    xarray=[
        (lambda x: x.DataArray(MASKED), "NaN"),
        (lambda x: x.DataArray(np.ones((2, 2, 2))), "two dimensions"),
        (lambda x: x.Dataset({"a": x.DataArray(A)}), "one of its variables"),
        (lambda x: [x.DataArray([1, 2], {"i": list(i)}) for i in ("ab", "ba")], "labels"),
    ],
    polars=[
        (lambda p: p.DataFrame({"a": [True, None], "b": [3, 4]}), "'a'.*masked"),
        (lambda p: p.DataFrame(COLUMNS).lazy(), "LazyFrame"),
    ],
    dask__array=[
        (lambda d: d.ma.masked_equal(d.from_array(A, 1), 2), "masked"),
        (lambda d: d.from_array(A).map_blocks(lambda _: 1 / 0, meta=A), "ZeroDivisionError"),
    ],
    sympy=[(lambda s: s.Matrix([[1, s.Symbol("x")], [2, 3]]), r"x at \[0, 1\]")],
    astropy__table=[(lambda t: t.Table(COLUMNS, units=["m", "km"]), "'m'")],
    astropy__units=[(lambda u: A * u.percent, "units"), (lambda u: list(A * u.m), "units")],
    astropy__utils__masked=[(lambda m: m.Masked(A, mask=A == 2), "masked")],
    astropy__nddata=[(lambda n: n.NDDataArray(A, mask=A == 2), "masked")],
    pint=[(lambda p: p.Quantity(A, "m"), "units")],
    unyt=[(lambda u: A * u.m, "units")],
    awkward=[(lambda a: a.Array([[1, None], [2, 3]]), "masked|cannot be converted")],
    uncertainties=[(lambda u: [[u.ufloat(1, 0.1), 0], [0, 1]], "not numeric")],
)


@pytest.mark.parametrize(("library", "make", "message"), REFUSED)
def test_what_is_refused(library, make, message):
    given = make(pytest.importorskip(library))
    with pytest.raises(InputError, match=message):
        codedinv.pinv(given, workers=0)


def test_a_sparse_frame_is_never_made_dense():
    frame = pd.get_dummies(np.arange(20_000) % 500, sparse=True).assign(size=1.5)
    tracemalloc.start()
    table = checked(frame, "A")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * frame.size / 10
    assert table.values.nnz == 40_000
    assert table.values[[501]].toarray().tolist() == [[0, 1, *[0] * 498, 1.5]]


def test_the_hint_for_gaps_of_nan_works():
    frame = pd.DataFrame(np.where(A == 0, np.nan, A)).astype("Sparse[float]")
    with pytest.raises(InputError, match=r"A\.fillna\(0\)"):
        codedinv.inv(frame, workers=0)
    np.testing.assert_allclose(codedinv.inv(frame.fillna(0), workers=0), np.linalg.inv(A))


def test_named_columns_can_be_chosen():
    row = codedinv.inv(pa.table(COLUMNS), rows=["b"], workers=0)
    np.testing.assert_allclose(row, np.linalg.inv(A)[[1]])


def test_the_error_measures_refuse_a_mask():
    with pytest.raises(InputError, match="masked"):
        codedinv.err_l2(MASKED, A)


def test_no_library_is_imported_unasked():
    script = (
        "import sys, decimal, codedinv;"
        "codedinv.solve([[decimal.Decimal(2)]], [1], workers=0);"
        "print({'pandas', 'xarray', 'sparse', 'pyarrow', 'dask', 'mpmath'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
