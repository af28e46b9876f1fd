import numpy as np
import pytest
from helpers import close, random_model, record
from scipy.linalg import solve_discrete_lyapunov

import rkf
from rkf.systems import wire

BOTH = [rkf.BalancedFilter, rkf.ReducedModelFilter]


@pytest.mark.parametrize("family", BOTH)
@pytest.mark.parametrize("inputs", ["noise", "B", "both"])
def test_full_order_gives_the_kalman_filter(family, inputs):
    model = random_model(0, inputs=2, correlated=True)
    y, u = record(model, 300)
    y[5:9, 0] = np.nan
    ours, kalman = (
        f.run(y, u, covariances=True)
        for f in (family(model, 4, inputs=inputs), rkf.KalmanFilter(model))
    )
    close(ours.analysis, kalman.analysis)
    close(ours.analysis_cov, kalman.analysis_cov)
    assert ours.loglik == pytest.approx(kalman.loglik)


@pytest.mark.parametrize("family", BOTH)
def test_fixed_bases_serve_a_varying_model(family):
    model, bal = random_model(0, inputs=1, correlated=True, steps=20), rkf.balance(random_model(1))
    y, u = record(model, 20, gaps=0.2)
    close(family(model, basis=bal).run(y, u).analysis, rkf.KalmanFilter(model).run(y, u).analysis)
    left, right = bal.left[:, :2], bal.right[:, :2]
    own = family(model, basis=(left, right), reduced_A=lambda k: left.T @ model.A[k] @ right)
    close(own.run(y, u).analysis, family(model, 2, basis=bal).run(y, u).analysis)


def test_the_reduced_model_filter_against_its_equations():
    model = random_model(2, n=6, inputs=1)
    y, u = record(model, 30)
    bal = rkf.balance(model, 3, inputs="B", outputs="weighted")
    U, T, C = bal.left, bal.right, model.C @ bal.right
    z, P, expected = U.T @ model.x0, U.T @ model.P0 @ U, []
    for k in range(30):
        K = P @ C.T @ np.linalg.inv(C @ P @ C.T + model.R)
        z, P = z + K @ (y[k] - C @ z - model.D @ u[k]), P - K @ C @ P
        expected.append(T @ z)
        z, P = bal.A @ z + bal.B @ u[k], bal.A @ P @ bal.A.T + U.T @ model.noise() @ U
    close(rkf.ReducedModelFilter(model, 3, inputs="B").run(y, u).analysis, expected)


def test_the_size_of_the_input_must_be_weighed():
    model = wire.model(20)

    def error(**options):
        f = rkf.ReducedModelFilter(model, 10, **options)
        return np.trace(rkf.exact_error(f, 50, u=100).analysis[-1])

    with pytest.warns(UserWarning, match="balanced on its noise alone"):
        unweighed = error()
    assert error(inputs="both", input_size=100) < unweighed / 10


def test_gramians_of_ones_own_give_the_same_projector():
    model = random_model(3, n=6)
    gramians = (model.A, model.noise()), (model.A.T, model.C.T @ model.C)
    left, right = rkf.balance_gramians(*(solve_discrete_lyapunov(*pair) for pair in gramians), 3)
    bal = rkf.balance(model, 3)
    close(right @ left.T, bal.right @ bal.left.T, 1e-8)


@pytest.mark.parametrize(
    "options, message",
    [
        (dict(basis=(np.eye(4, 2), 2 * np.eye(4, 2))), "left' right differs from I"),
        (dict(basis=(np.eye(3), np.eye(3))), r"left has shape \(3, 3\)"),
        (dict(basis=(np.eye(4, 2), np.eye(4, 2)), order=3), "order is 3"),
        (dict(order=2, reduced_A=np.eye(3)), "the reduced A has shape"),
    ],
)
def test_bad_bases(options, message):
    with pytest.raises(ValueError, match=message):
        rkf.BalancedFilter(random_model(0), **options)
