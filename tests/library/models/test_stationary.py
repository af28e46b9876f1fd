"""A model that starts stationary, against SciPy's Lyapunov solvers."""

import pickle

import numpy as np
import pytest
import sparse_models as sm
from helpers import close, random_model, record
from scipy import sparse
from scipy.linalg import solve_continuous_lyapunov, solve_discrete_lyapunov
from scipy.sparse.linalg import aslinearoperator

import rkf
from rkf.models import stationary
from rkf.models.simulation import draw_start
from rkf.support.matrices import dense
from rkf.systems import plume

SMALL = random_model(1, d=2).replace(P0="stationary")
PLUME = plume.model(15, sources=2, decay=0.3).replace(P0="stationary")
ROD = sm.model(sm.rod(210), P0="stationary")
KINDS = {
    "small": SMALL,
    "sparse": PLUME,
    "slow": PLUME.replace(A=0.9999 * sparse.eye_array(225) + 1e-4 * PLUME.A),
    "noise everywhere": PLUME.replace(G=None, Q=0.1),
    "operator": PLUME.replace(A=aslinearoperator(PLUME.A)),
    "small continuous": sm.model(sm.stream(12, speed=5), P0="stationary"),
    "continuous": ROD,
    "continuous, noise everywhere": ROD.replace(G=None, Q=1),
    "continuous, not symmetric": sm.model(sm.stream(210, speed=30), P0="stationary"),
}


def solved(model):
    if isinstance(model, rkf.ContinuousModel):
        return solve_continuous_lyapunov(dense(model.rates.A), -model.rates.noise())
    return solve_discrete_lyapunov(dense(model.A), model.noise())


@pytest.mark.parametrize("kind", KINDS)
def test_it_solves_the_lyapunov_equation_by_every_route(kind, monkeypatch):
    monkeypatch.setattr(stationary, "LARGE", 200)
    model = pickle.loads(pickle.dumps(KINDS[kind].replace()))
    expected, n, rng = solved(model), model.n_states, np.random.default_rng(0)
    X = rng.standard_normal((n, 2))
    close(model.P0 @ X, expected @ X, 1e-8)
    close(dense(model.project(X, X).P0), X.T @ expected @ X, 1e-8)
    close(stationary.part(model.P0, X.T, True), np.diag(X.T @ expected @ X), 1e-8)
    whole = stationary.part(model.P0, sparse.eye_array(n, format="csr"), True)
    close(whole, expected.diagonal(), 1e-8)
    draws = draw_start(model, rng, 400)
    assert np.mean(np.square(X.T @ draws), axis=1) == pytest.approx(
        np.diag(X.T @ expected @ X), rel=0.25
    )
    assert n < 200 or "array" not in vars(model.P0)
    close(dense(pickle.loads(pickle.dumps(model)).P0), expected, 1e-8)


@pytest.mark.parametrize("kind", ["small", "sparse", "small continuous", "continuous"])
def test_it_follows_replace_and_is_saved(kind, tmp_path):
    model = KINDS[kind]
    model.P0, getattr(model, "sampled", model).P0
    changed = model.replace(A=0.5 * model.A).replace(Q=3 * model.Q).replace(R=2)
    expected = solved(changed)
    close(dense(changed.P0), expected, 1e-8)
    close(dense(getattr(changed, "sampled", changed).P0), expected, 1e-8)
    close(dense(model.replace(P0=2).P0), 2 * np.eye(model.n_states))
    for name in "model.npz", "model.mat":
        rkf.io.save_model(changed, tmp_path / name)
        loaded = rkf.io.load_model(tmp_path / name)
        close(dense(loaded.replace(Q=2 * loaded.Q).P0), 2 * expected, 1e-8)


def test_a_file_in_continuous_time_is_sampled_first(tmp_path):
    np.savez(tmp_path / "tank.npz", A=-2.0, C=1.0, Q=8.0, R=1.0, P0="stationary")
    close(rkf.io.load_model(tmp_path / "tank.npz", dt=0.3).P0, [[2]])
    close(rkf.multirate(-2, [[1]], [1], 2, intensity=8, R=1, P0="stationary").model.P0, [[2]])


def test_without_readings_the_error_never_changes():
    errors = rkf.exact_error(rkf.FixedGainFilter(SMALL), 3).forecast
    close(errors, [solved(SMALL)] * 4)


FILTERS = {
    "kalman": rkf.KalmanFilter,
    "extended": rkf.ExtendedKalmanFilter,
    "balanced": lambda m: rkf.BalancedFilter(m, 4),
    "reduced-model": lambda m: rkf.ReducedModelFilter(m, 4),
    "localized": lambda m: rkf.LocalizedFilter(m, plume.near(15, 1), "closed-loop"),
    "residual": lambda m: rkf.ResidualBalancedFilter(m, plume.near(15, 1), 2),
    "static": rkf.StaticFilter,
    "constrained": lambda m: rkf.ConstrainedFilter(m, np.eye(225, 2)),
    "projection": lambda m: rkf.OptimalProjectionFilter(m, np.eye(2, 225)),
    "reduced-rank": lambda m: rkf.ReducedRankFilter(m, 20),
    "ensemble": lambda m: rkf.EnsembleFilter(m, 300),
}


@pytest.mark.parametrize("name", FILTERS)
def test_every_filter_takes_it_as_it_would_the_array(name):
    y, _ = record(PLUME, 3)
    model = PLUME.replace()
    found, expected = (FILTERS[name](m).run(y) for m in (model, model.replace(P0=solved(model))))
    close(found.forecast, expected.forecast, 0.3 if name in ("reduced-rank", "ensemble") else 1e-6)
    if name not in ("kalman", "extended", "constrained", "projection"):
        assert "array" not in vars(model.P0)


@pytest.mark.usefixtures("both_ways")
@pytest.mark.parametrize("options", [{}, {"order": 4}, {"order": 4, "Q": "diagonal"}])
def test_a_fit_follows_it(options):
    y, _ = record(SMALL.replace(Q=30 * SMALL.Q), 100)
    found = rkf.fit(SMALL, y, **options)
    close(found.model.P0, solved(found.model))
    assert found.loglik == pytest.approx(rkf.KalmanFilter(found.model).run(y).loglik, rel=1e-8)


def test_balancing_on_the_start_too_adds_nothing_to_the_noise():
    model = PLUME.replace()
    close(rkf.balance(model, 4, inputs="all").hsv[:4], rkf.balance(model, 4).hsv[:4], 1e-6)
    assert "array" not in vars(model.P0)


def test_refusals():
    with pytest.raises(rkf.UnstableError, match='A is unstable.*P0="stationary"'):
        rkf.KalmanFilter(SMALL.replace(A=np.eye(4))).run(np.zeros((1, 2)))
    with pytest.raises(rkf.UnstableError, match='A is unstable.*P0="stationary"'):
        rkf.simulate(ROD.replace(A=-ROD.A).rates, 1, u=0)
    with pytest.raises(ValueError, match="a stationary start needs constant A, G, Q, but Q"):
        SMALL.replace(Q=lambda k: 1.0)
    with pytest.raises(ValueError, match="but the start is diffuse"):
        SMALL.replace(diffuse=[0])
    with pytest.raises(ValueError, match="needs a linear model"):
        rkf.NonlinearModel(lambda x, u, k: x / 2, C=1, x0=0, R=1, P0="stationary")
    with pytest.raises(ValueError, match='steady.*expected a covariance, or "stationary"'):
        SMALL.replace(P0="steady")
