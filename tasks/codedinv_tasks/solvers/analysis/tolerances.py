"""How far the iterations go, unless the user says otherwise."""

from codedinv_tasks.solvers.interface import Problem, Settings

DEFAULT_TOL = 1e-10

MARGIN = 0.5
"""A recurrence aims this far below the tolerance, so that the true residual seldom misses."""

STATIONARY = 1e-14
"""Below this, ‖Mᴴr‖ / (‖M‖_F‖r‖) is rounding noise and gives no direction to go on in."""


def tolerance(settings: Settings) -> float:
    """Return the user's ``tol``, or the default."""
    return DEFAULT_TOL if settings.tol is None else settings.tol


def iteration_cap(settings: Settings, default: int) -> int:
    """Return the user's ``max_iterations``, or the solver's default."""
    return default if settings.max_iterations is None else settings.max_iterations


def krylov_cap(problem: Problem) -> int:
    """Return the default cap of a Krylov method without a preconditioner."""
    return max(2_000, 50 * int(min(problem.matrix.shape)))
