"""Predict the cost of a sparse LU factorisation without carrying it out."""

from dataclasses import dataclass

from scipy.sparse import csc_array


@dataclass(frozen=True)
class FillEstimate:
    """The predicted entries of L and U together, and the operations that compute them."""

    nonzeros: int
    flops: float


def estimate(matrix: csc_array) -> FillEstimate:
    """Predict the cost of factorising a square matrix."""
    size = matrix.shape[0]
    nonzeros = min(size**2, 15 * matrix.nnz)
    return FillEstimate(nonzeros, 3.0 * nonzeros**2 / size)
