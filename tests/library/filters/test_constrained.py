import numpy as np
import pytest
from helpers import close, random_model, record

import rkf
from rkf.systems import masses


def test_the_identity_injection_gives_the_kalman_predictor():
    model = random_model(0, inputs=1, correlated=True, steps=30)
    y, u = record(model, 30, gaps=0.2)
    ours, kalman = (
        rkf.ConstrainedFilter(model, np.eye(4)).run(y, u),
        rkf.KalmanFilter(model).run(y, u),
    )
    close(ours.forecast, kalman.forecast)
    assert ours.loglik == pytest.approx(kalman.loglik)
    assert ours.analysis is None


@pytest.mark.parametrize("seed", range(4))
def test_the_covariance_is_both_the_projector_form_and_the_joseph_form(seed):
    rng = np.random.default_rng(seed)
    n = [4, 6, 3, 5, 4]
    model = rkf.Model(
        A=[rng.standard_normal((n[k + 1], n[k])) for k in range(4)],
        C=[rng.standard_normal((2, n[k])) for k in range(4)],
        S=[0.2 * rng.standard_normal((n[k + 1], 2)) for k in range(4)],
        Q=1,
        R=1,
    )
    injections = [rng.standard_normal((n[k + 1], 1 + k % 2)) for k in range(4)]
    weights = [rng.standard_normal((3, n[k + 1])) for k in range(4)]
    f = rkf.ConstrainedFilter(model, injections, weights)
    P, exact = model.P0, rkf.exact_error(f, 4).forecast
    for k, (Gamma, L) in enumerate(zip(injections, weights, strict=True)):
        A, _, C, _, _, Q, R, S = model.at(k)
        X, W, M = A @ P @ C.T + S, C @ P @ C.T + R, L.T @ L
        rest = np.eye(len(A)) - Gamma @ np.linalg.solve(Gamma.T @ M @ Gamma, Gamma.T @ M)
        correction = X @ np.linalg.solve(W, X.T)
        printed = A @ P @ A.T + Q - correction + rest @ correction @ rest.T
        step, ours = f.advance(k, P, None)
        close(ours, printed)
        close(exact[k + 1], printed)
        for _ in range(20):
            J = step.J + 0.05 * Gamma @ rng.standard_normal((Gamma.shape[1], 2))
            joseph = (A - J @ C) @ P @ (A - J @ C).T + Q + J @ R @ J.T - J @ S.T - S @ J.T
            assert np.trace(L @ joseph @ L.T) > np.trace(L @ ours @ L.T)
        P = ours


def test_reference_variances_of_the_seventh_mass():
    model, E = masses.forced()
    filters = (
        rkf.FixedGainFilter(model),
        rkf.KalmanFilter(model),
        rkf.ConstrainedFilter(model, E.T, E),
    )
    found = [E[0] @ rkf.exact_error(f).forecast @ E[0] for f in filters]
    np.testing.assert_allclose(found, [2.38118, 0.0917696, 0.254359], rtol=3e-6)


@pytest.mark.parametrize(
    "injection, weight, message",
    [
        (np.ones((4, 2)), None, "singular .*columns of the injection are dependent"),
        (np.eye(4, 2), np.eye(4)[2:], "singular .*the weight ignores"),
        (np.eye(4, 2), np.eye(1, 4), "singular"),
        (np.eye(3), None, "injection has 3 rows"),
        (np.eye(4), np.eye(3), "weight has shape"),
    ],
)
def test_refusals_give_the_reason(injection, weight, message):
    with pytest.raises(ValueError, match=message):
        rkf.ConstrainedFilter(random_model(0), injection, weight)
