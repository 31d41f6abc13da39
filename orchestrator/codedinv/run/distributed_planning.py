"""Whether a job's factorisation is distributed, and if so in which panels."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import median_low
from typing import Literal

import numpy as np

from codedinv.conversion.mapped import is_mapped
from codedinv.request.request import Request
from codedinv_tasks.solvers.analysis import rates, structure
from codedinv_tasks.solvers.distributed_dense.plan import FactorPlan, Precision
from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.solvers.primitives.layout import natural_layout
from codedinv_tasks.solvers.primitives.magnitudes import is_single, working_type
from codedinv_tasks.store.records import Heartbeat

_LEAST_FLOPS = 4e10
"""The repeated work that distributing must save to pay for its traffic."""
_MOST_REPEATS = 3
"""More workers than this save no more time on a small matrix: they wait for each other."""
_WIDTHS = ((12_288, 384), (4096, 256), (0, 192))
"""Pairs of a least order and a panel's width. Wider panels multiply faster, but each step that
everyone waits for then takes longer."""
_REFINING_READS = 15
"""Ten steps of refinement from single precision read so many times the size of the matrix."""
_LEAST_WIDTH = 16
_PANELS_IN_MEMORY = 8
_LEAVES_A_WORKER = 2
_LEAF_BYTES = 64 * 2**20


@dataclass(frozen=True)
class Distribution:
    plan: FactorPlan
    layout: Literal["C", "F"]
    """How A must be stored."""
    stored: Array
    """S, as a view of the user's matrix."""
    budget: int
    """The memory of a typical worker."""
    by_own_rows: bool
    """Whether each panel of a pseudoinverse matches one panel of S, and so needs no other."""


def plan_distribution(request: Request, workers: Sequence[Heartbeat]) -> Distribution | None:
    """Distribute a factorisation that is worth it, or that no worker could make alone."""
    matrix, settings = request.matrix, request.work.settings
    if not (
        isinstance(matrix, np.ndarray)
        and request.options.scheme == "shared"
        and settings.solver in ("auto", "direct")
        and settings.scale is None
        and request.work.kind != "sparse"
        and all("shared-dense" in worker.features for worker in workers)
    ):
        return None
    order, length = sorted(matrix.shape)
    if settings.pseudo and (length < 2 * order or settings.tol is not None):
        return None
    hosts = Counter(worker.host for worker in workers)
    budgets = [worker.memory_budget(hosts[worker.host]) or 0 for worker in workers]
    dtype = working_type(matrix.dtype, settings, dense=True)
    budget, itemsize = median_low(budgets), dtype.itemsize
    columns = budget // (order * itemsize)
    layout: Literal["C", "F"]
    if settings.pseudo:
        layout = "C" if len(matrix) == length else "F"
        share = -(-length // (_LEAVES_A_WORKER * len(workers)))
        most = (columns - 6 * order) // _PANELS_IN_MEMORY
        width = max(order, min(share, most, _LEAF_BYTES // (order * itemsize)))
    else:
        layout, width = natural_layout(matrix), panel_width(order)
        while width > max(columns // _PANELS_IN_MEMORY, 2 * _LEAST_WIDTH - 1):
            width //= 2
    edges = (*range(0, length, width), length)
    plan = FactorPlan("gram" if settings.pseudo else "lu", order, edges, itemsize)
    precision: Precision = "single" if is_single(dtype) else "double"
    plan = replace(plan, optional=plan.whole_bytes <= max(budgets), precision=precision)
    flops = order**2 * length * (4 if dtype.kind == "c" else 1) * (1 if settings.pseudo else 2 / 3)
    # Only a distributed factorisation is in the store, where kept factors outlive their workers.
    repeats = _MOST_REPEATS if request.work.kept else min(len(workers) - 1, _MOST_REPEATS)
    pays = flops * repeats > _LEAST_FLOPS
    if plan.spare_bytes + 4 * plan.panel_bytes > budget:
        # If a matrix is not much longer than wide, one worker needs less to factorise all of it.
        if plan.whole_bytes <= max(*budgets, plan.spare_bytes + 4 * plan.panel_bytes):
            return None
    elif plan.optional and (request.work.by_entries or not pays):
        return None
    if not settings.pseudo:
        plan = _with_symmetry(plan, matrix.T if layout == "C" else matrix)
        if precision == "double" and _refining_pays(request, plan, workers):
            plan = replace(plan, precision="mixed")
        # If A is stored by rows, the LU is that of Aᵀ, and solving with its adjoint takes a fifth
        # longer. Transposing A on its way to the store costs far less than that.
        # A file is left as it is, since its columns would be gathered from all over the disk.
        layout = "F" if plan.method == "lu" and not is_mapped(matrix) else layout
    stored = matrix.T if layout == "C" else matrix
    whole = request.operation == "pinv" and not (request.work.units or request.work.keep)
    return Distribution(plan, layout, stored, budget, by_own_rows=whole)


def panel_width(order: int) -> int:
    """Return the width for a square matrix. No cluster changes it, so that factors are reused."""
    return min(next(w for least, w in _WIDTHS if order >= least), max(_LEAST_WIDTH, order // 8))


def turned(request: Request) -> Request:
    """Solve for the transpose of a whole pseudoinverse, whose columns are many and short."""
    work = request.work
    other = replace(work, count=work.height, height=work.count, transposed=not work.transposed)
    return replace(request, work=other)


def _refining_pays(request: Request, plan: FactorPlan, workers: Sequence[Heartbeat]) -> bool:
    """Say whether factors in single precision save more time than refinement takes.

    All the workers share the saving, but one alone reads S and the factors again in every step.
    """
    from codedinv_tasks.solvers import mixed_precision

    work, one_machine = request.work, len({worker.host for worker in workers}) == 1
    saved = sum(map(plan.flops, range(plan.steps))) / 2 / sum(worker.threads for worker in workers)
    reading = rates.FLOPS_A_BYTE if one_machine else rates.DENSE / rates.STORE_BYTES
    return (
        work.settings.solver == "auto"
        and saved > _REFINING_READS * plan.height**2 * plan.itemsize * reading
        and all("mixed-precision" in worker.features for worker in workers)
        and mixed_precision.suits(request.matrix, work.solves or work.count)
    )


def _with_symmetry(plan: FactorPlan, stored: Array) -> FactorPlan:
    symmetry = structure.symmetry_of(stored, plan.dtype)
    definite = structure.may_be_definite(stored, symmetry)
    return replace(plan, method="cholesky" if definite else "lu", symmetry=symmetry)
