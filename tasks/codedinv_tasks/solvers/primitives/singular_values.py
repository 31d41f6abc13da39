"""The singular value decomposition, by whichever LAPACK driver can count its own work space."""

import numpy as np

from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.solvers.primitives.routines import call_lapack, integer_type

_NUMPY_IS_ILP64 = getattr(getattr(np.linalg, "_umath_linalg", None), "_ilp64", False)
"""Whether NumPy's own LAPACK has 64-bit integers, as it has in NumPy's wheels."""


def decompose(matrix: Array, *, full: bool = False) -> tuple[Array, Array, Array]:
    """Return the SVD as U, the singular values and Vᴴ. With `full`, U and V are square.

    Divide and conquer (``gesdd``) comes first. QR iteration (``gesvd``) is many times slower, but
    needs little work space, and converges on the rare matrices where the other does not.
    """
    try:
        if matrix.size and _gesdd_entries(matrix) <= np.iinfo(integer_type()).max:
            return _by_driver("gesdd", matrix, full)
        if _NUMPY_IS_ILP64 or not matrix.size:
            return np.linalg.svd(matrix, full)
    except np.linalg.LinAlgError:
        pass
    return _by_driver("gesvd", matrix, full)


def _gesdd_entries(matrix: Array) -> int:
    """Bound the length of the longest work array of ``gesdd``, by LAPACK's documentation.

    LAPACK's own query overflows without an error, and it then writes beyond what it asked for.
    """
    short, long = sorted(map(int, matrix.shape))
    if matrix.dtype.kind == "c":
        return max(5 * short * (short + 1), short * (2 * min(long, 2 * short) + 2 * short + 1))
    # A matrix that is far from square is first reduced to a triangle, which is kept there too.
    return (4 if long >= 11 * short // 6 else 3) * short**2 + 7 * short + long


def _by_driver(driver: str, matrix: Array, full: bool) -> tuple[Array, Array, Array]:
    copy = np.array(matrix, order="F")
    (rows, columns), short, dtype = copy.shape, min(copy.shape), copy.dtype
    left = np.empty((rows, rows if full else short), dtype, "F")
    right = np.empty((columns if full else short, columns), dtype, "F")
    values = np.empty(short, copy.real.dtype)
    job, divides = b"A" if full else b"S", driver == "gesdd"
    arguments = (*[job] * (1 if divides else 2), rows, columns, copy, values, left, right)
    scratch: list[Array] = []
    if dtype.kind == "c":
        scratch.append(np.empty(_gesdd_entries(copy) if divides else 5 * short, values.dtype))
    if divides:
        scratch.append(np.empty(8 * short, integer_type()))
    wanted = np.zeros(1, dtype)
    call_lapack(driver, dtype, *arguments, wanted, -1, *scratch)
    # In single precision, the length may have been rounded down.
    work = np.empty(int(np.nextafter(wanted[0].real, np.inf)), dtype)
    if call_lapack(driver, dtype, *arguments, work, len(work), *scratch):
        raise np.linalg.LinAlgError("The SVD did not converge.")
    return left, values, right
