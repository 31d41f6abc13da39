"""A pseudoinverse of deficient rank gives orthogonal projectors, and says when its rank is moot."""

import numpy as np
import pytest
from scipy import io, sparse

from codedinv_tasks.solvers.analysis.diagnostics import Diagnostics
from codedinv_tasks.solvers.checks.backward_error import is_pseudoinverse
from codedinv_tasks.solvers.interface import as_array
from codedinv_tasks.solvers.scaling.diagonals import Scaling
from engine_cases import carry_on, distance, prepared, pseudoinverse, with_singular_values
from least_squares_models import weighted_tree
from model_matrices import gaussian
from shared_data import MATRICES, needs_matrices

EPSILON = float(np.finfo(float).eps)

both_ways = pytest.mark.parametrize("turn", [np.asarray, np.transpose], ids=["as is", "transposed"])


def published(name):
    matrix = io.loadmat(MATRICES / "awkward" / f"{name}.mat")["Problem"]["A"][0, 0]
    return sparse.csc_array(matrix).toarray()


def obliqueness(matrix, inverse):
    """Return how far A X and X A each are from an orthogonal projector."""
    return np.array(
        [
            max(np.linalg.norm(p - p.conj().T, 2), np.linalg.norm(p @ p - p, 2))
            for p in (matrix @ inverse, inverse @ matrix)
        ]
    )


def truncated(matrix, rank):
    left, values, right = np.linalg.svd(matrix)
    return (right[:rank].conj().T / values[:rank]) @ left[:, :rank].conj().T


def passes(matrix, inverse):
    diagnostics = Diagnostics(Scaling(*map(np.ones, matrix.shape)), 0, 1.0, 100 * EPSILON)
    return is_pseudoinverse(matrix, diagnostics, lambda rhs: inverse @ as_array(rhs), EPSILON)


@needs_matrices
@both_ways
@pytest.mark.parametrize(("name", "rank"), [("oscil_dcop_24", 429), ("i_laplace_100", 28)])
def test_published_singular_matrices(name, rank, turn):
    matrix = turn(published(name))
    panel = pseudoinverse(matrix)
    assert panel.rank == rank
    numpys = obliqueness(matrix, np.linalg.pinv(matrix))
    assert (obliqueness(matrix, panel.values) <= 10 * numpys).all()
    assert np.linalg.norm(panel.values @ matrix, 2) == pytest.approx(1, abs=0.01)
    if name == "i_laplace_100":
        assert distance(panel.values, truncated(matrix, rank)) < 0.01
        assert "rtol" in panel.warning
    else:
        assert panel.warning is None


@pytest.mark.parametrize("seed", range(40))
def test_scaled_matrices_give_projectors_as_good_as_numpys(seed):
    random = np.random.default_rng(seed)
    shape = random.integers(20, 50, 2)
    values = np.geomspace(1, 1e-3, 12) if seed % 2 else np.geomspace(1, 1e-22, min(shape))
    matrix = with_singular_values(shape, values, complex if seed % 3 else float, seed)
    matrix *= 10 ** random.uniform(-3, 3, shape[1])
    panel = pseudoinverse(matrix)
    assert (panel.warning is None) == bool(seed % 2)
    numpys = obliqueness(matrix, np.linalg.pinv(matrix)).max()
    assert obliqueness(matrix, panel.values).max() <= 10 * numpys


@pytest.mark.parametrize("seed", range(20))
def test_a_cut_without_a_gap_is_the_truncated_svd_of_the_reported_rank(seed):
    random = np.random.default_rng(seed)
    shape = random.integers(20, 50, 2)
    matrix = with_singular_values(shape, np.geomspace(1, 1e-22, min(shape)), seed=seed)
    matrix *= 10 ** random.uniform(-3, 3, shape[1])
    panel = pseudoinverse(matrix)
    assert "no gap" in panel.warning
    values = np.linalg.svd(matrix, compute_uv=False)
    sensitivity = values[0] / (values[panel.rank - 1] - values[panel.rank])
    assert distance(panel.values, truncated(matrix, panel.rank)) < 4 * EPSILON * sensitivity


@pytest.mark.parametrize("shape", [(12, 9), (900, 9)], ids=["formed", "applied"])
def test_the_check_probes_each_condition(shape):
    left, right = (np.linalg.qr(gaussian((size, 9), seed=size))[0] for size in shape)
    matrix = left[:, :5] @ right[:, :5].T
    assert passes(matrix, matrix.T)
    # Each change breaks one condition, and keeps the other three.
    for row, column, size in ((0, 0, -1), (6, 6, 1e-8), (0, 6, 1e-8), (6, 0, 1e-8)):
        assert not passes(matrix, matrix.T + size * np.outer(right[:, row], left[:, column]))


@needs_matrices
def test_the_check_refuses_a_truncation_of_the_scaled_matrix():
    matrix = published("i_laplace_100")
    lengths = np.linalg.norm(matrix, axis=0)
    left = np.linalg.svd(matrix / lengths)[0][:, :28]
    assert passes(matrix, truncated(matrix, 28))
    assert not passes(matrix, truncated(matrix / lengths, 28) / lengths[:, None])
    assert not passes(matrix, truncated(left.T @ matrix, 28) @ left.T)


@pytest.mark.parametrize("layout", [sparse.csc_array, sparse.csc_array.toarray])
@pytest.mark.parametrize("seed", range(25))
def test_a_weighted_laplacian_is_not_refused(seed, layout):
    matrix, _, _, weights = weighted_tree(100, 3, seed, path=True)
    # The resistances between the nodes of a path are sums, and L⁺ is −1/2 of them, centred.
    positions = np.r_[0, np.cumsum(1 / weights)]
    centring = np.eye(100) - 1 / 100
    exact = centring @ np.abs(positions - positions[:, None]) @ centring / -2
    assert distance(pseudoinverse(layout(matrix)).values, exact) < 1e-7


def test_a_cut_that_the_user_chose_needs_no_warning():
    matrix = with_singular_values((30, 30), np.geomspace(1, 1e-20, 30))
    assert "no gap" in pseudoinverse(matrix).warning
    assert pseudoinverse(matrix, rtol=1e-8).warning is None


@pytest.mark.parametrize("solver", ["auto", "lsmr"])
@pytest.mark.parametrize("rows", [4, 50])
@pytest.mark.parametrize(
    ("unit", "others"), [(1e-12, 1e12), (2.0**-30, 2.0**30), (1, 1e25), (1e-100, 1e-5)]
)
@both_ways
def test_a_column_in_minute_units_is_kept(turn, unit, others, rows, solver):
    data, units = gaussian((rows, 4)).astype(np.float32).astype(float), np.full(4, others)
    units[2] = unit
    panel = pseudoinverse(turn(data * units), solver=solver)
    assert distance(units[:, None] * turn(panel.values), np.linalg.pinv(data)) < 1e-8
    assert "taken for data" in panel.warning


def test_a_sine_at_its_zeros_is_dropped_with_a_warning():
    steps = np.arange(24)
    waves = np.c_[np.ones(24), np.cos(np.pi * steps), np.sin(np.pi * steps)]
    panel = pseudoinverse(waves)
    assert (panel.rank, "rtol=0" in panel.warning) == (2, True)
    assert pseudoinverse(waves, rtol=0).rank == 3


def test_a_column_of_halves_is_not_noise_beside_an_intercept():
    data = np.c_[np.ones(40), np.arange(40) % 2 - 0.5, 1e18 * gaussian((40, 2))]
    assert pseudoinverse(data).rank == 4


@pytest.mark.parametrize("solver", ["auto", "lsmr"])
def test_what_a_subtraction_left_is_dropped_with_a_warning(solver):
    data = gaussian((50, 4))
    data[:, 2] = 0.1
    data -= data.mean(axis=0)
    assert data[:, 2].all()
    panel = pseudoinverse(data, solver=solver)
    assert distance(panel.values, np.linalg.pinv(data, rtol=1e-12)) < 1e-8
    assert "do not count as rank" in panel.warning


def test_an_intercept_beside_nanoseconds_is_not_noise():
    times = 1.7e18 + 1e16 * np.arange(40.0)
    ready = prepared(np.c_[np.ones(40), times], pseudo=True)
    panel = ready.solve((3 + 1e-18 * times)[:, None], carry_on)
    np.testing.assert_allclose(panel.values[:, 0], [3, 1e-18], rtol=1e-10)


@pytest.mark.parametrize("seed", range(3))
def test_half_precision_keeps_a_full_rank_and_drops_its_rounding(seed):
    half = float(np.finfo(np.float16).eps)
    matrix = gaussian((200, 200), seed=seed).astype(np.float16).astype(float)
    panel = pseudoinverse(matrix, epsilon=half)
    assert (panel.rank, panel.warning) == (200, None)
    assert distance(panel.values, np.linalg.inv(matrix)) < 1e-11
    product = (matrix[:, :20] @ matrix[:20]).astype(np.float16).astype(float)
    panel = pseudoinverse(product, epsilon=half)
    assert (panel.rank, panel.warning) == (20, None)
