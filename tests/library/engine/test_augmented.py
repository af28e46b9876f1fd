"""A diffuse start gives the high-precision answer, or warns that the readings cannot."""

import pickle
from unittest.mock import patch

import numpy as np
import pytest
from helpers import close, random_model, record
from scipy.linalg import block_diag
from structural import companion, draw, errors, exactly, harmonics, turn

import rkf
from rkf.engine import diffuse
from rkf.engine.compiled import loader, rerun

pytestmark = pytest.mark.filterwarnings("error")
BLURRED = "barely tell the states apart"
NAN = np.nan


def rod(n):
    A = 0.45 * (np.eye(n, k=1) + np.eye(n, k=-1)) - np.eye(n)
    return rkf.ContinuousModel(A=A, C=np.eye(2, n), Q=1, R=0.5, dt=0.1).sampled


def modes(n, units=1.0):
    scales = np.geomspace(1, units, n)
    return rkf.Model(A=np.diag(np.linspace(0.8, 1, n)), C=1 / scales, Q=scales**2, R=1)


def years(terms):
    """A polynomial in the year, whose powers are all but dependent."""
    C = np.vander(2000.0 + np.arange(20), terms)[:, None]
    return rkf.Model(A=np.eye(terms), C=C, Q=0, R=1, P0=0)


def assert_right(mean, variances, exact, tol=1e-7):
    *sizes, same_are_infinite = errors(mean, variances, exact)
    assert same_are_infinite and max(sizes) < tol


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_structural_models_with_gaps_in_any_units(seed):
    model, y, u = draw(seed, leads=[0, 0, 1, 3, 3, 25])
    leading = np.isnan(y).all(axis=1).argmin()
    f, exact = rkf.KalmanFilter(model), exactly(model, y, u, digits=60 + 3 * int(leading))
    est, smoothed = (use(y, u, covariances="diagonal") for use in (f.run, f.smooth))
    assert_right(est.analysis, est.analysis_cov, exact.analysis)
    assert_right(smoothed.mean, smoothed.cov, exact.smoothed)
    stream = f.stream()
    assert_right(
        np.array([stream.step(*row).analysis for row in zip(y, u, strict=True)]),
        est.analysis_cov,
        exact.analysis,
    )
    assert [est.loglik, smoothed.loglik, stream.loglik] == pytest.approx([exact.loglik] * 3, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [78, 86, 238])
def test_structural_models_with_an_astronomical_p0(seed):
    model, y, u = draw(seed)
    model = model.replace(diffuse=False, P0=1e30)
    f, exact = rkf.KalmanFilter(model), exactly(model, y, u, digits=70)
    est, smoothed = (use(y, u, covariances="diagonal") for use in (f.run, f.smooth))
    assert_right(est.analysis, est.analysis_cov, exact.analysis)
    assert_right(smoothed.mean, smoothed.cov, exact.smoothed)


@pytest.mark.usefixtures("both_ways")
def test_the_round_off_in_a_quarter_turn_is_not_information():
    A, y = block_diag(1, turn(np.pi / 2), -1), [10, NAN, 12, NAN, 11, 9, 13, 8, 10]
    est = rkf.KalmanFilter(rkf.Model(A=A, C=[1, 1, 0, 1], Q=0.01, R=1, diffuse=True)).run(y)
    assert est.analysis[-1] == pytest.approx([9.96263, -1.09631, 0.5, 1.46263], abs=1e-5)
    assert est.loglik == pytest.approx(-10.069573, abs=1e-6)
    assert np.flatnonzero(np.isfinite(est.standardized)).tolist() == [4, 6, 8]


@pytest.mark.parametrize("seed", range(12))
def test_units_that_blur_the_zeros_of_a_season_change_nothing(seed):
    rng = np.random.default_rng(seed)
    A, C = block_diag(1, companion(-np.ones(4))), np.array([[1, 1, 0, 0, 0], [1, 0, 0, 0, 0]])
    y, units = rng.standard_normal((52, 2)), 10 ** rng.uniform(-8, 8, 5)
    y[:40] = y[rng.random(y.shape) < 0.2] = NAN
    plain = rkf.Model(A=A, C=C, Q=1, R=1, diffuse=True)
    scaled = plain.replace(A=A * units[:, None] / units, C=C / units, Q=units**2)
    ours, expected = (rkf.KalmanFilter(m).run(y, covariances="diagonal") for m in (scaled, plain))
    exact = expected.analysis, expected.analysis_cov
    assert_right(ours.analysis / units, ours.analysis_cov / units**2, exact)
    assert ours.loglik == pytest.approx(expected.loglik + np.log(units).sum())


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_the_sine_of_a_half_turn_is_never_seen(unit):
    whole, units = harmonics(4, 2), np.array([1, 1, 1, 1, 1, unit])
    less = rkf.Model(A=whole.A[:-1, :-1], C=whole.C[:, :-1], Q=0.01, R=1)
    whole = whole.replace(A=whole.A * units[:, None] / units, Q=0.01 * units**2)
    y = record(less, 60, gaps=0.2)[0]
    ours, expected = (
        rkf.KalmanFilter(m.replace(diffuse=True)).run(y, covariances="diagonal")
        for m in (whole, less)
    )
    close(ours.analysis[:, :-1], expected.analysis)
    assert ours.loglik == pytest.approx(expected.loglik) and np.isinf(ours.analysis_cov[-1, -1])


@pytest.mark.usefixtures("both_ways")
@pytest.mark.parametrize("gap", [40, 600])
@pytest.mark.parametrize("row", [[1.5, -0.5], [2, -0.75], [2, -1], [2.75, -1.875]])
def test_a_leading_gap_changes_only_the_scale_of_the_likelihood(row, gap):
    f = rkf.KalmanFilter(rkf.Model(A=companion(row), C=[1, 0], Q=0.01, R=1, diffuse=True))
    y = [10, 12, 11, 15]
    late, prompt = f.run([NAN] * gap + y), f.run(y)
    close(late.analysis[gap + 1 :], prompt.analysis[1:])
    assert late.analysis[gap + 1] == pytest.approx([12, 10])
    assert late.loglik == pytest.approx(prompt.loglik - gap * np.log(-row[1]))


@pytest.mark.slow
@pytest.mark.parametrize("count, Q", [(4, 0.01), (7, 0)])
def test_yearly_harmonics_read_daily(count, Q):
    """The answer is that of generalized least squares on the whole record, which is well posed."""
    model = harmonics(365.25, count, Q)
    y = record(model, 400, gaps=0.05)[0] + 100
    seen = np.flatnonzero(~np.isnan(y))
    rows = np.vstack([model.C @ np.linalg.matrix_power(model.A, k) for k in range(len(y))])
    noise = np.zeros((len(y), len(y)))
    for k in range(1, len(y)):
        noise[k:, k:] += Q * rows[:-k] @ rows[:-k].T
    root = np.linalg.cholesky(noise[np.ix_(seen, seen)] + np.eye(len(seen)))
    X, e = np.linalg.solve(root, rows[seen]), np.linalg.solve(root, y[seen, 0])
    first, squares = np.linalg.lstsq(X, e)[:2]
    logs = np.linalg.slogdet(X.T @ X)[1] + 2 * np.log(root.diagonal()).sum()

    f = rkf.KalmanFilter(model.replace(diffuse=True))
    est, smoothed = f.run(y), f.smooth(y, covariances=True)
    close(smoothed.mean[0], first, 1e-8)
    close(smoothed.cov[0], np.linalg.inv(X.T @ X), 1e-8)
    close(est.analysis[-1], smoothed.mean[-1], 1e-8)
    loglik = -(squares[0] + logs + len(seen) * np.log(2 * np.pi)) / 2
    assert est.loglik == pytest.approx(loglik, abs=1e-6)


@pytest.mark.parametrize("model", [rod(8), modes(7, units=1e12), harmonics(52, 4), years(4)])
def test_without_a_warning_the_answer_is_right(model):
    y = rkf.simulate(model, model.n_states + 6, seed=0).y
    model = model.replace(diffuse=True)
    est = rkf.KalmanFilter(model).run(y, covariances="diagonal")
    exact = [part[-1:] for part in exactly(model, y, digits=80, smooth=False).analysis]
    assert_right(est.analysis[-1:], est.analysis_cov[-1:], exact, 1e-5)


@pytest.mark.parametrize("model", [modes(10), harmonics(365.25, 5), years(6)])
def test_where_the_states_cannot_be_told_apart_it_warns_and_its_advice_works(model):
    y = rkf.simulate(model, 15, seed=0).y
    with pytest.warns(UserWarning, match=BLURRED):
        rkf.KalmanFilter(model.replace(diffuse=True)).run(y)
    model = model.replace(P0=1e6 / np.square(model.at(0).C).clip(1)[0])
    est = rkf.KalmanFilter(model).run(y, covariances="diagonal")
    assert_right(
        est.analysis, est.analysis_cov, exactly(model, y, digits=30, smooth=False).analysis, 1e-5
    )


@pytest.mark.parametrize("start", [dict(diffuse=True), dict(diffuse=range(11)), dict(P0=1e100)])
def test_every_way_in_warns_once(start):
    model, y = modes(12), np.ones(16)
    f = rkf.KalmanFilter(model.replace(**start))
    for use in f.run, f.smooth, lambda y: f.forecast(y, 3), lambda y: list(map(f.stream().step, y)):
        with pytest.warns(UserWarning, match=BLURRED) as caught:
            use(y)
        assert len(caught) == 1


def test_a_fit_warns():
    y = rkf.simulate(modes(14), 30, seed=0).y
    with pytest.warns(UserWarning) as caught:
        rkf.fit(modes(14).replace(diffuse=True), y, max_evaluations=5)
    assert any(BLURRED in str(one.message) for one in caught)


@pytest.mark.parametrize("hidden", [[0.9, 0.7], [1, 1.05], [0.2, -0.1]])
def test_states_that_are_never_seen_change_nothing_though_no_coordinate_singles_them_out(hidden):
    seen = rkf.Model(A=np.diag([1, 0.8, 0.6, 0.4, -0.5]), C=np.ones(5), Q=1, R=1)
    U = np.linalg.qr(np.random.default_rng(0).normal(size=(7, 7)))[0]
    whole = rkf.Model(A=U.T @ block_diag(seen.A, *hidden) @ U, C=np.ones(5) @ U[:5], Q=1, R=1)
    y = record(seen, 120, gaps=0.1)[0]
    ours, expected = (rkf.KalmanFilter(m.replace(diffuse=True)).run(y) for m in (whole, seen))
    close(ours.standardized, expected.standardized)
    assert ours.loglik == pytest.approx(expected.loglik, rel=1e-10)


@pytest.mark.parametrize("start", [dict(diffuse=True), dict(P0=1e14)])
@pytest.mark.parametrize("late", [False, True])
def test_the_compiled_loop_takes_the_steps_in_which_what_is_unknown_lies_idle(
    start, late, monkeypatch
):
    pytest.importorskip("numba")
    model = harmonics(4, 2)  # the last state is never seen
    y = record(model, 200, gaps=0.1)[0]
    if late:
        C = np.ones((200, 1, 3))
        C[:70, 0, 1] = C[:150, 0, 2] = 0
        model = rkf.Model(A=np.eye(3), C=C, Q=[1, 0, 0.1], R=1)
    f = rkf.KalmanFilter(model.replace(**start))
    monkeypatch.setenv("RKF_COMPILED", "0")
    expected = f.run(y)
    monkeypatch.setenv("RKF_COMPILED", "1")
    with patch.object(diffuse, "advance", wraps=diffuse.advance) as in_python:
        est = f.run(y)
    assert in_python.call_count < 20
    close(est.analysis[:, :5], expected.analysis[:, :5])
    assert est.loglik == pytest.approx(expected.loglik, rel=1e-10)


def test_a_forecast_is_finite_for_the_sensor_that_has_been_read():
    model = rkf.Model(A=np.eye(2), C=[[0.3, 0.7], [1, 0]], Q=1, R=1, diffuse=True)
    ahead = rkf.KalmanFilter(model).forecast([[5, NAN]], 2)
    assert ahead.sensors[:, 0] == pytest.approx([5, 5]) and np.isinf(ahead.states_std).all()
    assert ahead.sensors_std**2 == pytest.approx(np.array([[2.58, np.inf], [3.16, np.inf]]))


def test_sizes_may_change_before_the_start_is_over():
    rng, n, p = np.random.default_rng(0), [3, 4, 3, 2, 2], [1, 1, 2, 1]
    A, C = ([rng.standard_normal((m[k], n[k])) for k in range(4)] for m in (n[1:], p))
    model, y = rkf.Model(A=A, C=C, Q=0.5, R=2), [rng.standard_normal(size) for size in p]
    ours, near = (
        rkf.KalmanFilter(model.replace(**start)).smooth(y)
        for start in (dict(diffuse=True), dict(P0=1e12))
    )
    close(np.concatenate(ours.mean), np.concatenate(near.mean), 1e-7)
    plain = rkf.KalmanFilter(model.replace(P0=1e6)).run(y).analysis[-1]
    close(ours.mean[-1], plain, 1e-3)


def test_a_stream_can_be_stored_before_the_start_is_over():
    f, y = rkf.KalmanFilter(harmonics(12, 2).replace(diffuse=True)), np.arange(10.0) ** 2
    stream = f.stream()
    for reading in y:
        stream = pickle.loads(pickle.dumps(stream))
        last = stream.step(reading)
    close(last.analysis, f.run(y).analysis[-1])


@pytest.mark.parametrize(
    "model",
    [
        random_model(0, inputs=1),
        random_model(1, inputs=1).replace(diffuse=True),
        random_model(2, p=1).replace(diffuse=[0, 2]),
        random_model(3).replace(P0=1e14),
        harmonics(4, 2).replace(diffuse=True),  # one state is never seen
        harmonics(365.25, 2).replace(diffuse=True),
    ],
)
def test_a_rerun_under_other_noises_is_the_filter_under_those_noises(model, monkeypatch):
    pytest.importorskip("numba")
    monkeypatch.setenv("RKF_COMPILED", "1")
    loader.account.get(forced=True)
    y, u = record(model.replace(diffuse=False, P0=1), 150, gaps=0.25)
    again = rerun.Rerun(model, y, u)
    for q, r in (1, 1), (1e-6, 30), (1e4, 1e-3):
        other = model.replace(Q=q * model.Q, R=r * model.R)
        again.noises[:] = np.append(other.noise(), other.R)
        (loglik, standardized), est = again(lambda m=other: m), rkf.KalmanFilter(other).run(y, u)
        assert loglik == pytest.approx(est.loglik, rel=1e-9)
        close(standardized, np.nan_to_num(est.standardized).ravel(), 1e-7)
