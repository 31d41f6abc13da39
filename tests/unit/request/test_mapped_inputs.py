import tracemalloc

import numpy as np
import pytest

from codedinv import InputError
from codedinv.request import inputs


def mapped(path, matrix):
    np.save(path / "a.npy", matrix)
    return np.load(path / "a.npy", mmap_mode="r")


def traced(call, *arguments):
    tracemalloc.start()
    try:
        return call(*arguments), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["<f8", ">f8", np.longdouble])
def test_a_mapped_input_is_not_copied_into_memory(tmp_path, dtype, order):
    matrix = np.random.default_rng(0).random((1500, 1400))
    given = mapped(tmp_path, matrix.astype(dtype, order=order))
    table, peak = traced(inputs.checked, given, "A")
    assert peak < matrix.nbytes / 4
    assert table.values.dtype == np.float64
    assert np.array_equal(table.values, matrix)


@pytest.mark.parametrize("order", "CF")
def test_a_bad_entry_is_found_without_a_copy(tmp_path, order):
    matrix = np.ones((2000, 2000), np.float16, order)
    matrix[1234, 7] = matrix[1900, 2] = np.nan

    def refuse(given):
        with pytest.raises(InputError, match=r"NaN at \[1234, 7\]"):
            inputs.checked(given, "A")

    assert traced(refuse, mapped(tmp_path, matrix))[1] < matrix.size / 4
