"""LSMR for a panel: least squares of any shape and rank, without a factorisation."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from codedinv_tasks.solvers.analysis.tolerances import (
    MARGIN,
    STATIONARY,
    iteration_cap,
    krylov_cap,
    tolerance,
)
from codedinv_tasks.solvers.interface import (
    Array,
    Checkpoint,
    Problem,
    RightHandSides,
    Solution,
    Solver,
    as_array,
)
from codedinv_tasks.solvers.iterative.iteration import Unfinished
from codedinv_tasks.solvers.iterative.operators import Operator
from codedinv_tasks.solvers.iterative.refinement import in_blocks, refine
from codedinv_tasks.solvers.primitives.magnitudes import norms

_WORK_ARRAYS = 8
_CACHE = 2**20


def prepare(problem: Problem) -> Solver:
    """Return LSMR (Fong and Saunders, 2011), with its own recurrence for each column.

    Golub–Kahan bidiagonalisation builds the Krylov space of MᴴM and Mᴴb, and each iterate
    minimises ‖Mᴴr‖ over it. That space lies in the range of Mᴴ, so the limit is the least-squares
    solution of least norm. An iteration multiplies the unfinished columns by M and by Mᴴ.

    A column is finished when its recomputed residual has ‖r‖ ≤ tol‖b‖ or, only if
    ``settings.pseudo``, ‖Mᴴr‖ ≤ tol‖M‖_F‖r‖ up to the rounding error in r. The default `tol` is
    10⁻¹⁰. The default cap is 50 iterations for each row or column, whichever are fewer, and at
    least 2,000.
    """
    return _Lsmr(problem)


class _Lsmr:
    def __init__(self, problem: Problem) -> None:
        matrix, settings = problem.matrix, problem.settings
        self._system = Operator(matrix)
        self._pseudo = settings.pseudo
        self._tol = tolerance(settings)
        self._cap = iteration_cap(settings, krylov_cap(problem))
        column = sum(matrix.shape) * matrix.dtype.itemsize
        self._width = max(1, problem.memory // (_WORK_ARRAYS * column))
        if not isinstance(matrix, np.ndarray):
            # Sparse products gain nothing from a block that overflows the cache.
            self._width = min(self._width, max(16, _CACHE // column))

    def solve(self, rhs: RightHandSides, checkpoint: Checkpoint) -> Solution:
        run = partial(self._run, checkpoint)
        solve = partial(
            refine, self._system, run, tol=self._tol, cap=self._cap, least_squares=self._pseudo
        )
        return in_blocks(solve, as_array(rhs), self._width)

    def _run(self, checkpoint: Checkpoint, rhs: Array, goals: Array, cap: int) -> Solution:
        """Iterate from zero, and drop each column once its estimated norms are small enough."""
        system = self._system
        flat = system.norm * max(STATIONARY, MARGIN * self._tol if self._pseudo else 0)
        values = np.zeros((system.unknowns, rhs.shape[1]), rhs.dtype)
        state = _State.start(system, rhs)
        iterations = 0
        while True:
            checkpoint()
            going = state.residual > MARGIN * goals[state.positions]
            going &= np.abs(state.zeta_bar) > flat * state.residual
            if not going.all():
                values[:, state.positions[~going]] = state.x[:, ~going]
                state.keep(going)
            if not going.any():
                return Solution(values, "converged", iterations)
            if iterations >= cap:
                values[:, state.positions] = state.x
                return Solution(values, "iteration-cap", iterations)
            state.advance(system)
            iterations += 1


@dataclass
class _State(Unfinished):
    """The unfinished columns, in the notation of Fong and Saunders."""

    x: Array
    u: Array
    v: Array
    h: Array
    h_bar: Array
    alpha: Array
    alpha_bar: Array
    rho: Array
    rho_bar: Array
    c_bar: Array
    s_bar: Array
    zeta: Array
    zeta_bar: Array
    """Its magnitude estimates ‖Mᴴr‖."""
    beta_dot: Array
    beta_ddot: Array
    rho_dot: Array
    tau_tilde: Array
    theta_tilde: Array
    residual: Array
    """An estimate of ‖r‖."""

    @classmethod
    def start(cls, system: Operator, rhs: Array) -> "_State":
        u = rhs.copy()
        beta = _normalise(u)
        v = system.adjoint(u)
        alpha = _normalise(v)
        zero, one = np.zeros_like(beta), np.ones_like(beta)
        return cls(
            positions=np.arange(len(beta)),
            x=np.zeros_like(v),
            u=u,
            v=v,
            h=v.copy(),
            h_bar=np.zeros_like(v),
            alpha=alpha,
            alpha_bar=alpha,
            rho=one,
            rho_bar=one,
            c_bar=one,
            s_bar=zero,
            zeta=zero,
            zeta_bar=alpha * beta,
            beta_dot=zero,
            beta_ddot=beta,
            rho_dot=one,
            tau_tilde=zero,
            theta_tilde=zero,
            residual=beta,
        )

    def advance(self, system: Operator) -> None:
        self.u *= -self.alpha
        self.u += system.apply(self.v)
        beta = _normalise(self.u)
        self.v *= -beta
        self.v += system.adjoint(self.u)
        self.alpha = _normalise(self.v)

        c, s, rho = _rotation(self.alpha_bar, beta)
        theta, self.alpha_bar = s * self.alpha, c * self.alpha
        theta_bar = self.s_bar * rho
        self.c_bar, self.s_bar, rho_bar = _rotation(self.c_bar * rho, theta)
        zeta, self.zeta_bar = self.c_bar * self.zeta_bar, -self.s_bar * self.zeta_bar

        self.h_bar *= -theta_bar * rho / (self.rho * self.rho_bar)
        self.h_bar += self.h
        self.x += zeta / (rho * rho_bar) * self.h_bar
        self.h *= -theta / rho
        self.h += self.v

        # A third rotation gives ‖r‖ without forming r.
        beta_hat, self.beta_ddot = c * self.beta_ddot, -s * self.beta_ddot
        c_tilde, s_tilde, rho_tilde = _rotation(self.rho_dot, theta_bar)
        self.tau_tilde = (self.zeta - self.theta_tilde * self.tau_tilde) / rho_tilde
        self.theta_tilde, self.rho_dot = s_tilde * rho_bar, c_tilde * rho_bar
        self.beta_dot = c_tilde * beta_hat - s_tilde * self.beta_dot
        tau_dot = (zeta - self.theta_tilde * self.tau_tilde) / self.rho_dot
        self.residual = np.hypot(self.beta_dot - tau_dot, self.beta_ddot)
        self.rho, self.rho_bar, self.zeta = rho, rho_bar, zeta


def _normalise(columns: Array) -> Array:
    """Scale the nonzero columns to unit length in place, and return the lengths they had."""
    lengths = norms(columns)
    columns *= 1 / np.where(lengths > 0, lengths, 1)
    return lengths


def _rotation(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Return the cosine and sine that turn (a, b) into (length, 0), and the length."""
    length = np.hypot(a, b)
    return a / length, b / length, length
