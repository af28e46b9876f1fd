import numpy as np
import pytest
from helpers import close

import rkf
from rkf.systems import flow, lorenz63


def still(x, u, k):
    return x


@pytest.mark.parametrize("units", [1e-12, 1, 1e12])
def test_finite_differences_find_the_jacobian_in_any_units(units):
    model = rkf.NonlinearModel(lambda x, u, k: units * np.exp(x[::-1] / units), C=[1, 0], x0=[0, 0])
    for x in (np.array([0.3, -1.0]), np.zeros(2), np.array([1e-20, 1.0])):
        close(model.linearize(units * x)[1], np.diag(np.exp(x))[::-1], 1e-7)


def test_a_step_in_single_precision_gets_wider_differences():
    model = lorenz63.model()
    single = model.replace(step=lambda x, u, k: model.step(x.astype("f4"), u, k).astype("f4"))
    close(single.linearize(model.x0)[1], model.linearize(model.x0)[1], 1e-3)


def test_a_tiny_spread_is_not_lost_to_round_off():
    model = rkf.NonlinearModel(lambda x, u, k: x * x, C=1, x0=1, R=1, P0=1e-40)
    found = rkf.ExtendedKalmanFilter(model).run([None] * 3, covariances="diagonal")
    close(found.forecast_cov[:, 0], [1e-40, 4e-40, 16e-40], 1e-4)


def test_a_model_without_noises_is_simulated_exactly():
    model = flow.model()
    x, y = rkf.simulate(model, 6, flow.inflow(6))
    np.testing.assert_array_equal(x, flow.simulate(model, 6, deviation=0))
    close(y, x @ model.C.T)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_step_may_overwrite_its_argument_and_reuse_its_result(vectorized):
    buffers = {}

    def step(x, u, k):
        x *= 0.5
        return np.add(x, u[0], out=buffers.setdefault(x.shape, np.empty(x.shape)))

    noises = dict(C=1, x0=1, Q=1, R=1)
    model = rkf.NonlinearModel(step, n_inputs=1, vectorized=vectorized, **noises)
    linear = rkf.Model(A=0.5, B=1, **noises)
    close(*(rkf.simulate(m, 5, 2, seed=0, runs=3).x for m in (model, linear)))
    close(*(rkf.EnsembleFilter(m, 4).run(np.ones(5), 2).analysis for m in (model, linear)))


def test_a_step_that_mixes_the_members_draws_a_warning():
    model = rkf.NonlinearModel(lambda x, u, k: np.roll(x, 1), C=[1, 0], x0=[1, 2], R=1)
    with pytest.warns(UserWarning, match="depends on the other columns"):
        rkf.EnsembleFilter(model.replace(vectorized=True), 5).run([0.0])


def test_the_adaptive_estimator_needs_no_linearization():
    A = np.array([[0.5, 0.2], [0.1, 0.6]])
    linear = rkf.Model(A=A, C=[1, 0], Q=1, R=0.1, x0=[1, 1])
    model = rkf.NonlinearModel(
        lambda x, u, k: A @ x, measurement=lambda x, u, k: x[0], x0=[1, 1], vectorized=True
    )
    x, y = rkf.simulate(linear, 40, seed=0)
    close(
        *(rkf.AdaptiveEstimator(m, [0, 1], nc=1).run(y, x[:, 1]).forecast for m in (model, linear)),
        1e-6,
    )


def test_a_change_is_checked_and_takes_effect():
    model = lorenz63.model()
    other = model.replace(R=5)
    model.P0 = 3
    assert (model.R[0, 0], other.R[0, 0], model.P0[0, 0], other.P0[0, 0]) == (2, 5, 3, 2)
    with pytest.raises(ValueError, match="negative variance"):
        model.Q = -1
    with pytest.raises(ValueError, match="has no A"):
        model.replace(A=1)


def test_the_state_that_the_first_release_pickled_opens():
    model = object.__new__(rkf.NonlinearModel)
    model.__setstate__(dict(step=still, linearization=still, C=np.eye(1), x0=[2.0], n_inputs=0))
    assert rkf.simulate(model, 2).y.tolist() == [[2], [2]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"step": np.eye(2)}, "step is a ndarray"),
        ({"C": None}, "neither is given"),
        ({"measurement": still}, "both are given"),
        ({"C": np.eye(3)}, r"C has shape \(3, 3\)"),
        ({"x0": np.eye(2)}, "x0 has shape"),
        ({"R": [1, 2, 3]}, "R has shape"),
        ({"vectorized": "yes"}, "vectorized is 'yes'"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        rkf.NonlinearModel(**dict(step=still, C=np.eye(2), x0=[0, 0]) | changes)


@pytest.mark.parametrize("R", [2.0, np.full(250, 2.0), lambda k: 2.0, lambda k: np.full(250, 2.0)])
def test_a_large_diagonal_r_is_an_array_to_those_who_ask(R):
    model = rkf.Model(A=1, C=np.ones((250, 1)), Q=0, R=R)
    for k in range(2):
        np.testing.assert_array_equal(model.at(k).R, 2 * np.eye(250))
        assert model.compact(k).R.nnz == 250
    close(rkf.KalmanFilter(model).run(np.ones((2, 250))).analysis[-1], [250 / 251])
