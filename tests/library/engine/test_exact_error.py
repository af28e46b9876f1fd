import numpy as np
import pytest
from helpers import close, random_model
from scipy.linalg import solve_discrete_are

import rkf


@pytest.mark.parametrize("growth", [1, 1.5])
def test_the_kalman_error_solves_the_riccati_equation(growth):
    model = random_model(0, correlated=True)
    model = model.replace(A=growth * model.A)
    f = rkf.KalmanFilter(model)
    expected = solve_discrete_are(model.A.T, model.C.T, model.noise(), model.R, s=model.G @ model.S)
    close(rkf.exact_error(f).forecast, expected)
    close(rkf.exact_error(f, 3000).forecast[-1], expected)


def test_a_slowly_settling_gain():
    q = 1e-9
    err = rkf.exact_error(rkf.KalmanFilter(rkf.Model(A=1, C=1, Q=q, R=1)))
    assert err.forecast[0, 0] == pytest.approx((q + np.sqrt(q * q + 4 * q)) / 2, rel=1e-8)


def test_step_by_step_errors_are_the_kalman_covariances():
    model = random_model(1, correlated=True, steps=51)
    f = rkf.KalmanFilter(model)
    est, err = f.run(np.zeros((51, 2)), covariances=True), rkf.exact_error(f, steps=50)
    close(err.forecast, est.forecast_cov)
    close(err.analysis, est.analysis_cov)
    to_the_end = rkf.exact_error(f, steps=51)
    assert (len(to_the_end.forecast), len(to_the_end.analysis)) == (52, 51)


def test_another_truth_against_monte_carlo():
    model, truth = (random_model(seed, inputs=1, correlated=True) for seed in (2, 3))
    f, u = rkf.KalmanFilter(model), np.arange(5.0)
    x, y = rkf.simulate(truth, 5, u, seed=0, runs=3000)
    error = np.array([x[..., i] - f.run(y[..., i], u).analysis for i in range(3000)])
    exact = rkf.exact_error(f, 4, truth=truth, u=u)
    close(np.einsum("rki,rkj->kij", error, error) / 3000, exact.analysis, 0.06)
    close(error.mean(axis=0), exact.analysis_bias, 0.06)


def test_the_steady_error_under_another_truth_is_the_limit():
    model, truth = (random_model(seed, inputs=1, correlated=True) for seed in (2, 3))
    f = rkf.BalancedFilter(model, 3)
    steady, late = (rkf.exact_error(f, steps, truth=truth, u=2.0) for steps in (None, 400))
    close(steady.forecast, late.forecast[-1])
    close(steady.analysis, late.analysis[-1])
    close(steady.forecast_bias, late.forecast_bias[-1])


WALK = rkf.Model(A=1, C=1, Q=1, R=1)


@pytest.mark.parametrize(
    "f, truth",
    [
        (rkf.FixedGainFilter(WALK), None),
        (rkf.FixedGainFilter(WALK, 2.5), None),
        (rkf.KalmanFilter(WALK), WALK.replace(A=1.1)),
        (rkf.KalmanFilter(rkf.Model(A=np.diag([0.5, 2]), C=[[1, 0]], Q=1, R=1)), None),
        (rkf.LocalizedFilter(rkf.Model(A=np.diag([0.5, 1]), C=[[1, 0]], Q=1, R=1), [0]), None),
    ],
)
def test_an_unstable_filter_is_reported(f, truth):
    with pytest.raises(rkf.UnstableError, match="unstable"):
        rkf.exact_error(f, truth=truth)


def test_a_target_that_ends_with_the_last_forecast():
    f = rkf.OptimalProjectionFilter(random_model(0), [np.eye(1, 4)] * 6, "two-step")
    err = rkf.exact_error(f, 5)
    close(err.forecast.ravel(), f.costs(5))
    assert len(err.analysis) == 5


def test_no_data_needs_no_sensor_noise():
    close(rkf.exact_error(rkf.FixedGainFilter(WALK.replace(A=0.6, R=0))).forecast, [[1 / 0.64]])


def test_a_varying_model_has_no_steady_error():
    with pytest.raises(ValueError, match="give steps"):
        rkf.exact_error(rkf.KalmanFilter(random_model(0, steps=3)))


def test_simulate_is_seeded_and_draws_the_joint_noise():
    model = random_model(4, correlated=True).replace(G=None)
    x, y = rkf.simulate(model, 2, seed=7, runs=200_000)
    np.testing.assert_array_equal(y, rkf.simulate(model, 2, seed=7, runs=200_000).y)
    noise = np.vstack([x[1] - model.A @ x[0], y[0] - model.C @ x[0]])
    close(np.cov(noise), np.block([[model.Q, model.S], [model.S.T, model.R]]), 0.02)
    close(np.cov(x[0]), model.P0, 0.02)
