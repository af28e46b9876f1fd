"""The matrix-free route, against the dense one."""

import tracemalloc

import numpy as np
import pytest
from helpers import close, random_model, record
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import rkf
from rkf.systems import plume, wire


def variant(name, size=16, **options):
    model = plume.model(size, sources=4 if name in ("smooth", "correlated") else None, **options)
    if name == "operator":
        return model.replace(**{key: aslinearoperator(getattr(model, key)) for key in "AC"})
    if name == "operator noise":
        return model.replace(Q=aslinearoperator(model.Q))
    if name == "correlated":
        return model.replace(S=0.05 * np.eye(16, 5), B=sparse.eye_array(size**2, 1))
    return model


VARIANTS = ["white", "smooth", "operator", "operator noise", "correlated"]


@pytest.mark.parametrize("name", VARIANTS)
def test_the_two_routes_give_the_same_filters(name):
    model, local = variant(name), plume.near(16, 1.5)
    y, u = record(model, 40, gaps=0.1)
    inputs = "noise" if u is None else "both"
    for make in (
        lambda **how: rkf.BalancedFilter(model, 12, inputs=inputs, **how),
        lambda **how: rkf.ReducedModelFilter(model, 12, inputs=inputs, **how),
        lambda **how: rkf.ResidualBalancedFilter(model, plume.cells(16), 8, **how),
        lambda **how: rkf.LocalizedFilter(model, local, "open-loop", **how),
        lambda **how: rkf.LocalizedFilter(model, local, "closed-loop", **how),
    ):
        close(make().run(y, u).analysis, make(method="dense").run(y, u).analysis, 1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_the_two_routes_give_the_same_hankel_values(seed):
    model = random_model(seed, n=40, p=1 + seed, d=3)
    free, dense = (rkf.balance(model, 8, method=method) for method in ("matrix-free", "dense"))
    close(free.hsv[:8], dense.hsv[:8], 1e-6)
    close(free.right @ free.left.T, dense.right @ dense.left.T, 1e-5)
    assert free.error_bound == pytest.approx(dense.error_bound, rel=1e-4)


def test_the_matrix_free_route_scales_with_the_units():
    model = variant("white")
    small = model.replace(C=1e-7 * model.C, Q=1e-15)
    close(1e14 * rkf.balance(small, 5).hsv[:20], rkf.balance(model, 5).hsv[:20], 1e-8)


@pytest.mark.parametrize("name", ["white", "operator", "operator noise"])
def test_no_large_array_is_formed(name):
    tracemalloc.start()
    model, local = variant(name, size=100, decay=0.2), plume.near(100, 1.5)
    for f in (
        rkf.BalancedFilter(model, 5),
        rkf.ReducedModelFilter(model, 5),
        rkf.LocalizedFilter(model, local, "open-loop"),
        rkf.LocalizedFilter(model, local, "closed-loop"),
    ):
        assert f.run(np.ones((300, 5)), keep=plume.cells(100)).analysis[-1].min() > 0.1
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < model.n_states**2  # bytes: an eighth of one n×n array


def with_one_mode(n, value):
    A = sparse.diags_array(np.append(np.full(n - 1, 0.5), value))
    return rkf.Model(A=A, C=sparse.eye_array(1, n), Q=1, R=1)


@pytest.mark.parametrize("value, message", [(1.1, "grow without"), (1, "eigenvalue near 1,")])
def test_a_mode_that_does_not_decay_is_found_even_if_unseen(value, message):
    with pytest.raises(rkf.UnstableError, match=message):
        rkf.BalancedFilter(with_one_mode(3000, value), 1)


def test_a_small_slow_operator_falls_back_to_arrays():
    model = wire.model(210)
    model = model.replace(A=aslinearoperator(model.A))
    with pytest.warns(UserWarning, match="too slowly"):
        close(rkf.balance(model, 3).hsv, rkf.balance(model, 3, method="dense").hsv)


def test_an_operator_without_a_transpose_is_named():
    model = with_one_mode(300, 0.5).replace(A=LinearOperator((300, 300), lambda x: x / 2))
    with pytest.raises(ValueError, match="rmatvec"):
        rkf.BalancedFilter(model, 1)


@pytest.mark.parametrize(
    "job, advice",
    [
        (rkf.KalmanFilter, "BalancedFilter"),
        (lambda m: rkf.balance(m, 5, method="dense"), "sparse matrix"),
        (lambda m: rkf.ConstrainedFilter(m, m.C.T), "LocalizedFilter"),
        (lambda m: rkf.OptimalProjectionFilter(m, m.C), "ReducedModelFilter"),
        (lambda m: rkf.exact_error(rkf.FixedGainFilter(m)), "targets with keep"),
        (lambda m: rkf.FixedGainFilter(m).run(np.zeros(10**6)), "keep"),
    ],
)
def test_a_job_that_cannot_fit_is_refused_at_once(job, advice):
    with pytest.raises(rkf.TooLargeError, match=advice):
        job(with_one_mode(10**6, 0.5))
