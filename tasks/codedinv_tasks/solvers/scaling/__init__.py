"""Diagonal scalings K = R M C by powers of two, which undo the units of rows and columns.

`equilibration` evens out the largest entries of a square matrix before it is factorised.
`balancing` evens out the lengths of the rows and columns of any matrix, without copying it, for
iterations and for deciding a rank. Both give a `diagonals.Scaling`.
"""
