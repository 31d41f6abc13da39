"""The recurrences of LSMR (Fong and Saunders, 2011), for each column of a panel."""

from dataclasses import dataclass

import numpy as np

from codedinv_tasks.solvers.analysis.tolerances import MARGIN
from codedinv_tasks.solvers.interface import Array, Checkpoint, Solution
from codedinv_tasks.solvers.iterative.iterates import Unfinished
from codedinv_tasks.solvers.iterative.operators import Operator
from codedinv_tasks.solvers.primitives.magnitudes import norms


def run(
    system: Operator, slope: float, checkpoint: Checkpoint, rhs: Array, goals: Array, cap: int
) -> Solution:
    """Iterate from zero, and drop each column once its estimated norms are small enough.

    That is when ‖r‖ is well below its goal, or ‖Mᴴr‖ ≤ slope ‖M‖_F ‖r‖.
    """
    values = np.zeros((system.unknowns, rhs.shape[1]), rhs.dtype)
    state = _State.start(system, rhs)
    iterations = 0
    while True:
        checkpoint()
        going = state.residual > MARGIN * goals[state.positions]
        going &= np.abs(state.zeta_bar) > slope * system.norm * state.residual
        if not going.all():
            values[:, state.positions[~going]] = state.x[:, ~going]
            state = state.select(going)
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
