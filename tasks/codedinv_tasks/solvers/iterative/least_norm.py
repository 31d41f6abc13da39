"""Scales for an iteration that leave the least-squares solution of least norm as it is.

C (R M C)⁺ R is M⁺ if C is constant on the columns that depend on each other, and R on the rows
that do. The rest may have any scale. A random null vector shows which is which: its entries vanish
on every column that is independent of the others.
"""

import numpy as np

from codedinv_tasks._errors import NotConvergedError
from codedinv_tasks.solvers.analysis import rank
from codedinv_tasks.solvers.analysis.tolerances import (
    DEFAULT_TOL,
    STATIONARY,
    krylov_cap,
    tolerance,
)
from codedinv_tasks.solvers.interface import Array, Checkpoint, Problem
from codedinv_tasks.solvers.iterative import golub_kahan
from codedinv_tasks.solvers.iterative.operators import Operator, magnitude_times
from codedinv_tasks.solvers.primitives.magnitudes import EPSILON, norms, spread
from codedinv_tasks.solvers.primitives.products import gaussian
from codedinv_tasks.solvers.scaling import balancing
from codedinv_tasks.solvers.scaling.diagonals import Scaling

_LONG_SIDE_SPREAD = 1e3
"""Most rows of a tall matrix depend on each other, so a lesser spread is not worth a probe."""
_NULL = 4e-15
_REDUCTION = 1e-6
_PASSES = 4
_FINE_PASSES = 14
_FULL_RANK = 1e-6
_ZERO = 1e-10
_CANCELLED = 1e-3
_TRIAL_CONDITION = 1e6


def scaling(problem: Problem, balanced: Scaling, trial: int | None = None) -> tuple[Scaling, Array]:
    """Return a scaling near the `balanced` one under which the pseudoinverse is kept.

    Also return the row weights nearest to the balanced ones that keep it, for measuring residuals.

    Raises
    ------
    NotConvergedError
        If a `trial` of so many iterations shows that the matrix is too ill-conditioned for them,
        or if the iteration and a factorisation could differ on the rank.
    """
    wide = problem.matrix.shape[0] < problem.matrix.shape[1]
    tall = problem.matrix.T if wide else problem.matrix
    long, short = (balanced.columns, balanced.rows) if wide else (balanced.rows, balanced.columns)
    cap = trial or max(krylov_cap(problem), problem.settings.max_iterations or 0)
    row_groups, column_groups = np.zeros(len(long), int), np.zeros(len(short), int)
    doubtful = 0.0 if trial else _doubtful_level(problem)
    if trial or doubtful or spread(short) > 1 or spread(long) > 1:
        system = Operator(tall, Scaling(long, short))
        vector, gains = _null_vector(system, cap, problem.checkpoint, doubtful)
        # An iteration that the user named drops the singular values below its tolerance.
        dropped = tolerance(problem.settings) * system.norm * (problem.settings.solver != "auto")
        condition = max((gain for gain in gains if gain * dropped < 1 or trial), default=0.0)
        if condition * doubtful >= 1:
            raise NotConvergedError(
                f"The balanced matrix has a singular value of {1 / condition:.0e} "
                "or less, which may be rounding error in its entries. An iteration cannot decide "
                "whether that counts as rank. Remove the dependent columns, or factorise it."
            )
        if trial and (
            vector is None or condition > min(_TRIAL_CONDITION, 0.01 / rank.cutoff(problem))
        ):
            raise NotConvergedError(
                "This sparse matrix is too ill-conditioned for the solver 'lsmr' to reach full "
                f"accuracy in {trial} iterations, and no factorisation that fits gave an answer. "
                "Use solver='lsmr' with a larger tol or max_iterations, or larger workers."
            )
        column_groups = _groups(system, vector, short)
    if spread(long) > _LONG_SIDE_SPREAD:
        system = Operator(tall.T, Scaling(short, long))
        row_groups = _groups(system, _null_vector(system, cap, problem.checkpoint)[0], long)
    long = _common(long, row_groups)
    weights = _common(short, column_groups) if wide else long
    lengths = balancing.weighted_norms(tall, long) * np.sign(short)
    short = _common(balancing.unit_scales(lengths) * np.sign(short), column_groups)
    return Scaling(short, long) if wide else Scaling(long, short), weights


def _doubtful_level(problem: Problem) -> float:
    """Return the singular value of the balanced matrix at which an iteration must refuse, or 0.

    An iteration keeps the values above about its tolerance, whatever the precision of the entries.
    Standing in for a factorisation, it must agree with that one's cutoff. If the user named it,
    it must at least not fit the rounding errors of entries that came in single precision.
    """
    if problem.settings.solver == "auto":
        return max(rank.cutoff(problem), DEFAULT_TOL)
    return rank.noise_level(problem.settings) if problem.settings.epsilon > EPSILON else 0.0


def _null_vector(
    system: Operator, cap: int, checkpoint: Checkpoint, level: float = 0.0
) -> tuple[Array | None, list[float]]:
    """Return z − K⁺K z for a Gaussian z, and lower bounds on 1 over K's small singular values.

    The first is None if `cap` iterations do not suffice. Each pass takes K⁺K z out of z, up to its
    tolerance, and gives the bound ‖K⁺K z‖ / ‖K z‖. Once ‖K z‖ is below `level`, a pass
    reduces it only tenfold, so that the bound is right to that factor.
    """
    vector = gaussian(system.unknowns, 1, system.matrix.dtype, stream=8).copy()
    gains: list[float] = []
    for _ in range(_PASSES + (_FINE_PASSES if level else 0)):
        image = system.apply(vector)
        length = norms(image)
        if length[0] <= _NULL * system.norm:
            return vector[:, 0], gains
        goals = np.maximum(_NULL * system.norm, np.clip(level, _REDUCTION * length, length / 10))
        step = golub_kahan.run(system, STATIONARY, checkpoint, image, goals, cap)
        gains.append(float(norms(step.values)[0] / length[0]))
        if step.reason != "converged":
            break
        vector -= step.values
        cap -= step.iterations
    return None, gains


def _groups(system: Operator, null: Array | None, scales: Array) -> Array:
    """Number the sets of columns that must share a scale. An independent column gets −1.

    At first all columns on which the null vector is nonzero form one set. Then each scale is tried
    as a threshold: if the vector's part on the columns at or above it is a null vector by itself,
    those columns do not depend on the ones below, and the set is split there.
    """
    if null is None:
        return np.zeros(len(scales), int)
    null = null * np.sign(scales)
    tied = np.abs(null) > (_ZERO if np.linalg.norm(null) > _FULL_RANK else np.inf)
    if not _cancels(system, null * tied):
        return np.zeros(len(scales), int)
    groups = np.where(tied, 0, -1)
    for level in np.unique(scales[tied])[1:]:
        above = tied & (scales >= level)
        part = null * above
        small = norms(system.apply(part[:, None]))[0] <= 100 * _NULL * system.norm
        if small and _cancels(system, part):
            groups[above] += 1
    return groups


def _cancels(system: Operator, vector: Array) -> bool:
    """Return whether |Σⱼ kᵢⱼ vⱼ| is far below Σⱼ |kᵢⱼ vⱼ| in every row i.

    Scaling can make ‖K v‖ small for a v that is no null vector, but cannot change this ratio.
    Balancing a nearly triangular matrix can shrink the entries that tie a column to the others,
    and with them its share of the null vector, to nothing.
    """
    assert system.scaling
    unscaled = (system.scaling.columns * vector)[:, None]
    sums, terms = system.matrix @ unscaled, magnitude_times(system.matrix, np.abs(unscaled))
    return bool((np.abs(sums) <= _CANCELLED * terms)[system.scaling.rows > 0].all())


def _common(scales: Array, groups: Array) -> Array:
    """Give each group its median scale, which leaves an iteration the fewest outliers."""
    common = scales.copy()
    for group in np.unique(groups[(groups >= 0) & (scales > 0)]):
        members = (groups == group) & (scales > 0)
        common[members] = np.quantile(scales[members], 0.5, method="lower")
    return common
