"""DataFrames keep their labels, with the axes swapped."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

from codedinv import InputError

VALUES = np.array([[4.0, 1, 0], [2, 5, 1], [0, 1, 3]])
ROWS = pd.MultiIndex.from_tuples([("UK", 1), ("UK", 2), ("FR", 1)], names=["country", "sector"])
FRAME = pd.DataFrame(VALUES, ROWS, pd.Index(["a", "b", "c"], name="use"))
INVERSE = pd.DataFrame(np.linalg.inv(VALUES), FRAME.columns, FRAME.index)


def test_the_axes_swap(api):
    assert_frame_equal(api.inv(FRAME), INVERSE)
    assert_frame_equal(api.inv(FRAME.astype("Int64")), INVERSE)
    assert_series_equal(api.inv_diagonal(FRAME), pd.Series(np.diag(INVERSE), FRAME.columns))
    dated = pd.DataFrame(VALUES[:, :2], pd.date_range("2020", periods=3, tz="UTC"))
    expected = pd.DataFrame(np.linalg.pinv(dated), dated.columns, dated.index)
    assert_frame_equal(api.pinv(dated), expected)


def test_parts_by_label_or_position(api):
    assert_frame_equal(api.inv(FRAME, rows=["c", "a"]), INVERSE.loc[["c", "a"]])
    assert_frame_equal(api.inv(FRAME, columns=[("FR", 1), ("UK", 1)]), INVERSE.iloc[:, [2, 0]])
    assert_frame_equal(api.inv(FRAME, columns=("FR", 1)), INVERSE.iloc[:, [2]])
    assert_frame_equal(api.inv(FRAME, columns=(2, 0)), INVERSE.iloc[:, [2, 0]])
    assert_frame_equal(api.inv(FRAME, rows=[1], columns=[-1]), INVERSE.iloc[[1], [-1]])


def test_whole_numbers_are_labels_where_the_labels_are_whole_numbers(api):
    buses = pd.DataFrame(VALUES, [1, 2, 3], [1, 2, 3])
    np.testing.assert_allclose(api.inv(buses, rows=[1]), INVERSE.iloc[[0]])
    with pytest.raises(InputError, match="no label 0"):
        api.inv(buses, rows=[0])


def test_right_hand_sides_are_matched_by_label(api):
    b = pd.Series([1.0, 2, 3], ROWS)
    assert_series_equal(api.solve(FRAME, b.iloc[::-1]), INVERSE @ b)
    assert_series_equal(api.solve(FRAME, [1, 2, 3]), INVERSE @ b)
    assert_frame_equal(api.lstsq(FRAME, b.to_frame("y")), INVERSE @ b.to_frame("y"))
    with pytest.raises(InputError, match="different labels"):
        api.solve(FRAME, pd.Series([1, 2, 3], list("xyz")))
    with pytest.raises(InputError, match="different labels"):
        api.solve(pd.DataFrame(VALUES), pd.Series([1, 2, 3], [3, 1, 2]))
    gappy = FRAME.set_axis([1.0, np.nan, 2.0])
    np.testing.assert_allclose(api.solve(gappy, gappy["a"]), [1, 0, 0], atol=1e-15)


def test_a_shuffled_default_index_is_not_guessed_at(api):
    data = pd.DataFrame({"x": [1.0, 2, 3], "y": [2.0, 4, 6]}).sort_values("x", ascending=False)
    renumbered = data.reset_index(drop=True)
    for a, b in ((renumbered, data), (data, renumbered)):
        with pytest.raises(InputError, match="another order"):
            api.lstsq(a[["x"]], b.y)
        np.testing.assert_allclose(api.lstsq(a[["x"]], b.y.to_numpy()), [2])
    np.testing.assert_allclose(api.lstsq(data[["x"]], data.y.iloc[[1, 0, 2]]), [2])


def test_a_diagonal_needs_rows_and_columns_in_one_order(api):
    swapped = pd.DataFrame([[1.0, 2], [4, 1]], list("ab"), list("ba"))
    for diagonal in (api.inv_diagonal, api.pinv_diagonal):
        with pytest.raises(InputError, match="different orders"):
            diagonal(swapped)
        assert_series_equal(diagonal(swapped[swapped.index]), pd.Series([4 / 7, 2 / 7], list("ab")))


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (FRAME.assign(b=list("xyz")), {}, "Column 'b' of A is not numeric.*set_index"),
        (FRAME.astype("Float64").mask(FRAME == 5), {}, r"NaN at \[1, 1\]"),
        (FRAME, {"rows": pd.Series([True, False, False], list("cba"))}, "Reindex"),
        (FRAME.set_axis([2001, 2002, 2003], axis=1), {"rows": slice(2002, 2003)}, "unclear"),
        (FRAME.set_axis([3.0, 2.0, 1.0], axis=1), {"rows": [0]}, "no label 0"),
        (FRAME, {"rows": ["d"]}, "no label 'd'"),
        (FRAME.set_axis(list("aab"), axis=1), {"rows": ["a"]}, "2 times"),
    ],
)
def test_bad_frames(api, frame, options, message):
    with pytest.raises(InputError, match=message):
        api.inv(frame, **options)
