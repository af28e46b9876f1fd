"""The downdate filter, against the Kalman filter and against its own exact error."""

import pickle

import numpy as np
import pytest
import sparse_models as sm
from helpers import close, random_parts, record, stable
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import rkf
from rkf.engine.schedule import Schedule
from rkf.models import continuous, stationary
from rkf.systems import plume


def least_excess(f, y, u=None, truth=None):
    """The least eigenvalue of believed less true covariance, in units of the believed variances."""
    est = f.run(y, u, covariances=True)
    true = rkf.exact_error(f, len(y) - 1, missing=np.isnan(y), truth=truth)
    believed = np.concatenate([est.forecast_cov, est.analysis_cov])
    scale = np.sqrt(np.einsum("kii->ki", believed))
    scale = np.where(scale > 0, scale, 1)
    excess = believed - np.concatenate([true.forecast, true.analysis])
    return np.linalg.eigvalsh(excess / scale[:, None] / scale[:, :, None]).min()


def any_model(seed):
    rng = np.random.default_rng(seed)
    n, p = rng.integers(2, 9), rng.integers(1, 4)
    options = dict(n=n, p=p, d=rng.integers(1, n + 1), inputs=seed % 2, correlated=seed % 3 == 0)
    parts = random_parts(seed, **options)
    parts["A"] = stable(rng, n, rng.choice([0.3, 0.9, 0.999]))
    parts["P0"] = [None, 0, "stationary", parts["P0"], 1e4 * parts["P0"]][seed % 5]
    if "S" not in parts:
        parts["R"] = parts["R"] * 10 ** rng.uniform(-5, 2)
        if seed % 4 == 0:
            parts["C"] = rng.standard_normal((30, p, n))
            parts["R"] = parts["R"] * rng.uniform(0.5, 2, (30, 1, 1))
    return rkf.Model(**parts), rng.integers(1, n + 1)


@pytest.mark.parametrize("first", range(0, 120, 30))
def test_it_is_never_overconfident(first):
    for seed in range(first, first + 30):
        model, rank = any_model(seed)
        y, u = record(model, 30, seed, gaps=0.2)
        assert least_excess(rkf.DowndateFilter(model, rank), y, u) > -1e-7, seed


def test_the_same_check_finds_the_reduced_rank_filter_overconfident():
    model, _ = any_model(2)
    assert least_excess(rkf.ReducedRankFilter(model, 1), *record(model, 30)) < -0.1


@pytest.mark.parametrize("seed", range(15))
def test_at_full_rank_it_is_the_kalman_filter(seed):
    model, _ = any_model(seed)
    y, u = record(model, 30, seed, gaps=0.2)
    filters = rkf.DowndateFilter(model, model.n_states), rkf.KalmanFilter(model)
    ours, best = (f.run(y, u, covariances=True) for f in filters)
    for name in "analysis", "forecast", "analysis_cov", "forecast_cov":
        close(getattr(ours, name), getattr(best, name), 1e-5)
    assert ours.loglik == pytest.approx(best.loglik, rel=1e-4)
    ours, best = (f.forecast(y[:25], 5, u, keep=[1, 0]) for f in filters)
    for name in "states", "states_std", "sensors", "sensors_std":
        close(getattr(ours, name), getattr(best, name), 1e-5)


def test_with_a_column_for_every_reading_it_is_the_kalman_filter_at_any_size():
    model = plume.model(15, decay=0.2).replace(P0="stationary")
    y, _ = record(model, 20, gaps=0.1)
    close(
        rkf.DowndateFilter(model, y.size).run(y).analysis, rkf.KalmanFilter(model).run(y).analysis
    )


SMALL = plume.model(6, sources=2, decay=0.2)


@pytest.fixture
def as_large(monkeypatch):
    """Take the routes of a large model, at a size where the exact error is cheap."""
    for module in "models.stationary", "support.covariance":
        monkeypatch.setattr(f"rkf.{module}.DENSE_UP_TO", 10)
    monkeypatch.setattr("rkf.models.gramians.MATRIX_FREE_ABOVE", 10)
    for module in "models.stationary", "filters.downdate":
        monkeypatch.setattr(f"rkf.{module}.LARGE", 10)


BANDED = sparse.diags_array([1.0, 3, 1], offsets=[-1, 0, 1], shape=(36, 36))


@pytest.mark.usefixtures("as_large")
@pytest.mark.parametrize("P0", ["stationary", 0, None, 0.05, 100, BANDED])
@pytest.mark.parametrize("G", [SMALL.G, None])
def test_it_is_never_overconfident_without_arrays(P0, G):
    model = SMALL.replace(P0=P0, G=G, S=np.full((36 if G is None else 4, 5), 0.005))
    f = rkf.DowndateFilter(model, 3)
    assert isinstance(f.initial_memory()[0].prior, stationary.Gramian)
    y, _ = record(model, 25, gaps=0.2)
    assert least_excess(f, y) > -1e-9
    whole = f.run(y, covariances=True).analysis_cov
    for keep in range(36), [7, 3]:
        found = f.run(y, keep=keep, covariances="diagonal").analysis_cov
        close(found, np.einsum("kii->ki", whole)[:, keep])


@pytest.mark.usefixtures("as_large")
def test_what_is_added_for_a_large_start_fades():
    y, _ = record(SMALL, 150)
    runs = [rkf.DowndateFilter(SMALL.replace(P0=P0), 8) for P0 in (100, "stationary")]
    close(*(f.run(y, covariances="diagonal").analysis_cov[-1] for f in runs), 1e-6)


@pytest.mark.usefixtures("as_large")
def test_an_operator_gives_what_its_matrix_does():
    model = SMALL.replace(P0="stationary")
    y, _ = record(model, 20, gaps=0.1)
    forms = model, model.replace(A=aslinearoperator(model.A)), model.replace(A=model.A.toarray())
    first, *others = (rkf.DowndateFilter(m, 6).forecast(y, 3) for m in forms)
    for other in others:
        close(other.states, first.states, 1e-7)
        close(other.states_std, first.states_std, 1e-7)
        close(other.sensors_std, first.sensors_std, 1e-7)


@pytest.mark.parametrize("P0", ["stationary", 0])
def test_a_large_continuous_model_uses_its_continuous_gramian(P0, monkeypatch):
    model = sm.model(sm.rod(210), P0=P0)
    y, u = record(model, 12, gaps=0.1)
    expected = rkf.DowndateFilter(model.replace(P0="stationary"), 8).run(y, u, covariances=True)
    exact = model.exact
    monkeypatch.setattr(continuous, "LARGE", 200)
    monkeypatch.setattr(stationary, "LARGE", 200)
    f = rkf.DowndateFilter(model, 8)
    found = f.run(y, u, covariances="diagonal")
    assert "array" not in vars(f.initial_memory()[0].prior)
    close(found.analysis, expected.analysis, 1e-5)
    close(found.analysis_cov, np.einsum("kii->ki", expected.analysis_cov), 1e-5)
    true = rkf.exact_error(f, 11, missing=np.isnan(y), truth=exact).analysis
    assert (found.analysis_cov >= (1 - 1e-6) * np.einsum("kii->ki", true)).all()


@pytest.mark.parametrize("R", [1e-8, 1e-14, 0])
@pytest.mark.parametrize("rank", [5, 30, 64])
def test_cancellation_makes_no_variance_too_small(R, rank):
    model = plume.model(8, sources=2, sensor_variance=R).replace(P0="stationary")
    y, _ = record(model, 60, gaps=0.1)
    f = rkf.DowndateFilter(model, rank)
    believed = f.run(y, covariances="diagonal").analysis_cov
    true = rkf.exact_error(f, 59, missing=np.isnan(y)).analysis
    assert (believed > 0).all() and (believed >= np.einsum("kii->ki", true)).all()


@pytest.mark.parametrize("large", [False, True])
def test_the_gain_settles(large, request):
    if large:
        request.getfixturevalue("as_large")
    f = rkf.DowndateFilter(SMALL.replace(P0=1), 4)
    schedule = Schedule(f)
    for k in range(200):
        step = schedule.next(k, None)
    assert schedule.settled
    close(f.steady_step().K, step.K)
    believed = f.steady().run(np.zeros((2, 5)), covariances="diagonal").analysis_cov[-1]
    ratio = believed / rkf.exact_error(f).analysis.diagonal()
    assert ratio.min() >= 1 and ratio.max() < 3


def test_it_can_be_pickled_in_mid_stream():
    model = plume.model(15, decay=0.3).replace(P0="stationary")
    y, _ = record(model, 6)
    f = rkf.DowndateFilter(model, 4)
    expected, stream = f.run(y, keep=[0], covariances="diagonal"), f.stream()
    stream.step(y[0])
    stream = pickle.loads(pickle.dumps(stream))
    close(stream.step(y[1]).analysis[:1], expected.analysis[1])
    close(
        stream.filter.run(y, keep=[0], covariances="diagonal").analysis_cov, expected.analysis_cov
    )


def test_a_start_that_no_sum_can_bound_is_followed_on_arrays_or_refused(monkeypatch):
    shift = sparse.diags_array([0.3, 0.72], offsets=[0, 1], shape=(204, 204)).tolil()
    shift[range(3, 203, 4), range(4, 204, 4)] = 0
    model = rkf.Model(A=shift, C=np.eye(1, 204), G=np.eye(204, 1, -3), Q=1, R=1)
    assert least_excess(rkf.DowndateFilter(model, 2), record(model, 4)[0]) > -1e-9
    monkeypatch.setattr("rkf.filters.downdate.LARGE", 200)
    with pytest.raises(ValueError, match='cannot show that P0 .* give P0="stationary"'):
        rkf.DowndateFilter(model, 2)


@pytest.mark.parametrize(
    ("model", "rank", "message"),
    [
        (SMALL, 0, "rank is 0"),
        (SMALL.replace(A=2 * SMALL.A), 2, "A is unstable.*DowndateFilter"),
        (plume.model(15).replace(A=sparse.eye_array(225) * 1.1), 2, "A is unstable.*Downdate"),
        (SMALL.replace(Q=lambda k: 1.0), 2, "DowndateFilter needs constant A, G, Q, but Q varies"),
        (plume.model(15).replace(C=lambda k: np.eye(5, 225)), 2, "large model needs constant C"),
        (SMALL.replace(diffuse=True), 2, "cannot take a diffuse start"),
    ],
)
def test_refusals(model, rank, message):
    with pytest.raises(ValueError, match=message):
        rkf.DowndateFilter(model, rank)


def test_too_many_variances_are_refused_but_a_few_are_found():
    f = rkf.DowndateFilter(plume.model(50, sources=None, decay=0.5), 3)
    assert f.forecast(np.zeros((2, 5)), 1, keep=[0, 9]).states_std.min() > 0.1**0.5
    with pytest.raises(rkf.TooLargeError, match="at most 500 in keep"):
        f.forecast(np.zeros((2, 5)), 1)


@pytest.mark.slow
def test_its_bars_cover_simulated_truths_beyond_two_thousand_states():
    model = plume.model(48, decay=0.2).replace(P0="stationary")
    x, y = rkf.simulate(model, 600, seed=0)
    y[np.random.default_rng(0).random(y.shape) < 0.1] = np.nan
    est = rkf.DowndateFilter(model, 10).run(y, covariances="diagonal")
    assert 0.93 < np.mean((est.analysis - x) ** 2 <= 1.96**2 * est.analysis_cov) < 0.97


def test_a_redundant_sensor_is_refused():
    C = np.array([[1, 0, 0], [0, 1, 0], [0.7, 0.3, 0]])
    model = rkf.Model(A=np.diag([0.8, 0.7, 0.5]), C=C, Q=1, R=C @ C.T, P0="stationary")
    with pytest.raises(ValueError, match="sensor 2 is predicted exactly"):
        rkf.DowndateFilter(model, 2).run(np.zeros((3, 3)))


def test_a_huge_start_draws_a_warning():
    with pytest.warns(UserWarning, match="P0 is so large"):
        rkf.DowndateFilter(rkf.Model(A=0.9, C=1, Q=1, R=1, P0=1e14), 1)


def test_a_large_model_forecasts_its_sensors_alone():
    f, y = rkf.DowndateFilter(plume.model(50, decay=0.5, sources=None), 2), np.zeros((3, 5))
    close(f.forecast(y, 2, keep=[]).sensors_std, f.forecast(y, 2, keep=[0]).sensors_std)
