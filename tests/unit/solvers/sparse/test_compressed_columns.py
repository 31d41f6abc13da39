"""Reading columns off their sums."""

import numpy as np
import pytest

from codedinv_tasks.solvers.interface import CheckedPanel
from codedinv_tasks.solvers.scaling.diagonals import Scaling
from codedinv_tasks.solvers.sparse import compressed_columns


@pytest.mark.parametrize("batch_entries", [1, 80, 2**22])
def test_a_small_column_keeps_its_digits_beside_a_large_one(batch_entries, monkeypatch):
    monkeypatch.setattr(compressed_columns, "_BATCH_ENTRIES", batch_entries)
    inverse = 10.0 ** np.random.default_rng(0).uniform(0, 12, 40)

    def solve(rhs):
        """Be wrong by as much as a factorisation may be: in proportion to the largest entry."""
        values = inverse[:, None] * rhs
        return CheckedPanel(values + 1e-15 * values.max(axis=0), "direct", 0.0, 0)

    places, ones = np.arange(40), np.ones(40)
    panel = compressed_columns.entries(solve, Scaling(ones, ones), places, places, places // 8)
    np.testing.assert_allclose(panel.values[0], inverse, rtol=1e-12)
