import numpy as np
import pytest
from helpers import close, conditioned, random_model, random_parts, record
from scipy import sparse
from scipy.linalg import solve_discrete_are
from scipy.sparse.linalg import aslinearoperator
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import rkf

pytestmark = pytest.mark.usefixtures("both_ways")


def peer(model, y, u):
    ms = [model.at(k) for k in range(len(y))]
    d = len(ms[0].Q)
    smoother = KalmanSmoother(model.n_sensors, model.n_states, d, tolerance=0)
    smoother.bind(np.ascontiguousarray(y))
    names = dict(A="transition", C="design", Q="state_cov", R="obs_cov", G="selection")
    for ours, theirs in names.items():
        values = [np.eye(d) if getattr(m, ours) is None else getattr(m, ours) for m in ms]
        smoother[theirs] = np.stack(values, axis=-1)
    if u is not None:
        smoother["state_intercept"] = np.array([m.B @ v for m, v in zip(ms, u, strict=True)]).T
        smoother["obs_intercept"] = np.array([m.D @ v for m, v in zip(ms, u, strict=True)]).T
    smoother.initialize_known(np.array(model.x0), np.array(model.P0))
    return smoother.smooth()


def assert_matches_peer(model, y, u=None):
    theirs, f = peer(model, y, u), rkf.KalmanFilter(model)
    est, smoothed = f.run(y, u, covariances=True), f.smooth(y, u, covariances=True)
    close(est.forecast, theirs.predicted_state.T[:-1], 1e-8)
    close(est.analysis, theirs.filtered_state.T, 1e-8)
    close(est.forecast_cov, theirs.predicted_state_cov.T[:-1], 1e-8)
    close(est.analysis_cov, theirs.filtered_state_cov.T, 1e-8)
    close(est.innovations, theirs.forecasts_error.T, 1e-8)
    close(smoothed.mean, theirs.smoothed_state.T, 1e-8)
    close(smoothed.cov, theirs.smoothed_state_cov.T, 1e-8)
    assert est.loglik == pytest.approx(theirs.llf, rel=1e-8)
    assert smoothed.loglik == pytest.approx(theirs.llf, rel=1e-8)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("gaps", [0, 0.3])
@pytest.mark.parametrize("varying", [False, True])
def test_agrees_with_statsmodels(seed, gaps, varying):
    steps = 60 if varying else 400
    model = random_model(seed, n=3 + seed, p=3, d=3, inputs=seed % 3, steps=varying and steps)
    assert_matches_peer(model, *record(model, steps, seed, gaps))


def test_a_settled_gain_resumes_after_gaps():
    model = random_model(5, inputs=1)
    y, u = record(model, 1500)
    y[300:310] = y[700:1100, 0] = y[1499] = np.nan
    assert_matches_peer(model, y, u)


@pytest.mark.parametrize("steps", [1, 9])
def test_nine_states_with_nine_steps_or_one(steps):
    model = random_model(0, n=9, p=9 if steps == 9 else 2, steps=steps)
    assert_matches_peer(model, *record(model, steps))


def test_scalar_q_is_a_multiple_of_the_identity():
    parts = random_parts(1) | dict(G=None, Q=0.3)
    model = rkf.Model(**parts)
    close(model.noise(), 0.3 * np.eye(4))
    assert_matches_peer(model, *record(model, 30))


def test_integer_matrices():
    small = dict(A=[[1, 1], [0, 1]], C=[[100, 0]], G=[[100], [100]], Q=[[2]], R=[[3]])
    model = rkf.Model(**{name: np.array(M, dtype=np.uint8) for name, M in small.items()})
    close(model.noise(), np.full((2, 2), 20000))
    y = np.array([[1], [200], [3]], dtype=np.uint8)
    close(rkf.KalmanFilter(model).run(y).analysis[2], conditioned(model, y * 1.0, None, 2, 3)[0])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("steps", [None, 8])
def test_correlated_noise_and_many_noise_inputs_against_conditioning(seed, steps):
    model = random_model(seed, n=3, d=5, inputs=2, correlated=True, steps=steps)
    y, u = record(model, 8, seed, gaps=0.3)
    f = rkf.KalmanFilter(model)
    est, smoothed = f.run(y, u, covariances=True), f.smooth(y, u, covariances=True)
    for k in range(8):
        for upto, mean, cov in (
            (k, est.forecast, est.forecast_cov),
            (k + 1, est.analysis, est.analysis_cov),
            (8, smoothed.mean, smoothed.cov),
        ):
            expected = conditioned(model, y, u, k, upto)
            close(mean[k], expected[0])
            close(cov[k], expected[1])


def test_sizes_that_change():
    rng = np.random.default_rng(0)
    n, p = [2, 4, 1, 3, 3], [1, 3, 2, 1]
    A = [rng.standard_normal((n[k + 1], n[k])) for k in range(4)]
    C = [rng.standard_normal((p[k], n[k])) for k in range(4)]
    model = rkf.Model(A=A, C=C, Q=0.5, R=2)
    y = rkf.simulate(model, 4, seed=0).y
    y[1][0] = np.nan
    f = rkf.KalmanFilter(model)
    est, smoothed, err = f.run(y, covariances=True), f.smooth(y), rkf.exact_error(f, 4)
    for k in range(4):
        mean, cov = conditioned(model, y, None, k, k + 1)
        close(est.analysis[k], mean)
        close(est.analysis_cov[k], cov)
        close(smoothed.mean[k], conditioned(model, y, None, k, 4)[0])
    assert [len(P) for P in err.forecast] == n


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.coo_matrix, aslinearoperator])
@pytest.mark.parametrize("n", [5, 210])
def test_sparse_and_operator_matrices(kind, n):
    parts = random_parts(2, n=n, inputs=1, correlated=True)
    model = rkf.Model(**parts)
    y, u = record(model, 150 if n == 5 else 6)
    other = rkf.Model(**{name: M if name == "x0" else kind(M) for name, M in parts.items()})
    close(rkf.KalmanFilter(other).run(y, u).analysis, rkf.KalmanFilter(model).run(y, u).analysis)


@pytest.mark.parametrize("scale", [1, 1e-7, 1e7])
def test_nile(scale):
    y = nile.load_pandas().data["volume"] * scale
    model = rkf.Model(A=1, C=1, Q=1469.1 * scale**2, R=15099 * scale**2, P0=1e7 * scale**2)
    est = rkf.KalmanFilter(model).run(y, covariances=True)
    first = rkf.KalmanFilter(model).run(y[:1]).loglik
    assert est.loglik + 100 * np.log(scale) == pytest.approx(-641.585578, abs=1e-6)
    assert est.loglik - first + 99 * np.log(scale) == pytest.approx(-632.54421, abs=1e-5)
    assert est.analysis[-1, 0] / scale == pytest.approx(798.370293, abs=1e-6)
    assert est.analysis_cov[-1, 0, 0] / scale**2 == pytest.approx(4032.157942, abs=1e-6)


def test_states_in_very_different_units_settle_separately():
    units = np.array([1e7, 1e-7])
    plain = rkf.Model(A=np.diag([0.1, 1]), C=np.eye(2), Q=[1, 1e-3], R=1)
    scaled = plain.replace(Q=plain.Q.diagonal() * units**2, R=units**2, P0=units**2)
    y, _ = record(plain, 1500)
    est = rkf.KalmanFilter(scaled).run(y * units)
    close(est.analysis / units, peer(plain, y, None).filtered_state.T)


def test_a_long_run_with_nearly_exact_sensors():
    model = rkf.Model(A=[[1, 1], [0, 1]], C=[[1, 0]], Q=[1e-6, 1e-4], R=1e-12, P0=1e4)
    x, y = rkf.simulate(model, 100_000, seed=0)
    est = rkf.KalmanFilter(model).run(y, covariances=True)
    for P in (est.forecast_cov, est.analysis_cov):
        assert (P.transpose(0, 2, 1) == P).all()
        assert np.linalg.eigvalsh(P).min() > 0
    close(est.forecast_cov[-1], solve_discrete_are(model.A.T, model.C.T, model.Q, model.R))
    expected = np.sqrt(est.analysis_cov[-1].diagonal())
    np.testing.assert_allclose((x - est.analysis)[10:].std(axis=0), expected, rtol=0.02)
    assert est.standardized.std() == pytest.approx(1, abs=0.01)


def test_a_diffuse_start_with_nearly_exact_sensors():
    A = [[1, 1, 0.5], [0, 1, 1], [0, 0, 1]]
    model = rkf.Model(A=A, C=[[1, 0, 0]], Q=1e-14, R=1e-12, P0=1e6)
    x, y = rkf.simulate(model.replace(P0=1), 300, seed=0)
    est = rkf.KalmanFilter(model).run(y, covariances=True)
    values = np.linalg.eigvalsh(est.analysis_cov)
    assert (values[:, 0] > -1e-14 * values[:, -1]).all()
    assert np.abs(x - est.analysis)[20:].max() < 5e-6


def test_the_smoother_takes_a_singular_covariance_and_keep():
    model = rkf.Model(A=[[0.5, 0.3], [1, 0]], C=[[1, 0]], G=[[1], [0]], Q=1, R=0.5, P0=0)
    y, _ = record(model, 7)
    smoothed = rkf.KalmanFilter(model).smooth(y, keep=[1], covariances=True)
    mean, cov = conditioned(model, y, None, 3, 7)
    close(smoothed.mean[3], mean[1:])
    close(smoothed.cov[3], cov[1:, 1:])


def test_a_singular_innovation_covariance_names_the_sensor():
    model = rkf.Model(A=1, C=[[1], [1]], Q=1, R=0)
    with pytest.raises(ValueError, match="singular at step 0: sensor 1"):
        rkf.KalmanFilter(model).run([[1, 1]])
