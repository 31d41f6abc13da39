"""The public matrices that lie beside the checkout, where they are present."""

from pathlib import Path

import pytest
from scipy import io, sparse

MATRICES = Path(__file__).resolve().parents[2] / "shared" / "matrices"

needs_matrices = pytest.mark.skipif(
    not MATRICES.is_dir(), reason="the public matrices are not in ../shared/matrices"
)


def read_sparse(name):
    return sparse.csc_array(io.mmread(MATRICES / name, spmatrix=False))
