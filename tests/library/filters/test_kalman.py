import tracemalloc

import numpy as np
import pytest
from helpers import close, conditioned, random_model, random_parts, record
from scipy import sparse
from scipy.linalg import solve_discrete_are
from scipy.sparse.linalg import aslinearoperator
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import rkf
from rkf.support import memory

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


def every_use(model, y):
    f = rkf.KalmanFilter(model)

    def stream():
        return list(map(f.stream().step, y))

    return [lambda: f.run(y), lambda: f.smooth(y), stream, f.steady_step]


@pytest.mark.parametrize("seed", range(30))
def test_a_redundant_sensor_is_refused_in_any_units_and_order(seed):
    rng = np.random.default_rng(seed)
    n, p = (2, 2) if seed < 6 else rng.integers(1, 6, 2)
    C, noise = rng.standard_normal((p, n)), rng.standard_normal((p, p)) * 10 ** rng.uniform(-3, 3)
    share = rng.standard_normal(p) * 10 ** rng.uniform(-3, 0, p)
    if seed < 6:
        C, noise, share = np.eye(2), np.eye(2), [0.9, 0.1]
    mix = rng.permutation(np.vstack([np.eye(p), share])) * 10 ** rng.uniform(-8, 8, (p + 1, 1))
    start = [{}, dict(P0=1e12), dict(diffuse=True)][seed % 3]
    R = (mix @ noise) @ (mix @ noise).T
    model = rkf.Model(A=0.9 * np.eye(n), C=mix @ C, Q=1, R=R, **start)
    y = rng.standard_normal((12, p)) @ mix.T
    for use in every_use(model, y):
        with pytest.raises(ValueError, match=r"singular at step 0: sensor \d"):
            use()
    rkf.FixedGainFilter(model.replace(diffuse=False)).run(y)  # which needs no inverse of R
    y[:, 0] = np.nan  # the others are not redundant
    assert np.isfinite(rkf.KalmanFilter(model).run(y).loglik)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("start", [{}, dict(diffuse=True)])
def test_an_exact_sensor_of_what_is_known_exactly_is_refused(seed, start):
    rng = np.random.default_rng(seed)
    n = 1 + seed % 3
    parts = dict(A=np.eye(n), C=rng.standard_normal(n), P0=rng.uniform(1, 2, n))
    for use in every_use(rkf.Model(**parts, Q=0, R=0, **start), np.ones(5)):
        with pytest.raises(ValueError, match="singular at step 1: sensor 0"):
            use()


@pytest.mark.parametrize("own, shared", [(1e-8, 0), (1e-13, 0), (1e-10, 1), (1e-13, 1)])
@pytest.mark.parametrize("start", [{}, dict(diffuse=True)])
def test_precise_and_strongly_correlated_sensors_are_not_redundant(own, shared, start):
    """The mean of two like sensors holds all that they say of the state."""
    pair = rkf.Model(A=0.9, C=[[1], [1]], Q=1, R=shared + own * np.eye(2), **start)
    rng = np.random.default_rng(0)
    mean, half = rng.standard_normal((20, 1)), (own / 2) ** 0.5 * rng.standard_normal((20, 1))
    one = rkf.KalmanFilter(pair.replace(C=1, R=shared + own / 2)).run(mean)
    y = mean + half * [1, -1]
    est = rkf.KalmanFilter(pair).run(y)
    close(est.analysis, one.analysis, 1e-7)
    rest = -np.sum(2 * half**2 / own + np.log(4 * np.pi * own)) / 2
    assert est.loglik == pytest.approx(one.loglik + rest, abs=1e-14 / own)
    for use in every_use(pair, y):
        use()


@pytest.mark.parametrize("start", [{}, dict(diffuse=True)])
def test_a_smoother_that_is_short_of_memory_filters_twice_for_the_same_results(start, monkeypatch):
    model = random_model(0, n=30, inputs=1)
    y, u = record(model, 300, gaps=0.2)
    f = rkf.KalmanFilter(model.replace(**start))
    expected = f.smooth(y, u, covariances="diagonal")
    monkeypatch.setattr(memory, "available", lambda: 2.5e6)  # the steps take twice that
    tracemalloc.start()
    found = f.smooth(y, u, covariances="diagonal")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (found.mean == expected.mean).all() and (found.cov == expected.cov).all()
    assert found.loglik == expected.loglik and peak < 2.5e6


def test_a_smoother_that_cannot_fit_is_refused_before_its_first_step(monkeypatch):
    f, y = rkf.KalmanFilter(rkf.Model(A=np.eye(60) / 2, C=np.ones(60), Q=1, R=1)), np.ones(1000)
    monkeypatch.setattr(memory, "available", lambda: 3e6)
    assert f.smooth(y, keep=[0]).mean.shape == (1000, 1)  # without gaps, the gain settles
    monkeypatch.setattr(f, "advance", None)
    with pytest.raises(rkf.TooLargeError, match="the smoothed history"):
        f.smooth(y, covariances=True)
    y[::2] = np.nan
    with pytest.raises(rkf.TooLargeError, match="smoothing 1,000 steps"):
        f.smooth(y, keep=[0])
