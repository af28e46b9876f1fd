import numpy as np
import pytest
from helpers import close

import rkf
from rkf.filters.retrospective import Controller
from rkf.systems import flow, masses

MODEL, E = masses.forced()
FORCES = masses.tones(2001)
LOST = FORCES * (np.arange(2001) <= 500)[:, None]
QUIET = rkf.simulate(MODEL.replace(Q=0), 2001, FORCES).x
Y, Z = QUIET @ MODEL.C.T, QUIET @ E.T


def score(forecast):
    return np.sqrt(np.mean((forecast[1001:, 0] - Z[1001:, 0]) ** 2))


def test_reference_errors_without_noise_after_the_input_is_lost():
    both = MODEL.replace(C=np.vstack([MODEL.C, E]))
    readings = np.hstack([Y, Z])
    readings[1001:, 2:] = np.nan
    filters = rkf.FixedGainFilter(both), rkf.KalmanFilter(both), rkf.ConstrainedFilter(both, E.T, E)
    found = [score(f.run(readings, LOST).forecast @ E.T) for f in filters]
    for nc in (2, 10):  # the paper freezes the controller of step 1000, tuned on z[0..999]
        found.append(score(rkf.AdaptiveEstimator(MODEL, E, nc=nc).run(Y, Z[:1000], LOST).forecast))
    np.testing.assert_allclose(found, [20.2651, 1.95464, 6.03834, 1.27677, 0.609603], rtol=1e-5)


@pytest.mark.parametrize("scale", [1e-7, 1e7])
def test_round_off_teaches_nothing_in_any_units(scale):
    f = rkf.AdaptiveEstimator(MODEL, E, nc=2)
    jitter = 1e-13 * np.random.default_rng(0).standard_normal((2, *Y.shape))
    est = f.run(scale * (Y + jitter[0]), scale * (Z + jitter[1])[:1000], scale * LOST)
    assert score(est.forecast / scale) == pytest.approx(1.27677, rel=1e-3)
    assert est.stable


def excited(seed=0, steps=30):
    rng = np.random.default_rng(seed)
    controller = Controller((2, 3, 2), nc=3, pc=4, qc=5)
    controller.theta = 0.1 * rng.standard_normal(controller.theta.shape)
    for k in range(steps):
        error = rng.standard_normal(2) * [1, np.nan if k == steps - 2 else 1]
        controller.inject(rng.standard_normal(3), error)
    return controller, rng.standard_normal((5, 2, 2)), rng.standard_normal(controller.theta.shape)


def cost(controller, theta, H):
    """The paper's form, with its block Toeplitz matrix."""
    toeplitz = sum(np.kron(np.eye(4, 9, i + 1), H[i]) for i in range(5))
    phis = [np.append(controller.v[i + 1 : i + 4], controller.e[i + 1 : i + 4]) for i in range(9)]
    change = np.concatenate([theta @ phi for phi in phis]) - controller.v[:9].ravel()
    errors = (controller.errors.ravel() + toeplitz @ change) * controller.measured.ravel()
    return errors @ errors / 2


@pytest.mark.parametrize("seed", range(3))
def test_the_gradient_against_finite_differences(seed):
    controller, H, theta = excited(seed)
    nudges = 1e-4 * np.eye(theta.size).reshape(-1, *theta.shape)
    slopes = [cost(controller, theta + d, H) - cost(controller, theta - d, H) for d in nudges]
    close(controller.gradient(theta, H).ravel(), np.array(slopes) / 2e-4, 1e-8)
    before = cost(controller, controller.theta, H)
    controller.descend(H, 0)
    assert cost(controller, controller.theta, H) < before


def test_recursive_least_squares_is_ridge_regression():
    rng = np.random.default_rng(0)
    controller, H = Controller((2, 1, 2), nc=2, pc=1, qc=3), rng.standard_normal((3, 2, 2))
    covariance, rows, offsets = 0.1 * np.eye(12), [], []
    for _ in range(25):
        controller.inject(rng.standard_normal(1), rng.standard_normal(2))
        phi = controller.regressors()
        rows.append(sum(np.kron(H[i], phi[i + 1]) for i in range(3)))
        offsets.append(controller.errors[0] - sum(H[i] @ controller.v[i + 1] for i in range(3)))
        controller.regress(H, covariance)
    X, b = np.vstack(rows), np.concatenate(offsets)
    close(controller.theta.ravel(), -np.linalg.solve(X.T @ X + 10 * np.eye(12), X.T @ b), 1e-8)


@pytest.mark.parametrize("update", ["gradient", "rls"])
def test_stepping_and_a_step_function_give_the_same_run(update):
    y, z, u = Y[490:640].copy(), Z[490:600].copy(), LOST[490:640]
    y[20, 0] = z[30] = z[40, 1] = np.nan
    f = rkf.AdaptiveEstimator(MODEL, E, nc=2, update=update)
    est, stream = f.run(y, z, u, keep=[12]), f.stream()
    close([stream.step(y[k], z[k] if k < 110 else None, u[k]) for k in range(150)], est.forecast)
    close(est.states[:, 0], est.forecast[:, 0])
    close(f.run(y[:110], z, u[:110]).theta, est.theta)  # frozen once z ends

    def step(x, u, k):
        return MODEL.A @ x + MODEL.B @ u

    same = rkf.NonlinearModel(step, lambda *_: MODEL.A, C=MODEL.C, x0=MODEL.x0, n_inputs=2)
    close(rkf.AdaptiveEstimator(same, E, nc=2, update=update).run(y, z, u).forecast, est.forecast)


def test_an_unstable_frozen_loop_is_reported_and_then_stops():
    model = rkf.Model(A=0.9, C=1, Q=1, R=1)
    y = rkf.simulate(model, 5000, seed=1).y
    f = rkf.AdaptiveEstimator(model, [[1]], nc=1, pc=1, qc=1, update="rls", rls_variance=100.0)
    with pytest.warns(rkf.StabilityWarning):
        est = f.run(y[:60], -5 * y[:4])
    assert not est.stable
    growth = np.abs(est.forecast[50:60]).max() / np.abs(est.forecast[30:40]).max()
    assert growth ** (1 / 20) == pytest.approx(est.spectral_radius, rel=0.05)
    with pytest.raises(rkf.UnstableError, match=r"diverged at step \d+.*frozen controller"):
        f.run(y, -5 * y[:4])


def test_the_flow_estimate_improves_and_a_wild_one_stops_with_the_cause():
    model, target = flow.model(), flow.rows([19])
    x, calm = flow.simulate(model, 800, seed=0), flow.simulate(model, 800, 0)
    y, z, u = x @ model.C.T, x @ target.T, flow.inflow(800)
    est = rkf.AdaptiveEstimator(model, target, pc=8).run(y, z[:501], u)
    assert (z - est.forecast)[501:, 1].std() < 0.8 * (z - calm @ target.T)[501:, 1].std()
    with pytest.raises(rkf.UnstableError, match="diverged at step .*refused.*lower rls_variance"):
        rkf.AdaptiveEstimator(model, target, update="rls", rls_variance=1e6).run(y, z, u)


@pytest.mark.parametrize(
    "options, z, message",
    [
        (dict(nc=0), Z, "nc is 0"),
        (dict(update="newton"), Z, "update is 'newton'"),
        (dict(injection=np.eye(3)), Z, "injection has shape"),
        (dict(injection=np.zeros((20, 1))), Z, "does not reach the target"),
        ({}, Z[:, :1], "z has shape"),
        ({}, np.nan * Z, "never measured"),
    ],
)
def test_bad_arguments_are_named(options, z, message):
    with pytest.raises(ValueError, match=message):
        rkf.AdaptiveEstimator(MODEL, E, **options).run(Y, z, FORCES)
