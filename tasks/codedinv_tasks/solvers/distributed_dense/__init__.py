"""Dense factorisations made by many workers as a log of steps, and solves that stream that log.

Everything here works on S, which is A if A is stored by columns, and Aᵀ if by rows. So a run of
the columns of S can be fetched without the rest.
"""
