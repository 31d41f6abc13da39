"""Cholesky, LU and selected inversion, on dense blocks of columns that share their pattern."""
