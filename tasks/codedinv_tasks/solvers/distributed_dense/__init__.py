"""Dense factorisations made by many workers as a log of steps, and solves that stream that log.

Everything here works on S, the matrix whose columns are the lines that are stored: A if it is
stored by columns, and Aᵀ if by rows. A run of them can be fetched without the rest.
"""
