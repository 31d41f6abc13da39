"""Solves with a distributed LU or Cholesky factorisation, and its verdict on singularity.

The factors are those of K = R S C. The sweeps solve N y = c. For M = S, that is N = K, c = R b and
x = C y. For M = Sᵀ, it is N = Kᴴ, c = C b̄ and x = R ȳ.

Reading the factors is what costs, so two kinds of extra column share the first pass:

- *Trial columns* are Gaussian. Their solutions show the size and the symmetry of the inverse.
- A *combination* is a random linear combination of the identity columns that are asked for. Where
  only part of each of those is computed, their combination is solved in full. It is checked
  against M, and the parts must agree with it.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from codedinv_tasks._errors import NotConvergedError
from codedinv_tasks.solvers import mixed_precision, square_solver
from codedinv_tasks.solvers.analysis import condition
from codedinv_tasks.solvers.analysis.diagnostics import Diagnostics
from codedinv_tasks.solvers.checks.backward_error import allowed_error
from codedinv_tasks.solvers.checks.probes import Probes, of_vectors
from codedinv_tasks.solvers.dense.lu import positions_after
from codedinv_tasks.solvers.dense.substitution import reorder
from codedinv_tasks.solvers.distributed_dense.elimination import StepPart, probes
from codedinv_tasks.solvers.distributed_dense.log import Log, Meter, Unsuited
from codedinv_tasks.solvers.distributed_dense.plan import PROBES, SCALES, FactorPlan
from codedinv_tasks.solvers.distributed_dense.streamed import StreamedSolver, Task
from codedinv_tasks.solvers.distributed_dense.substitution import Substitution
from codedinv_tasks.solvers.interface import (
    Array,
    CheckedPanel,
    Checkpoint,
    RightHandSides,
    Solution,
    Symmetry,
    UnitColumns,
)
from codedinv_tasks.solvers.primitives import determinants
from codedinv_tasks.solvers.primitives.magnitudes import column_norms, epsilon, inner
from codedinv_tasks.solvers.primitives.products import gaussian
from codedinv_tasks.solvers.scaling.balancing import weighted_norms
from codedinv_tasks.solvers.scaling.diagonals import Scaling

_TRIALS = 4
_TRIAL_MARGIN = 100.0
"""The solutions for all four trial columns fall this far short of ‖N⁻¹‖_F with a chance of 4e-9."""
_LOPSIDED = (
    "The matrix is symmetric, indefinite and ill-conditioned, and no worker has the memory to "
    "factorise it with symmetric pivots. Each column of its inverse X is accurate, but X is not "
    "symmetric to the last digits. Use X[i, j] + X[j, i] where a formula has 2 X[i, j]."
)


class StreamedSquareSolver(StreamedSolver):
    def __init__(self, plan: FactorPlan, log: Log, meter: Meter, task: Task) -> None:
        super().__init__(plan, log, meter, task)
        self._scaling = Scaling(*(log.read(SCALES, part ^ task.transposed) for part in (0, 1)))
        """That of M."""
        self._sweeps = Substitution(plan, log, meter, self._buffer, adjoint=task.transposed)
        self._inverse_norm: float | None = None
        """An estimate of ‖N⁻¹‖_F, once the trial columns are solved."""
        self._symmetry: Symmetry | None = None
        self._is_lopsided = False

    def diagonal(self, indices: NDArray[np.intp], checkpoint: Checkpoint) -> CheckedPanel:
        """Return the entries (i, i) of M⁻¹. From Cholesky, each is ‖L⁻¹ eᵢ‖²."""
        with np.errstate(all="ignore"):
            panel = self._definite_diagonal(indices) if self._may_halve else None
        return panel or super().diagonal(indices, checkpoint)

    def slogdet(self, checkpoint: Checkpoint) -> CheckedPanel:
        """Return the sign and the logarithm of the determinant, if the factors pass the check."""
        plan = self._plan
        panel = self.solve(gaussian(plan.height, 2, plan.dtype, stream=12), checkpoint)
        pivots = np.concatenate([part[plan.height :, -1] for _, part in self._sketches()])
        if plan.method == "cholesky":
            found = determinants.of_pivots(np.abs(pivots) ** 2)
        else:
            swaps = np.concatenate([self._sweeps.pivots(step) for step in range(plan.steps)])
            found = determinants.of_pivots(pivots, positions_after(swaps))
        values = np.array(square_solver.unscaled_determinant(found, self._scaling), plan.dtype)
        return replace(panel, values=values[:, None], symmetry=None)

    @property
    def _may_halve(self) -> bool:
        """Refinement and ``tol`` need the residual of each column, and so all of the column."""
        plan = self._plan
        return (
            plan.method == "cholesky"
            and plan.precision != "mixed"
            and self._task.settings.tol is None
        )

    def _solve(self, rhs: RightHandSides) -> CheckedPanel:
        edges = self._task.mirror_edges
        if edges and self._may_halve and isinstance(rhs, UnitColumns):
            panel = self._lower_parts(rhs, edges)
        else:
            panel = self._checked(rhs, self._substitute(rhs))
        if self._is_lopsided and self._plan.method == "lu" and isinstance(rhs, UnitColumns):
            if self._plan.optional:
                raise Unsuited("it needs symmetric pivots")
            panel = replace(panel, warning=_LOPSIDED)
        return replace(panel, symmetry=self._symmetry)

    def _substitute(self, rhs: RightHandSides) -> Array:
        if self._plan.precision == "mixed":
            return mixed_precision.refined(
                self._problem.matrix,
                self._scaling,
                lambda columns: self._conjugated(self._sweeps.solve(self._conjugated(columns))),
                rhs,
                self._problem.checkpoint,
            )
        if isinstance(rhs, UnitColumns):
            work = self._work(np.empty((self._plan.height, 0)), rhs.shape[1])
            order = self._sweeps.forward(work, rhs.indices)
        else:
            work = self._work(self._scaling.rows[:, None] * self._conjugated(rhs), 0)
            order = np.arange(rhs.shape[1])
            self._sweeps.forward(work)
        self._sweeps.backward(work)
        self._judge(work)
        return self._unscaled(work[:, -len(order) :], order)

    def _lower_parts(self, rhs: UnitColumns, edges: tuple[int, ...]) -> CheckedPanel:
        """Solve for each column from the first row of its result panel's diagonal block down.

        The rows above are solved after all if the inverse may not be mirrored, or if the columns
        do not agree with their combinations.
        """
        tops = np.take(edges, np.searchsorted(edges, rhs.indices, "right") - 1)
        order = np.argsort(tops, kind="stable")
        units, firsts = rhs.indices[order], self._step_of(tops[order])
        work, weights, combinations = self._forward_with_combinations(units, tops[order])
        begun = (
            work.shape[1] - len(order) + np.searchsorted(firsts, range(self._plan.steps), "right")
        )
        self._sweeps.backward(work, lambda step: slice(begun[step]))
        self._judge(work)
        _, solved, values = np.hsplit(work, [-sum(weights.shape), -len(order)])
        below = np.arange(len(work))[:, None] >= np.take(self._plan.edges, np.unique(firsts))
        gaps = column_norms((values @ weights - solved) * below)
        agree = self._symmetry and (gaps <= self._forward_error * column_norms(solved)).all()
        if agree and (panel := self._checked_combinations(combinations, solved)):
            return replace(panel, values=self._unscaled(values, order))
        self._sweeps.backward(work, lambda step: slice(begun[step], None))
        return self._checked(rhs, self._unscaled(values, order))

    def _definite_diagonal(self, indices: NDArray[np.intp]) -> CheckedPanel | None:
        """Return None unless gᴴ K⁻¹ g = ‖L⁻¹ g‖² for each combination g of these columns."""
        order = np.argsort(indices)
        units = indices[order]
        work, weights, combinations = self._forward_with_combinations(units, units)
        self._sweeps.backward(work, lambda step: slice(-len(order)))
        self._judge(work)
        _, solved, halves = np.hsplit(work, [-sum(weights.shape), -len(order)])
        found, wanted = column_norms(halves @ weights) ** 2, inner(combinations, solved)
        agree = (np.abs(found - wanted) <= self._forward_error * wanted).all()
        panel = self._checked_combinations(combinations, solved) if agree else None
        values = inner(halves, halves)[np.argsort(order)].astype(self._plan.dtype)
        return panel and replace(panel, values=values[None])

    def _forward_with_combinations(
        self, units: NDArray[np.intp], tops: Array
    ) -> tuple[Array, Array, Array]:
        """Sweep identity columns forward, each from its row in the ascending `tops`.

        The columns that begin in one step have one combination. Return the swept array, whose
        columns are the trials, the combinations and the `units`; the weights of each combination;
        and the combinations before the sweep.
        """
        count, groups = len(tops), np.unique(self._step_of(tops), return_inverse=True)[1]
        weights = np.zeros((count, groups.max() + 1), self._plan.dtype)
        random, scales = gaussian(count, 1, self._plan.dtype, stream=11)[:, 0], self._scaling.rows
        weights[np.arange(count), groups] = (random + np.sign(random)) / scales[units]
        combinations = np.zeros((self._plan.height, weights.shape[1]), self._plan.dtype)
        np.add.at(combinations, units, scales[units, None] * weights)
        work = self._work(combinations, count)
        self._sweeps.forward(work, units, tops)
        return work, weights, combinations

    def _checked_combinations(self, combinations: Array, solved: Array) -> CheckedPanel | None:
        """Return None if they fail. Refining them would not mend the columns themselves."""
        solution = Solution(self._unscaled(solved.copy("F"), np.arange(solved.shape[1])))
        try:
            residual = self.check.accept(combinations / self._scaling.rows[:, None], solution)
        except NotConvergedError:
            return None
        return CheckedPanel(solution.values, "direct", residual, 0, self._plan.height)

    def _conjugated(self, columns: Array) -> Array:
        return columns.conj() if self._task.transposed else columns

    def _unscaled(self, values: Array, order: NDArray[np.intp]) -> Array:
        """Turn y into x in place. Its column k belongs to the right-hand side ``order[k]``."""
        reorder(values, np.argsort(order).tolist())
        values *= self._scaling.columns[:, None]
        return (
            np.conjugate(values, out=values)
            if self._task.transposed and values.dtype.kind == "c"
            else values
        )

    def _work(self, columns: Array, room: int) -> Array:
        """Return any trials that are still needed, the `columns`, and `room` columns of zeros."""
        plan, trials = self._plan, []
        if self._inverse_norm is None:
            trials = [gaussian(plan.height, _TRIALS, plan.dtype)]
            trials += (
                [square_solver.mirror_probes(self._scaling, plan.dtype)] if plan.symmetry else []
            )
        width = sum(part.shape[1] for part in (*trials, columns))
        work = np.zeros((plan.height, width + room), plan.dtype, order="F")
        np.concatenate([*trials, columns], axis=1, out=work[:, :width])
        return work

    def _judge(self, work: Array) -> None:
        """Decide from the solved trials whether the matrix is singular, and may be mirrored."""
        if self._inverse_norm is not None:
            return
        plan, inverse_norm = self._plan, float(column_norms(work[:, :_TRIALS]).max())
        # No entry of N is much above 1, so ‖N‖₁ ≤ n; and ‖N⁻¹‖₁ ≤ √n ‖N⁻¹‖_F.
        bound = _TRIAL_MARGIN * plan.height**1.5 * inverse_norm
        if self._may_rescale(bound) or not bound < square_solver.SINGULAR_CONDITION:
            self._judge_closely()
        if plan.symmetry:
            self._symmetry, self._is_lopsided = square_solver.judge_symmetry(
                plan.symmetry, work[:, _TRIALS:], self._scaling, self._norm
            )
        self._inverse_norm = inverse_norm

    def _judge_closely(self) -> None:
        """Estimate the condition number as a single worker would, in four more passes."""
        plan, transposed, scaling = self._plan, self._task.transposed, self._scaling
        sums, above, below = np.zeros(plan.height), False, False
        for number in range(plan.panels):
            span, sizes = slice(*plan.span(number)), np.abs(self._panel(number))
            above = above or bool(np.triu(sizes, 1 - span.start).any())
            below = below or bool(np.tril(sizes, -1 - span.start).any())
            if transposed:
                sums += sizes @ scaling.rows[span]
            else:
                sums[span] = scaling.rows @ sizes
        other = Substitution(plan, self._log, self._meter, self._buffer, adjoint=not transposed)
        norm = (sums * scaling.columns).max()
        estimate = condition.of_factors(
            norm, self._sweeps.solve, other.solve, plan.height, plan.dtype
        )
        limit = square_solver.SINGULAR_CONDITION
        if self._may_rescale(estimate) and (plan.optional or not estimate < limit):
            raise Unsuited("it needs a more careful scaling")
        if not (estimate < limit or (above and below)):
            raise Unsuited("it is triangular and ill-conditioned")
        square_solver.require_regular(estimate, dtype=plan.dtype)

    def _may_rescale(self, estimate: float) -> bool:
        blamed = square_solver.scaling_may_be_to_blame(estimate, self._scaling, self._plan.dtype)
        return blamed and self._plan.method == "lu"

    @property
    def _forward_error(self) -> float:
        """How far two solutions that pass the check may differ, relative to their size."""
        typical, dtype = (self._inverse_norm or 0.0) / self._plan.height**0.5, self._plan.dtype
        error = allowed_error(dtype) * self._norm * typical
        return float(min(error, epsilon(dtype) ** 0.4))

    def _diagnostics(self) -> Diagnostics:
        return Diagnostics(self._scaling, self._plan.height, condition=np.inf)

    def _probes(self) -> Probes:
        """The test by backward error uses the weighted probes, and that by ``tol`` the others."""
        chosen = slice(PROBES) if self._task.settings.tol is None else slice(PROBES, None)
        vectors = probes(self._scaling.rows, self._plan.dtype)
        return of_vectors(vectors[:, chosen], self._images[:, chosen])

    @property
    def _norm(self) -> float:
        """An estimate of ‖N‖_F."""
        return float(weighted_norms(self._images[:, :PROBES], self._scaling.columns).max())

    @cached_property
    def _images(self) -> Array:
        """Mᵀ times the probes: first those that are weighted by the row scales, then the others."""
        size, images = (
            self._plan.height,
            np.zeros((self._plan.height, 2 * PROBES), self._plan.dtype),
        )
        for span, sketch in self._sketches():
            if self._task.transposed:
                images += sketch[:size, :-1]
            else:
                images[span] = sketch[size:, :-1]
        return images

    def _sketches(self) -> Iterator[tuple[slice, Array]]:
        for step in range(self._plan.steps):
            self._log.expect((later, StepPart.SKETCH) for later in range(step, self._plan.steps))
            yield slice(*self._plan.span(step)), self._log.read(step, StepPart.SKETCH)

    def _step_of(self, rows: Array) -> NDArray[np.intp]:
        return np.searchsorted(self._plan.edges, rows, "right") - 1
