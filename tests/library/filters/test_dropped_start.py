import tracemalloc

import numpy as np
import pytest
import sparse_models as sm
from helpers import close, outside_data, random_model, record
from scipy import sparse
from scipy.io import loadmat
from scipy.linalg import block_diag, solve_discrete_lyapunov
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

import rkf
from rkf.systems import compartments, plume, wire

BOTH = [rkf.BalancedFilter, rkf.ReducedModelFilter]
BIASED = rkf.Model(A=np.diag([0.5, 0.9999]), C=[[1, 1]], Q=[1, 0], R=0.01, P0=[1, 25])
HUM = 0.999 * np.array([[0.6, 0.8], [-0.8, 0.6]])
WARNING = 'P0.*inputs="all"'


@pytest.mark.parametrize("family", BOTH)
@pytest.mark.parametrize("tol", [1e-9, 0.01])
@pytest.mark.parametrize(
    "model",
    [
        BIASED,
        BIASED.replace(P0=None),
        BIASED.replace(A=np.diag([0.5, 0.98])),
        BIASED.replace(P0=[1e9, 25]),
        BIASED.replace(A=[[0.5, 1], [0, 0.9999]], C=[[1, 0]]),
        rkf.Model(A=block_diag(0.5, HUM), C=[[1, 1, 0]], Q=[1, 0, 0], R=0.01),
        rkf.Model(A=BIASED.A, C=np.diag([1, 1e-8]), Q=[1, 0], R=[1, 1e-16]),
        rkf.ContinuousModel(A=np.diag([-1e6, -1]), C=[[1, 1]], Q=[1e6, 0], R=0.01, dt=1e-6),
    ],
)
def test_a_state_that_only_the_start_excites_is_named_and_can_be_kept(family, tol, model):
    with pytest.warns(UserWarning, match=WARNING):
        family(model, tol=tol)
    y = record(model, 100)[0]
    found = family(model, tol=tol, inputs="all").run(y).analysis
    close(found, rkf.KalmanFilter(model).run(y).analysis, 1e-6)


def test_a_known_start_matters_only_to_the_filter_that_reduces_the_state():
    model = BIASED.replace(P0=0, x0=[0, 5])
    y = record(model, 20)[0]
    expected = rkf.KalmanFilter(model).run(y).analysis
    close(rkf.BalancedFilter(model).run(y).analysis, expected)
    with pytest.warns(UserWarning, match=WARNING):
        rkf.ReducedModelFilter(model)
    close(rkf.ReducedModelFilter(model, inputs="all").run(y).analysis, expected)


@pytest.mark.parametrize("continuous", [False, True])
def test_a_large_sparse_model_with_a_biased_sensor(continuous):
    n = 2100 if continuous else 400
    if continuous:
        m = sm.model(sm.rod(n))
        parts = {"A": sparse.block_diag([m.A, [[-0.01]]]), "E": sparse.block_diag([m.E, [[1]]])}
        family, parts = rkf.ContinuousModel, parts | {"dt": 0.01}
    else:
        m = plume.model(20, decay=0.2)
        family, parts = rkf.Model, {"A": sparse.block_diag([m.A, [[0.98]]])}
    C = sparse.hstack([sparse.csr_array(m.C), np.eye(m.n_sensors, 1)])
    G = sparse.vstack([sparse.csr_array(m.G), np.zeros((1, m.G.shape[1]))])
    model = family(**parts, C=C, G=G, Q=m.Q, R=m.R, P0=np.append(np.full(n, 1e-4), 25))
    with pytest.warns(UserWarning, match=WARNING):
        rkf.ReducedModelFilter(model, 12)
    y = np.outer(5 * (0.9999 if continuous else 0.98) ** np.arange(100), np.eye(m.n_sensors)[0])
    found = rkf.ReducedModelFilter(model, 12, inputs="all").run(y, keep=[n]).analysis
    assert found[-1, 0] == pytest.approx(y[-1, 0], rel=0.02)


def test_the_filter_that_carries_x0_spends_no_states_on_it():
    model = compartments.model()
    near, far = (rkf.BalancedFilter(model.replace(x0=x0), 4, inputs="all") for x0 in (0, 1e3))
    close(near.right, far.right)
    assert (far.initial_state() == 1e3).all()


def warm_rail(n):
    """The rail, whose start has a known pattern and three unknown ones, each of r.m.s. size 1."""
    A, E, B, C = (loadmat(outside_data(f"rail/rail_{n}.mat"))[name] for name in "AEBC")
    shapes = splu((E - 300 * A).tocsc()).solve(E @ np.random.default_rng(0).standard_normal((n, 4)))
    shapes /= np.sqrt((shapes**2).mean(axis=0))
    F = aslinearoperator(shapes[:, :3])
    start = {"x0": shapes[:, 3], "P0": F @ F.T}
    return rkf.ContinuousModel(A=A, E=E, G=B, C=C, Q=1e4, R=0.01, dt=10, **start)


@pytest.mark.slow
def test_the_rail_from_a_warm_start_against_the_kalman_filter():
    model = warm_rail(371)
    x, y = rkf.simulate(model, 100, seed=0)

    def error(f):
        return np.sqrt(np.mean((f.run(y).analysis - x) ** 2))

    kalman = error(rkf.KalmanFilter(model))
    for family in BOTH:
        assert error(family(model, 48, inputs="all")) < 1.08 * kalman
    with pytest.warns(UserWarning, match=WARNING):
        assert error(rkf.ReducedModelFilter(model, 30)) > 10 * kalman


@pytest.mark.slow
def test_a_start_of_low_rank_needs_no_square_array():
    tracemalloc.start()
    try:
        model = sm.model(sm.rod(n := 6000), B=None)
        F = aslinearoperator(np.sin(np.outer(np.linspace(0, np.pi, n), [1, 2, 5])))
        model = model.replace(P0=1e4 * F @ F.T, x0=1)
        x, y = rkf.simulate(model, 3, seed=0)
        found = rkf.ReducedModelFilter(model, 16, inputs="all").run(y).analysis
        assert tracemalloc.get_traced_memory()[1] < 2 * n**2  # a quarter of one
    finally:
        tracemalloc.stop()
    assert np.std(found - x) < 0.05 * np.std(x)


def ringing():
    """Slow vibrations, which start in their stationary motion."""
    A = block_diag(*(np.linalg.matrix_power(HUM, j) for j in range(1, 6)))
    return rkf.Model(A=A, C=np.ones(10), Q=1, R=1, P0=solve_discrete_lyapunov(A, np.eye(10)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("order", [1, 6])
@pytest.mark.parametrize(
    "model",
    [
        random_model(0, n=20).replace(P0=None),
        random_model(1, n=20, d=1).replace(P0=100),
        compartments.model(),
        wire.model(100).replace(P0=None),
        plume.model(20).replace(P0=None),
        sm.model(sm.rod(220)),
        sm.model(sm.stream(220)),
        ringing(),
    ],
)
def test_an_ordinary_truncation_is_silent(model, order):
    assert rkf.BalancedFilter(model, order).order == order


def test_operators_need_no_transpose_on_the_dense_route():
    A, C = (LinearOperator(M.shape, M.dot, dtype=float) for M in (BIASED.A, BIASED.C))
    with pytest.warns(UserWarning, match=WARNING):
        rkf.BalancedFilter(BIASED.replace(A=A, C=C))
