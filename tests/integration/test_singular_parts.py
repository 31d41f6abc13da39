"""The error for a singular matrix says where the matrix is singular."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import codedinv
from model_matrices import poisson

MESH = poisson(20, 2)
FLOATING = [[0.3, -0.1, -0.2], [-0.1, 0.1, 0], [-0.2, 0, 0.2]]


def message(call, *arguments, **options):
    with pytest.raises(codedinv.SingularMatrixError) as caught:
        call(*arguments, **options)
    return str(caught.value)


@pytest.mark.parametrize("options", [{}, {"sparse": True}], ids=["whole", "sparse"])
def test_empty_rows_and_columns_are_named(options):
    keep = sparse.diags_array(1.0 * ~np.isin(np.arange(400), [7, 311]))
    for matrix, kind in (keep @ MESH, "rows"), (MESH @ keep, "columns"):
        found = message(codedinv.inv, matrix, workers=0, **options)
        assert f"only zeros in {kind} 7, 311 (counting from 0)" in found


@pytest.mark.parametrize("island", [FLOATING, [[1, 2, 0], [2, 4, 0], [1, 1j, 1]]])
def test_the_singular_island_is_named_and_no_other(island):
    matrix = sparse.block_diag([[[2.0, 1e-20], [1, 1e20]], MESH, island, [[5.0]]])
    assert "joins rows 402, 403, 404 (" in message(codedinv.inv_diagonal, matrix, workers=0)


def test_a_large_island_is_named_in_part():
    matrix = sparse.block_diag([MESH, MESH - sparse.diags_array(MESH.sum(axis=0))])
    found = message(codedinv.solve, matrix, np.ones(800), workers=0)
    assert "rows 400, 401, 402, 403, 404, 405 and 394 more" in found


def test_nothing_is_named_where_the_whole_matrix_is_to_blame():
    laplacian = MESH - sparse.diags_array(MESH.sum(axis=0))
    assert "island" not in message(codedinv.inv, laplacian, workers=0)


def test_labels_are_named_on_a_cluster(rig, client):
    rig.resize(2)
    buses = [f"bus {number}" for number in range(403)]
    frame = pd.DataFrame(sparse.block_diag([MESH, FLOATING]).toarray(), buses, buses)
    assert "rows 'bus 400', 'bus 401', 'bus 402' to the rest" in message(client.inv_diagonal, frame)
