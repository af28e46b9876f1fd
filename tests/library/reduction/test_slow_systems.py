"""Discrete systems that are slow to forget, which ADI solves, against the dense route."""

import numpy as np
import pytest
from helpers import close, record
from scipy import sparse
from scipy.linalg import solve_discrete_lyapunov
from scipy.sparse.linalg import aslinearoperator

import rkf
from rkf.models import gramians
from rkf.systems import plume

TURN = np.array([[0.6, 0.8], [-0.8, 0.6]])


def slow(name):
    """The plume of 225 cells, with a step that is a thousand times shorter."""
    wind = (0, 0) if name == "still" else (0.25, 0.1)
    model = plume.model(15, sources=None if name == "white" else 2, wind=wind)
    A = 0.999 * sparse.eye_array(225) + 0.001 * model.A
    if name == "both signs":
        A = sparse.block_diag([A[:120, :120], -A[120:, 120:]])
    return model.replace(A=-A if name == "near -1" else A)


def beside(block, n=2100):
    """A quick system with a part that neither the noise nor the sensor touches."""
    A = sparse.block_diag([0.5 * sparse.eye_array(n - block.shape[0]), block])
    return rkf.Model(A=A, C=sparse.eye_array(1, n), G=sparse.eye_array(n, 1), Q=1, R=1)


KINDS = ["still", "wind", "white", "near -1", "both signs"]


@pytest.mark.parametrize("name", KINDS)
def test_hankel_values_and_bases_are_those_of_the_dense_route(name):
    found, dense = (rkf.balance(slow(name), 6, method=method) for method in ("auto", "dense"))
    assert found.residual <= 1e-12
    close(found.hsv[:12], dense.hsv[:12], 1e-6)
    close(found.right @ found.left.T, dense.right @ dense.left.T, 1e-5)


@pytest.mark.parametrize("name", KINDS)
def test_the_gramian_is_applied_as_scipy_finds_it(name):
    model = slow(name)
    X = np.random.default_rng(0).standard_normal((225, 34 if name == "still" else 2))
    P = solve_discrete_lyapunov(model.A.toarray(), model.noise())
    close(gramians.times(model.A, model.noise_times, X, 1e-12, "A", ""), P @ X, 1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda m, **how: rkf.StaticFilter(m, **how),
        lambda m, **how: rkf.LocalizedFilter(m, plume.near(15, 1), "closed-loop", **how),
        lambda m, **how: rkf.ResidualBalancedFilter(m, plume.cells(15), 6, **how),
    ],
)
def test_the_filters_that_rest_on_a_gramian(make):
    model = slow("white")
    y, _ = record(model, 20, gaps=0.1)
    close(make(model).run(y).analysis, make(model, method="dense").run(y).analysis, 1e-5)


def test_the_whole_state_as_the_output():
    found, dense = (
        rkf.balance(slow("wind"), 6, outputs="identity", method=m) for m in ("low-rank", "dense")
    )
    close(found.right @ found.left.T, dense.right @ dense.left.T, 1e-5)


def test_the_series_is_kept_where_it_is_short_or_adi_is_unsuited():
    assert gramians.is_slow(still := plume.model(60, decay=0.002, wind=(0, 0)).A)
    assert not gramians.is_slow(aslinearoperator(still))
    assert not gramians.is_slow(plume.model(60).A)
    assert not gramians.is_slow(plume.model(60, decay=0).A)  # the wind clears it
    ring = sparse.csr_array(np.roll(np.eye(300), 1, axis=0))
    assert not gramians.is_slow(0.998 * ring)  # every mode would need a shift


def test_a_mode_may_take_ten_million_steps_to_decay():
    model = beside(sparse.diags_array([1 - 1e-7])).replace(C=np.eye(1, 2100, 2099), G=None)
    assert rkf.balance(model).hsv[0] == pytest.approx(1 / (1 - (1 - 1e-7) ** 2), rel=1e-6)


def insulated(n=50, step=1e-5):
    slopes = sparse.eye_array(n - 1, n) - sparse.eye_array(n - 1, n, k=1)
    return sparse.eye_array(n) - step * slopes.T @ slopes


@pytest.mark.parametrize(
    "block",
    [
        *(sparse.diags_array([x]) for x in (1.0, -1.0, 1.0001, -1.0001, 1 - 1e-14, 1e-14 - 1)),
        *(sparse.csr_array(M) for M in (TURN, 1.0001 * TURN, [[1.0, 1], [0, 1]])),
        insulated(),
    ],
)
def test_a_mode_that_does_not_decay_is_refused_even_if_unseen(block):
    for job in rkf.balance, rkf.StaticFilter:
        with pytest.raises(rkf.UnstableError, match="A is unstable"):
            job(beside(block))
