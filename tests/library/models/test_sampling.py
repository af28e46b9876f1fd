import numpy as np
import pytest
from helpers import close
from scipy.signal import cont2discrete

import rkf
from rkf.systems import masses


def test_the_hold_agrees_with_scipy():
    A, B = masses.chain(3)
    ours, theirs = rkf.discretize(A, 0.7, B=B), cont2discrete((A, B, np.eye(6), 0), 0.7)
    close(ours.A, theirs[0])
    close(ours.B, theirs[1])


def test_the_noise_of_a_double_integrator():
    Q = rkf.discretize([[0, 1], [0, 0]], 3, intensity=[0, 2]).Q
    close(Q, 2 * np.array([[9, 4.5], [4.5, 3]]))


def test_the_noise_of_a_stiff_system():
    rates = np.array([1e4, 0.1])
    Q = rkf.discretize(np.diag(-rates), 1, intensity=1).Q
    np.testing.assert_allclose(Q.diagonal(), -np.expm1(-2 * rates) / (2 * rates), rtol=1e-10)


def test_a_bad_step_is_refused():
    with pytest.raises(ValueError, match="dt is 0"):
        rkf.discretize(1, 0)


@pytest.mark.parametrize("rate", [400, 1e6])
def test_a_stiffness_matrix_of_the_wrong_sign_is_named(rate):
    with pytest.raises(rkf.UnstableError, match="dt = 1 overflows. Check the sign"):
        rkf.discretize(np.diag([1, rate]), 1, B=[1, 1], intensity=1)
