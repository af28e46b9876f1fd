"""Huge and diffuse starts, against 200-digit arithmetic and against statsmodels."""

import mpmath
import numpy as np
import pytest
from helpers import close, random_model, random_parts, record
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import rkf
from rkf.engine import diffuse

TREND = dict(A=[[1, 1], [0, 1]], C=[[1, 0]], Q=[0.1, 0.01], R=1)
SEASONS = np.block([[1, np.zeros(3)], [np.zeros((3, 1)), np.vstack([-np.ones(3), np.eye(2, 3)])]])
LATE = [[[1, k > 11]] for k in range(20)]  # a regressor that is zero at first
SYSTEMS = {
    "trend": TREND,
    "two sensors": dict(A=1, C=[[1], [1]], Q=1, R=[0.01, 0.04]),
    "no noise": dict(A=[[1, 0.1, 0.005], [0, 1, 0.1], [0, 0, 1]], C=[[1, 0, 0]], Q=0, R=1),
    "seasons": dict(A=SEASONS, C=[[1, 1, 0, 0]], Q=[0.5, 0.1, 0, 0], R=2),
    "never seen": dict(A=np.eye(2), C=[[0.3, 0.7], [0.6, 1.4]], Q=0.1, R=1),
    "seen late": dict(A=np.eye(2), C=np.array(LATE, dtype=float), Q=[0.1, 0], R=1),
    "regression": dict(A=np.eye(3), C=np.vander(100.0 * np.arange(20), 3)[:, None], Q=0, R=1),
    "poor at first": TREND | dict(R=lambda k: 1.0 if k else 1e14),
    "exact sensor": TREND | dict(C=[[1, 0], [1, 1]], R=[0, 1]),
    "forgets": dict(A=[[0.5, 1], [0, 0]], C=[[1, 0]], Q=1, R=1),
    "unstable": dict(A=[[1.5, 1], [0, 0.3]], C=[[1, 0]], Q=0, R=1),
    "units": dict(A=[[1, 1e6], [0, 1]], C=[[1e-3, 0]], Q=[1e5, 1e-8], R=1),
    "random": random_parts(0, n=5, inputs=1),
    "varying": random_parts(1, n=4, p=3, steps=20),
    "correlated": random_parts(2, n=4, correlated=True),
}


def exactly(model, y, u, P0):
    """Forecasts, analyses and smoothed estimates as (mean, covariance), and the log-likelihood.

    The textbook recursion runs on the present state stacked with the one to be smoothed.
    """

    def big(M):
        return np.vectorize(mpmath.mpf, otypes=[object])(np.asarray(M, dtype=float))

    forecasts, analyses, past, loglik = [], [], [], 0
    with mpmath.workdps(200):
        x, P = big(model.x0), big(P0)
        for k, reading in enumerate(y):
            m, seen = model.at(k), ~np.isnan(reading)
            A, C, G = big(m.A), big(m.C[seen]), big(np.eye(len(x)) if m.G is None else m.G)
            forecasts.append((x, P))
            past.append((x, P, P))  # with its covariance with the present error
            following, P_next, closed = A @ x, A @ P @ A.T + G @ big(m.Q) @ G.T, A
            if seen.any():
                e = big(reading[seen]) - C @ x - (0 if u is None else big(m.D[seen]) @ big(u[k]))
                W = mpmath.matrix((C @ P @ C.T + big(m.R[seen][:, seen])).tolist())
                inverse = np.array((W**-1).tolist())
                loglik -= (mpmath.log(mpmath.det(2 * mpmath.pi * W)) + e @ inverse @ e) / 2
                for j, (mean, cov, cross) in enumerate(past):
                    gain = cross @ C.T @ inverse
                    past[j] = mean + gain @ e, cov - gain @ C @ cross.T, cross
                link = A @ P @ C.T + (0 if m.S is None else G @ big(m.S[:, seen]))
                following, P_next = following + link @ inverse @ e, P_next - link @ inverse @ link.T
                closed = A - link @ inverse @ C
            analyses.append(past[-1][:2])
            past = [(mean, cov, cross @ closed.T) for mean, cov, cross in past]
            x, P = following + (0 if u is None else big(m.B) @ big(u[k])), P_next
    series = forecasts, analyses, past
    return [[np.array([s[i] for s in rows], float) for i in (0, 1)] for rows in series], loglik


def assert_exact(model, y, u, P0, tol=1e-7):
    f = rkf.KalmanFilter(model)
    est, smoothed = f.run(y, u, covariances=True), f.smooth(y, u, covariances=True)
    ours = (est.forecast, est.forecast_cov), (est.analysis, est.analysis_cov)
    expected, loglik = exactly(model, y, u, P0)
    for (x, P), (mean, cov) in zip([*ours, (smoothed.mean, smoothed.cov)], expected, strict=True):
        assert (np.abs(x - mean) <= tol * np.abs(mean).max(axis=0)).all()
        sizes = (
            np.sqrt(np.abs(np.einsum("kii->ki", cov)))
            + 1e-4 * (model.at(0).R.diagonal() == 0).any()
        )
        infinite = np.abs(cov) > 1e36
        np.testing.assert_array_equal(np.isinf(P), infinite)
        assert (np.abs(P - cov) <= tol * sizes[:, :, None] * sizes[:, None])[~infinite].all()
    quick = f.run(y, u)  # without covariances, the compiled loop takes the diffuse steps too
    for x, (mean, _) in zip([quick.forecast, quick.analysis], expected, strict=False):
        assert (np.abs(x - mean) <= tol * np.abs(mean).max(axis=0)).all()
    assert quick.loglik == pytest.approx(est.loglik, rel=1e-9)
    assert smoothed.loglik == pytest.approx(est.loglik, rel=1e-9)
    return est.loglik, float(loglik)


def case(name, gaps):
    model = rkf.Model(**SYSTEMS[name]).replace(P0=1)
    y, u = record(model, 16, gaps=gaps)
    y[:2] = np.nan if gaps else y[:2]
    return model, y, u


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("size, gaps", [(1e3, 0.3), (3e4, 0), (1e8, 0.3), (1e18, 0), (1e18, 0.3)])
def test_a_huge_start(name, size, gaps):
    model, y, u = case(name, gaps)
    ours, exact = assert_exact(model.replace(P0=size), y, u, size * np.eye(model.n_states))
    assert ours == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize("name", ["trend", "seasons", "seen late", "random", "correlated"])
def test_a_start_that_is_diffuse_in_some_states_only(name):
    model, y, u = case(name, 0.2)
    sizes = np.resize([1, 1e18, 1e-3, 1e9], model.n_states)
    deviations = np.resize([1, 1e7, 3, 1e4], model.n_states)
    P0 = (0.3 + 0.7 * np.eye(len(sizes))) * np.outer(deviations, deviations)
    for given in (np.diag(sizes), P0):
        assert_exact(model.replace(P0=given), y, u, given)
    model = model.replace(P0=sizes, diffuse=[0])
    assert_exact(model, y, u, np.diag([1e60, *sizes[1:]]))


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_diffuse_start_is_the_limit(name):
    model, y, u = case(name, 0.3)
    assert_exact(model.replace(diffuse=True), y, u, 1e60 * np.eye(model.n_states))


@pytest.mark.parametrize("P0", [1e7, 1e8, 1e10, 1e12, 1e14, 1e16, 1e18])
def test_known_values(P0):
    smoothed = rkf.KalmanFilter(rkf.Model(**TREND, P0=P0)).smooth(np.zeros(30), covariances=True)
    assert smoothed.cov[0, 1, 1] == pytest.approx(0.045457, abs=1e-6)
    f = rkf.KalmanFilter(rkf.Model(**SYSTEMS["two sensors"], P0=P0))
    assert f.run([[1, 2]]).analysis[0, 0] == pytest.approx(1.2, abs=1e-8)


@pytest.mark.parametrize(
    "name", ["trend", "two sensors", "seasons", "seen late", "random", "varying"]
)
@pytest.mark.parametrize("gaps", [0, 0.3])
@pytest.mark.filterwarnings("ignore:The univariate filtering")
@pytest.mark.parametrize("diffuse", [True, [0]])
def test_a_diffuse_start_is_that_of_statsmodels(name, gaps, diffuse):
    model, y, u = case(name, gaps)
    model, n = model.replace(diffuse=diffuse, B=None, D=None), model.n_states
    ms = [model.at(k) for k in range(len(y))]
    peer = KalmanSmoother(model.n_sensors, n, n, tolerance=0)
    peer.bind(y)
    peer["selection"], peer["state_cov"] = np.eye(n), np.dstack([model.noise_of(m) for m in ms])
    for ours, theirs in dict(A="transition", C="design", R="obs_cov").items():
        peer[theirs] = np.dstack([getattr(m, ours) for m in ms])
    start = Initialization(n)
    for i in range(n):
        known = dict(constant=[model.x0[i]], stationary_cov=[[1.0]])
        start.set(i, "diffuse") if i in model.diffuse else start.set(i, "known", **known)
    peer.initialize(start)
    theirs, f = peer.smooth(), rkf.KalmanFilter(model)
    est, smoothed, stream = f.run(y), f.smooth(y, covariances=True), f.stream()
    close(est.forecast, theirs.predicted_state.T[:-1], 1e-7)
    close(est.analysis, theirs.filtered_state.T, 1e-7)
    if "A" not in model.varying:  # there the peer's smoother departs from `exactly`
        close(smoothed.mean, theirs.smoothed_state.T, 1e-7)
        close(smoothed.cov, theirs.smoothed_state_cov.T, 1e-6)
    close([stream.step(row).analysis for row in y], est.analysis)
    assert [est.loglik, stream.loglik] == pytest.approx([theirs.llf] * 2, rel=1e-8)
    assert np.isnan(est.standardized).sum() == np.isnan(y).sum() + len(model.diffuse)


def test_the_regression_ends_and_an_ordinary_start_has_none():
    for model in (rkf.Model(**TREND, P0=1e18), rkf.Model(**TREND, diffuse=True)):
        stream = rkf.KalmanFilter(model).stream()
        for _ in range(2):
            assert isinstance(stream.schedule.memory, diffuse.DiffuseCovariance)
            stream.step(1.0)
        assert type(stream.schedule.memory) is np.ndarray
        close(
            rkf.exact_error(stream.filter).forecast,
            rkf.exact_error(rkf.KalmanFilter(rkf.Model(**TREND))).forecast,
        )
    assert not diffuse.is_nearly_diffuse(random_model(0)) and not diffuse.is_nearly_diffuse(
        rkf.Model(**TREND, P0=100)
    )


def test_a_long_record_is_smoothed_after_the_regression_is_spent():
    y = record(rkf.Model(**TREND), 600)[0]
    f = rkf.KalmanFilter(rkf.Model(**TREND, diffuse=True))
    both = f.smooth(y, covariances=True), f.smooth(y[::-1], covariances=True)
    close(both[0].mean[:, 0], both[1].mean[::-1, 0])  # a trend is the same backwards
    close(both[0].cov[:, 0, 0], both[1].cov[::-1, 0, 0])


def test_exact_error_and_the_reduced_filters_take_a_huge_start():
    model = rkf.Model(A=[[0.9, 0.5], [0, 0.8]], C=[[1, 0], [1, 0]], Q=0.1, R=[1, 2], P0=1e16)
    y = record(model.replace(P0=1), 8)[0]
    est = rkf.KalmanFilter(model).run(y, covariances=True)
    close(rkf.exact_error(rkf.KalmanFilter(model), 7).analysis[1:], est.analysis_cov[1:], 1e-7)
    whole = rkf.BalancedFilter(model, 2), rkf.ReducedModelFilter(model, 2)
    for f in (*whole, rkf.LocalizedFilter(model, [0, 1])):
        close(f.run(y).analysis[1:], est.analysis[1:], 1e-7)


@pytest.mark.parametrize(
    "make, only_covariances",
    [
        (lambda m: rkf.BalancedFilter(m, 1), False),
        (lambda m: rkf.ReducedModelFilter(m, 1), False),
        (lambda m: rkf.LocalizedFilter(m, [0]), False),
        (lambda m: rkf.ResidualBalancedFilter(m, [0], 1), False),
        (rkf.StaticFilter, False),
        (rkf.FixedGainFilter, False),
        (lambda m: rkf.KalmanFilter(m).steady(), False),
        (lambda m: rkf.AdaptiveEstimator(m, [0, 1]), False),
        (lambda m: rkf.exact_error(rkf.KalmanFilter(m), 3), False),
        (lambda m: rkf.ConstrainedFilter(m, [1, 0]), True),
        (lambda m: rkf.OptimalProjectionFilter(m, [1, 0]), True),
        (lambda m: rkf.SubspaceFilter(m, 1, [1, 0]), True),
        (lambda m: rkf.EnsembleFilter(m, 5), True),
        (lambda m: rkf.ReducedRankFilter(m, 1), True),
    ],
)
def test_a_filter_that_cannot_take_such_a_start_says_so(make, only_covariances):
    model = rkf.Model(A=[[0.9, 0.5], [0, 0.8]], C=[[1, 0]], Q=0.1, R=1)
    with pytest.raises(ValueError, match="cannot take a diffuse start"):
        make(model.replace(diffuse=[1]))
    if only_covariances:
        with pytest.warns(UserWarning, match="P0 is so large"):
            make(model.replace(P0=1e14))


def test_x0_and_p0_describe_the_other_states():
    parts = dict(A=np.eye(3), C=[1, 1, 1], Q=1, R=1, diffuse=[1])
    for given in (dict(x0=[4, 5], P0=[2, 3]), dict(x0=[4, 9, 5], P0=[2, 9, 3])):
        model = rkf.Model(**parts, **given)
        assert model.diffuse == (1,) == model.replace(R=2).diffuse
        close(model.x0, [4, 0, 5])
        close(model.P0, np.diag([2, 0, 3]))
    assert model.replace(diffuse=False).P0[1, 1] == 9
    with pytest.raises(ValueError, match="diffuse holds 3"):
        model.replace(diffuse=[3])


def test_a_subclass_may_still_compute_with_the_covariance():
    class Fading(rkf.KalmanFilter):
        def advance(self, k, P, gap):
            step, following = super().advance(k, P, gap)
            following *= 2
            return step, following

    est = Fading(rkf.Model(**TREND, P0=1e6)).run([1.0, 2.0], covariances=True)
    assert est.forecast_cov[1, 1, 1] == pytest.approx(2 * (1e6 + 0.01))
