"""The paper's claims, the points where it needs mending, and `codedinv paper`."""

import numpy as np
import pytest
from click.testing import CliRunner

from codedinv.cli.paper import paper
from codedinv.paper import experiments
from codedinv.paper.experiments import EXPERIMENTS, Effort, Outcome
from codedinv.paper.measures import (
    corollary2_bound,
    corrected_bound,
    err_frobenius,
    err_relative_frobenius,
    proposition1_bound,
)
from codedinv_tasks._errors import NotConvergedError
from codedinv_tasks.solvers import engine
from codedinv_tasks.solvers.interface import Problem, Settings, UnitColumns


def columns_of_inverse(matrix, **options):
    rows, columns = matrix.shape
    settings = Settings(pseudo=rows != columns, **options)
    problem = Problem(matrix, settings, columns=rows, threads=1, memory=1 << 30)
    return engine.prepare(problem).solve(UnitColumns(rows, np.arange(rows)), lambda: None)


def descend(matrix, tol, **options):
    """Run Algorithm 1 on a square matrix, or Algorithm 2 on a tall one."""
    options |= {"solver": "sd", "stop": "gradient", "tol": tol}
    if matrix.shape[0] == matrix.shape[1]:
        return columns_of_inverse(matrix, **options).values
    return columns_of_inverse(matrix.T, **options).values.T


def gaussian(rows, columns):
    return np.random.default_rng(0).standard_normal((rows, columns))


def conditioned(rows, columns, condition):
    left, _, right = np.linalg.svd(gaussian(rows, columns), full_matrices=False)
    return (left * np.geomspace(1, 1 / condition, min(rows, columns))) @ right


@pytest.mark.parametrize("size", [0.02, 1, 50])
@pytest.mark.parametrize("tol", [1e-3, 1e-6])
def test_proposition1_holds_and_so_does_half_of_it(size, tol):
    matrix = size * conditioned(20, 20, 10)
    estimate, exact = descend(matrix, tol), np.linalg.inv(matrix)
    printed, tighter = proposition1_bound(matrix, tol), corrected_bound(matrix, tol)
    assert err_frobenius(estimate, exact) <= tighter.frobenius
    assert err_relative_frobenius(estimate, exact) <= tighter.relative_frobenius
    assert tighter.frobenius == pytest.approx(printed.frobenius / 2)


def test_corollary2_fails_for_small_entries():
    matrix = 0.02 * gaussian(100, 50)
    estimate, exact = descend(matrix, 1e-5), np.linalg.pinv(matrix)
    printed, corrected = corollary2_bound(matrix, 1e-5), corrected_bound(matrix, 1e-5)
    assert 100 * printed.frobenius < err_frobenius(estimate, exact) <= corrected.frobenius
    relative = err_relative_frobenius(estimate, exact)
    assert printed.relative_frobenius < relative <= corrected.relative_frobenius


def test_corollary2_holds_for_the_papers_own_matrices():
    matrix = gaussian(100, 50)
    error = err_frobenius(descend(matrix, 1e-3), np.linalg.pinv(matrix))
    assert error <= corrected_bound(matrix, 1e-3).frobenius
    assert corrected_bound(matrix, 1e-3).frobenius <= corollary2_bound(matrix, 1e-3).frobenius


@pytest.mark.parametrize("rows", [12, 20], ids=["inverse", "pseudoinverse"])
def test_scale_takes_the_smallest_singular_value_out_of_the_error(rows):
    matrix = 0.01 * conditioned(rows, 12, 3)
    scale = 1 / np.linalg.svd(matrix, compute_uv=False)[-1]
    exact = np.linalg.pinv(matrix)
    plain, scaled = descend(matrix, 1e-5), descend(matrix, 1e-5, scale=scale)
    np.testing.assert_allclose(scaled, scale * descend(scale * matrix, 1e-5), atol=1e-8)
    assert err_relative_frobenius(scaled, exact) <= 12 * 1e-5**2 / 4
    assert err_relative_frobenius(plain, exact) > 1e3 * err_relative_frobenius(scaled, exact)


@pytest.mark.parametrize("solver", ["sd", "cg"])
def test_algorithm2_squares_the_condition_number(solver):
    left, values, _ = np.linalg.svd(conditioned(30, 30, 5))
    root = (left * values) @ left.T
    padded = np.hstack([root, np.zeros((30, 1))])
    direct = columns_of_inverse(root, solver=solver, tol=1e-4).iterations
    assert columns_of_inverse(padded, solver=solver, tol=1e-4).iterations > 1.5 * direct


def test_auto_avoids_the_gram_matrix_where_it_would_lose_the_answer():
    matrix = conditioned(40, 10, 1e7)
    exact = np.linalg.pinv(matrix)
    through_gram = np.linalg.solve(matrix.T @ matrix, matrix.T)
    assert err_relative_frobenius(through_gram, exact) > 1e-10
    assert err_relative_frobenius(columns_of_inverse(matrix.T).values.T, exact) < 1e-14


def test_cg_inverts_the_indefinite_matrices_of_table2():
    matrix = EXPERIMENTS[1].draw(np.random.default_rng(0))
    eigenvalues = np.linalg.eigvalsh(matrix)
    assert eigenvalues[0] < 0 < eigenvalues[-1]
    estimate = columns_of_inverse(matrix, solver="cg", stop="step", tol=1e-7).values
    assert err_relative_frobenius(estimate, np.linalg.inv(matrix)) < 1e-8


@pytest.mark.parametrize("stop", ["residual", "gradient", "step"])
def test_a_breakdown_of_cg_is_an_error(stop):
    with pytest.raises(NotConvergedError):
        columns_of_inverse(np.array([[0.0, 1.0], [1.0, 0.0]]), solver="cg", stop=stop)


def test_table1_counts_runs_that_hit_the_cap():
    outcomes = list(experiments.runs(EXPERIMENTS[0], Effort(runs=2, max_iterations=200), seed=0))
    last = experiments.summarise(outcomes)[-1]
    assert (last.capped, last.broken, last.mean["err_F"]) == (2, 0, None)
    assert [run[-1].iterations for run in outcomes] == [200, 200]


def test_a_summary_shows_a_heavy_tail_and_leaves_out_unfinished_runs():
    runs = [("converged", 1), ("converged", 2), ("converged", 297), ("iteration-cap", 1e9)]
    outcomes = [
        [Outcome(reason, 10, dict.fromkeys(experiments.MEASURES, error), bound=594)]
        for reason, error in runs
    ]
    (summary,) = experiments.summarise(outcomes)
    assert (summary.mean["err_F"], summary.median["err_F"]) == (100, 2)
    assert (summary.capped, summary.bound_ratio) == (1, 0.5)


def test_going_on_to_the_next_epsilon_equals_starting_again():
    matrix, epsilons = 50 * conditioned(10, 10, 3), (1e-1, 1e-3, 1e-5)
    series = experiments._descend(matrix, epsilons, cap=10_000)
    for epsilon, solution in zip(epsilons, series, strict=True):
        np.testing.assert_allclose(solution.values, descend(matrix, epsilon), atol=1e-14)


@pytest.mark.parametrize("experiment", EXPERIMENTS[1:], ids=["II", "III", "IV"])
def test_the_other_tables_come_near_the_paper_or_below(experiment):
    outcomes = list(experiments.runs(experiment, Effort(runs=3, max_iterations=20_000), seed=0))
    summaries = experiments.summarise(outcomes)
    for summary, power in zip(summaries, experiment.published["err_l2"], strict=True):
        assert summary.capped == summary.broken == 0
        assert summary.median["err_l2"] < 100 * 10.0**power
    assert summaries[-1].median["err_l2"] < 1e-6 * summaries[0].median["err_l2"]


def test_the_command_prints_four_seeded_tables(monkeypatch):
    monkeypatch.setattr(experiments, "QUICK", Effort(runs=1, max_iterations=100))
    first, again, other = (
        CliRunner().invoke(paper, ["--quick", "--seed", seed]) for seed in ("1", "1", "2")
    )
    assert first.exit_code == 0
    for number in ("I", "II", "III", "IV"):
        assert f"Table {number}:" in first.output
    assert first.output.count("Runs that hit the cap") == 4
    assert first.output == again.output
    assert first.output.partition("Table I:")[2] != other.output.partition("Table I:")[2]


def test_the_command_refuses_a_negative_seed():
    assert CliRunner().invoke(paper, ["--seed", "-1"]).exit_code == 2
