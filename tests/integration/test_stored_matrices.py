"""Matrices and long columns on their way through a real store."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import codedinv
from codedinv_tasks._timings import Timings
from codedinv_tasks.store import keys, matrices
from codedinv_tasks.store.address import Address
from codedinv_tasks.store.connection import Store
from codedinv_tasks.store.data.location import Location

JOB = "0" * 12


@pytest.fixture(params=["broker", "folder"])
def store(request, rig, tmp_path):
    data = Location.resolve(f"file://{tmp_path}?wait=0") if request.param == "folder" else None
    opened = Store(Address.resolve(rig.url), Timings(), data=data)
    yield opened
    opened.close()


def stored(store, matrix, **options):
    upload = matrices.Upload(matrix, data_url=store.data.url, **options)
    upload.hold(store, JOB)
    upload.write(store, verify=True, check=lambda: None)
    return upload.header


def test_any_run_of_lines_comes_back(store):
    source = np.random.default_rng(0).random((1100, 1100), np.float32)
    views = [source, source.T, source[::-1, 1:], source.reshape(1, -1)[:, ::-1], source[::2].T]

    @settings(max_examples=25)
    @given(st.integers(0, 4), st.sampled_from(["C", "F", None]), st.booleans(), st.data())
    def check(view, layout, grouped, data):
        matrix = views[view]
        group = max(matrix.shape) // 3 if grouped else 0
        header = stored(store, matrix, layout=layout, group=group)
        assert layout in (None, header.layout)
        lines = matrix if header.layout == "C" else matrix.T
        start = data.draw(st.integers(0, len(lines)))
        stop = data.draw(st.integers(start, len(lines)))
        wide = np.empty(lines[start:stop].shape)
        assert matrices.fetch_lines(store, header, start, stop, wide) is wide
        assert np.array_equal(wide, lines[start:stop])
        assert np.array_equal(matrices.fetch(store, header), matrix)

    check()


def test_a_group_of_lines_needs_no_other_chunk(store):
    matrix = np.arange(30.0).reshape(10, 3)
    header = stored(store, matrix, group=4)
    store.data.delete([keys.matrix_chunk(header.digest, index) for index in (0, 2)])
    assert np.array_equal(matrices.fetch_lines(store, header, 4, 8), matrix[4:8])
    with pytest.raises(matrices.InputLost):
        matrices.fetch_lines(store, header, 4, 9)


def test_a_matrix_has_the_name_that_the_first_release_gave_it():
    assert matrices.Upload(np.eye(3)).header.digest == "f2bab2c29615978e7b950ce1299fe706"


def test_what_is_attached_lives_and_dies_with_its_matrix(rig, store):
    header = stored(store, np.eye(3))
    piece, key = (f"{keys.MATRIX}{header.digest}:{name}" for name in ("factor", "log"))
    matrices.attach(store, header.digest, [piece], [key])
    store.data.put(piece, memoryview(b"factor"))
    rig.redis.set(key, 1, ex=60)
    assert matrices.hold(store, header, JOB) == []
    assert rig.redis.ttl(key) > 3000
    matrices.evict(store, spare=0)
    assert store.data.renew([piece]) == [piece]
    assert rig.redis.keys("codedinv:matri*") == []


def test_a_resume_says_so_when_a_large_input_is_lost(store):
    header = stored(store, np.ones((2100, 2100)))
    store.data.delete([keys.matrix_chunk(header.digest, 3)])
    with pytest.raises(codedinv.ClusterError, match=r"Chunk 3 .* submit it again"):
        matrices.Upload.of_stored(store, header).hold(store, JOB)


def test_a_column_may_be_longer_than_any_value_of_redis(rig, client):
    rig.resize(2)
    length = 8_500_000
    row = sparse.csc_array(([3.0, 4.0], ([5, length - 1], [0, 0])), shape=(length, 1))
    rig.redis.config_set("proto-max-bulk-len", "8mb")
    try:
        result = client.pinv(row, timeout=60)
    finally:
        rig.redis.config_set("proto-max-bulk-len", "512mb")
    assert result.shape == (1, length)
    np.testing.assert_allclose(result[0, [5, -1]], [3 / 25, 4 / 25])
    assert np.count_nonzero(result) == 2
