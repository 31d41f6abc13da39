import platform
import re
import sys

import numpy as np
import psutil
import pytest

from codedinv.result import prefault
from rig import wait_until

KERNEL = tuple(map(int, re.findall(r"\d+", platform.release())))


@pytest.mark.skipif(sys.platform != "linux" or KERNEL < (5, 14), reason="needs Linux 5.14")
def test_populating_backs_the_array_and_keeps_what_was_written():
    array, process = np.empty(2**24), psutil.Process()
    written = slice(None, None, 2**21 + 1)
    array[written] = np.arange(8)
    before = process.memory_info().rss
    prefault.populate_in_background(array)
    wait_until(lambda: process.memory_info().rss - before > array.nbytes / 2)
    assert array[written].tolist() == list(range(8))
