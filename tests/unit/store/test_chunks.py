"""Cutting arrays into chunks, whatever their order in memory."""

import numpy as np
import pytest

from codedinv_tasks.store.chunks import flat_range


@pytest.mark.parametrize("seed", range(30))
def test_a_range_of_any_view_is_that_of_its_flat_copy(seed):
    rng = np.random.default_rng(seed)
    whole = rng.normal(size=rng.integers(3, 700, 2))
    view = [whole, whole.T, whole[1:, 2:], whole.T[:-1, ::2], whole[:, 1]][seed % 5]
    start, stop = sorted(rng.integers(0, view.size + 1, 2))
    np.testing.assert_array_equal(flat_range(view, start, stop), view.ravel()[start:stop])
