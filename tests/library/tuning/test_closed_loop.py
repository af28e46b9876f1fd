import tracemalloc

import numpy as np
import pytest
from helpers import close, random_model, random_parts
from scipy import sparse
from scipy.linalg import solve_discrete_lyapunov, subspace_angles
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import rkf
from rkf.systems import storm_track
from rkf.tuning import closed_loop


def axes(n, order):
    return np.eye(n, order), np.eye(n, order)


def projector(pair):
    return pair[1] @ pair[0].T


def chain(seed, steps=80, n=24):
    """A drift that is stable on average, with a patch of growth that comes and goes."""
    mean = 0.45 * np.eye(n) + 0.42 * np.eye(n, k=-1) + 0.1 * np.eye(n, k=1)
    patch = np.diag(np.exp(-(((np.arange(n) - 5) / 2) ** 2)))
    strength = np.random.default_rng(seed).uniform(-0.2, 0.8, (steps, 1, 1))
    model = rkf.Model(A=mean + strength * patch, C=np.eye(n)[[7, 18]], Q=1, R=0.1)
    return model, rkf.balance((mean, np.eye(n), np.eye(n)), 6)


def test_the_sweeps_are_sensitivities_and_covariances():
    """Against the error written out as one linear map of the start and all the noises."""
    steps, model = 7, random_model(0, n=5, d=3, inputs=1, correlated=True, steps=7)
    f = rkf.BalancedFilter(model, basis=axes(5, 3))
    loop = closed_loop._Loop(model, *axes(5, 3), steps, 2, np.random.default_rng(0))
    found = list(loop.sweep())
    P, F, noise, N = f.initial_memory(), [], [], [model.P0]
    rng = np.random.default_rng(0)
    for k in range(steps):
        m, (step, P) = model.at(k), f.advance(k, P, None)
        gain = step.predictor_gain()
        into = np.hstack([m.G, -gain])
        F.append(m.A - gain @ m.C)
        N.append(into @ np.block([[m.Q, m.S], [m.S.T, m.R]]) @ into.T)
        W = f.reduced.at(k).C @ step.Pf @ f.reduced.at(k).C.T + m.R
        noise.append(m.C.T @ np.linalg.solve(np.linalg.cholesky(W).T, rng.standard_normal((2, 2))))
    response = np.linalg.inv(
        np.eye(5 * steps) - np.pad(sparse.block_diag(F[:-1]).toarray(), ((5, 0), (0, 5)))
    )
    a = (response.T @ np.vstack(noise)).reshape(steps, 5, 2)
    a /= np.linalg.norm(a, axis=(1, 2), keepdims=True)
    b = (response @ np.vstack(N[:-1] @ a)).reshape(steps, 5, 2)
    for k, (found_a, found_b) in enumerate(found):
        close(found_a, a[k])
        close(found_b / np.linalg.norm(found_b), b[k] / np.linalg.norm(b[k]))


def test_it_balances_the_exact_gramians_of_a_constant_loop(monkeypatch):
    monkeypatch.setattr(closed_loop, "DRAWS", 400)  # so that ‖a‖ and ‖b‖ are nearly constant
    model = random_model(3, n=4, p=2, correlated=True)
    step = rkf.KalmanFilter(model).steady_step()
    F, P = model.A - step.predictor_gain() @ model.C, step.Pf
    seen = model.C.T @ np.linalg.solve(model.C @ P @ model.C.T + model.R, model.C)
    Omega = solve_discrete_lyapunov(F.T, seen)
    Pi = P @ Omega @ P + F @ solve_discrete_lyapunov(F, P @ seen @ P) @ F.T  # future and past
    found = rkf.closed_loop_basis([model], axes(4, 4), passes=1, steps=200)
    for ours, exact in zip(found, rkf.balance_gramians(Pi, Omega, 4), strict=True):
        for order in (2, 3):  # the first two Hankel values are nearly equal
            assert subspace_angles(ours[:, :order], exact[:, :order]).max() < 0.02


@pytest.mark.slow
def test_it_comes_close_to_the_kalman_filter_on_unseen_models():
    learnt = rkf.closed_loop_basis([chain(seed)[0] for seed in (0, 1)], chain(0)[1])
    for model, first in map(chain, (2, 3, 4)):
        filters = [rkf.BalancedFilter(model, basis=pair) for pair in (first, learnt)]
        best, before, after = (
            np.sqrt(rkf.exact_error(f, 79).analysis[40:].mean(axis=0).trace())
            for f in (rkf.KalmanFilter(model), *filters)
        )
        assert after < 1.02 * best and before > 1.1 * best


def test_it_is_repeatable_and_changes_nothing():
    model, first = chain(0, 30)
    pair, models = (first.left.copy(), first.right.copy()), [model]
    found = rkf.closed_loop_basis(models, pair, passes=2, seed=0)
    assert np.array_equal(pair, (first.left, first.right)) and models == [model]
    assert np.array_equal(found, rkf.closed_loop_basis(model, first))
    assert not np.array_equal(found, rkf.closed_loop_basis(model, first, seed=1))
    close(found[0].T @ found[1], np.eye(6))


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array, aslinearoperator])
def test_every_kind_of_matrix_gives_the_same_bases(kind):
    model, first = chain(0, 30)
    other = model.replace(A=lambda k: kind(model.A[k]), C=kind(model.C), G=kind(np.eye(24)))
    found = rkf.closed_loop_basis([other], first, steps=30)
    close(projector(found), projector(rkf.closed_loop_basis([model], first)), 1e-7)


@pytest.mark.parametrize("state, reading", [(1e-60, 1), (1e60, 1e-30), (1, 1e40)])
def test_units_do_not_matter(state, reading):
    model, first = chain(0, 30)
    scaled = model.replace(C=model.C * reading / state, Q=state**2, P0=state**2, R=reading**2 / 10)
    found = rkf.closed_loop_basis([scaled], first)
    close(projector(found), projector(rkf.closed_loop_basis([model], first)), 1e-7)


@pytest.mark.parametrize(
    "changes",
    [
        *(random_parts(1, n=6, d=2, inputs=1, correlated=True, steps=k) for k in (1, 2, 9)),
        dict(R=0),
        dict(Q=0),
        dict(Q=0, P0=0),
        dict(A=np.zeros((6, 6))),
        dict(C=np.zeros((2, 6))),
        dict(C=np.tile(np.eye(6), (3, 1))),
        dict(C=lambda k: np.eye(1 + k % 3, 6)),
        dict(A=np.diag([0.5, 0.5, 0.5, 0.5, 0.5, 50]), C=np.ones(6)),  # grows by 50 ** 300
    ],
)
def test_awkward_models_still_get_dual_bases_of_full_width(changes):
    parts = dict(A=random_parts(0, n=6)["A"], C=np.eye(2, 6), Q=1, R=1) | changes
    left, right = rkf.closed_loop_basis([rkf.Model(**parts)], axes(6, 4), passes=1)
    assert left.shape == right.shape == (6, 4)
    close(left.T @ right, np.eye(4), 1e-7)


def test_compression_loses_little(monkeypatch):
    model, first = chain(0, n=90)
    found = rkf.closed_loop_basis([model], first)
    whole = closed_loop._Gramian
    monkeypatch.setattr(closed_loop, "_Gramian", lambda n, rank: whole(n, n))
    close(projector(found), projector(rkf.closed_loop_basis([model], first)), 1e-4)


@pytest.mark.slow
def test_a_large_model_needs_little_memory():
    n = 5000
    A = sparse.diags_array([0.5, 0.4], offsets=[0, -1], shape=(n, n), format="csr")
    Q = sparse.diags_array([0.3, 1, 0.3], offsets=[-1, 0, 1], shape=(n, n))
    C = sparse.eye_array(2, n, k=2)
    model = rkf.Model(A=lambda k: aslinearoperator(A * (1 + np.sin(k) / 5)), C=C, Q=Q, R=1)
    tracemalloc.start()
    left, right = rkf.closed_loop_basis([model], axes(n, 3), passes=1, steps=200)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * 700  # every snapshot would take 3,200 columns
    assert np.abs(right[500:]).max() < 1e-12 * np.abs(right).max()  # no sampling noise far away


@pytest.mark.slow
def test_the_storm_track():
    channel = storm_track.Channel()
    winds = [storm_track.wind(channel, 301, memory=1.1, seed=seed) for seed in (90, 91, 3)]
    *training, unseen = (storm_track.model(channel, wind, split=True) for wind in winds)
    first = rkf.balance((channel.operator(), np.eye(400), np.eye(400)), 40, continuous=True)
    learnt = rkf.closed_loop_basis(training, first)
    x, y = rkf.simulate(unseen, 301, seed=0)
    filters = [rkf.BalancedFilter(unseen, basis=pair) for pair in (first, learnt)]
    best, before, after = (
        np.linalg.norm((f.run(y).analysis - x)[150:]) for f in (rkf.KalmanFilter(unseen), *filters)
    )
    assert after < 1.25 * best < before


SMALL = rkf.Model(A=np.eye(3) / 2, C=np.ones(3), Q=1, R=1)
ONE_WAY = LinearOperator((3, 3), lambda x: x / 2, dtype=float)


@pytest.mark.parametrize(
    "changes, message",
    [
        (dict(models=[]), "models is empty"),
        (dict(models=3), "expected a list of rkf.Model"),
        (dict(models=[SMALL, "a"]), r"models\[1\] is a str"),
        (dict(models=[SMALL, random_model(0)]), "has 4 states; expected 3"),
        (dict(models=[SMALL.replace(A=ONE_WAY)]), "A has no transpose"),
        (dict(models=[SMALL.replace(A=[np.eye(3), np.eye(2, 3)])]), "state of fixed size"),
        (dict(models=[SMALL.replace(A=[np.eye(3)].__getitem__)]), "give steps=1"),
        (dict(models=[SMALL.replace(A=[np.eye(3)] * 5)], steps=6), "steps is 6"),
        (dict(models=[SMALL.replace(C=np.ones((2, 3)), R=0, P0=0)]), "singular at step 0"),
        (dict(basis=None), "expected a pair"),
        (dict(basis=axes(4, 2)), "one row a state"),
        (dict(basis=(np.eye(3, 2), np.eye(3, 1))), "like right"),
        (dict(basis=(np.eye(3, 2), 2 * np.eye(3, 2))), "dual bases"),
        (dict(basis=(np.full((3, 2), np.nan), np.eye(3, 2))), "left has NaN"),
        (dict(passes=0), "passes is 0"),
        (dict(seed=1.5), "seed is 1.5"),
        (dict(steps=0), "steps is 0"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        rkf.closed_loop_basis(**dict(models=[SMALL], basis=axes(3, 2)) | changes)
