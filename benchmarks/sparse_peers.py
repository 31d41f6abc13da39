"""The sparse specialists that codedinv is compared with. None of them need be installed.

    pip install rslab pypardiso
    CPPFLAGS=-I/usr/include/suitesparse pip install selinv 'scikit-sparse<0.5'

The second line builds from source, with gfortran, cmake, OpenBLAS and SuiteSparse.
"""

from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np
import scipy.sparse.linalg as spla
from scipy import sparse
from threadpoolctl import threadpool_limits

from codedinv_tasks.solvers.sparse.supernodal import ordering


@dataclass(frozen=True)
class Peer:
    name: str
    modules: tuple[str, ...]
    run: Callable

    @property
    def missing(self):
        return [module for module in self.modules if find_spec(module) is None]


def _selinv(matrix, order=None):
    import selinv

    with threadpool_limits(1):
        return selinv.selinv(sparse.tril(matrix, format="csc"), order)


def _selinv_with_metis(matrix):
    return _selinv(matrix, ordering.nested_dissection(matrix))


def _identity(matrix):
    return np.eye(matrix.shape[0], order="F")


def _cholmod(matrix, rhs=None):
    from sksparse import cholmod

    with threadpool_limits(1):
        factor = cholmod.cholesky(sparse.csc_matrix(matrix))
        return factor(_identity(matrix) if rhs is None else rhs)


def _rslab(matrix, rhs):
    import rslab

    return rslab.ldlt(matrix).solve_many(rhs)


def _pardiso(matrix, rhs):
    import pypardiso

    solver = pypardiso.PyPardisoSolver(mtype=2)  # Real and positive definite.
    solution = solver.solve(sparse.csr_matrix(sparse.triu(matrix)), rhs)
    solver.free_memory(everything=True)
    return solution


def _splu(matrix):
    return spla.splu(matrix).solve(_identity(matrix))


def _symmetric_splu(matrix):
    factors = spla.splu(matrix, "MMD_AT_PLUS_A", options={"SymmetricMode": True})
    return factors.solve(_identity(matrix))


def _scipy_inv(matrix):
    return spla.inv(matrix)


SELINV = Peer("`selinv`", ("selinv",), _selinv)
SELINV_METIS = Peer("`selinv`, METIS order", ("selinv", "pymetis"), _selinv_with_metis)
CHOLMOD = Peer("CHOLMOD", ("sksparse",), _cholmod)
RSLAB = Peer("rslab", ("rslab",), _rslab)
PARDISO = Peer("PARDISO", ("pypardiso",), _pardiso)
SCIPY_INV = Peer("`scipy.sparse.linalg.inv`", (), _scipy_inv)
SPLU = Peer("`splu(A).solve(I)`", (), _splu)
SYMMETRIC_SPLU = Peer("the same in symmetric mode", (), _symmetric_splu)
