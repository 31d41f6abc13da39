import numpy as np
import pytest
from scipy import sparse

from codedinv_tasks.solvers.analysis.fill import estimate
from codedinv_tasks.solvers.sparse.superlu import factorise
from model_matrices import grounded_graph, poisson, random_graph, with_hub
from shared_data import needs_matrices, read_sparse

KINDS = {
    "chain": lambda: poisson(3000, 1),
    "2-D": lambda: poisson(60, 2),
    "3-D": lambda: poisson(14, 3),
    "tree": lambda: grounded_graph(4000, np.arange(4000) // 3, np.arange(4000)),
    "hub": lambda: with_hub(poisson(50, 2)),
    "random": lambda: random_graph(1500, 6),
    "blocks": lambda: sparse.block_diag([poisson(7, 3)] * 9 + [sparse.eye_array(50)]),
    "diagonal": lambda: sparse.eye_array(500),
    "full": lambda: np.eye(90) + 1,
    "one entry": lambda: np.ones((1, 1)),
}


def assert_predicted(matrix):
    lu = factorise(matrix, cautious=False).lu
    below, beside = np.diff(lu.L.indptr) - 1.0, np.diff(lu.U.tocsr().indptr) - 1.0
    nonzeros = len(below) + below.sum() + beside.sum()
    flops = len(below) + below.sum() + 2 * below @ beside
    predicted = estimate(matrix)
    assert nonzeros / 2 <= predicted.nonzeros <= 3 * nonzeros
    assert flops / 3 <= predicted.flops <= 8 * flops


@pytest.mark.parametrize("kind", KINDS)
def test_the_estimate_is_near_the_real_cost(kind):
    matrix = sparse.csc_array(KINDS[kind]())
    for array in (matrix.data, matrix.indices, matrix.indptr):
        array.flags.writeable = False
    assert_predicted(matrix)


@needs_matrices
@pytest.mark.parametrize("name", ["1138_bus", "young1c", "jpwh_991", "orsirr_1", "gr_30_30"])
def test_public_matrices(name):
    assert_predicted(read_sparse(f"{name}.mtx"))


def test_a_cube_costs_far_more_than_a_square_of_the_same_order():
    square, cube = estimate(poisson(216, 2)), estimate(poisson(36, 3))
    assert cube.nonzeros > 6 * square.nonzeros
    assert cube.flops > 50 * square.flops


def test_a_zero_matrix_costs_only_its_pivots():
    assert estimate(sparse.csc_array((100, 100))).nonzeros == 100
