import numpy as np
import pytest
from scipy import sparse

from rkf_companion.course.checks import NotYet, expect, require

M = np.array([[1.0, 2, 3], [4, 5, 6]])


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_a_right_answer_passes_in_any_form_and_a_wrong_one_fails_in_any_unit(unit):
    for found in (M * unit * (1 + 1e-9), (M * unit).tolist(), sparse.csr_array(M * unit)):
        expect("M", found, M * unit, "")
    with pytest.raises(NotYet):
        expect("M", M * unit * 1.001, M * unit, "")


@pytest.mark.parametrize(
    ("found", "said"),
    [
        (None, "end with `return`"),
        ((M, M[0]), "but is a tuple"),
        ("six", "but is a str"),
        (M.T, "is the transpose"),
        (M[0], r"shape \(3,\), and should have \(2, 3\). Look"),
        (M * np.nan, "NaN"),
        (-M, "wrong sign"),
        (2 * M, "not right. Halve it"),
        (M + [0, 0, 1] * np.array([[0], [1]]), r"is 7 at \[1, 2\], and should be 6. Look"),
    ],
)
def test_a_wrong_answer_is_described(found, said):
    with pytest.raises(NotYet, match=said):
        expect("M", found, M, "Look.", {"Halve it.": 2 * M})


def test_gaps_must_agree_and_a_condition_must_hold_everywhere():
    expect("y", [1, np.nan], [1, np.nan], "")
    with pytest.raises(NotYet, match="should be nan"):
        expect("y", [2.0], [np.nan], "")
    with pytest.raises(AssertionError, match="all"):
        require(M > 1, "Not all.")
