"""The compiled loop against the one in Python, which the other tests hold to their oracles."""

from dataclasses import asdict
from unittest.mock import patch

import numpy as np
import pytest
from helpers import close, conditioned, random_model, random_parts, record
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import rkf
from rkf.engine import fast_paths, loop
from rkf.engine.compiled import batches, loader
from rkf.filters.projected import ProjectedCovarianceFilter

pytest.importorskip("numba")


@pytest.fixture(autouse=True)
def taken(monkeypatch):
    """The number of steps that each call of the compiled loop takes."""
    compiled, counts = loader.account.get(forced=True), []

    def counting(*arguments):
        found = compiled(*arguments)
        counts.append(found[0])
        return found

    monkeypatch.setattr(loader.account, "loop", counting)
    monkeypatch.setenv("RKF_COMPILED", "1")
    return counts


def in_python(action):
    with patch.dict("os.environ", RKF_COMPILED="0"):
        return action()


def assert_same(f, y, u=None, tol=1e-10, **options):
    ours, expected = f.run(y, u, **options), in_python(lambda: f.run(y, u, **options))
    for name, value in asdict(expected).items():
        found = getattr(ours, name)
        if isinstance(value, list):
            value, found = (np.concatenate([row.ravel() for row in s]) for s in (value, found))
        if value is None or not np.size(value):
            assert np.shape(found) == np.shape(value)
            continue
        infinite = np.isinf(value)
        np.testing.assert_array_equal(np.isinf(found), infinite)
        close(np.where(infinite, 0, found), np.where(infinite, 0, value), tol)


def chain(n):
    return sparse.diags_array([0.3, 0.3, 0.35], offsets=[-1, 0, 1], shape=(n, n)).tocsr()


@pytest.mark.parametrize("seed", range(60))
def test_any_model_gives_the_same_results(seed, taken, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(batches, "NUMBERS", 100 if seed % 2 else batches.NUMBERS)
    n, p, inputs = rng.choice([1, 2, 3, 4, 4, 5, 9]), rng.integers(1, 5), rng.integers(3)
    correlated = rng.random() < 0.3
    parts = random_parts(seed, n, p, inputs=inputs, correlated=correlated, steps=70)
    if not correlated and rng.random() < 0.6:
        parts["R"] = parts["R"] * np.eye(p)
    for group in ("A", "B", "C", "D", "G", "QRS"):
        kind = rng.choice(["constant", "array", "list", "function"], p=[0.7, 0.1, 0.1, 0.1])
        for name in set(group) & set(parts):
            M = parts[name]
            parts[name] = dict(constant=M[0], array=M, list=list(M), function=M.__getitem__)[kind]
    model = rkf.Model(**parts)
    y, u = record(model, 70, seed, gaps=rng.choice([0, 0.03, 0.4]))
    model = model.replace(
        **[{}, {}, dict(P0=1e12), dict(diffuse=True), dict(diffuse=[0])][seed % 5]
    )
    f = rkf.KalmanFilter(model)
    assert_same(f, y, u, 1e-8)
    assert sum(taken) == 70 if seed % 5 < 2 else sum(taken) > 40  # Python takes a diffuse start
    assert_same(f, y, u, 1e-8, keep=[n - 1], covariances=[True, "diagonal", False][seed % 3])


@pytest.mark.parametrize("n", [3, 6])
def test_it_conditions_as_one_joint_gaussian_does(n, taken):
    model = random_model(n, n=n, inputs=1).replace(R=[1, 2])
    y, u = record(model, 8, gaps=0.3)
    close(rkf.KalmanFilter(model).run(y, u).analysis[-1], conditioned(model, y, u, 7, 8)[0])
    assert taken == [8]


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array, aslinearoperator, None])
@pytest.mark.parametrize("diffuse", [False, [0, 40]])
def test_a_larger_model_of_any_kind(kind, diffuse, taken):
    A = random_model(0, n=61).A if kind is None else kind(chain(61).toarray())
    model = rkf.Model(A=A, C=sparse.eye_array(61).tocsr()[[0, 20, 40]], Q=1, R=0.5)
    y = record(model, 30, gaps=0.1)[0]
    assert_same(rkf.KalmanFilter(model.replace(diffuse=diffuse)), y)
    assert taken == [30] if not diffuse else taken[0] > 25


@pytest.mark.parametrize("n", [2, 7])
@pytest.mark.parametrize("R", [1e-6, 1e-13, 0])
@pytest.mark.parametrize("unit", [1, 1e-60, 1e60])
def test_precise_and_exact_sensors(n, R, unit, taken):
    model = random_model(1, n=n, p=1).replace(C=np.eye(1, n), G=None)
    model = model.replace(Q=unit**2, R=R * unit**2, P0=unit**2, x0=0)
    y = record(model, 40, gaps=0.1)[0]
    assert_same(rkf.KalmanFilter(model), y, covariances=True)
    assert_same(rkf.KalmanFilter(model), y)
    assert taken == [40, 40]
    left = rkf.KalmanFilter(model).run(y, covariances=True).analysis_cov[:, 0, 0] / unit**2
    np.testing.assert_allclose(left[~np.isnan(y[:, 0])], R, rtol=1e-5, atol=1e-28)


@pytest.mark.parametrize("covariances", [False, "diagonal"])
def test_a_long_settled_stretch_is_handed_back(covariances, taken):
    model = random_model(0, n=30, inputs=1, correlated=True)
    model = model.replace(A=model.A / 2, S=model.S / 9)
    y, u = record(model, 3000)
    y[100, 0] = y[1500] = np.nan
    assert_same(rkf.KalmanFilter(model), y, u, covariances=covariances)
    assert 100 < sum(taken) < 400


@pytest.mark.parametrize("n", [2, 6])
@pytest.mark.parametrize(
    "parts, error, message",
    [
        (dict(Q=0, R=lambda k: float(k < 5)), ValueError, "singular at step"),
        (dict(A=1e30), rkf.UnstableError, r"overflowed by step \d"),
        (dict(A=1e30, Q=0, P0=0, x0=1), rkf.UnstableError, "estimate overflowed by step 11"),
    ],
)
def test_a_failure_is_reported_with_the_same_step(n, parts, error, message):
    parts = dict(C=np.eye(1, n), Q=1, R=1) | parts
    parts["A"] = np.diag([1.0] * (n - 1) + [parts.get("A", 1)])
    f, messages = rkf.KalmanFilter(rkf.Model(**parts)), []
    for run in (lambda: f.run(np.ones(40)), lambda: in_python(lambda: f.run(np.ones(40)))):
        with pytest.raises(error, match=message) as caught:
            run()
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


def test_a_long_run_of_a_large_constant_model_is_left_to_python_unless_it_has_gaps(taken):
    f, y = rkf.KalmanFilter(rkf.Model(A=np.eye(70) / 2, C=np.ones(70), Q=1, R=1)), np.ones(2100)
    f.run(y)
    assert not taken
    y[::50] = np.nan
    f.run(y)
    assert sum(taken) == len(y)


def test_sizes_that_change_are_left_to_python(taken):
    sizes = [3] * 10 + [2] * 5 + [3] * 6
    A = [0.9 * np.eye(after, now) for now, after in zip(sizes, sizes[1:], strict=False)]
    model = rkf.Model(A=A, C=[np.ones((1, n)) for n in sizes[:-1]], Q=1, R=1)
    assert_same(rkf.KalmanFilter(model), np.arange(20.0), covariances=True)
    assert taken == [9]


def test_a_function_is_called_once_a_step_and_in_order():
    calls = []
    f = rkf.KalmanFilter(rkf.Model(A=lambda k: calls.append(k) or 0.5, C=1, Q=1, R=1))
    f.run(np.ones(50))
    assert [k for k in calls if k] == list(range(1, 50))


@pytest.mark.parametrize(
    "options", [{}, dict(keep=[4, 1], covariances=True), dict(covariances="diagonal")]
)
@pytest.mark.parametrize(
    "make",
    [
        lambda m: rkf.BalancedFilter(m, 3),
        lambda m: rkf.ReducedModelFilter(m, 3, inputs="both"),
        lambda m: rkf.LocalizedFilter(m, [0, 1, 2]),
        lambda m: rkf.LocalizedFilter(m, [0, 1, 2], "closed-loop"),
        lambda m: rkf.ResidualBalancedFilter(m, [0, 1], 2),
    ],
)
def test_the_reduced_filters_use_it(make, options, taken):
    model = random_model(3, n=6, inputs=2, correlated=True)
    model = model.replace(A=0.7 * model.A, C=np.eye(2, 6))
    y, u = record(model, 200)
    y[5:60:7, 0] = y[30] = y[190] = np.nan
    assert_same(make(model), y, u, **options)
    assert sum(taken) > 60


@pytest.mark.usefixtures("both_ways")
@pytest.mark.parametrize("reach", [20, fast_paths.TALL])
def test_a_tall_basis_gives_what_the_formed_gains_give(reach):
    n, rng = fast_paths.TALL, np.random.default_rng(0)
    right = np.pad(np.linalg.qr(rng.standard_normal((reach, 3)))[0], ((0, n - reach), (0, 0)))
    model = rkf.Model(A=chain(n), C=np.eye(2, n), Q=1, R=1)
    f = rkf.BalancedFilter(model, basis=(right, right))
    y = rng.standard_normal((90, 2))
    y[4, 0] = np.nan
    stream = f.stream()
    close(f.run(y).analysis, [stream.step(row).analysis for row in y])
    assert stream.schedule.settled and type(stream.schedule.step.K) is np.ndarray


def fading(base):
    class Fading(base):
        def advance(self, k, P, gap):
            step, following = super().advance(k, P, gap)
            return step, 1.5 * following

    return Fading


def test_an_override_is_never_bypassed(taken):
    class Sure(rkf.KalmanFilter):
        def initial_memory(self):
            return super().initial_memory() / 1e9

    class Ramp(rkf.KalmanFilter):
        time_invariant = False

        def readout(self, k):
            return k * np.eye(4)

    model = random_model(0)
    y = record(model, 20)[0]
    patched, inner = rkf.KalmanFilter(model), rkf.BalancedFilter(model, 2)
    patched.advance = rkf.KalmanFilter(model.replace(R=9)).advance
    inner._small = fading(rkf.KalmanFilter)(inner.reduced)
    reduced = (fading(kind)(model, 2) for kind in (rkf.BalancedFilter, rkf.ReducedModelFilter))
    for f in fading(rkf.KalmanFilter)(model), *reduced, Ramp(model), patched, inner:
        stream = f.stream()
        close(f.run(y).analysis, [stream.step(row).analysis for row in y])
    assert not taken
    for P0 in 1, 1e9:
        expected = rkf.KalmanFilter(model.replace(P0=P0 / 1e9)).run(y).analysis
        close(Sure(model.replace(P0=P0)).run(y).analysis, expected)


def test_sizes_that_do_not_fit_never_reach_it(taken):
    class Short(rkf.KalmanFilter):
        def initial_state(self):
            return np.zeros(1)

    mismatched = ProjectedCovarianceFilter(random_model(0), random_model(0, p=3), np.eye(4))
    for f in Short(random_model(0)), mismatched:
        with pytest.raises(ValueError):
            f.run(np.ones((9, 2)))
    assert not taken


@pytest.mark.usefixtures("both_ways")
@pytest.mark.parametrize("cut", [1, 30])
def test_a_stream_resumes_where_a_run_ends(cut):
    f = rkf.KalmanFilter(random_model(0, p=1).replace(diffuse=True))
    y = record(random_model(0, p=1), 40, gaps=0.1)[0]
    stream, whole = loop.resume(f, y[:cut], None), f.run(y)
    close([stream.step(row).analysis for row in y[cut:]], whole.analysis[cut:])
    assert stream.loglik == pytest.approx(whole.loglik, rel=1e-10)


@pytest.mark.parametrize("first", [1, 7])
def test_it_may_arrive_in_the_middle_of_a_run(first, taken, monkeypatch):
    f = rkf.KalmanFilter(random_model(0, p=1))
    y = record(f.model, 20, gaps=0.1)[0]
    answers = iter([None] * first + [loader.account.loop])
    monkeypatch.setattr(loader.account, "loop", None)
    monkeypatch.setattr(loader.account, "get", lambda *_: next(answers))
    assert_same(f, y)
    assert taken == [20 - first]
