"""Rank where it is hard to see: single precision, and scales on both sides."""

import numpy as np
import pytest

from engine_cases import LAYOUTS, distance, pseudoinverse, with_singular_values
from model_matrices import gaussian

SINGLE = float(np.finfo(np.float32).eps)

every_layout = pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
both_ways = pytest.mark.parametrize("turn", [np.asarray, np.transpose], ids=["tall", "wide"])

SMALL_COLUMNS = {
    "intercept": np.ones(50),
    "dummy": np.arange(50) % 2,
    "rate": 0.05 * gaussian(50, seed=1),
}


@every_layout
@both_ways
@pytest.mark.parametrize("name", SMALL_COLUMNS)
def test_a_small_column_beside_large_units_is_kept(name, turn, layout):
    design = np.column_stack([SMALL_COLUMNS[name], gaussian((50, 2)) * [1e8, 1e9]])
    design = design.astype(np.float32).astype(float)
    lengths = np.linalg.norm(design, axis=0)
    panel = pseudoinverse(layout(turn(design)), epsilon=SINGLE)
    assert panel.rank == 3
    assert distance(lengths[:, None] * turn(panel.values), np.linalg.pinv(design / lengths)) < 1e-12


@every_layout
@both_ways
def test_what_centring_leaves_of_a_constant_is_not_rank(turn, layout):
    data = gaussian((50, 4)).astype(np.float32)
    data[:, 2] = 0.1
    data -= data.mean(axis=0)
    assert data[:, 2].all()
    panel = pseudoinverse(layout(turn(data)), epsilon=SINGLE)
    assert panel.rank == 3
    assert distance(turn(panel.values), np.linalg.pinv(data.astype(float), rtol=1e-6)) < 1e-6


@pytest.mark.parametrize(
    "matrix",
    [
        with_singular_values((200, 200), np.geomspace(1, 1e-6, 200)),
        with_singular_values((200, 200), np.r_[1, np.geomspace(1e-4, 1e-6, 199)]),
    ],
    ids=["decaying", "common offset"],
)
def test_a_spectrum_without_a_gap_is_kept_down_to_the_rounding(matrix):
    matrix = matrix.astype(np.float32).astype(float)
    panel = pseudoinverse(matrix, epsilon=SINGLE)
    assert panel.rank == 200
    assert distance(panel.values, np.linalg.inv(matrix)) < 1e-8


@both_ways
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_small_rows_count_towards_a_deficient_rank(dtype, turn):
    rows = np.geomspace(1e6, 1e-6, 9)[:, None]
    left, right = rows * gaussian((9, 6), dtype), gaussian((6, 8), dtype, 1)
    panel = pseudoinverse(turn((left @ right).astype(dtype)), epsilon=SINGLE)
    assert panel.rank == 6
    assert distance(turn(panel.values), np.linalg.pinv(right) @ np.linalg.pinv(left)) < 1e-4


@both_ways
def test_small_rows_keep_their_digits_at_a_deficient_rank(turn):
    left, right = np.geomspace(1e-10, 1e10, 9)[:, None] * gaussian((9, 6)), gaussian((6, 8), seed=1)
    basis, triangle = np.linalg.qr(left[::-1])
    expected = np.linalg.pinv(right) @ np.linalg.solve(triangle, basis[::-1].T)
    panel = pseudoinverse(turn(left @ right))
    assert panel.rank == 6
    assert distance(turn(panel.values), expected) < 1e-11
