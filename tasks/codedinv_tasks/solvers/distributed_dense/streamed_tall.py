"""Pseudoinverses of full rank from a distributed Gram matrix or TSQR, a block of rows at a time."""

from collections.abc import Iterator

import numpy as np

from codedinv_tasks.solvers.analysis import rank
from codedinv_tasks.solvers.checks.backward_error import BACKWARD_ERROR
from codedinv_tasks.solvers.dense.qr import coordinates
from codedinv_tasks.solvers.distributed_dense.log import FLOPS_A_BYTE, Log, Meter, Unsuited
from codedinv_tasks.solvers.distributed_dense.plan import SCALES, FactorPlan
from codedinv_tasks.solvers.distributed_dense.reduction import NodePart, probes
from codedinv_tasks.solvers.distributed_dense.streamed import StreamedSolver, Task
from codedinv_tasks.solvers.interface import (
    Array,
    CheckedPanel,
    Problem,
    RightHandSides,
    UnitColumns,
    as_array,
)
from codedinv_tasks.solvers.least_squares.weighted_qr import WIDE_SPREAD
from codedinv_tasks.solvers.primitives.blas import solve_triangle
from codedinv_tasks.solvers.primitives.magnitudes import column_norms, ratios
from codedinv_tasks.solvers.primitives.products import adjoint_times, times
from codedinv_tasks.solvers.scaling.diagonals import Scaling


class StreamedTallSolver(StreamedSolver):
    """For the tall M = Sᵀ, x = D K⁺ b. For the wide M = S, x̄ = (Kᴴ)⁺ D b̄."""

    def __init__(self, plan: FactorPlan, log: Log, meter: Meter, task: Task) -> None:
        super().__init__(plan, log, meter, task)
        self._root, self._scales = plan.steps - 1, log.read(SCALES, 0)
        shortest, longest, estimate = log.read(self._root, NodePart.SIZES)
        shape_only = np.broadcast_to(np.zeros((), plan.dtype), (plan.edges[-1], plan.height))
        problem = Problem(shape_only, task.settings, 0, 1, 0)
        if not rank.is_clearly_full(problem, estimate, Scaling(np.ones(1), self._scales)):
            raise Unsuited("its rank may be deficient")
        if rank.may_have_noise(self._scales, task.settings):
            raise Unsuited("a column may be rounding noise")
        if estimate > WIDE_SPREAD and longest > WIDE_SPREAD * shortest:
            raise Unsuited("its rows differ widely in size")
        self._square = log.read(self._root, NodePart.SQUARE)
        self._sketch = log.read(self._root, NodePart.SKETCH)
        self._probes = probes(plan)
        self._image_norms = np.sqrt(np.einsum("ij,ij->j", self._probes, self._sketch).real)[:, None]
        self._norm = float(self._image_norms.max())

    def _solve(self, rhs: RightHandSides) -> CheckedPanel:
        values, residual = self._tall(rhs) if self._task.transposed else self._wide(rhs)
        return CheckedPanel(values, "direct", residual, 0, self._plan.height)

    def _tall(self, rhs: RightHandSides) -> tuple[Array, float]:
        """Solve, and test as `OptimalityTest` does that b − K y is orthogonal to each K w."""
        plan = self._plan
        values = self._ascend(self._root, rhs)
        assert values is not None
        if plan.method == "gram":
            self._meter(2.0 * plan.height * values.size)
            values = times(self._square, values)
        else:
            self._meter(1.0 * plan.height * values.size)
            solve_triangle(self._square, values, lower=False)
        overlaps = -adjoint_times(self._sketch, values)
        for leaf in range(plan.panels):
            if (share := self._share(leaf, rhs)) is not None:
                overlaps[:, share[1]] += coordinates(
                    self._log.read(leaf, NodePart.IMAGES), share[0]
                )
        targets = np.ones(1) if isinstance(rhs, UnitColumns) else column_norms(rhs)
        lengths = column_norms(self._probes)[:, None]
        scale = self._norm * (self._image_norms * column_norms(values) + lengths * targets)
        residual = float(ratios(np.abs(overlaps), self._norm * targets).max())
        if not (np.abs(overlaps) <= BACKWARD_ERROR * scale).all():
            self._give_up(residual)
        values *= self._scales[:, None]
        return values, residual

    def _wide(self, rhs: RightHandSides) -> tuple[Array, float]:
        """Solve Kᴴ y = c, and test it by (K W)ᴴ y = Wᴴ c. The shortest y is in the range of K."""
        plan = self._plan
        scaled = np.asfortranarray(self._scales[:, None] * as_array(rhs).conj(), plan.dtype)
        errors, targets = adjoint_times(self._probes, scaled), column_norms(scaled)
        if plan.method == "gram":
            scaled = times(self._square, scaled)
        else:
            solve_triangle(self._square, scaled, lower=False, adjoint=True)
        values = np.empty((plan.edges[-1], rhs.shape[1]), plan.dtype, order="F")
        for leaf, part in self._descend(self._root, scaled):
            values[slice(*plan.span(leaf))] = part
            errors -= adjoint_times(self._log.read(leaf, NodePart.IMAGES), part)
        errors = np.abs(errors).max(axis=0)
        residual = float(ratios(errors, targets).max())
        if not (errors <= BACKWARD_ERROR * (self._norm * column_norms(values) + targets)).all():
            self._give_up(residual)
        return np.conjugate(values, out=values) if plan.dtype.kind == "c" else values, residual

    def _ascend(self, step: int, rhs: RightHandSides) -> Array | None:
        """Return Qᴴ b, or Kᴴ b, over the rows below a node; None if b is zero there."""
        order, total = self._plan.height, None
        if step < self._plan.panels:
            if (share := self._share(step, rhs)) is None:
                return None
            self._meter(
                0 if isinstance(rhs, UnitColumns) else 2.0 * order * np.prod(share[0].shape)
            )
            found = coordinates(self._basis(step), share[0])
            if found.shape[1] == rhs.shape[1]:
                return found
            total = np.zeros((order, rhs.shape[1]), self._plan.dtype, order="F")
            total[:, share[1]] = found
            return total
        for place, child in enumerate(self._plan.children(step)):
            if (part := self._ascend(child, rhs)) is not None:
                if self._plan.method == "tsqr":
                    part = coordinates(self._basis(step)[place * order :][:order], part)
                total = part if total is None else np.add(total, part, out=total)
        return total

    def _descend(self, step: int, small: Array) -> Iterator[tuple[int, Array]]:
        """Yield the leaves below a node, each with its rows of Q or K times `small`."""
        order = self._plan.height
        if step < self._plan.panels:
            self._meter(2.0 * self._plan.width * small.size)
            yield step, times(self._basis(step), small)
        for place, child in enumerate(self._plan.children(step)):
            stacked = self._plan.method == "tsqr"
            part = times(self._basis(step)[place * order :][:order], small) if stacked else small
            yield from self._descend(child, part)

    def _basis(self, step: int) -> Array:
        self._meter(FLOPS_A_BYTE * self._plan.panel_bytes)
        if self._plan.method == "tsqr":
            return self._log.read(step, NodePart.BASIS, self._buffer)
        lines = self._panel(step)
        lines *= self._scales[:, None]
        return lines.T

    def _share(self, leaf: int, rhs: RightHandSides) -> tuple[RightHandSides, Array] | None:
        """Return a leaf's rows of the columns that are not zero there, and which those are."""
        start, stop = self._plan.span(leaf)
        if not isinstance(rhs, UnitColumns):
            return rhs[start:stop], np.arange(rhs.shape[1])
        inside = np.flatnonzero((start <= rhs.indices) & (rhs.indices < stop))
        return (
            (UnitColumns(stop - start, rhs.indices[inside] - start), inside)
            if inside.size
            else None
        )
