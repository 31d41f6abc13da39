"""Every kind of number converts, to the nearest double, and nothing else does."""

from decimal import Decimal
from fractions import Fraction

import mpmath
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import codedinv
from codedinv import InputError
from codedinv.request.inputs import checked

CONTAINERS = [list, lambda rows: np.array(rows, object), lambda rows: pd.DataFrame(rows)]


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize(
    ("entry", "value"),
    [
        (Decimal("0.1"), 0.1),
        (Fraction(1, 3), 1 / 3),
        (10**30, 1e30),
        (np.longdouble(1) / 3, 1 / 3),
        (mpmath.mpf("0.1"), 0.1),
        (mpmath.mpc(1, -2), 1 - 2j),
        (mpmath.mpc(1, 0), 1 + 0j),
        (Decimal("1e-400"), 0.0),
    ],
    ids=repr,
)
def test_numbers(container, entry, value):
    values = checked(container([[entry, 2], [Decimal(3), True]]), "A").values
    assert values.tolist() == [[value, 2], [3, 1]]
    assert values.dtype == type(value)


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("1.5", "not numeric.*'1.5' at"),
        (np.timedelta64(1, "ns"), "not numeric"),
        (object(), "not numeric"),
        (Decimal("NaN"), "NaN"),
        (Decimal("-Infinity"), "inf"),
        (Decimal("1e400"), "beyond double precision"),
        (Fraction(10**400), "beyond double precision"),
        (mpmath.mpc(0, "1e400"), "beyond double precision"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_what_has_no_double(container, entry, message):
    with pytest.raises(InputError, match=message):
        checked(container([[entry, 2], [Decimal(3), 1]]), "A")


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_column_that_would_round_to_zero(container):
    with pytest.raises(InputError, match="beyond double precision"):
        codedinv.pinv(container([[Decimal("1e-400"), 2], [Decimal("3e-400"), 1]]), workers=0)


def test_decimal_columns_keep_their_labels():
    prices = pd.DataFrame({"a": [Decimal("0.5"), Decimal(0)], "b": [0, 4]}, ["x", "y"])
    expected = pd.DataFrame([[2.0, 0], [0, 0.25]], ["a", "b"], ["x", "y"])
    for frame in (prices, prices.astype({"a": pd.ArrowDtype(pa.decimal128(5, 2))})):
        pd.testing.assert_frame_equal(codedinv.inv(frame, workers=0), expected)


def test_a_matrix_of_mpmath():
    inverse = codedinv.inv(mpmath.matrix([[2, 1j], [0, 4]]), workers=0)
    np.testing.assert_allclose(inverse, [[0.5, -0.125j], [0, 0.25]])
