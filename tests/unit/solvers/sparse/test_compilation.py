import os
import subprocess
import sys

import numpy as np
import pytest

from codedinv_tasks.solvers.sparse.supernodal.schedule import sum_subtrees

SCRIPT = """
import numpy
from codedinv_tasks.solvers.sparse.supernodal.schedule import sum_subtrees
sums = numpy.ones(3)
sum_subtrees(3, numpy.array([2, 2, -1], "int32"), sums)
print(sums[2])
"""


def test_a_damaged_cache_is_compiled_again(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}

    def run():
        return subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment, text=True)

    assert run() == "3.0\n"
    for suffix, damage in ("nbi", b""), ("nbc", b""):
        (file,) = tmp_path.rglob(f"*.{suffix}")
        file.write_bytes(damage)
        assert run() == "3.0\n"
        assert file.stat().st_size > 100


@pytest.mark.parametrize("parent", [np.full(3, -1, np.int64), np.full(6, -1, np.int32)[::2]])
def test_a_kernel_refuses_an_array_that_it_would_misread(parent):
    with pytest.raises(TypeError, match="sum_subtrees"):
        sum_subtrees(3, parent, np.ones(3))


def test_unlike_cpus_share_no_file_of_the_cache(tmp_path):
    for cpu in {}, {"NUMBA_CPU_NAME": "generic"}:
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)} | cpu
        assert subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment) == b"3.0\n"
    assert len(list(tmp_path.rglob("*.nbi"))) == 2
