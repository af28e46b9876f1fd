import control
import numpy as np
import pytest
from helpers import close, outside_data, random_model, stable
from scipy import signal, sparse
from scipy.io import loadmat
from slycot import ab09ad

import rkf


def triple(seed, n=8, m=2, p=3, continuous=False):
    rng = np.random.default_rng(seed)
    A = stable(rng, n) - continuous * np.eye(n)
    return A, rng.standard_normal((n, m)), rng.standard_normal((p, n))


def response(A, B, C, points):
    return np.array([C @ np.linalg.solve(s * np.eye(len(A)) - A, B) for s in points])


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("m, p", [(2, 3), (11, 1), (1, 12)])
def test_hankel_values_against_slycot(continuous, m, p):
    A, B, C = triple(m, 8, m, p, continuous)
    expected = ab09ad("C" if continuous else "D", "B", "N", 8, m, p, A, B, C, nr=2)[-1]
    close(rkf.balance((A, B, C), continuous=continuous).hsv, expected, 1e-11)
    D = np.zeros((p, m))
    for system in (
        control.ss(A, B, C, D, dt=0 if continuous else 0.1),
        signal.StateSpace(A, B, C, D, **({} if continuous else {"dt": 0.1})),
    ):
        close(rkf.balance(system).hsv, expected, 1e-11)


@pytest.mark.parametrize("name", ["build", "pde", "CDplayer", "heat-cont"])
def test_published_hankel_values(name):
    data = loadmat(outside_data(f"slicot/{name}.mat"))
    bal = rkf.balance((data["A"], data["B"], data["C"]), 5, continuous=True)
    np.testing.assert_allclose(bal.hsv[:5], np.sort(data["hsv"].ravel())[::-1][:5], rtol=1e-7)


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("order", [1, 3, 6])
def test_the_truncation_error_is_within_its_bound(continuous, order):
    system = triple(order, continuous=continuous)
    bal = rkf.balance(system, order, continuous=continuous)
    grid = np.linspace(0, np.pi, 400)
    points = 1j * np.tan(grid / 2.01) if continuous else np.exp(1j * grid)
    gaps = response(*system, points) - response(bal.A, bal.B, bal.C, points)
    assert bal.hsv[order] <= np.linalg.norm(gaps, 2, axis=(1, 2)).max() <= bal.error_bound
    close(bal.left.T @ bal.right, np.eye(order))


def test_both_gramians_become_the_hankel_values():
    bal = rkf.balance(triple(0))
    hankel = np.diag(bal.hsv)
    close(bal.A @ hankel @ bal.A.T + bal.B @ bal.B.T, hankel)
    close(bal.A.T @ hankel @ bal.A + bal.C.T @ bal.C, hankel)


def test_a_tolerance_picks_the_lowest_order_that_meets_it():
    bal = rkf.balance(triple(1), tol=0.05)
    lower = rkf.balance(triple(1), bal.order - 1)
    assert bal.error_bound <= 0.05 * bal.hsv[0] < lower.error_bound


def test_units_do_not_matter():
    A, B, C = triple(2)
    units = np.logspace(-7, 7, 8)
    scaled = units[:, None] * A / units, 1e-7 * units[:, None] * B, C / units
    bal = rkf.balance(scaled)
    assert bal.order == 8
    np.testing.assert_allclose(bal.hsv, 1e-7 * rkf.balance((A, B, C)).hsv, rtol=1e-8)


def test_what_drives_a_model_can_be_chosen():
    model = random_model(0, inputs=1)
    noise = model.G @ np.linalg.cholesky(model.Q)
    drives = dict(noise=noise, B=model.B, both=np.hstack([model.B, noise]), identity=np.eye(4))
    for inputs, B in drives.items():
        close(rkf.balance(model, inputs=inputs).hsv, rkf.balance((model.A, B, model.C)).hsv)
    close(rkf.balance(model).hsv, rkf.balance(model, inputs="noise").hsv)
    close(rkf.balance(model.replace(A=sparse.csr_array(model.A))).hsv, rkf.balance(model).hsv)


def test_an_unstable_system_points_to_other_filters():
    with pytest.raises(rkf.UnstableError, match="radius is 1,.*KalmanFilter, LocalizedFilter"):
        rkf.balance(rkf.Model(A=1, C=1, Q=1, R=1))
    with pytest.raises(rkf.UnstableError, match="real part 0.5"):
        rkf.balance((0.5, 1, 1), continuous=True)


@pytest.mark.parametrize(
    "system, options, message",
    [
        ((0.5j, 1, 1), {}, "A has complex"),
        ((0.5, 1, 1), dict(order=0), "order is 0"),
        ((0.5, 1, 1), dict(order=1, tol=0.1), "both order and tol"),
        ((0.5, [[1], [1]], 1), {}, r"B has shape \(2, 1\)"),
        (random_model(0), dict(inputs="B"), "no B"),
        (random_model(0, steps=2), {}, "A varies"),
    ],
)
def test_bad_requests(system, options, message):
    with pytest.raises(ValueError, match=message):
        rkf.balance(system, **options)


@pytest.mark.parametrize("slow", [1e-13, 1e-20])
@pytest.mark.parametrize("upper, lower", [(0, 0), (5, 0), (1e-12, 1e-12)])
def test_a_stiff_continuous_model_is_stable(slow, upper, lower):
    A = [[-1e3, upper], [lower, -slow]]
    hsv = rkf.balance((A, [1, 1], [1, 1]), 1, continuous=True).hsv
    assert hsv[0] == pytest.approx((1 + upper / 1e3) / (2 * slow), rel=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_a_mode_at_zero_is_never_taken_for_a_slow_one(seed):
    rates = np.random.default_rng(seed).random((5, 5)) * 10.0 ** (seed - 10)
    conserving = rates - np.diag(rates.sum(axis=0))
    for A in (conserving, rates - rates.T, np.diag([-1e3, -1, -1, -1, 0])):
        with pytest.raises(rkf.UnstableError, match="real part"):
            rkf.balance((A, np.ones(5), np.ones(5)), continuous=True)
