"""The speed of a typical machine, from which every estimate of time is made.

The estimates need only tell apart choices that differ severalfold, so nothing is measured.
"""

# Floating-point operations a second, on one core.
DENSE = 3e10
"""Products of dense matrices, and dense LU and Cholesky."""
ORTHOGONAL = 1.5e10
"""Dense QR and SVD."""
SUPERNODAL = 2e10
"""Our supernodal factorisations, and selected inversion."""
SUPERLU = 4e9
"""SuperLU's factorisation."""
PIVOTING = 1e9
"""SuperLU's factorisation where it has to pivot off the diagonal."""
SPARSE_SOLVE = 8e9
"""Our substitution with sparse factors, for many columns at once."""
MEMORY_BOUND = 2e9
"""Work that uses each entry once: products with a sparse matrix, and SuperLU's substitution."""

# Seconds for one item.
ENTRY_SECONDS = 1e-8
"""To copy and check an entry of a dense matrix, or of a solved column."""
SPARSE_SETUP_SECONDS = 1e-6
"""For each nonzero: to form, scale and order a sparse system, and to estimate its condition."""
DISSECTION_START_SECONDS = 0.03
DISSECTION_NODE_SECONDS = 6e-6
DISSECTION_ENTRY_SECONDS = 1e-7
"""Nested dissection takes so long to start its process, and for each node and edge of its graph."""
STEP_SECONDS = 5e-5
"""Python's own part in one step of conjugate gradients. A step of LSMR takes four times that."""
MATCHING_SECONDS = 0.012
"""To match and analyse an unsymmetric sparse matrix, however small."""
LOAD_SECONDS = 0.3
"""To import numba and load the compiled kernels."""

# Moving data.
FLOPS_A_BYTE = 20.0
"""Moving a byte through a machine's memory takes about as long as this much arithmetic."""
STORE_BYTES = 4e8
"""Bytes a second between a worker and the store."""
