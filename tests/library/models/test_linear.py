import pickle
import subprocess
import sys

import numpy as np
import pytest
from helpers import close, random_model, random_parts
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import rkf

GOOD = dict(A=0.5 * np.eye(2), C=[[1, 0]], Q=1, R=1)


@pytest.mark.parametrize(
    "change, message",
    [
        (dict(A=np.ones((2, 3))), r"A has shape \(2, 3\); expected a square"),
        (dict(C=[[1, 0, 0]]), r"C has shape \(1, 3\); expected \(1, 2\)"),
        (dict(B=np.ones((3, 1))), r"B has shape \(3, 1\)"),
        (dict(B=np.ones((2, 1)), D=[[1, 1]]), r"D has shape \(1, 2\); expected \(1, 1\)"),
        (dict(G=np.ones((2, 3)), Q=np.eye(2)), r"Q has shape \(2, 2\); expected \(3, 3\)"),
        (dict(R=[1, 1]), r"R has shape \(2, 2\); expected \(1, 1\)"),
        (dict(x0=[1, 2, 3]), r"x0 has shape \(3,\)"),
        (dict(P0=np.eye(3)), r"P0 has shape \(3, 3\)"),
        (dict(A=[[0, np.nan], [0, 0]]), r"A has NaN at \[0, 1\]"),
        (dict(A=sparse.csr_array([[0, np.inf], [0, 0]])), "A .* has an infinite"),
        (dict(A=aslinearoperator(np.full((2, 2), np.nan))), "product of A .* NaN"),
        (dict(A=[[1, 2], [3]]), "A must be a rectangular array"),
        (dict(A=1j * np.eye(2)), "A has complex"),
        (dict(A=sparse.eye_array(2) * 1j), "A .* has complex"),
        (dict(Q=[[1, 2], [2, 1]]), "Q is indefinite .*eigenvalue -1"),
        (dict(Q=1e-20 * np.array([[1, 2], [2, 1]])), "Q is indefinite"),
        (dict(Q=[1e8, -1e-8]), "Q has the negative variance"),
        (dict(Q=[[1, 0.5], [0, 1]]), "Q differs from its transpose"),
        (dict(R=-1), "R has the negative variance"),
        (dict(R=None), "R is None"),
        (dict(S=[[2], [0]]), "S is too large for Q and R"),
        (dict(Q=[1, 0], S=[[0], [0.1]]), "S is too large for Q and R"),
        (dict(R=0, S=[[1e-9], [0]]), "S is too large for Q and R"),
        (dict(Q=[np.eye(2), -np.eye(2)]), r"Q\[1\] has the negative"),
    ],
)
def test_bad_matrices_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        rkf.Model(**GOOD | change)


def test_a_function_of_k_is_checked_at_every_step():
    model = rkf.Model(**GOOD | dict(A=lambda k: np.eye(2) * (np.nan if k == 3 else 1)))
    with pytest.raises(ValueError, match=r"A\(3\) has NaN"):
        rkf.KalmanFilter(model).run(np.zeros(5))


@pytest.mark.parametrize("off, fine", [(0.4, True), (0.9, False)])
def test_large_sparse_covariances_are_checked_without_an_array(off, fine):
    n = 20_000
    Q = sparse.diags_array([0.25, off, 1, off, 0.25], offsets=range(-2, 3), shape=(n, n))
    parts = dict(A=sparse.eye_array(n), C=sparse.eye_array(1, n), Q=Q, R=1)
    if fine:
        assert sparse.issparse(rkf.Model(**parts).Q)
    else:
        with pytest.raises(ValueError, match="Q is indefinite"):
            rkf.Model(**parts)


def test_round_off_asymmetry_is_accepted():
    parts = random_parts(0, n=12, d=3)
    total = parts["G"] @ parts["Q"] @ parts["G"].T
    assert (total != total.T).any()
    model, same = rkf.Model(**parts), rkf.Model(**parts | dict(G=None, Q=total))
    close(rkf.balance(same).hsv[:6], rkf.balance(model).hsv[:6])
    errors = [rkf.exact_error(rkf.KalmanFilter(m)).forecast for m in (same, model)]
    close(*errors)


def test_a_model_is_a_frozen_copy():
    A = 0.5 * np.eye(2)
    model = rkf.Model(**GOOD | dict(A=A))
    A[0, 0] = 9
    assert model.A[0, 0] == 0.5
    for M in (model.A, model.Q, model.R, model.x0, model.P0):
        with pytest.raises(ValueError, match="read-only"):
            M[0] = 1
    with pytest.raises(AttributeError, match="replace"):
        model.A = A


def test_a_model_can_be_sent_to_another_process():
    model = random_model(0, steps=3)
    close(pickle.loads(pickle.dumps(model)).at(2).A, model.at(2).A)


def test_the_library_loads_no_heavy_package():
    code = (
        "import sys, rkf; [getattr(rkf, name) for name in rkf.__all__];"
        "print({'control', 'matplotlib', 'IPython', 'nbformat', 'pandas'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
