"""Left-looking supernodal Cholesky factorisation of a definite matrix: K = ± Pᵀ L Lᴴ P."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csc_array

from codedinv_tasks.solvers.interface import Array, Problem
from codedinv_tasks.solvers.sparse.compilation import Indices, Kernel, Offsets, Values
from codedinv_tasks.solvers.sparse.fortran import (
    ADJOINT,
    GEMM,
    LEFT,
    PLAIN,
    POTRF,
    TRSM,
    UPPER,
    at,
    call,
    routines,
)
from codedinv_tasks.solvers.sparse.supernodal import schedule
from codedinv_tasks.solvers.sparse.supernodal.elimination_tree import adjacency, inverted
from codedinv_tasks.solvers.sparse.supernodal.factors import SupernodalFactors
from codedinv_tasks.solvers.sparse.supernodal.supernodes import Supernodes
from codedinv_tasks.solvers.sparse.triangular_factors import as_reciprocals


def factorise(problem: Problem, matrix: csc_array, nodes: Supernodes) -> SupernodalFactors | None:
    """Factorise a Hermitian matrix, or return None if it proves not to be definite.

    Every stored entry must lie in the supernodes' pattern. The problem supplies only the threads,
    the checkpoint and the report of progress.
    """
    dtype, size, sign = matrix.dtype, matrix.shape[0], -1.0 if matrix[0, 0].real < 0 else 1.0
    values = np.zeros((1, nodes.entries), dtype)
    given = *adjacency(matrix), matrix.data, sign, inverted(nodes.places), nodes.places
    shared = routines(dtype), *nodes.layout, *nodes.updates(), *given, values

    def start_thread() -> Callable[[Array], int]:
        # LAPACK writes its INFO into the status, and that may be a 64-bit integer.
        local, status = np.empty(size, np.int32), np.zeros(2, np.int32)
        product = np.empty(nodes.largest_update, dtype)
        return lambda batch: eliminate(batch, len(batch), *shared, local, product, status)

    if not schedule.walk(
        nodes, start_thread, problem.threads, problem.checkpoint, progress=problem.progress
    ):
        return None
    reciprocals = as_reciprocals(np.full(size, sign, dtype))
    return SupernodalFactors.of(nodes, values, reciprocals, problem.threads)


@Kernel
def eliminate(
    batch: Offsets,
    count: int,
    blas: Offsets,
    first: Offsets,
    height: Offsets,
    row_start: Offsets,
    rows: Indices,
    value_start: Offsets,
    update_start: Offsets,
    updates: Indices,
    starts: Offsets,
    neighbours: Indices,
    data: Values,
    sign: float,
    order: Indices,
    places: Indices,
    values: Values,
    local: Indices,
    product: Values,
    status: Indices,
) -> int:
    """Assemble, update and factorise each supernode of a batch. Return 1 at a pivot that is ≤ 0."""
    for task in range(count):
        s = batch[task]
        w, h, block = first[s + 1] - first[s], height[s], at(values, value_start[s])
        for p in range(h):
            local[rows[row_start[s] + p]] = p
        for j in range(w):
            node = order[first[s] + j]
            for p in range(starts[node], starts[node + 1]):
                i = places[neighbours[p]]
                if i >= first[s] + j:
                    block[local[i] * w + j] = sign * data[p]

        for u in range(update_start[s], update_start[s + 1]):
            d, p, c = updates[3 * u], updates[3 * u + 1], updates[3 * u + 2]
            k, r = first[d + 1] - first[d], height[d] - p
            part, targets = at(values, value_start[d] + p * k), at(rows, row_start[d] + p)
            corner = local[targets[0]]
            in_place = local[targets[r - 1]] - corner == r - 1
            out = at(block, corner * (w + 1)) if in_place else product
            step, keep = (w, 1.0) if in_place else (c, 0.0)
            call(blas[GEMM], (ADJOINT, PLAIN, c, r, k, -1.0, part, k, part, k, keep, out, step))
            if in_place:
                continue
            adjacent = targets[c - 1] - targets[0] == c - 1
            for i in range(r):
                row, update = at(block, local[targets[i]] * w), at(product, i * c)
                if adjacent:
                    for j in range(c):
                        row[corner + j] += update[j]
                else:
                    for j in range(c):
                        row[targets[j] - first[s]] += update[j]

        call(blas[POTRF], (UPPER, w, block, w, status))
        if status[0]:
            return 1
        rest = at(block, w * w)
        call(blas[TRSM], (LEFT, UPPER, ADJOINT, PLAIN, w, h - w, 1.0, block, w, rest, w))
    return 0
