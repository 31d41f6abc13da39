"""The four tables of the paper's Section V, run with the product's solvers in this process."""

import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from statistics import fmean, median
from typing import Literal

import numpy as np

from codedinv.paper.measures import (
    corollary2_bound,
    err_frobenius,
    err_l2,
    err_relative_frobenius,
    proposition1_bound,
)
from codedinv_tasks.solvers.interface import (
    Array,
    Problem,
    Settings,
    Solution,
    StopReason,
    StopRule,
)
from codedinv_tasks.solvers.iterative import conjugate_gradients, steepest_descent

MEASURES: Mapping[str, Callable[[Array, Array], float]] = {
    "err_l2": err_l2,
    "err_F": err_frobenius,
    "err_rF": err_relative_frobenius,
}


@dataclass(frozen=True)
class Effort:
    """How many matrices a table draws, and how many iterations each may take."""

    runs: int
    max_iterations: int


FULL = Effort(runs=20, max_iterations=100_000)
QUICK = Effort(runs=3, max_iterations=20_000)


@dataclass(frozen=True)
class Experiment:
    """One table: `sd` stops on the gradient and `cg` on the step, as in the paper."""

    number: int
    title: str
    solver: Literal["sd", "cg"]
    draw: Callable[[np.random.Generator], Array]
    epsilons: tuple[float, ...]
    published: Mapping[str, tuple[int, ...]]
    """For each measure, the power of ten that the paper gives at each ε."""


@dataclass(frozen=True)
class Outcome:
    """One matrix at one ε."""

    reason: StopReason
    iterations: int
    errors: Mapping[str, float]
    bound: float | None
    """The paper's bound on err_F, where its stopping rule has one."""


@dataclass(frozen=True)
class Summary:
    """All the runs at one ε. The figures cover those that met the rule, and are None without."""

    capped: int
    broken: int
    mean: Mapping[str, float | None]
    median: Mapping[str, float | None]
    median_iterations: float | None
    bound_ratio: float | None
    """The largest err_F over the paper's bound on it."""


def _square(generator: np.random.Generator) -> Array:
    return 50 * generator.standard_normal((100, 100))


def _symmetric(generator: np.random.Generator) -> Array:
    half = 25 * generator.standard_normal((100, 100))
    return half + half.T


def _tall(generator: np.random.Generator) -> Array:
    return generator.standard_normal((100, 50))


_SD_EPSILONS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)
_CG_EPSILONS = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7)

EXPERIMENTS = (
    Experiment(
        1,
        "Table I: inverse of 50·N(0,1), 100×100, by steepest descent",
        "sd",
        _square,
        _SD_EPSILONS,
        dict.fromkeys(MEASURES, (-2, -5, -7, -9, -12)),
    ),
    Experiment(
        2,
        "Table II: inverse of M + Mᵀ, M = 25·N(0,1), 100×100, by conjugate gradients",
        "cg",
        _symmetric,
        _CG_EPSILONS,
        {
            "err_l2": (-3, -5, -8, -11, -12),
            "err_F": (-3, -5, -8, -11, -12),
            "err_rF": (-3, -5, -7, -10, -12),
        },
    ),
    Experiment(
        3,
        "Table III: pseudoinverse of N(0,1), 100×50, by steepest descent",
        "sd",
        _tall,
        _SD_EPSILONS,
        {
            "err_l2": (-4, -6, -8, -10, -12),
            "err_F": (-5, -7, -9, -11, -13),
            "err_rF": (-5, -7, -9, -11, -13),
        },
    ),
    Experiment(
        4,
        "Table IV: pseudoinverse of N(0,1), 100×50, by conjugate gradients",
        "cg",
        _tall,
        _CG_EPSILONS,
        {
            "err_l2": (-4, -6, -8, -10, -12),
            "err_F": (-2, -3, -8, -10, -12),
            "err_rF": (-2, -3, -8, -10, -12),
        },
    ),
)


def runs(experiment: Experiment, effort: Effort, seed: int) -> Iterator[list[Outcome]]:
    """Draw each matrix in turn, and yield its outcome at every ε.

    A matrix depends only on the seed, the table and its place, so a short series is the start of
    a long one.
    """
    for run in range(effort.runs):
        matrix = experiment.draw(np.random.default_rng([seed, experiment.number, run]))
        yield list(_outcomes(experiment, matrix, effort.max_iterations))


def summarise(outcomes: list[list[Outcome]]) -> list[Summary]:
    """Turn the outcomes of every run into a summary for each ε."""
    return [_summary(column) for column in zip(*outcomes, strict=True)]


def _outcomes(experiment: Experiment, matrix: Array, cap: int) -> Iterator[Outcome]:
    tall = matrix.shape[0] > matrix.shape[1]
    # Algorithm 2 finds the rows of a pseudoinverse, which are the columns of its transpose's.
    oriented = matrix.T if tall else matrix
    exact = np.linalg.pinv(oriented)
    paper_bound = corollary2_bound if tall else proposition1_bound
    descent = experiment.solver == "sd"
    series = _descend if descent else _conjugate
    solutions = series(oriented, experiment.epsilons, cap)
    for epsilon, solution in zip(experiment.epsilons, solutions, strict=True):
        errors = {name: measure(solution.values, exact) for name, measure in MEASURES.items()}
        bound = paper_bound(matrix, epsilon).frobenius if descent else None
        yield Outcome(solution.reason, solution.iterations, errors, bound)


def _descend(matrix: Array, epsilons: tuple[float, ...], cap: int) -> Iterator[Solution]:
    """Go on from each ε to the next, with one budget of iterations for them all.

    Steepest descent has no memory, so starting from zero on the residual continues its path.
    """
    identity = np.eye(len(matrix))
    reached = Solution(np.zeros(matrix.T.shape), "converged")
    for epsilon in epsilons:
        if reached.reason == "converged":
            left = cap - reached.iterations
            solver = steepest_descent.prepare(_problem(matrix, "gradient", epsilon, left))
            more = solver.solve(identity - matrix @ reached.values, lambda: None)
            reached = Solution(
                reached.values + more.values, more.reason, reached.iterations + more.iterations
            )
        yield reached


def _conjugate(matrix: Array, epsilons: tuple[float, ...], cap: int) -> Iterator[Solution]:
    for epsilon in epsilons:
        solver = conjugate_gradients.prepare(_problem(matrix, "step", epsilon, cap))
        yield solver.solve(np.eye(len(matrix)), lambda: None)


def _problem(matrix: Array, stop: StopRule, epsilon: float, cap: int) -> Problem:
    rows, columns = matrix.shape
    settings = Settings(pseudo=rows != columns, stop=stop, tol=epsilon, max_iterations=cap)
    return Problem(matrix, settings, columns=rows, threads=1, memory=sys.maxsize)


def _summary(outcomes: tuple[Outcome, ...]) -> Summary:
    done = [outcome for outcome in outcomes if outcome.reason == "converged"]
    errors = {name: [outcome.errors[name] for outcome in done] for name in MEASURES}
    ratios = [outcome.errors["err_F"] / outcome.bound for outcome in done if outcome.bound]
    return Summary(
        capped=sum(outcome.reason == "iteration-cap" for outcome in outcomes),
        broken=sum(outcome.reason == "breakdown" for outcome in outcomes),
        mean={name: fmean(values) if done else None for name, values in errors.items()},
        median={name: median(values) if done else None for name, values in errors.items()},
        median_iterations=median(outcome.iterations for outcome in done) if done else None,
        bound_ratio=max(ratios, default=None),
    )
