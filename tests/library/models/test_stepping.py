import pickle

import numpy as np
import pytest
import sparse_models as sm
from helpers import close
from scipy import sparse
from scipy.linalg import expm, solve_continuous_lyapunov

import rkf
from rkf.models import continuous, stepping
from rkf.models.pencil import Pencil, factorize
from rkf.support.matrices import dense

FAST = {"A": sparse.block_diag([sm.rod(38)["A"], [[-0.1, 900], [-900, -0.1]]]), "E": None}


@pytest.mark.parametrize(
    ("parts", "dt"),
    [
        (sm.rod(40), 1e-5),
        (sm.rod(40), 0.01),
        (sm.rod(40), 10),
        (sm.stream(40), 0.002),
        (sm.string(40), 0.3),
        (FAST, 0.1),
    ],
)
@pytest.mark.parametrize("width", [2, 40])
def test_a_step_and_its_noise_are_those_of_the_exponential(parts, dt, width):
    pencil = Pencil(sparse.csr_array(parts["A"]), parts["E"])
    stepper, M, unit = stepping.Stepper(pencil, dt), dense(pencil.rate), np.eye(40)
    F, source = expm(M * dt), np.random.default_rng(0).standard_normal((40, width))
    assert np.linalg.norm(stepper.advance(unit) - F, 2) < 1e-5 * max(np.linalg.norm(F, 2), 1)
    close(stepper.advance(unit, True), stepper.advance(unit).T, 1e-5)
    close(stepper.advance(0 * source, held=source), np.linalg.solve(M, (F - unit) @ source), 1e-5)
    P, root = solve_continuous_lyapunov(M, -source @ source.T), stepper.noise_root(source)
    close(root @ (root.T @ unit), P - F @ P @ F.T, 1e-4)


def test_an_oscillation_too_fast_to_follow_is_refused(monkeypatch):
    monkeypatch.setattr(stepping, "SUBSTEPS", (4, 8))
    model = sm.model(sm.string(220, 0, 0), dt=1000)
    with pytest.raises(rkf.ConvergenceError, match="ReducedModelFilter"):
        model.stepped.A @ model.x0


@pytest.mark.parametrize("noise", [{}, {"G": None, "Q": 50}])
def test_simulate_has_the_exact_mean_and_covariance(monkeypatch, noise):
    monkeypatch.setattr(continuous, "DENSE_UP_TO", 10)
    monkeypatch.setattr(continuous, "LARGE", 10)
    model, runs = sm.model(sm.stream(40, 20), x0=1, P0=0.01, **noise), 3000
    x = rkf.simulate(model, 3, [30, -20, 0], seed=1, runs=runs).x[2]
    m = model.exact
    mean, P = m.x0, m.P0
    for u in (30, -20):
        mean, P = m.A @ mean + m.B[:, 0] * u, m.A @ P @ m.A.T + m.Q
    deviations = np.sqrt(P.diagonal())
    assert np.abs((x.mean(axis=1) - mean) / deviations).max() < 4 / np.sqrt(runs)
    assert np.abs((np.cov(x) - P) / np.outer(deviations, deviations)).max() < 6 / np.sqrt(runs)


def test_tiny_diagonal_pivots_are_not_trusted():
    M = sparse.block_diag([[[1e-20, 1], [1, 1e-20]]] * 1100)
    assert factorize(M)[1] < 1e-12


def test_a_stiffness_matrix_of_the_wrong_sign_is_named(monkeypatch):
    monkeypatch.setattr(stepping, "SUBSTEPS", (4, 8))
    model = sm.model(sm.rod(220))
    with pytest.raises(rkf.ConvergenceError, match="modes that grow.*Check the sign"):
        model.replace(A=-model.A).stepped.A @ model.x0


@pytest.mark.parametrize("noise", [{}, {"G": None, "Q": 50}])
@pytest.mark.parametrize("kind", [rkf.BalancedFilter, rkf.EnsembleFilter, rkf.ReducedRankFilter])
def test_a_stream_can_be_pickled_and_resumed(monkeypatch, kind, noise):
    monkeypatch.setattr(continuous, "DENSE_UP_TO", 10)
    monkeypatch.setattr(continuous, "LARGE", 10)
    stream = kind(sm.model(sm.rod(40), **noise), 4).stream()
    stream.step([1, 2, 3], 1)
    resumed = pickle.loads(pickle.dumps(stream))
    for _ in range(2):
        close(resumed.step([3, 1, 2], 2).analysis, stream.step([3, 1, 2], 2).analysis)
