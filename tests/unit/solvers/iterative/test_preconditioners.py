import numpy as np
import pytest
from scipy import sparse

from codedinv_tasks.solvers.iterative.multigrid import Multigrid
from codedinv_tasks.solvers.iterative.preconditioners import Diagonal, IncompleteCholesky, choose
from model_matrices import hermitian, poisson, random_graph, with_hub

MESH = poisson(20, 2)


@pytest.mark.parametrize("build", [Multigrid, lambda matrix: IncompleteCholesky(matrix, 2)])
@pytest.mark.parametrize(
    "matrix",
    [MESH, hermitian(MESH), MESH @ MESH, sparse.eye_array(400)],
    ids=["mesh", "complex", "plate", "identity"],
)
def test_each_is_definite_and_does_no_harm(build, matrix):
    dense = matrix.toarray()
    inverse = build(sparse.csc_array(matrix))(np.eye(400, dtype=matrix.dtype))
    assert np.allclose(inverse, inverse.conj().T)
    root = np.linalg.cholesky(inverse)
    assert np.linalg.cond(root.conj().T @ dense @ root) <= 1.01 * np.linalg.cond(dense)


def test_the_choice_follows_structure_and_memory():
    def chosen(matrix, memory=2**30):
        return type(choose(matrix, 1.0, memory=memory, threads=1))

    mesh = poisson(50, 2)
    assert chosen(mesh) is Multigrid
    assert chosen(with_hub(mesh)) is chosen(random_graph(2500, 10)) is IncompleteCholesky
    assert chosen(mesh, 10**6) is IncompleteCholesky
    assert chosen(mesh, 10**5) is chosen(MESH) is chosen(MESH.toarray()) is Diagonal
