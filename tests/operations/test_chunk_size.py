"""Distributions build Redis with jemalloc, which rounds sizes up. The embedded server does not."""

import numpy as np
import redis

from codedinv_tasks._timings import Timings
from codedinv_tasks.store.address import Address
from codedinv_tasks.store.connection import Store
from codedinv_tasks.store.matrices import Upload
from operations.programs import require
from rig import free_port


def test_a_matrix_takes_no_more_of_redis_than_its_size(programs):
    port, matrix = free_port(), np.ones((2000, 2000))
    programs.server(port, program=require("redis-server"))
    store = Store(Address("127.0.0.1", port), Timings())
    upload = Upload(matrix)
    upload.hold(store, "0" * 12)
    upload.write(store, verify=False, check=lambda: None)
    store.close()
    with redis.Redis("127.0.0.1", port) as server:
        used = sum(map(server.memory_usage, server.keys()))
    assert matrix.nbytes < used < 1.02 * matrix.nbytes
