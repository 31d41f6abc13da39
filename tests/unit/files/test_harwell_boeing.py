import gzip
import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from codedinv_tasks._errors import InputError


def boeing(kind, values, form="(3E8.1)", right_hand_side=False):
    """A 2 x 2 file with entries at (1, 1), (2, 1) and (2, 2), its indices run together."""
    lines = values.splitlines()
    counts = [2 + len(lines) + right_hand_side, 1, 1, len(lines), *[1] * right_hand_side]
    return "\n".join(
        [
            "Title".ljust(72) + "KEY",
            "".join(f"{count:14}" for count in counts),
            f"{kind:14}{2:14}{2:14}{3:14}{0:14}",
            f"{'(3I1)':16}{'(3I1)':16}{form:20}",
            *[f"{'F':14}{1:14}{0:14}"] * right_hand_side,
            "134",
            "122",
            *lines,
            *[" 9.0E+00 9.0E+00"] * right_hand_side,
        ]
    )


LOWER = [[4, 0], [-2, 3]]
VALUES = " 4.0E+00-2.0E+00 3.0E+00"
COMPLEX = " 4.0E+00 0.0E+00-2.0E+00\n 1.0E+00 3.0E+00 0.0E+00"


@pytest.mark.parametrize(
    ("text", "matrix"),
    [
        (boeing("RUA", VALUES), LOWER),
        (boeing("RRA", VALUES, right_hand_side=True), LOWER),
        (boeing("rsa", VALUES), [[4, -2], [-2, 3]]),
        (boeing("RZA", " 0.0E+00-2.0E+00 0.0E+00"), [[0, 2], [-2, 0]]),
        (boeing("CHA", COMPLEX), [[4, -2 - 1j], [-2 + 1j, 3]]),
        (boeing("PSA", "", ""), [[1, 1], [1, 1]]),
        (boeing("iua", " 4-2 3", "(3I2)"), LOWER),
        (boeing("RUA", " 4.0D+00-2.0D 00 3.0-100", "(1P,3D8.1)"), [[4, 0], [-2, 3e-100]]),
        (boeing("RUA", " 40.0-20.0 30.0", "(1P3F5.1)"), LOWER),
        (boeing("RUA", " 400-200 300", "(3F4.2)"), LOWER),
        (boeing("RUA", "4 -2 3", "(3E20.12)"), LOWER),
        (boeing("RUA", "  4.000E+00 -2.000E+00  3.000E+00", "(3(1X,E10.3))"), LOWER),
        (boeing("RUA", "* 400*-200* 300", "(3(1X,F4.2))"), LOWER),
        (boeing("RUA", " 4.000E+00-2.000E+00 3.000E+00", "(3(1PE10.3))"), LOWER),
        (boeing("RUA", "40.0  -20.\n30.0", "(1P,F4.1,2X,F4.0)"), LOWER),
        (boeing("RUA", VALUES, "(BN,999999999(9E8.1))"), LOWER),
        (boeing("RUA", " 4.0E+00         3.0E+00"), [[4, 0], [0, 3]]),
        (boeing("RUA", " 4.0E+00\n 3.0E+00", "(2E8.1)"), [[4, 0], [0, 3]]),
        (boeing("RUA", VALUES[:16] + " " * 8), [[4, 0], [-2, 0]]),
        (boeing("RUA", VALUES[:16]) + "\n", [[4, 0], [-2, 0]]),
    ],
)
def test_types_and_fortran_formats(read, text, matrix):
    assert read(text, "a.rb").values.toarray().tolist() == matrix


@pytest.mark.parametrize("name", ["a.hb", "a.RUA", "a.rua.gz"])
def test_what_scipy_writes(read, name):
    matrix = sp.random_array((30, 30), density=0.2, rng=0, format="csc") - sp.eye_array(30)
    stream = io.StringIO()
    scipy.io.hb_write(stream, matrix)
    content = stream.getvalue().encode()
    found = read(gzip.compress(content) if "gz" in name else content, name).values
    np.testing.assert_array_equal(found.toarray(), matrix.toarray())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (boeing("RSE", VALUES), "unassembled"),
        (boeing("QUA", ""), "another file"),
        (boeing("RUA", VALUES[:16]), "lines 7 to 7: 3 numbers"),
        (boeing("RUA", "4 -2", "(3E20.12)") + "\n", "3 numbers"),
        (boeing("RUA", VALUES[:16] + "\n3", "(2E8.1)")[:-1], "3 numbers"),
        (boeing("RUA", VALUES).replace("122", "1 2"), "outside"),
        (boeing("RUA", VALUES.replace("3.0", "3.x")), "not a number"),
        (boeing("RUA", VALUES).replace("134", "143"), "pointers"),
        (boeing("RUA", VALUES).replace("122", "123"), "outside"),
        (boeing("RUA", VALUES, "(A8)"), "line 4"),
        ("1,2\n3,4\n5,6\n7,8\n", "line 2"),
    ],
)
def test_bad_files(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text, "a.rb")


@given(st.integers(75, 290), st.sampled_from("09 -.E(x\n"))
def test_damage_gives_a_matrix_or_a_reason_of_our_own(read, position, character):
    text = boeing("CHA", COMPLEX)
    cause = None
    try:
        read(text[:position] + character + text[position + 1 :], "a.rb")
    except InputError as error:
        cause = error.__cause__
    assert cause is None
