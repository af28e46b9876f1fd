"""An order chosen by the error, against the exact errors on the full model."""

import pickle

import cantilever
import numpy as np
import pytest
import sparse_models as sm
from helpers import close, record
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import rkf
from rkf.systems import plume

BOTH = [rkf.BalancedFilter, rkf.ReducedModelFilter]
SMALL = plume.model(6, sources=3)


def targets(n):
    """The mean, and one state in units a million times smaller."""
    return np.vstack([np.full(n, 1 / n), 1e6 * np.eye(1, n, n // 2)])


def errors(f, L):
    P = rkf.exact_error(f).analysis
    return np.sqrt([P.trace()] if L is None else (L @ P * L).sum(axis=1))


@pytest.mark.parametrize("family", BOTH)
@pytest.mark.parametrize("L", [targets(36), None])
def test_every_row_of_the_table_is_true_and_only_the_last_meets_the_goal(family, L):
    f = family(SMALL, target=L, within=0.01)
    kalman = errors(rkf.KalmanFilter(SMALL), L)
    found = [errors(family(SMALL, r, basis=f.balancing), L) for r in range(1, f.order + 1)]
    np.testing.assert_allclose(f.orders.kalman, kalman, rtol=1e-4)
    np.testing.assert_allclose(f.orders.errors, found, rtol=1e-4)
    ratios = (found / kalman).max(axis=1)
    assert ratios[-1] <= 1.01 < ratios[:-1].min()
    assert len(str(f.orders).splitlines()) == f.order + 2


CASES = {
    "series": lambda: plume.model(15, sources=3, decay=0.1),
    "noise on every state": lambda: plume.model(15, sources=None, decay=0.1),
    "operator": lambda: (m := CASES["series"]()).replace(A=aslinearoperator(m.A)),
    "slow": lambda: (m := CASES["series"]()).replace(A=0.999 * sparse.eye_array(225) + m.A / 1000),
    "correlated": lambda: SMALL.replace(S=0.05 * np.eye(9, 5), R=0.1 * np.eye(5) + 0.05),
    "exact sensor": lambda: SMALL.replace(R=[0, 1, 1, 1, 1], P0=1e-3),
    "rod": lambda: sm.model(sm.rod(210), B=None, P0=0),
    "stream": lambda: sm.model(sm.stream(210), B=None, P0=0, R=1e-5),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_stand_in_gives_the_errors_of_the_full_model(name):
    model = CASES[name]()
    L = None if name in ("series", "rod") else targets(model.n_states)
    kalman = errors(rkf.KalmanFilter(model), L)
    for family in BOTH:
        f = family(model, target=L, within=0.05)
        np.testing.assert_allclose(f.orders.kalman, kalman, rtol=1e-3)
        np.testing.assert_allclose(f.orders.errors[-1], errors(f, L), rtol=1e-3)
        assert f.orders.ratios[-1] <= 1.05


def test_the_strain_of_a_beam_whose_error_rises_and_falls_with_the_order():
    model, clamp = cantilever.modal(20, 20)
    f = rkf.ReducedModelFilter(model, target=clamp)
    assert (np.diff(f.orders.ratios) > 0.1).any()
    assert errors(f, clamp[None]) <= 1.05 * errors(rkf.KalmanFilter(model), clamp[None])


def test_no_units_of_sensors_or_targets_matter():
    s, L = np.geomspace(1e-6, 1e6, 5), targets(36)
    other = SMALL.replace(C=s[:, None] * SMALL.C.toarray(), R=0.1 * s**2)
    f = rkf.ReducedModelFilter(SMALL, target=L)
    g = rkf.ReducedModelFilter(other, target=sparse.coo_array(L * [[1e9], [1e-20]]))
    close(g.orders.ratios, f.orders.ratios, 1e-6)


def test_a_target_with_an_order_only_shapes_the_basis():
    L, (y, _) = targets(36), record(SMALL, 10)
    chosen = pickle.loads(pickle.dumps(rkf.ReducedModelFilter(SMALL, target=L)))
    given = rkf.ReducedModelFilter(SMALL, chosen.order, target=L)
    assert given.orders is None and chosen.balancing.order == chosen.order
    close(given.run(y).analysis, chosen.run(y).analysis, 1e-6)


def test_a_target_that_a_sensor_reads_exactly():
    model = rkf.Model(A=np.diag([0.9, 0.5]), C=np.eye(2), Q=1, R=[0, 1])
    assert errors(rkf.BalancedFilter(model, target=[1, 0]), np.eye(1, 2)) < 1e-6


def test_it_says_so_when_no_order_will_do():
    with pytest.raises(rkf.ConvergenceError, match="no order up to 2 is within 0.01"):
        rkf.BalancedFilter(SMALL, 2, within=0.01)
    with pytest.raises(rkf.ConvergenceError, match="no order can be shown"):
        rkf.BalancedFilter(CASES["series"](), target=targets(225), within=1e-9)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (SMALL, {"within": 0}, "within is 0"),
        (SMALL, {"target": np.ones(7)}, "target has shape"),
        (SMALL, {"target": np.eye(2, 36) * [[1], [0]]}, "no noise reaches target 1"),
        (SMALL.replace(Q=0), {"within": 0.1}, "no noise reaches"),
        (SMALL, {"within": 0.1, "tol": 0.1}, "no tol"),
        (SMALL, {"within": 0.1, "basis": (np.eye(36),) * 2}, "within is given, but basis"),
        (SMALL.replace(R=lambda k: 1.0 + k), {"within": 0.1}, "R varies"),
        (plume.model(50, sources=None), {"within": 0.1}, "give a target"),
    ],
)
def test_bad_requests_are_named(model, options, message):
    with pytest.raises(ValueError, match=message):
        rkf.ReducedModelFilter(model, **options)


@pytest.mark.slow
@pytest.mark.parametrize("family", BOTH)
def test_the_table_is_true_of_a_large_model(family):
    model, L = plume.model(60), targets(3600)
    f = family(model, target=L)
    exact = np.sqrt(rkf.exact_error(f, keep=L).analysis.diagonal())
    np.testing.assert_allclose(f.orders.errors[-1], exact, rtol=1e-4)
