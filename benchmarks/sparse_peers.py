"""The sparse specialists that codedinv is compared with. One that is not installed is skipped.

    micromamba create -p peers -c conda-forge python=3.11 python-mumps scikit-sparse gfortran gxx
    micromamba run -p peers pip install selinv .

`selinv` is built from source, and has no threads of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec

import numpy as np
import scipy.sparse.linalg as spla
from scipy import sparse

import codedinv
from codedinv_tasks.solvers.sparse.supernodal import ordering


@dataclass(frozen=True)
class Peer:
    name: str
    modules: tuple[str, ...]
    run: Callable
    threads: int = 1

    @property
    def missing(self):
        return [module for module in self.modules if find_spec(module) is None]

    @property
    def both_ways(self):
        """This peer with one thread and with two, since either may be the faster."""
        return [self, replace(self, threads=2)]


def _selinv(matrix, order=None):
    import selinv

    return selinv.selinv(sparse.tril(matrix, format="csc"), order)


def _selinv_with_metis(matrix):
    return _selinv(matrix, ordering.nested_dissection(matrix))


def _or_identity(matrix, rhs):
    return np.eye(matrix.shape[0], order="F") if rhs is None else rhs


def _cholmod(matrix, rhs=None):
    from sksparse import cholmod

    return cholmod.cholesky(sparse.csc_matrix(matrix))(_or_identity(matrix, rhs))


def _mumps(order, matrix, rhs=None):
    import mumps

    context = mumps.Context()
    context.set_matrix(matrix, symmetric=not (matrix != matrix.T).nnz)
    context.factor(ordering=order)
    return context.solve(_or_identity(matrix, rhs))


def _splu(matrix, rhs=None):
    return spla.splu(matrix).solve(_or_identity(matrix, rhs))


SELINV = Peer("`selinv`", ("selinv",), _selinv)
SELINV_METIS = Peer("`selinv`, METIS order", ("selinv", "pymetis"), _selinv_with_metis)
CHOLMOD = Peer("CHOLMOD", ("sksparse",), _cholmod)
MUMPS_METIS = Peer("MUMPS, METIS order", ("mumps",), partial(_mumps, "metis"))
MUMPS_AMD = Peer("MUMPS, AMD order", ("mumps",), partial(_mumps, "amd"))
SPLU = Peer("SciPy's `splu`", (), _splu)
OURS_ALONE = Peer("ours", (), partial(codedinv.solve, solver="direct", workers=0))
"""Our own `solve` with no workers, which is run like a peer."""
