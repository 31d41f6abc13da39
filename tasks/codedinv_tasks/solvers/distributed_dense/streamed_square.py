"""Solves with a distributed LU or Cholesky factorisation, and its verdict on the matrix."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from codedinv_tasks.solvers import square_solver
from codedinv_tasks.solvers.analysis import condition
from codedinv_tasks.solvers.checks.backward_error import BACKWARD_ERROR
from codedinv_tasks.solvers.dense.substitution import reorder
from codedinv_tasks.solvers.distributed_dense.elimination import StepPart, probes
from codedinv_tasks.solvers.distributed_dense.log import FLOPS_A_BYTE, Log, Meter, Unsuited
from codedinv_tasks.solvers.distributed_dense.plan import SCALES, FactorPlan
from codedinv_tasks.solvers.distributed_dense.square_check import ScaledUnits, SquareCheck
from codedinv_tasks.solvers.distributed_dense.streamed import StreamedSolver, Task
from codedinv_tasks.solvers.distributed_dense.substitution import Substitution
from codedinv_tasks.solvers.interface import (
    Array,
    CheckedPanel,
    Checkpoint,
    RightHandSides,
    UnitColumns,
)
from codedinv_tasks.solvers.primitives.magnitudes import column_norms, inner
from codedinv_tasks.solvers.primitives.products import adjoint_times, gaussian
from codedinv_tasks.solvers.scaling.diagonals import Scaling

_TRIALS = 4
"""Gaussian columns that go with the first pass, and show the size and symmetry of the inverse."""
_TRIAL_MARGIN = 100.0
"""All four fall short of ‖N⁻¹‖_F by this much with a chance of 4e-9."""
_REFINEMENTS = 2


class StreamedSquareSolver(StreamedSolver):
    """Solves N y = c. For M = S that is K y = R b, x = C y; for Sᵀ, Kᴴ y = C b̄, x = R ȳ."""

    def __init__(self, plan: FactorPlan, log: Log, meter: Meter, task: Task) -> None:
        super().__init__(plan, log, meter, task)
        self._scales = Scaling(*(log.read(SCALES, part) for part in (0, 1)))
        self._left, self._right = self._scales.rows, self._scales.columns
        if task.transposed:
            self._left, self._right = self._right, self._left
        self._sweeps = Substitution(plan, log, meter, self._buffer, adjoint=task.transposed)
        self._inverse_norm: float | None = None
        self._may_mirror = False

    @cached_property
    def _check(self) -> SquareCheck:
        size, left = self._plan.height, probes(self._left, self._plan.dtype)
        images = np.zeros_like(left)
        for lines, sketch in self._sketches():
            if self._task.transposed:
                images += sketch[:size, :-1].conj()
            else:
                images[lines] = sketch[size:, :-1]
        left, images = left / self._left[:, None], images * self._right[:, None]
        return SquareCheck(left, images, self._left, self._times)

    def diagonal(self, indices: NDArray[np.intp], checkpoint: Checkpoint) -> CheckedPanel:
        """Return the entries (i, i) of M⁻¹. From Cholesky, each is ‖L⁻¹ eᵢ‖²."""
        if self._plan.method == "cholesky" and self._task.settings.tol is None:
            with np.errstate(all="ignore"):
                if panel := self._definite_diagonal(indices):
                    return panel
        return super().diagonal(indices, checkpoint)

    def slogdet(self, checkpoint: Checkpoint) -> CheckedPanel:
        """Return the sign and the logarithm of the determinant, if the factors pass the check."""
        panel = self.solve(gaussian(self._plan.height, 2, self._plan.dtype, stream=12), checkpoint)
        pivots = np.concatenate([part[self._plan.height :, -1] for _, part in self._sketches()])
        sign = np.ones((), self._plan.dtype)
        logarithm = np.log(np.abs(pivots)).sum()
        if self._plan.method == "cholesky":
            logarithm *= 2
        else:
            rows = np.concatenate([self._sweeps.pivots(step) for step in range(self._plan.steps)])
            swaps = np.count_nonzero(rows != np.arange(len(rows)))
            sign = (-1) ** int(swaps % 2) * np.prod(np.sign(pivots))
        logarithm -= np.log(2) * (np.log2(self._left).sum() + np.log2(self._right).sum())
        values = np.array([[sign / abs(sign)], [logarithm]], self._plan.dtype)
        return replace(panel, values=values, symmetry=None)

    def _solve(self, rhs: RightHandSides) -> CheckedPanel:
        conjugate = self._task.transposed and self._plan.dtype.kind == "c"
        if isinstance(rhs, UnitColumns):
            values, residual = self._solve_units(rhs.indices)
        else:
            scaled = self._left[:, None] * (rhs.conj() if conjugate else rhs)
            work, width = self._work(0, rhs.shape[1])
            work[:, width:] = scaled
            self._sweeps.forward(work)
            self._sweeps.backward(work)
            self._judge(work)
            values = work[:, width:]
            residual = self._accept(scaled, values)
        if (self._right != 1).any():
            values *= self._right[:, None]
        if conjugate:
            np.conjugate(values, out=values)
        symmetry = self._plan.symmetry if self._may_mirror else None
        return CheckedPanel(values, "direct", residual, 0, self._plan.height, symmetry)

    def _solve_units(self, indices: NDArray[np.intp]) -> tuple[Array, float]:
        """Solve for columns of the identity. Those of a Hermitian inverse may lack their tops."""
        edges, tol = self._task.mirror_edges, self._task.settings.tol
        if edges is None or self._plan.method != "cholesky" or tol is not None:
            work, width = self._work(0, len(indices))
            order = self._sweeps.forward(work, self._units(indices))
            self._sweeps.backward(work)
            self._judge(work)
            residual = None
        else:
            tops = np.take(edges, np.searchsorted(edges, indices, "right") - 1)
            order = np.argsort(tops, kind="stable")
            units, firsts = self._units(indices[order]), self._step_of(tops[order])
            work, width, mixing = self._forward_mixed(units, tops[order])
            below = width + np.searchsorted(firsts, np.arange(self._plan.steps), "right")
            self._sweeps.backward(work, lambda step: slice(below[step]))
            self._judge(work)
            residual = self._accept_lower(units, firsts, work, mixing) if self._may_mirror else None
            if residual is None:
                self._sweeps.backward(work, lambda step: slice(below[step], None))
        values = work[:, width:]
        if residual is None:
            residual = self._accept(self._units(indices[order]), values)
        reorder(values, np.argsort(order).tolist())
        return values, residual

    def _definite_diagonal(self, indices: NDArray[np.intp]) -> CheckedPanel | None:
        """Return None unless gᴴ K⁻¹ g = ‖L⁻¹ g‖² for the random mixtures g of these columns."""
        order = np.argsort(indices)
        units = self._units(indices[order])
        work, width, mixing = self._forward_mixed(units, units.indices)
        self._sweeps.backward(work, lambda step: slice(width))
        self._judge(work)
        halves, mixtures = work[:, width:], self._mixtures(units, mixing)
        solved = work[:, width - mixing.shape[1] : width]
        residual = self._accept(mixtures, solved)
        found, wanted = column_norms(halves @ mixing) ** 2, inner(mixtures, solved)
        if not (np.abs(found - wanted) <= self._forward_error * wanted).all():
            return None
        values = inner(halves, halves)[np.argsort(order)].astype(self._plan.dtype)
        return CheckedPanel(values[None], "direct", residual, 0, self._plan.height)

    def _forward_mixed(self, units: ScaledUnits, tops: Array) -> tuple[Array, int, Array]:
        """Sweep unit columns forward from ascending `tops`, after trials and mixtures of them.

        A mixture is solved whole, so that it can be checked against the matrix, and then vouches
        for all its columns. There is one for each step at which columns begin.
        """
        count, groups = len(tops), np.unique(self._step_of(tops), return_inverse=True)[1]
        mixing = np.zeros((count, groups.max() + 1), self._plan.dtype)
        work, width = self._work(mixing.shape[1], count)
        weights = gaussian(count, 1, self._plan.dtype, stream=11)[:, 0]
        mixing[np.arange(count), groups] = (weights + np.sign(weights)) / units.values
        work[:, width - mixing.shape[1] : width] = self._mixtures(units, mixing)
        self._sweeps.forward(work, units, tops)
        return work, width, mixing

    def _units(self, indices: NDArray[np.intp]) -> ScaledUnits:
        return ScaledUnits(indices, self._left[indices])

    def _mixtures(self, units: ScaledUnits, mixing: Array) -> Array:
        mixtures = np.zeros((self._plan.height, mixing.shape[1]), self._plan.dtype)
        np.add.at(mixtures, units.indices, units.values[:, None] * mixing)
        return mixtures

    def _accept_lower(
        self, units: ScaledUnits, firsts: Array, work: Array, mixing: Array
    ) -> float | None:
        """Return the residual of the mixtures, if the columns agree with them below their tops."""
        extras, values = np.hsplit(work, [-len(firsts)])
        solved = extras[:, -mixing.shape[1] :]
        residual = self._accept(self._mixtures(units, mixing), solved)
        for group, first in enumerate(np.unique(firsts)):
            members = slice(*np.searchsorted(firsts, [first, first + 1]))
            top, whole = self._plan.edges[first], solved[:, group]
            gap = np.linalg.norm(values[top:, members] @ mixing[members, group] - whole[top:])
            if not gap <= self._forward_error * np.linalg.norm(whole):
                return None
        return residual

    def _accept(self, rhs: Array | ScaledUnits, values: Array) -> float:
        """Return the residual of columns that pass the check, after refining those that do not."""
        for attempt in range(_REFINEMENTS + 1):
            failed, residual = self._check(rhs, values, self._task.settings.tol)
            if not failed.size:
                return residual
            for some in self._check.in_parts(failed) if attempt < _REFINEMENTS else ():
                values[:, some] += self._sweeps.solve(self._check.residuals(rhs, values, some))
        self._give_up(residual)

    def _work(self, extra: int, count: int) -> tuple[Array, int]:
        """Return room for `extra` and `count` columns after the trials, and where those begin."""
        trials = self._trials() if self._inverse_norm is None else np.empty((self._plan.height, 0))
        width = trials.shape[1] + extra
        work = np.zeros((self._plan.height, width + count), self._plan.dtype, order="F")
        work[:, : trials.shape[1]] = trials
        return work, width

    def _trials(self) -> Array:
        plain = gaussian(self._plan.height, _TRIALS, self._plan.dtype)
        if not self._plan.symmetry:
            return plain
        return np.hstack([plain, np.sqrt(self._left / self._right)[:, None] * plain])

    def _judge(self, work: Array) -> None:
        """Decide from the solved trials whether the matrix is regular, and may be mirrored."""
        if self._inverse_norm is not None:
            return
        size = self._plan.height
        inverse_norm = float(column_norms(work[:, :_TRIALS]).max())
        # No entry of N is much above 1, so ‖N‖₁ ≤ n; and ‖N⁻¹‖₁ ≤ √n ‖N⁻¹‖_F.
        bound = _TRIAL_MARGIN * size**1.5 * inverse_norm
        if self._may_rescale(bound) or not bound < square_solver.SINGULAR_CONDITION:
            self._judge_closely()
        if symmetry := self._plan.symmetry:
            ratio = np.sqrt(self._right / self._left)[:, None]
            sketch = self._trials()[:, :_TRIALS].T @ (ratio * work[:, _TRIALS : 2 * _TRIALS])
            self._may_mirror = square_solver.is_symmetric_sketch(
                sketch, symmetry, self._check.norm, size
            )
        self._inverse_norm = inverse_norm

    def _judge_closely(self) -> None:
        """Estimate the condition number as a single worker would, in four more passes."""
        plan, transposed = self._plan, self._task.transposed
        sums, above, below = np.zeros(plan.height), False, False
        for lines, panel in self._scaled_panels():
            above = above or bool(np.triu(panel, 1 - lines.start).any())
            below = below or bool(np.tril(panel, -1 - lines.start).any())
            sums[slice(None) if transposed else lines] += np.abs(panel).sum(axis=int(transposed))
        other = Substitution(plan, self._log, self._meter, self._buffer, adjoint=not transposed)
        inverse_norm = condition.one_norm(self._sweeps.solve, other.solve, plan.height, plan.dtype)
        estimate = sums.max() * inverse_norm if sums.any() else np.inf
        regular = estimate < square_solver.SINGULAR_CONDITION
        if self._may_rescale(estimate) and (plan.optional or not regular):
            raise Unsuited("it needs a more careful scaling")
        if not regular and not (above and below):
            raise Unsuited("it is triangular and ill-conditioned")
        square_solver.require_regular(estimate)

    def _may_rescale(self, estimate: float) -> bool:
        pivoted = self._plan.method == "lu"
        return pivoted and square_solver.scaling_may_be_to_blame(estimate, self._scales)

    @property
    def _forward_error(self) -> float:
        """How far two solutions that pass the check may differ, relative to their size."""
        typical = (self._inverse_norm or 0.0) / self._plan.height**0.5
        return float(min(1e-6, BACKWARD_ERROR * self._check.norm * typical))

    def _times(self, columns: Array) -> Array:
        product = np.zeros_like(columns)
        for lines, panel in self._scaled_panels(columns.shape[1]):
            if self._task.transposed:
                product[lines] = adjoint_times(panel, columns)
            else:
                product += panel @ columns[lines]
        return product

    def _scaled_panels(self, width: int = 0) -> Iterator[tuple[slice, Array]]:
        for number in range(self._plan.panels):
            self._meter(self._plan.panel_bytes * (2 * FLOPS_A_BYTE + width / 4))
            lines, panel = slice(*self._plan.span(number)), self._panel(number)
            panel *= self._scales.rows[:, None]
            panel *= self._scales.columns[lines]
            yield lines, panel

    def _sketches(self) -> Iterator[tuple[slice, Array]]:
        for step in range(self._plan.steps):
            yield slice(*self._plan.span(step)), self._log.read(step, StepPart.SKETCH)

    def _step_of(self, rows: Array) -> NDArray[np.intp]:
        return np.searchsorted(self._plan.edges, rows, "right") - 1
