"""From a problem to checked panels: the only part of the solvers that the pipeline calls."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from traceback import clear_frames
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from codedinv_tasks._errors import CodedInvError, InputError, NotConvergedError, SingularMatrixError
from codedinv_tasks.solvers import auto, registry
from codedinv_tasks.solvers.analysis import costs
from codedinv_tasks.solvers.checked_solver import CheckedSolver
from codedinv_tasks.solvers.interface import (
    Array,
    CheckedPanel,
    Checkpoint,
    Problem,
    RightHandSides,
)
from codedinv_tasks.solvers.primitives import float_range
from codedinv_tasks.solvers.primitives.magnitudes import entries, is_single, stored_bytes, widened
from codedinv_tasks.solvers.scaling.diagonals import Scaling
from codedinv_tasks.solvers.sparse import sparse_direct

_Result = TypeVar("_Result")


def prepare(problem: Problem, exported: list[Array] | None = None) -> "Prepared":
    """Prepare a matrix for the solver that its settings name, or take over `exported` factors.

    Raises
    ------
    InputError
        If the solver is unknown or does not suit the matrix.
    SingularMatrixError
        If an inverse is wanted and a factorisation shows that there is none.
    NotConvergedError
        If the solver fails.
    MemoryError
        If the solver does not fit in ``problem.memory``.
    """
    if is_single(problem.matrix.dtype) and problem.settings.pseudo:
        with suppress(NotConvergedError):
            return Prepared(problem)
        # Single precision serves only a matrix that is clearly of full rank.
        costs.require_memory(problem, size := 2 * problem.matrix.nbytes)
        problem = replace(problem, matrix=widened(problem.matrix), memory=problem.memory - size)
    return Prepared(problem, exported)


class Prepared:
    """A matrix that is ready for right-hand sides, for this job and later ones.

    Its methods raise the same errors as `prepare`, and whatever the checkpoint raises. When a
    method of solving fails, the next one that `auto.attempts` offers takes over for good.
    """

    def __init__(self, problem: Problem, exported: list[Array] | None = None) -> None:
        started = time.monotonic()
        settings, matrix = problem.settings, problem.matrix
        self._given_bytes = stored_bytes(matrix)
        self._scale = 1.0 if settings.scale is None else settings.scale
        # The paper's stopping rules compare absolute sizes, so for them nothing may be rescaled.
        self._normalise = settings.stop == "residual"
        with np.errstate(all="ignore"):
            if self._scale != 1:
                matrix = matrix * self._scale
                if not np.isfinite(entries(matrix)).all():
                    raise InputError(
                        f"scale={self._scale:g} takes the matrix out of the range of double "
                        "precision. Choose a scale near 1 over its smallest singular value."
                    )
            self._exponent = float_range.matrix_exponent(matrix) if self._normalise else 0
            if self._exponent:
                matrix = float_range.shifted_matrix(matrix, self._exponent)
        # This object outlives the job, and so must not keep the job's callbacks.
        self._problem = replace(
            problem, matrix=matrix, checkpoint=lambda: None, progress=lambda fraction: None
        )
        self._solver: CheckedSolver | None = None
        self._start_over(
            auto.Attempt("direct", partial(sparse_direct.restore, arrays=exported[1:]))
            if exported
            else None
        )
        self._run(lambda solver, checkpoint: None, problem.checkpoint, problem.progress)
        self.seconds = float(exported[0][0]) if exported else time.monotonic() - started
        """How long preparing took, here or where the factors were made."""

    @property
    def nbytes(self) -> int:
        """An estimate of the memory held, the matrix included."""
        return self._given_bytes + (self._solver.nbytes if self._solver else 0)

    @property
    def scaling(self) -> Scaling | None:
        """The equilibration under which the matrix is factorised. None for an iteration."""
        diagnostics = self._solver and self._solver.diagnostics
        return diagnostics.scaling if diagnostics else None

    @property
    def is_factorised(self) -> bool:
        return self.scaling is not None

    def export(self) -> list[Array] | None:
        """Return the factors as flat arrays for `prepare`, if they are sparse ones."""
        arrays = self._solver.export() if self._solver else None
        return arrays and [np.array([self.seconds]), *arrays]

    def solve(self, rhs: RightHandSides, checkpoint: Checkpoint) -> CheckedPanel:
        """Return M⁻¹ rhs, or M⁺ rhs if the settings ask for a pseudoinverse."""
        return float_range.solve_in_range(
            lambda columns: self._run(lambda s, poll: s.solve(columns, poll), checkpoint),
            rhs,
            self._problem.matrix.dtype,
            self._exponent if self._normalise else None,
            self._scale,
        )

    def invert(self, step: Callable[[float], None]) -> CheckedPanel | None:
        """Return the whole inverse of a dense matrix, computed in the memory of its factors.

        Return None if its columns must be solved for instead, which may factorise it again.
        `step` hears what share is done, and serves as the checkpoint.
        """
        solver, self._solver = self._solver, None
        with suppress(NotConvergedError), np.errstate(all="ignore"):
            if solver and (panel := solver.invert(step)):
                return float_range.restored(panel, self._exponent, self._scale)
            self._solver = solver
        return None

    def diagonal(self, indices: NDArray[np.intp], checkpoint: Checkpoint) -> CheckedPanel:
        """Return the entries (i, i) of the inverse or pseudoinverse, as one row."""
        return self.entries(indices, indices, checkpoint)

    def entries(
        self, rows: NDArray[np.intp], columns: NDArray[np.intp], checkpoint: Checkpoint
    ) -> CheckedPanel:
        """Return the entries (rows[k], columns[k]) of the inverse or pseudoinverse, as one row."""
        panel = self._run(lambda s, poll: s.entries(rows, columns, poll), checkpoint)
        return float_range.restored(panel, self._exponent, self._scale)

    def slogdet(self, checkpoint: Checkpoint) -> CheckedPanel:
        """Return the sign of the determinant and the logarithm of its modulus, as one column."""
        panel = self._run(lambda s, poll: s.slogdet(poll), checkpoint)
        shift = np.log(self._scale) + self._exponent * np.log(2)
        return replace(panel, values=panel.values - [[0], [(panel.rank or 0) * shift]])

    def _start_over(self, first: auto.Attempt | None = None) -> None:
        self._failures: list[Exception] = []
        self._attempts: Iterator[auto.Attempt] = auto.attempts(self._problem, self._failures)
        self._attempt = first

    def _run(
        self,
        action: Callable[[CheckedSolver, Checkpoint], _Result],
        checkpoint: Checkpoint,
        progress: Callable[[float], None] = lambda fraction: None,
    ) -> _Result:
        def poll() -> None:
            try:
                checkpoint()
            except Exception as error:
                raise _Interrupted(error) from None

        try:
            with np.errstate(all="ignore"):
                return self._try_in_turn(
                    action, replace(self._problem, checkpoint=poll, progress=progress)
                )
        except _Interrupted as interrupted:
            error = interrupted.error
        raise error

    def _try_in_turn(
        self, action: Callable[[CheckedSolver, Checkpoint], _Result], problem: Problem
    ) -> _Result:
        while attempt := self._attempt or self._next_attempt():
            self._attempt = attempt
            problem.checkpoint()
            try:
                if self._solver is None:
                    self._solver = CheckedSolver(
                        self._problem, attempt.name, attempt.prepare(problem)
                    )
                return action(self._solver, problem.checkpoint)
            except Exception as error:
                self._failures.append(_translated(error, attempt.name))
            self._solver = self._attempt = None
            if attempt.name == "direct" and type(self._failures[-1]) is InputError:
                # The rank or the null space that the user gave is wrong, whatever the method.
                del self._failures[:-1]
                break
        failures = self._failures
        self._start_over()
        # Of all the failures, report a singular matrix first. Next comes a lack of memory, so that
        # a worker with more may still take the job.
        worst = min(
            failures,
            key=lambda error: (
                not isinstance(error, SingularMatrixError),
                not isinstance(error, MemoryError),
                isinstance(error, InputError),
            ),
        )
        if isinstance(worst, InputError) and isinstance(worst, MemoryError):
            raise InputError(str(worst))  # A limit of size that every worker has.
        if isinstance(worst, MemoryError) and not isinstance(failures[-1], MemoryError):
            raise MemoryError(f"{worst} No other method could solve it within that memory.")
        raise worst

    def _next_attempt(self) -> auto.Attempt | None:
        try:
            return next(self._attempts, None)
        except BaseException:
            # A generator that has raised is spent, and this object may be used again.
            self._start_over()
            raise


class _Interrupted(BaseException):
    """Carries a checkpoint's exception past the handlers meant for a solver's own."""

    def __init__(self, error: Exception) -> None:
        self.error = error


def _translated(error: Exception, name: str) -> Exception:
    """Return the error that a user should see, without the frames that hold the factors."""
    clear_frames(error.__traceback__)
    if isinstance(error, CodedInvError) or (type(error) is MemoryError and error.args):
        return error
    translated: Exception
    if isinstance(error, MemoryError):
        translated = MemoryError(f"The solver {name!r} needs more memory.")
    else:
        whose = "codedinv's" if name in registry.BUILT_IN else "its"
        translated = NotConvergedError(
            f"The solver {name!r} failed with {error!r}. Try another solver, and report this to "
            f"{whose} authors."
        )
    translated.__cause__ = error
    return translated
