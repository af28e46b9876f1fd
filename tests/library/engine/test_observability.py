"""A diffuse start either gives the high-precision answer, or warns that it may not."""

import warnings

import mpmath
import numpy as np
import pytest
from scipy.linalg import block_diag

import rkf

BLURRED = "barely tell the"


def rod(n):
    A = 0.45 * (np.eye(n, k=1) + np.eye(n, k=-1)) - np.eye(n)
    return rkf.ContinuousModel(A=A, C=np.eye(2, n), Q=1, R=0.5, dt=0.1).sampled


def modes(n, units=1.0):
    scales = np.geomspace(1, units, n)
    return rkf.Model(A=np.diag(np.linspace(0.8, 1, n)), C=1 / scales, Q=scales**2, R=1)


def harmonics(period, count):
    angles = 2 * np.pi / period * np.arange(1, count + 1)
    turns = [[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in angles]
    return rkf.Model(A=block_diag([[1, 1], [0, 1]], *turns), C=[1, 0] * (count + 1), Q=0.01, R=1)


def partly_hidden():
    """Two states are never seen, and no coordinate singles them out."""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(7, 7)))[0]
    A = turn.T @ np.diag([1, 0.8, 0.6, 0.4, -0.5, 0.9, 0.7]) @ turn
    return rkf.Model(A=A, C=[1, 1, 1, 1, 1, 0, 0] @ turn, Q=1, R=1)


def worst_error(model, size, **start):
    """Of the last analysis, in deviations, against the textbook recursion in 300 digits."""
    y = rkf.simulate(model, model.n_states + 6, seed=0).y
    ours = rkf.KalmanFilter(model.replace(**start)).run(y).analysis[-1]
    with mpmath.workdps(300):
        m = model.at(0)
        A, C, V, R = (mpmath.matrix(np.asarray(M).tolist()) for M in (m.A, m.C, model.noise(), m.R))
        x, P = mpmath.zeros(A.rows, 1), size * mpmath.eye(A.rows)
        for reading in y:
            K = P * C.T * (C * P * C.T + R) ** -1
            xa, Pa = x + K * (mpmath.matrix(reading.tolist()) - C * x), P - K * (C * P)
            x, P = A * xa, A * Pa * A.T + V
        return max(float(abs(ours[i] - xa[i]) / mpmath.sqrt(Pa[i, i])) for i in range(A.rows))


@pytest.mark.parametrize(
    "model", [rod(8), modes(7), modes(7, units=1e12), harmonics(52, 4), harmonics(365.25, 2)]
)
def test_without_a_warning_the_answer_is_right(model):
    with warnings.catch_warnings(action="error"):
        assert worst_error(model, 1e100, diffuse=True) < 1e-5


@pytest.mark.parametrize("model", [modes(12), harmonics(365.25, 5)])
def test_a_wrong_answer_has_a_warning_and_its_advice_works(model):
    with pytest.warns(UserWarning, match=BLURRED):
        assert worst_error(model, 1e100, diffuse=True) > 0.01
    with warnings.catch_warnings(action="error"):
        assert worst_error(model, 1e8, P0=1e8) < 1e-5


@pytest.mark.parametrize("start", [dict(diffuse=True), dict(diffuse=range(25)), dict(P0=1e100)])
def test_every_way_in_warns(start):
    model, y = rod(30).replace(**start), np.ones((3, 2))
    f = rkf.KalmanFilter(model)
    for use in (f.run, f.smooth, lambda y: f.stream().step(y[0])):
        with pytest.warns(UserWarning, match=BLURRED):
            use(y)


def test_a_fit_warns():
    y = rkf.simulate(modes(12), 40, seed=0).y
    with pytest.warns(UserWarning) as caught:
        rkf.fit(modes(12).replace(diffuse=True), y, max_evaluations=5)
    assert any(BLURRED in str(one.message) for one in caught)


def test_regressors_that_are_nearly_dependent_warn():
    years = 2000.0 + np.arange(20)
    model = rkf.Model(A=np.eye(6), C=np.vander(years, 6)[:, None], Q=0, R=1, diffuse=True)
    with pytest.warns(UserWarning, match=BLURRED):
        rkf.KalmanFilter(model).run(np.zeros(20))


def test_states_that_are_never_seen_are_no_cause_for_a_warning():
    y = rkf.simulate(partly_hidden(), 20, seed=0).y
    with warnings.catch_warnings(action="error"):
        starts = dict(diffuse=True), dict(P0=1e14)
        first, second = (rkf.KalmanFilter(partly_hidden().replace(**s)).run(y) for s in starts)
    np.testing.assert_allclose(first.innovations[6:], second.innovations[6:], atol=1e-5)
