"""BLAS, products, norms and exponents: arithmetic that knows nothing of any method."""
