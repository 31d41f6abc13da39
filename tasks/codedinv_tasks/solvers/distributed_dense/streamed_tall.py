"""Pseudoinverses from a distributed Gram matrix or TSQR, a block of rows at a time.

The tall one of M and Mᵀ is A = Sᵀ, and K = A D has columns near unit length. The Gram matrix gives
A⁺ = D (KᴴK)⁻¹ Kᴴ, and TSQR gives A⁺ = (R D⁻¹)⁺ Qᴴ. R D⁻¹ has the singular values and the column
lengths of A, so the solver for matrices in memory finds the same rank from it as it would from A.

That solver also draws conclusions from the sizes of rows, and those of R say nothing about A. So
it is given T = P R D⁻¹, where the cosine transform P mixes them until they are alike. P has
orthonormal columns and one more row, so that T is tall as A is. Then A⁺ = T⁺ P Qᴴ.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.fft import dct, idct

from codedinv_tasks.solvers import engine
from codedinv_tasks.solvers.analysis import rank
from codedinv_tasks.solvers.analysis.diagnostics import Diagnostics
from codedinv_tasks.solvers.checks.probes import Probes, of_vectors
from codedinv_tasks.solvers.dense.qr import coordinates
from codedinv_tasks.solvers.distributed_dense.log import Log, Meter, Unsuited
from codedinv_tasks.solvers.distributed_dense.plan import PROBES, SCALES, FactorPlan
from codedinv_tasks.solvers.distributed_dense.reduction import NodePart, probes
from codedinv_tasks.solvers.distributed_dense.streamed import StreamedSolver, Task
from codedinv_tasks.solvers.interface import (
    Array,
    CheckedPanel,
    RightHandSides,
    UnitColumns,
    as_array,
)
from codedinv_tasks.solvers.least_squares.weighted_qr import WIDE_SPREAD
from codedinv_tasks.solvers.primitives.magnitudes import (
    column_norms,
    frobenius_norm,
    inner,
    reciprocals,
)
from codedinv_tasks.solvers.primitives.products import gaussian, times
from codedinv_tasks.solvers.scaling.diagonals import Scaling


class StreamedTallSolver(StreamedSolver):
    def __init__(self, plan: FactorPlan, log: Log, meter: Meter, task: Task) -> None:
        super().__init__(plan, log, meter, task)
        self._root, self._scales = plan.steps - 1, log.read(SCALES, 0)
        shortest, longest, estimate = log.read(self._root, NodePart.SIZES)
        self._small = log.read(self._root, NodePart.SQUARE)
        """(KᴴK)⁻¹; or T, which is transposed if M is wide."""
        if rank.may_have_noise(self._scales[self._small.any(axis=0)], task.settings):
            raise Unsuited("a column may be rounding noise")
        truncated = task.settings.rank not in (None, plan.height)
        if (estimate > WIDE_SPREAD or truncated) and longest > WIDE_SPREAD * shortest:
            raise Unsuited("its rows differ so widely in size that they must be scaled")
        self._prepared: engine.Prepared | None = None
        is_full = rank.is_clearly_full(self._problem, estimate, Scaling(np.ones(1), self._scales))
        if plan.precision == "single" and not is_full:
            raise Unsuited("its rank must be decided in double precision, without `dtype`")
        if plan.method == "tsqr":
            meter(30.0 * plan.height**3)
            mixed = dct(self._small / self._scales, n=plan.height + 1, axis=0, norm="ortho")
            self._small = mixed if task.transposed else mixed.T
            settings = replace(task.settings, solver="direct")
            self._prepared = engine.prepare(
                replace(self._problem, matrix=self._small, settings=settings, length=plan.edges[-1])
            )
        elif not is_full:
            raise Unsuited("its rank may be deficient")

    def _solve(self, rhs: RightHandSides) -> CheckedPanel:
        if self._prepared is None:
            return self._checked(rhs, self._substitute(rhs))
        found = self._trial[0]
        if not self._task.transposed and found.rank != self._plan.height:
            # Only the part of b in the range of M can be met. Finding it is checked against T.
            rhs = times(self._small, self._solve_small(rhs).values)
        panel = self._checked(rhs, self._substitute(rhs))
        return replace(panel, rank=found.rank, warning=found.warning)

    def _substitute(self, rhs: RightHandSides) -> Array:
        plan, scales = self._plan, self._scales[:, None]
        self._meter(4.0 * plan.height**2 * rhs.shape[1])
        if self._task.transposed:
            small = self._ascend(self._root, rhs)
            assert small is not None
            if plan.method == "gram":
                return np.asarray(scales * times(self._small, small))
            return self._solve_small(dct(small, n=plan.height + 1, axis=0, norm="ortho")).values
        # For a wide M, x is the conjugate of K (KᴴK)⁻¹ D b̄, or of Q Pᵀ times that of (Tᵀ)⁺ b.
        if plan.method == "gram":
            small = times(self._small, scales * as_array(rhs).conj())
        else:
            small = idct(self._solve_small(rhs).values.conj(), axis=0, norm="ortho")[:-1]
        values = np.empty((plan.edges[-1], rhs.shape[1]), plan.dtype, order="F")
        for leaf, part in self._descend(self._root, small):
            values[slice(*plan.span(leaf))] = part.conj()
        return values

    def _solve_small(self, rhs: RightHandSides) -> CheckedPanel:
        assert self._prepared is not None
        return self._prepared.solve(rhs, self._problem.checkpoint)

    @cached_property
    def _trial(self) -> tuple[CheckedPanel, float]:
        """A solution for T, which has its rank, and the share of T D that this rank leaves out."""
        small, scales = self._small, reciprocals(column_norms(self._small))[:, None]
        images = times(small, scales * gaussian(len(scales), PROBES, small.dtype))
        panel = self._solve_small(images)
        left_out = frobenius_norm(images - times(small, panel.values))
        return panel, left_out / (frobenius_norm(images) or 1.0)

    def _diagnostics(self) -> Diagnostics:
        """Describe M as of full rank. What a lower rank leaves out counts as an allowed error."""
        discarded = self._trial[1] if self._prepared else 0.0
        shape = self._problem.matrix.shape
        return rank.tall_diagnostics(shape, self._scales, self._plan.height, np.inf, discarded)

    def _probes(self) -> Probes:
        """For Gaussian W, a wide M is probed by D W, and a tall one by the conjugate of K W."""
        plain, leaves = probes(self._plan), range(self._plan.panels)
        scaled = self._scales[:, None] * plain
        if not self._task.transposed:
            images = np.vstack([self._log.read(leaf, NodePart.IMAGES) for leaf in leaves])
            return of_vectors(scaled, images)

        def project(rhs: RightHandSides) -> Array:
            total = np.zeros((PROBES, rhs.shape[1]), self._plan.dtype)
            for leaf in leaves:
                if share := self._share(leaf, rhs):
                    images = self._log.read(leaf, NodePart.IMAGES)
                    total[:, share[1]] += coordinates(images, share[0])
            return total

        sketch = self._log.read(self._root, NodePart.SKETCH)
        lengths = np.sqrt(inner(plain, sketch))
        return Probes(project, sketch.conj().T / self._scales, lengths, scaled)

    def _ascend(self, step: int, rhs: RightHandSides) -> Array | None:
        """Return Qᴴ b, or Kᴴ b, over the rows below a node; None if b is zero there."""
        order, total = self._plan.height, None
        if step < self._plan.panels:
            if (share := self._share(step, rhs)) is None:
                return None
            self._meter(
                0 if isinstance(rhs, UnitColumns) else 2.0 * order * np.prod(share[0].shape)
            )
            total = np.zeros((order, rhs.shape[1]), self._plan.dtype, order="F")
            total[:, share[1]] = coordinates(self._basis(step), share[0])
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
        if self._plan.method == "tsqr":
            self._meter(self._plan.moving_flops)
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
