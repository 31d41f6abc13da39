"""Factors whose two triangles share one pattern of supernodes, as selected inversion needs."""

from dataclasses import dataclass
from typing import Self

from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.solvers.sparse.supernodal.supernodes import Supernodes
from codedinv_tasks.solvers.sparse.triangular_factors import Triangle, TriangularFactors


@dataclass(frozen=True)
class SupernodalFactors(TriangularFactors):
    """What `cholesky` and `lu` return."""

    supernodes: Supernodes
    values: Array
    """The blocks of L in the first row, and of V in the last."""
    mirrored: bool
    """Whether V is known to be L or its conjugate."""

    @classmethod
    def of(
        cls,
        nodes: Supernodes,
        values: Array,
        reciprocals: Array,
        threads: int,
        mirrored: bool = True,
    ) -> Self:
        """Put together the factors of a matrix whose rows and columns are in the same order."""
        triangles, order = [Triangle(nodes.layout, blocks) for blocks in values], nodes.places
        lower, upper = triangles[0], triangles[-1]
        return cls(lower, reciprocals, upper, order, order, threads, nodes, values, mirrored)
