"""Algorithms 3 and 4, the cutting of columns, and placement."""

from collections import Counter
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from codedinv.coding.blocks import block_edges, panel_edges
from codedinv.coding.encoding_matrix import RepetitionCode
from codedinv.coding.placement import make_plan, place


@st.composite
def codes(draw, most_workers=60):
    workers = draw(st.integers(1, most_workers))
    return RepetitionCode(draw(st.integers(1, 150)), workers, draw(st.integers(0, workers - 1)))


def decodes(code, stragglers):
    reported = set(range(code.workers)) - set(stragglers)
    decoding = code.decoding_matrix(reported)
    silent = [row for w in stragglers for row in range(*code.first_rows[w : w + 2])]
    assert not np.diff(decoding.indptr)[silent].any(), "a straggler's rows were used"
    return np.array_equal((decoding.T @ code.encoding_matrix).toarray(), np.eye(code.columns))


@pytest.mark.parametrize("workers", range(1, 13))
def test_every_set_of_s_stragglers_decodes(workers):
    for s in range(workers):
        code = RepetitionCode(13, workers, s)
        assert all(decodes(code, lost) for lost in combinations(range(workers), s))


@given(codes(), st.randoms(use_true_random=False))
def test_any_s_stragglers_of_any_code_decode(code, random):
    assert decodes(code, random.sample(range(code.workers), code.classes - 1))


def test_the_example_with_eight_workers():
    width = 3
    code = RepetitionCode(4 * width, 8, 1)
    blocks = np.kron(np.eye(4), np.ones((2, 1)))
    np.testing.assert_array_equal(code.encoding_matrix.toarray(), np.kron(blocks, np.eye(width)))
    # The paper's workers 2, 4, 6 and 8.
    second = np.kron(np.eye(4), [[0], [1]])
    decoding = code.decoding_matrix({0, 1, 2, 3, 4, 5, 7})
    np.testing.assert_array_equal(decoding.toarray(), np.kron(second, np.eye(width)))
    assert code.decoded_from({1, 3, 5, 7}).tolist() == [1, 1, 1, 3, 3, 3, 5, 5, 5, 7, 7, 7]


def test_workers_count_from_zero_and_leftovers_join_the_groups():
    code = RepetitionCode(10, 8, 2)
    assert [code.block_of(w) for w in range(8)] == [0, 0, 0, 1, 1, 1, 0, 1]
    assert [code.class_of(w) for w in range(8)] == [0, 1, 2, 0, 1, 2, 0, 1]
    assert code.complete_class({6, 3}) == 0


def test_one_straggler_too_many_can_leave_no_class():
    code = RepetitionCode(8, 4, 1)
    assert code.complete_class({0, 3}) is None
    with pytest.raises(ValueError, match="no residue class"):
        code.decoding_matrix({0, 3})


def test_the_encoding_matrix_is_sparse_and_has_n_columns():
    matrix = RepetitionCode(1_000_000, 6, 2).encoding_matrix
    assert sparse.issparse(matrix)
    assert (matrix.shape, matrix.nnz) == ((3_000_000, 1_000_000), 3_000_000)


def test_with_fewer_columns_than_groups_nobody_gets_an_empty_block():
    code = RepetitionCode(2, 12, 1)
    assert [code.assigned_columns(w).tolist() for w in (0, 2, 4, 5)] == [[0], [1], [0], [1]]
    assert decodes(code, [0])


def test_the_remainder_goes_to_the_wider_blocks():
    assert block_edges(11, 4) == [0, 3, 6, 9, 11]


@given(codes(), st.integers(1, 40))
def test_panels_fit_their_blocks(code, width):
    edges = panel_edges(code.edges, width)
    assert set(code.edges) <= set(edges)
    assert 1 <= min(np.diff(edges)) <= max(np.diff(edges)) <= width


@given(st.integers(1, 6), st.integers(1, 6), st.data())
def test_a_group_spans_hosts_where_there_are_enough(hosts, each, data):
    code = RepetitionCode(100, hosts * each, data.draw(st.integers(0, hosts - 1)))
    machines = {f"{h}/{w}": f"host{h}" for w in range(each) for h in range(hosts)}
    placed = place(code, machines)
    assert sorted(placed) == sorted(machines)
    pairs = Counter((code.block_of(i), machines[worker]) for i, worker in enumerate(placed))
    assert max(pairs.values()) == 1


@given(codes(20), st.integers(1, 12), st.data())
def test_a_later_round_gives_each_missing_panel_to_s_plus_1_workers(code, workers, data):
    edges = panel_edges(code.edges, 7)
    missing = data.draw(st.sets(st.integers(0, len(edges) - 2), min_size=1))
    hosts = {f"w{number}": "host" for number in range(workers)}
    plan = make_plan(edges, sorted(missing), hosts, code.classes - 1)
    copies = Counter(panel for index in range(workers) for panel in plan.panels(index))
    assert copies.keys() == missing
    assert min(copies.values()) >= min(code.classes, workers)
