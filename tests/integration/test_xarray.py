"""DataArrays are matched by dimension and coordinate, and keep both."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from xarray.testing import assert_allclose

import codedinv
from codedinv import InputError

VALUES = np.array([[4.0, 1, 0], [2, 5, 1], [0, 1, 3]])
A = xr.DataArray(VALUES, {"i": list("xyz"), "j": [2001, 2002, 2003]}, ("i", "j"))
INVERSE = A.T.copy(data=np.linalg.inv(VALUES))
B = xr.DataArray([[1.0, 4], [2, 0], [3, 7]], {"i": list("xyz"), "k": ["p", "q"]}, ("i", "k"))
X = INVERSE @ B


def solve(a, b):
    return codedinv.solve(a, b, workers=0)


def test_results_keep_their_coordinates(api):
    assert_allclose(api.inv(A), INVERSE)
    assert_allclose(api.pinv(A, rows=[2003], columns=["z", "x"]), INVERSE[[2], [2, 0]])
    assert_allclose(api.inv_diagonal(A), xr.DataArray(np.diag(INVERSE), {"j": A.j}))
    assert_allclose(api.lstsq(A, B.isel(i=[2, 0, 1])), X)


def test_b_is_matched_by_name_and_label():
    assert_allclose(solve(A, B.isel(i=[1, 2, 0]).T), X)
    assert_allclose(solve(A, B.isel(i=[2, 1, 0], k=0)), X.isel(k=0, drop=True))
    with pytest.raises(InputError, match="different labels"):
        solve(A, B.assign_coords(i=list("xyw")))


def test_coordinates_that_count_from_zero_are_labels():
    a, b = A.assign_coords(i=[0, 1, 2]), B.assign_coords(i=[0, 1, 2])
    assert_allclose(solve(a, b[::-1]), X)
    with pytest.raises(InputError, match="different labels"):
        solve(A, b)


def test_without_coordinates_rows_go_by_position():
    assert_allclose(solve(A.drop_vars(["i", "j"]), B), X.drop_vars("j"))
    assert_allclose(solve(VALUES, B), X.drop_vars("j").rename(j="dim_0"))
    assert_allclose(solve(A, B.values), X.drop_vars("k").rename(k="dim_1"))


def test_b_along_the_columns_is_not_guessed_at():
    b = B.drop_vars("i").rename(i="j")
    with pytest.raises(InputError, match=r"A\.T, or B\.rename\(\{'j': 'i'\}\)"):
        solve(A, b)
    assert_allclose(solve(A, b.rename({"j": "i"})), X)
    np.testing.assert_allclose(solve(A.T, b), np.linalg.solve(VALUES.T, B))


def test_coordinates_beside_the_index():
    named = A.assign_coords(name=("j", list("abc")))
    assert codedinv.inv(named, rows=[2003, 2001], workers=0).coords["name"].item(0) == "c"
    a, b = (x.drop_vars("i").assign_coords(code=("i", [7, 8, 9])) for x in (A, B))
    with pytest.raises(InputError, match=r"set_index\(\{'i': 'code'\}\)"):
        solve(a, b[::-1])
    assert_allclose(solve(*(x.set_index({"i": "code"}) for x in (a, b[::-1]))), X)


def test_levels_and_repeated_names():
    levels = pd.MultiIndex.from_tuples([("UK", 1), ("UK", 2), ("FR", 1)], names=["land", "sector"])
    a = A.drop_vars("j").assign_coords(xr.Coordinates.from_pandas_multiindex(levels, "j"))
    assert codedinv.inv(a, workers=0).indexes["j"].equals(levels)
    identity = solve(a, a)
    assert identity.dims == ("j", "j_2")
    assert identity.sel(land="FR", land_2="FR").item() == pytest.approx(1)


def test_a_mask_is_matched_by_label():
    assert_allclose(codedinv.inv(A, rows=A.j > 2001, workers=0), INVERSE[1:])
    with pytest.raises(InputError, match="another order"):
        codedinv.inv(A, rows=(A.j > 2001)[::-1], workers=0)


def test_pandas_beside_xarray():
    pd.testing.assert_frame_equal(solve(A, B.to_pandas()[::-1]), X.to_pandas())


def test_sparse_data_stay_sparse():
    sparse = pytest.importorskip("sparse")
    order = 100_000
    places = np.arange(order)
    twice = sparse.COO(np.array([places, places]), np.full(order, 2.0), shape=(order, order))
    x = solve(xr.DataArray(twice, dims=("i", "j")), xr.DataArray(np.ones(order), dims="i"))
    assert_allclose(x, xr.DataArray(np.full(order, 0.5), dims="j"))


def test_another_client_gets_the_coordinates(rig, client):
    rig.resize(2)
    job = client.submit("solve", A.drop_vars("j"), B)
    assert job.report.operation == "solve"
    with codedinv.Client(rig.url) as other:
        assert_allclose(other.job(job.id).result(), X.drop_vars("j"))
