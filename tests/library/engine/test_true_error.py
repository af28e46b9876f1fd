"""True variances, against the error written out in full as a map of the start and every noise."""

import tracemalloc

import cantilever
import numpy as np
import pytest
import sparse_models
from helpers import close, random_model, record
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import rkf
from rkf.engine import observed, true_error
from rkf.systems import plume

MODEL = random_model(0, n=5, d=3, inputs=1, correlated=True)
VARYING = random_model(1, n=5, d=3, inputs=1, correlated=True, steps=12)
LOCAL = MODEL.replace(C=MODEL.C * [1, 1, 0, 0, 0])
TRIANGULAR = MODEL.replace(A=np.triu(MODEL.A), S=None)
BASIS = rkf.balance(MODEL, 2)
TARGET = np.array([[1.0, 2, 0, 0, -1], [0, 1, 1, 1, 0]])


class Damped(rkf.LinearFilter):
    """A user's filter, which does not even move its state by the model's A."""

    def initial_memory(self):
        return self.model.P0

    def advance(self, k, P, gap):
        step, following = rkf.KalmanFilter(self.model).advance(k, P, gap)
        return step._replace(F=0.8 * step.F), 1.1 * following


class Modest(rkf.KalmanFilter):
    def initial_memory(self):
        return 9 * self.model.P0


FILTERS = {
    "kalman": lambda: rkf.KalmanFilter(MODEL),
    "steady": lambda: rkf.KalmanFilter(MODEL).steady(),
    "balanced": lambda: rkf.BalancedFilter(MODEL, basis=BASIS),
    "balanced, varying": lambda: rkf.BalancedFilter(VARYING, basis=BASIS),
    "reduced": lambda: rkf.ReducedModelFilter(MODEL, basis=BASIS),
    "reduced, varying": lambda: rkf.ReducedModelFilter(VARYING, basis=BASIS),
    "reduced, steady": lambda: rkf.ReducedModelFilter(MODEL, basis=BASIS).steady(),
    "localized": lambda: rkf.LocalizedFilter(LOCAL, [0, 1], "open-loop"),
    "residual": lambda: rkf.ResidualBalancedFilter(LOCAL, [0, 1], 1),
    "static": lambda: rkf.StaticFilter(MODEL),
    "no data": lambda: rkf.FixedGainFilter(MODEL),
    "constrained": lambda: rkf.ConstrainedFilter(MODEL, np.eye(5, 2)),
    "projection": lambda: rkf.OptimalProjectionFilter(MODEL, TARGET),
    "projection, two steps": lambda: rkf.OptimalProjectionFilter(MODEL, TARGET, "two-step"),
    "subspace": lambda: rkf.SubspaceFilter(TRIANGULAR, 2, target=np.eye(2, 5), form="two-step"),
    "ensemble": lambda: rkf.EnsembleFilter(VARYING, 4),
    "reduced rank": lambda: rkf.ReducedRankFilter(MODEL, 2),
    "downdate": lambda: rkf.DowndateFilter(MODEL, 2),
    "damped": lambda: Damped(MODEL),
    "modest": lambda: Modest(MODEL),
}
every_filter = pytest.mark.parametrize("name", FILTERS)


def written_out(model, y, u, estimate, of):
    """The mean squares of of(k, x, y) - estimate(readings)[k], for an estimate that is affine."""
    ms = [model.at(k) for k in range(len(y))]
    joints = [
        block_diag(m.Q, m.R) if m.S is None else np.block([[m.Q, m.S], [m.S.T, m.R]]) for m in ms
    ]
    cov = block_diag(1, model.P0, *joints)  # the first entry is the constant 1
    unit, at = np.eye(len(cov)), 1 + model.n_states
    X, wanted, readings = unit[1:at] + np.outer(model.x0, unit[0]), [], []
    for k, m in enumerate(ms):
        d, p = len(m.Q), len(m.R)
        w, v, at = unit[at : at + d], unit[at + d : at + d + p], at + d + p
        readings.append(m.C @ X + v + np.outer(m.D @ u[k], unit[0]))
        wanted.append(of(X, readings[-1]))
        X = m.A @ X + m.G @ w + np.outer(m.B @ u[k], unit[0])
    base = estimate(0 * y)
    errors = np.array(wanted[-len(base) :]) - base[..., None] * unit[0]
    for k, j in np.argwhere(~np.isnan(y)):
        one = 0 * y
        one[k, j] = 1
        errors -= (estimate(one) - base)[..., None] * readings[k][j]
    return np.einsum("kia,ab,kib->ki", errors, cov, errors)


def some_targets(f):
    """A matrix for keep, and the rows of x that it stands for."""
    target = np.eye(5) if f.target_at(0) is None else f.target_at(0)
    keep = np.random.default_rng(0).standard_normal((3, len(target)))
    return keep, keep @ target


@pytest.fixture
def sampled(monkeypatch):
    """Sample even a small model, and with enough draws to be sharp."""
    monkeypatch.setattr(true_error, "DENSE_UP_TO", 0)
    monkeypatch.setattr(true_error, "AFFORDABLE", 0)
    monkeypatch.setattr(true_error, "DRAWS", 3200)
    monkeypatch.setattr(observed, "FEW", 0)


@pytest.fixture(params=["exact", "sampled"])
def tolerance(request):
    return 1e-8 if request.param == "exact" else request.getfixturevalue("sampled") or 0.1


@every_filter
def test_a_run(name, tolerance):
    f = FILTERS[name]()
    (y, u), (keep, L) = record(f.model, 6, gaps=0.3), some_targets(f)
    est = f.run(y, u, keep, covariances="true")
    assert est.sampling_error == (0 if tolerance < 0.1 or name == "kalman" else 1 / 80)
    assert (est.analysis_cov is None) == (est.analysis is None)
    for stage in ["forecast"] + ["analysis"] * (est.analysis is not None):
        expected = written_out(
            f.model, y, u, lambda y, s=stage: getattr(f.run(y, u, keep), s), lambda x, y: L @ x
        )
        np.testing.assert_allclose(getattr(est, f"{stage}_cov"), expected, rtol=tolerance)


@every_filter
def test_a_forecast(name):
    f = FILTERS[name]()
    (y, u), (keep, L) = record(f.model, 7, gaps=0.2), some_targets(f)
    y[4:] = np.nan

    def both(y):
        ahead = f.forecast(y[:4], 3, u, keep)
        return np.hstack([ahead.states, ahead.sensors])

    ahead = f.forecast(y[:4], 3, u, keep, covariances="true")
    expected = written_out(f.model, y, u, both, lambda x, y: np.vstack([L @ x, y]))
    close(np.hstack([ahead.states_std, ahead.sensors_std]) ** 2, expected)


@pytest.mark.parametrize("name", ["kalman", "reduced", "reduced, varying", "modest"])
def test_a_smoother(name, tolerance):
    f = FILTERS[name]()
    (y, u), (keep, L) = record(f.model, 6, gaps=0.3), some_targets(f)
    expected = written_out(f.model, y, u, lambda y: f.smooth(y, u, keep).mean, lambda x, y: L @ x)
    for asked, rows in (keep, slice(None)), (keep[[1]], [1]):
        found = f.smooth(y, u, asked, covariances="true").cov
        np.testing.assert_allclose(found, expected[:, rows], rtol=tolerance)


def test_a_smoother_of_full_order_after_a_large_start():
    model = MODEL.replace(P0=1e6)
    y, u = record(model, 8, gaps=0.2)
    f = rkf.ReducedModelFilter(model, basis=(np.eye(5), np.eye(5)))
    expected = rkf.KalmanFilter(model).smooth(y, u, covariances="diagonal").cov
    np.testing.assert_allclose(f.smooth(y, u, covariances="true").cov, expected, rtol=1e-6)


@every_filter
@pytest.mark.parametrize("kind", [np.array, sparse.csr_matrix, np.ndarray.tolist])
def test_a_matrix_keeps_combinations(name, kind):
    f = FILTERS[name]()
    y, u = record(f.model, 6, gaps=0.2)
    L = np.round(3 * some_targets(f)[0]).astype(int)
    carries = f.advance(0, f.initial_memory(), None)[0].Pf is not None
    whole, kept = (f.run(y, u, keep, covariances=carries) for keep in (None, kind(L)))
    close(kept.forecast, whole.forecast @ L.T)
    close(f.forecast(y[:4], 2, u, kind(L)).states, f.forecast(y[:4], 2, u).states @ L.T)
    if carries:
        expected = L @ whole.forecast_cov @ L.T
        np.testing.assert_allclose(kept.forecast_cov, expected, rtol=1e-9)
        variances = f.run(y, u, kind(L), covariances="diagonal").forecast_cov
        np.testing.assert_allclose(variances, np.einsum("kii->ki", expected), rtol=1e-9)


@pytest.mark.parametrize("name", ["kalman", "reduced"])
def test_a_matrix_keeps_combinations_of_a_smoother(name):
    f, (y, u) = FILTERS[name](), record(MODEL, 6, gaps=0.2)
    whole, kept = (f.smooth(y, u, L, covariances=True) for L in (None, sparse.csr_array(TARGET)))
    close(kept.mean, whole.mean @ TARGET.T)
    close(kept.cov, TARGET @ whole.cov @ TARGET.T)


def test_a_matrix_keeps_combinations_over_a_long_settled_record():
    f, (y, u) = rkf.KalmanFilter(MODEL), record(MODEL, 400)
    whole, kept = (f.run(y, u, L, covariances=True) for L in (None, sparse.csr_array(TARGET)))
    close(kept.analysis, whole.analysis @ TARGET.T)
    close(kept.analysis_cov, TARGET @ whole.analysis_cov @ TARGET.T)


def test_a_localized_filter_believes_nothing_of_a_target_that_leaves_its_states():
    f, (y, u) = rkf.LocalizedFilter(LOCAL, [0, 1]), record(LOCAL, 3)
    found = f.run(y, u, [[1, -1, 0, 0, 0], [1, 0, 1, 0, 0]], covariances="diagonal").analysis_cov
    assert (found[:, 0] > 0).all() and np.isnan(found[:, 1]).all()


@pytest.mark.parametrize("start", [{"diffuse": True}, {"P0": 1e18}])
@pytest.mark.parametrize("covariances", ["diagonal", "true"])
def test_a_sum_may_be_known_while_its_terms_are_not(start, covariances):
    f = rkf.KalmanFilter(rkf.Model(A=np.eye(2), C=[[1, 1]], Q=0, R=2, **start))
    y, L, options = [3, 5], [[1, 1], [1, -1]], {"covariances": covariances}
    found = f.run(y, keep=L, **options).analysis_cov, f.smooth(y, keep=L, **options).cov
    found += (f.forecast(y, 1, keep=L, **options).states_std ** 2,)
    close(np.vstack(found)[:, 0], [2, 1, 1, 1, 1], 1e-6)
    assert (np.vstack(found)[:, 1] > 1e18).all()


def test_the_nonlinear_and_adaptive_filters_keep_combinations():
    model, L = (
        rkf.NonlinearModel(lambda x, u, k: np.sin(x), C=[[1, 1]], x0=[1, 0], Q=1, R=1),
        [[1, -2]],
    )
    x, y = rkf.simulate(model, 5, seed=0)
    for f in rkf.ExtendedKalmanFilter(model), rkf.EnsembleFilter(model, 5):
        whole = f.run(np.vstack([y, [np.nan]]), covariances=True)
        expected = (L @ whole.forecast_cov @ np.transpose(L))[:, 0]
        close(f.run(y, keep=L, covariances="diagonal").forecast_cov, expected[:-1])
        close(f.forecast(y, 1, keep=L).states_std ** 2, expected[-1:])
        with pytest.raises(ValueError, match="needs a linear Model"):
            f.run(y, covariances="true")
        with pytest.raises(ValueError, match="needs a linear Model"):
            f.forecast(y, 2, covariances="true")
    f = rkf.AdaptiveEstimator(rkf.Model(A=0.5 * np.eye(2), C=[[1, 1]], Q=1, R=1), [[1, 0]], nc=1)
    close(f.run(y, x[:, 0], keep=L).states, f.run(y, x[:, 0]).states @ np.transpose(L))


def test_bad_requests_are_named():
    f, (y, u) = FILTERS["reduced"](), record(MODEL, 3)
    for call in f.run, f.smooth, lambda y, u, *rest, **more: f.forecast(y[:2], 1, u, *rest, **more):
        with pytest.raises(ValueError, match=r"keep has shape \(1, 2\); expected 5 columns"):
            call(y, u, [[0, 1]])
        with pytest.raises(ValueError, match="keep has NaN"):
            call(y, u, np.nan * TARGET)
        with pytest.raises(ValueError, match="covariances is 'True'; expected .*'true'"):
            call(y, u, covariances="True")


def test_a_filter_that_leaves_the_model_later_must_say_so():
    class Later(Damped):
        def advance(self, k, P, gap):
            return (super() if k else rkf.KalmanFilter(MODEL)).advance(k, P, gap)

    f, (y, u) = Later(MODEL), record(MODEL, 4)
    with pytest.raises(ValueError, match="at step 1.* tracks"):
        f.run(y, u, covariances="true")
    f.tracks = lambda k: np.eye(5)
    expected = written_out(MODEL, y, u, lambda y: f.run(y, u).analysis, lambda x, y: x)
    close(f.run(y, u, covariances="true").analysis_cov, expected)


def test_sizes_may_change():
    A = [np.ones((3, 2)) / 3, np.eye(3) / 2, np.ones((1, 3))]
    model = rkf.Model(A=A, C=[np.eye(1, 2), np.eye(2, 3), np.eye(1, 3)], Q=1, R=1)
    y = [[1.0], [np.nan, 2.0], [3.0]]
    found = Modest(model.replace(P0=0)).run(y, covariances="true").analysis_cov
    expected = rkf.KalmanFilter(model.replace(P0=0)).run(y, covariances="diagonal").analysis_cov
    close(np.concatenate(found), np.concatenate(expected))


def test_an_unstable_truth_can_have_a_bounded_error(tolerance):
    model = rkf.Model(A=[[1.5, 0.3], [0, 0.5]], C=[[1, 1]], Q=1, R=1)
    for f in rkf.KalmanFilter(model).steady(), rkf.SubspaceFilter(model, 1, target=[[1, 0]]):
        found = f.run(np.zeros(120), covariances="true").forecast_cov[-1]
        np.testing.assert_allclose(found, rkf.exact_error(f).forecast.diagonal(), rtol=tolerance)
    with pytest.raises(rkf.UnstableError, match="overflowed"):
        rkf.FixedGainFilter(model.replace(A=1e9 * model.A)).run(np.zeros(50), covariances="true")


# Models that are too large for the first choice of route


def three_targets(n):
    return np.vstack(
        [np.full(n, 1 / n), np.eye(1, n, n // 3) - np.eye(1, n, n // 3 + 1), np.eye(1, n, n - 2)]
    )


def driven_plume():
    model = plume.model(15, decay=0.1)
    return model.replace(B=model.G[:, [7]], D=np.ones((5, 1)), x0=1, P0=0.5, S=0.01 * np.eye(36, 5))


def in_other_units(model, units):
    S, back = sparse.diags_array(units), sparse.diags_array(1 / units)
    changes = {"A": S @ model.A @ back, "B": S @ model.B, "C": model.C @ back, "G": S @ model.G}
    return model.replace(**changes, x0=units * model.x0, P0=S @ model.P0 @ S)


LARGER = {
    "balanced": lambda: rkf.BalancedFilter(driven_plume(), 4, inputs="identity"),
    "reduced": lambda: rkf.ReducedModelFilter(driven_plume(), 4, inputs="identity"),
    "continuous": lambda: rkf.ReducedModelFilter(
        sparse_models.model(sparse_models.stream(210), dt=1e-3, P0=0), 4, inputs="noise"
    ),
}


@pytest.mark.parametrize("name", LARGER)
def test_a_few_targets_are_exact_without_large_arrays(name, monkeypatch):
    f = LARGER[name]()
    (y, u), L = record(f.model, 12, gaps=0.2), three_targets(f.model.n_states)
    whole, steady = rkf.exact_error(f, 11, u=u, missing=np.isnan(y)), rkf.exact_error(f, u=2)
    smoothed = name != "balanced" and f.smooth(y, u, np.tile(L, (7, 1)), covariances="true")
    monkeypatch.setattr(true_error, "LARGEST", 0)
    monkeypatch.setitem(rkf.exact_error.__globals__, "_on_arrays", None)
    monkeypatch.setitem(rkf.exact_error.__globals__, "QUICK", 0)
    est = f.run(y, u, L, covariances="true")
    assert est.sampling_error == 0
    expected = np.einsum("kii->ki", L @ whole.analysis @ L.T)
    np.testing.assert_allclose(est.analysis_cov[1:], expected[1:], rtol=1e-6)
    if smoothed:
        close(f.smooth(y, u, L, covariances="true").cov, smoothed.cov[:, :3], 1e-8)
    for full, kept in (
        (whole, rkf.exact_error(f, 11, u=u, missing=np.isnan(y), keep=sparse.csr_array(L))),
        (steady, rkf.exact_error(f, u=2, keep=L)),
    ):
        close(kept.forecast, L @ full.forecast @ L.T, 1e-7)
        close(kept.analysis, L @ full.analysis @ L.T, 1e-7)
        np.testing.assert_allclose(kept.analysis_bias, full.analysis_bias @ L.T, 1e-6, 1e-8)


def test_the_units_of_the_states_do_not_matter():
    model, units = driven_plume(), 10 ** np.random.default_rng(0).uniform(-8, 8, 225)
    (y, u), L = record(model, 30, gaps=0.2), three_targets(225)
    found = [
        rkf.LocalizedFilter(m, plume.cells(15)).run(y, u, keep, covariances="true").analysis_cov
        for m, keep in ((model, L), (in_other_units(model, units), L / units))
    ]
    np.testing.assert_allclose(*found, rtol=1e-7)


def test_the_steady_error_of_a_large_unstable_truth():
    A = sparse.diags_array(np.append(1.5, np.full(2999, 0.5)))
    model = rkf.Model(A=A, C=np.eye(1, 3000), Q=1, R=1)
    first = rkf.exact_error(rkf.KalmanFilter(rkf.Model(A=1.5, C=1, Q=1, R=1))).analysis.item()
    found = rkf.exact_error(rkf.LocalizedFilter(model, [0]), keep=[0, 5]).analysis
    close(found, np.diag([first, 4 / 3]))
    with pytest.raises(rkf.UnstableError, match="unstable"):
        rkf.exact_error(rkf.FixedGainFilter(model), keep=[0])


def test_an_operator_with_no_transpose_is_sampled_repeatably_and_with_no_square_array():
    model = plume.model(70, decay=0.1)
    forward = LinearOperator(model.A.shape, model.A.dot, matmat=model.A.dot)
    y, keep = record(model, 8, gaps=0.1)[0], np.arange(100, 4900, 250)

    def variances(A):
        return rkf.EnsembleFilter(model.replace(A=A), 5).run(y, keep=keep, covariances="true")

    tracemalloc.start()
    found, peak = variances(forward), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    exact = variances(aslinearoperator(model.A))
    assert peak < 4900**2 and exact.sampling_error == 0 and 0.03 < found.sampling_error < 0.04
    np.testing.assert_array_equal(found.analysis_cov, variances(forward).analysis_cov)
    off = np.sqrt(found.analysis_cov[1:] / exact.analysis_cov[1:]) - 1
    assert np.sqrt(np.mean(off**2)) < 1.3 * found.sampling_error


def test_readings_that_are_small_differences_of_states():
    found = []
    for model, clamp in cantilever.nodal(10), cantilever.modal(10, 20):
        f = rkf.BalancedFilter(model, tol=0.01)
        found.append(f.run(np.zeros((30, 3)), keep=[clamp], covariances="true").analysis_cov)
    close(*found, 1e-2)


def test_nothing_need_be_kept():
    for f in FILTERS["reduced"](), LARGER["reduced"]():
        y, u = record(f.model, 3)
        assert f.run(y, u, [], covariances="true").analysis_cov.shape == (3, 0)
        assert f.smooth(y, u, [], covariances="true").cov.shape == (3, 0)
        assert f.forecast(y[:2], 1, u, [], covariances="true").sensors_std.min() > 0


@pytest.mark.parametrize("coupling", [0, 0.3])
@pytest.mark.parametrize("start", [0, 100])
def test_a_state_with_a_value_and_no_error_is_not_lost(coupling, start):
    """The first state follows the input exactly. States beyond the second never matter."""

    def variances(n):
        A = sparse.diags_array([0.5, coupling], offsets=[0, -1], shape=(n, n)).tocsr()
        B, G, x0 = np.eye(n, 1), np.eye(n, 1, -1), start * np.eye(n)[0]
        model = rkf.Model(A=A, B=B, G=G, C=np.eye(2, n), Q=1, R=1, x0=x0, P0=0)
        f = rkf.ReducedModelFilter(model, basis=(np.eye(n, 2),) * 2)
        ran = f.run(np.zeros((9, 2)), 10, keep=[0, 1], covariances="true").analysis_cov
        return ran, rkf.exact_error(f, 9, u=10, keep=[0, 1]).analysis

    for large, small in zip(variances(2100), variances(3), strict=True):
        close(large, small, 1e-7)


def test_a_flat_row_of_weights_is_told_to_become_a_matrix():
    with pytest.raises(ValueError, match=r"\[keep\] for one target"):
        rkf.KalmanFilter(random_model(0)).run(np.zeros((3, 2)), keep=np.full(4, 0.25))
