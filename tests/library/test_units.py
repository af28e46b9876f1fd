"""Results do not depend on the units of sensors, of time, or of states."""

import cantilever
import mpmath
import numpy as np
import pytest
import sparse_models as sm
from helpers import close, random_parts, record
from scipy import signal, sparse
from scipy.linalg import companion

import rkf
from rkf.models import gramians, pencil, stepping

N = 6


def filters(model, d):
    """Every filter, for a model whose states are ``d`` times the usual ones."""
    L, injection = np.eye(2, N) / d, d[:, None] * np.eye(N, 2)
    first = np.eye(N, 3) / d[:, None], np.eye(N, 3) * d[:, None]
    uncorrelated = model.replace(S=None) if isinstance(model, rkf.Model) else model
    return {
        "kalman": lambda: rkf.KalmanFilter(model),
        "steady": lambda: rkf.KalmanFilter(model).steady(),
        "extended": lambda: rkf.ExtendedKalmanFilter(uncorrelated),
        "balanced": lambda: rkf.BalancedFilter(model, 3),
        "by tol": lambda: rkf.BalancedFilter(model, tol=0.1),
        "reduced-model": lambda: rkf.ReducedModelFilter(model, 3, inputs="both"),
        "with the start": lambda: rkf.ReducedModelFilter(model, 3, inputs="all"),
        "localized": lambda: rkf.LocalizedFilter(model, range(4)),
        "open-loop": lambda: rkf.LocalizedFilter(model, range(4), "open-loop"),
        "closed-loop": lambda: rkf.LocalizedFilter(model, range(4), "closed-loop"),
        "static": lambda: rkf.StaticFilter(model),
        "constrained": lambda: rkf.ConstrainedFilter(model, injection, np.diag(1 / d)),
        "one-step": lambda: rkf.OptimalProjectionFilter(model, L),
        "two-step": lambda: rkf.OptimalProjectionFilter(model, L, "two-step"),
        "optimal": lambda: rkf.OptimalProjectionFilter(model, L, "steady", starts=1),
        "subspace": lambda: rkf.SubspaceFilter(model, 2, L, "two-step"),
        "steady subspace": lambda: rkf.SubspaceFilter(model, 2, L, "steady"),
        "residual": lambda: rkf.ResidualBalancedFilter(model, range(3), 1),
        "learnt": lambda: rkf.BalancedFilter(model, basis=rkf.closed_loop_basis(model, first, 1)),
        "ensemble": lambda: rkf.EnsembleFilter(model, 5),
        "reduced-rank": lambda: rkf.ReducedRankFilter(model, 3),
        "downdate": lambda: rkf.DowndateFilter(model, 3),
        "whole downdate": lambda: rkf.DowndateFilter(model, N),
    }


NAMES = list(filters(None, np.ones(N)))
# These compare states with each other, so their units matter.
COMPARE_STATES = {"residual", "learnt", "reduced-rank", "ensemble", "downdate"}


def usual(seed):
    parts = random_parts(seed, n=N, p=3, inputs=1, correlated=True)
    parts["A"][2:, :2] = parts["C"][:, 3:] = 0
    parts["A"] *= 0.7 / np.abs(np.linalg.eigvals(parts["A"])).max()
    return rkf.Model(**parts)


def factors(seed, size):
    return 10 ** np.random.default_rng(seed).permutation(np.linspace(-8, 8, size))


def with_sensors(model, s):
    changes = {"C": s[:, None] * model.C, "R": np.outer(s, s) * model.R}
    if getattr(model, "S", None) is not None:
        changes |= {"S": model.S * s, "D": s[:, None] * model.D}
    return model.replace(**changes)


def with_states(model, d):
    D, back = sparse.diags_array(d), sparse.diags_array(1 / d)
    changes = {"A": D @ model.A @ back, "C": model.C @ back, "G": D @ model.G, "B": D @ model.B}
    if getattr(model, "E", None) is not None:
        changes["E"] = D @ model.E @ back
    return model.replace(**changes, x0=d * model.x0, P0=D @ model.P0 @ D)


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", NAMES)
def test_every_filter_is_indifferent_to_units(name, seed):
    model, ones, s, d = usual(seed), np.ones(N), factors(seed, 3), factors(seed, N)
    y, u = record(model, 25, gaps=0.1)
    expected = filters(model, ones)[name]().run(y, u).forecast
    close(filters(with_sensors(model, s), ones)[name]().run(y * s, u).forecast, expected, 1e-6)
    if name not in COMPARE_STATES:
        found = filters(with_states(model, d), d)[name]().run(y, u).forecast
        close(found / d if found.shape[1] == N else found, expected, 1e-6)


@pytest.mark.parametrize("name", NAMES[:14])
@pytest.mark.parametrize("second", [1e-8, 1e8])
def test_a_continuous_model_is_indifferent_to_the_units_of_time_and_states(name, second):
    m, d = usual(0), factors(1, N)
    parts = {key: getattr(m, key) for key in (*"BCGQR", "x0", "P0")}
    model = rkf.ContinuousModel(A=m.A - np.eye(N), dt=0.5, **parts)
    y, u = record(model, 15)
    expected = filters(model, np.ones(N))[name]().run(y, u).forecast
    other = model.replace(A=model.A / second, B=m.B / second, Q=m.Q / second, dt=0.5 * second)
    found = filters(with_states(other, d), d)[name]().run(y, u).forecast
    close(found / d if found.shape[1] == N else found, expected, 1e-6)


def chain(n=230):
    A = sparse.diags_array([0.2, 0.3, 0.3], offsets=[-1, 0, 1], shape=(n, n))
    nodes = np.eye(n)
    return rkf.Model(A=A, G=nodes, B=nodes[0], C=nodes[[20, 22, 150]], Q=1, R=[1, 2, 3])


@pytest.mark.parametrize("route", ["matrix-free", "low-rank"])
@pytest.mark.parametrize("R", [[1, 2, 3], [0, 2, 3], [[1, 0.9, 0], [0.9, 1, 0], [0, 0, 3]]])
def test_the_sparse_routes_are_indifferent_to_the_units_of_sensors(route, R):
    model = chain() if route == "matrix-free" else sm.model(sm.rod(60), P0=1e-3)
    model, s = model.replace(R=1e-2 * np.array(R)), factors(0, 3)
    y, u = record(model, 10)
    expected = rkf.BalancedFilter(model, 5, method="dense").run(y, u).analysis
    found = rkf.BalancedFilter(with_sensors(model, s), 5, method=route).run(y * s, u).analysis
    close(found, expected, 1e-4)


def test_the_matrix_free_route_knows_when_the_states_units_defeat_it(monkeypatch):
    model = chain()
    scaled, expected = with_states(model, factors(0, 230)), rkf.balance(model, 4).hsv[:4]
    with pytest.warns(UserWarning, match="not accurate"):
        close(rkf.balance(scaled, 4).hsv[:4], expected, 1e-6)
    monkeypatch.setattr(gramians, "DENSE_FALLBACK", 100)
    with pytest.raises(rkf.ConvergenceError, match="units in which they are alike"):
        rkf.balance(scaled, 4)


@pytest.mark.parametrize(("kind", "unit"), [(sm.rod, 1e4), (sm.string, 1e4), (sm.string, 1e8)])
def test_adi_and_the_sparse_step_are_indifferent_to_the_units_of_states(kind, unit):
    model, d = sm.model(kind(60)), np.repeat([1 / unit, unit], 30)
    scaled, x = with_states(model, d), np.sin(np.arange(60) / 6)
    close(rkf.balance(scaled, 4, method="low-rank").hsv[:4], rkf.balance(model, 4).hsv[:4], 1e-6)
    close(stepping.Stepper(scaled.pencil, model.dt)(d * x) / d, model.exact.A @ x, 1e-5)


# The weights of the sensors


@pytest.mark.parametrize("family", [rkf.BalancedFilter, rkf.ReducedModelFilter])
@pytest.mark.parametrize(
    ("c", "R"),
    [
        (1e-6, [0.01, 1e-14]),
        (1, [0.01, 1e-14]),
        (1e6, 0.01),
        (1e-6, [0.01, 0]),
        (1e-6, 0),
        (1e-6, lambda k: [0.01, 1e-14]),
        (1e-6, [np.diag([0.01, 1e6])] + 20 * [np.diag([0.01, 1e-14])]),
    ],
)
def test_no_sensor_is_lost_to_its_units_or_to_a_sharper_one(family, c, R):
    model = rkf.Model(A=np.diag([0.9, 0.95]), C=np.diag([1, c]), Q=1, R=R)
    found = rkf.exact_error(family(model, tol=0.01), 20).analysis[-1]
    best = rkf.exact_error(rkf.KalmanFilter(model), 20).analysis[-1]
    np.testing.assert_allclose(found, best, atol=1e-9)
    assert found.max() < 0.01


def test_the_weighted_values_are_those_of_whitened_sensors():
    m = usual(0)
    whitened = np.linalg.solve(np.linalg.cholesky(m.R / m.R[0, 0]), m.C)
    close(rkf.balance(m, outputs="weighted").hsv, rkf.balance(m.replace(C=whitened)).hsv)
    with pytest.raises(ValueError, match="has no R"):
        rkf.balance((0.5, 1, 1), outputs="weighted")


def test_equal_noises_leave_a_filter_the_published_values():
    model = usual(0).replace(R=7, S=None)
    np.testing.assert_array_equal(rkf.BalancedFilter(model).balancing.hsv, rkf.balance(model).hsv)


def test_a_fit_through_a_reduced_model_is_indifferent_to_the_units_of_sensors():
    model, s = usual(1).replace(B=None, D=None, S=None), factors(0, 3)
    y = record(model, 100)[0]
    found = rkf.fit(with_sensors(model, s), y * s, order=3).parameters
    close(found, rkf.fit(model, y, order=3).parameters, 1e-3)


def test_a_fit_whose_basis_rests_on_a_poor_guess_says_so():
    C = [[1, 0, 0.1], [0, 1e-6, 0]]
    model = rkf.Model(A=np.diag([0.9, 0.95, 0.5]), C=C, Q=1, R=[0.5, 0.5e-12])
    y = record(model, 500)[0]
    with pytest.warns(rkf.FitWarning, match="fit again"):
        first = rkf.fit(model.replace(R=1), y, R="diagonal", order=2)
    again = rkf.fit(first.model, y, R="diagonal", order=2)
    np.testing.assert_allclose(again.parameters, [1, 0.5, 0.5e-12], rtol=0.2)


# The exponential


def butterworth(order, corner):
    return companion(signal.butter(order, corner, analog=True)[1])


def by_mpmath(A, B, dt):
    """The step, the held input and the noise of unit intensity, to 100 digits."""
    n = len(A)
    with mpmath.workdps(100):
        loan = mpmath.expm(mpmath.matrix(np.block([[-A, B @ B.T], [0 * A, A.T]])) * dt)
        held = mpmath.expm(mpmath.matrix(np.block([[A, B], [np.zeros((1, n + 1))]])) * dt)
        parts = held[:n, :n], held[:n, n], held[:n, :n] * loan[:n, n:]
        return [np.array(part.tolist(), dtype=float) for part in parts]


@pytest.mark.parametrize(
    ("A", "dt"),
    [
        (butterworth(5, 1e4), 1e-4),
        (butterworth(5, 1e4), 1e-7),
        (butterworth(6, 1e6), 1e-5),
        (butterworth(5, 1e-5), 1e5),
        (np.diag([1e12] * 4, -1), 1),
        (np.diag([1e-3] * 4, -1), 1),
        (np.diag([1e16, 1e-16, 1e16], -1) - np.diag([1.0, 2, 3, 4]), 1),
    ],
)
def test_sampling_in_any_units(A, dt):
    B = np.eye(len(A), 1)
    step, held, Q = by_mpmath(A, B, dt)
    found, sizes = rkf.discretize(A, dt, B=B, intensity=B @ B.T), np.sqrt(Q.diagonal())[:, None]
    close(found.A / sizes * sizes.T, step / sizes * sizes.T)
    close(found.B / sizes, held / sizes)
    close(found.Q / sizes / sizes.T, Q / sizes / sizes.T)


def test_the_variance_of_a_butterworth_filter():
    A, B, C, _ = signal.tf2ss(*signal.butter(5, 1e4, analog=True))
    even = rkf.ContinuousModel(A=A, G=B, C=C, Q=1, R=1e-9, P0=0, dt=1e-4).sampled
    multirate = rkf.multirate(A, C, [1e4], 1e-3, intensity=B @ B.T, R=1e-9).model
    for model in (even, multirate):
        assert (C @ model.noise() @ C.T).item() == pytest.approx(0.57115, abs=1e-5)


# A beam in SI units, against the same beam in modal coordinates


def strain_error(family, model, clamp, **options):
    return np.sqrt(clamp @ rkf.exact_error(family(model, **options)).analysis @ clamp)


@pytest.mark.parametrize("elements", [10, 20])
@pytest.mark.parametrize("family", [rkf.KalmanFilter, rkf.BalancedFilter, rkf.ReducedModelFilter])
def test_the_exact_error_of_the_beam(family, elements):
    options = {} if family is rkf.KalmanFilter else {"tol": 0.01}
    model, clamp = cantilever.nodal(elements)
    found = strain_error(family, with_sensors(model, np.array([1, 1, 1e6])), clamp, **options)
    expected = strain_error(family, *cantilever.modal(elements, 2 * elements), **options)
    assert found == pytest.approx(expected, rel=2e-3)
    assert 1.7e-6 < found < 1.9e-6


@pytest.mark.slow
def test_the_kalman_filter_and_smoother_of_a_fine_beam():
    (fine, clamp), (modes, row) = cantilever.nodal(80), cantilever.modal(80, 80)
    y = record(modes, 60, gaps=0.05)[0]
    ours, theirs = rkf.KalmanFilter(fine), rkf.KalmanFilter(modes)
    close(ours.run(y).analysis @ clamp, theirs.run(y).analysis @ row, 2e-3)
    found, expected = ours.smooth(y, covariances=True), theirs.smooth(y, covariances=True)
    close(found.mean @ clamp, expected.mean @ row, 2e-3)
    close(found.cov @ clamp @ clamp, expected.cov @ row @ row, 2e-3)
    assert found.loglik == pytest.approx(expected.loglik, abs=0.05)


@pytest.mark.slow
@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="needs extended precision")
def test_the_hankel_values_of_a_very_fine_beam():
    found = rkf.balance(cantilever.nodal(1000)[0], 4, accuracy=1e-5).hsv[:4]
    close(found, rkf.balance(cantilever.modal(40)[0], 4).hsv[:4], 0.02)


@pytest.mark.slow
def test_a_balancing_that_round_off_has_spoilt_says_so(monkeypatch):
    monkeypatch.setattr(pencil, "ROUGH", np.inf)
    with pytest.warns(UserWarning, match="round-off has spoilt"):
        rkf.balance(cantilever.nodal(1000)[0], 4)
