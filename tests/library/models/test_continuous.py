import pickle
import tracemalloc

import numpy as np
import pytest
import sparse_models as sm
from helpers import close, conditioned, outside_data, random_model, record
from scipy import sparse
from scipy.integrate import quad_vec
from scipy.io import loadmat
from scipy.linalg import expm

import rkf

L = np.eye(12)[:3]
FILTERS = {
    "kalman": rkf.KalmanFilter,
    "fixed": rkf.FixedGainFilter,
    "static": rkf.StaticFilter,
    "closed-loop": lambda m: rkf.StaticFilter(m, "closed-loop", local=range(3, 11)),
    "localized": lambda m: rkf.LocalizedFilter(m, range(3, 11), "open-loop"),
    "residual": lambda m: rkf.ResidualBalancedFilter(m, range(3, 11), 1),
    "constrained": lambda m: rkf.ConstrainedFilter(m, L.T),
    "projection": lambda m: rkf.OptimalProjectionFilter(m, L),
    "subspace": lambda m: rkf.SubspaceFilter(m, 12, np.eye(12)),
    "triangular": lambda m: rkf.KalmanFilter(rkf.block_triangular(m, 2).model),
    "ensemble": lambda m: rkf.EnsembleFilter(m, 8),
    "reduced-rank": lambda m: rkf.ReducedRankFilter(m, 4),
}


def rms(f, **options):
    return np.sqrt(rkf.exact_error(f, **options).analysis.diagonal().mean())


@pytest.mark.parametrize("through_G", [True, False])
def test_loads_go_through_E_and_noise_without_G_does_not(through_G):
    model = sm.model(sm.stream(6, 5), dt=0.1, **{} if through_G else {"G": None, "Q": 3})
    inverse = np.linalg.inv(model.E.toarray())
    M = inverse @ model.A
    W = inverse @ model.G @ model.Q @ model.G.T @ inverse.T if through_G else 3 * np.eye(6)
    close(model.sampled.A, expm(0.1 * M))
    close(model.sampled.B, quad_vec(lambda t: expm(M * t) @ inverse @ model.B, 0, 0.1)[0], 1e-7)
    close(model.sampled.Q, quad_vec(lambda t: expm(M * t) @ W @ expm(M * t).T, 0, 0.1)[0], 1e-7)
    close(model.sampled.P0, np.eye(6))


@pytest.mark.parametrize("name", FILTERS)
def test_every_filter_takes_it_as_its_sampled_form(name):
    model = sm.model(sm.rod(12), D=[[1], [0], [2]])
    y, u = record(model, 20, gaps=0.2)
    close(FILTERS[name](model).run(y, u).forecast, FILTERS[name](model.sampled).run(y, u).forecast)


def test_other_takers():
    model = sm.model(sm.rod(12), B=None)
    x, y = rkf.simulate(model, 30, seed=0)
    found = [
        rkf.AdaptiveEstimator(m, target=L[:1]).run(y, x[:, :1]) for m in (model, model.sampled)
    ]
    close(found[0].forecast, found[1].forecast)
    f = rkf.KalmanFilter(model)
    assert rms(f, truth=model.replace(Q=4)) > rms(f) == rms(f, truth=model)
    close(rkf.StaticFilter(model, static_Q=[3, 6]).cross, 3 * rkf.StaticFilter(model).cross)
    basis = rkf.closed_loop_basis(model, rkf.balance(model, 5), steps=100)
    assert rms(rkf.BalancedFilter(model, basis=basis)) < 1.05 * rms(f)
    assert rkf.io.to_scipy(model).dt == rkf.io.to_control(model).dt == 0.01
    assert rkf.KalmanFilter(model.replace(diffuse=[3])).model.diffuse == (3,)


@pytest.mark.parametrize("kind", [rkf.ReducedModelFilter, rkf.BalancedFilter])
def test_sparse_and_dense_forms_agree_with_inputs_gaps_keep_and_streaming(kind):
    model = sm.model(sm.stream(210, 20), x0=0.3, P0=1e-3, R=[np.eye(3) * k for k in range(1, 16)])
    arrays = model.replace(A=model.A.toarray())
    y, u = record(arrays, 15, gaps=0.2)
    f = kind(model, 8, inputs="both")
    found = f.run(y, u, [5, 100], covariances="diagonal")
    expected = kind(arrays, 8, inputs="both").run(y, u, covariances="diagonal")
    close(found.analysis, expected.analysis[:, [5, 100]], 1e-5)
    close(found.analysis_cov, expected.analysis_cov[:, [5, 100]], 1e-5)
    stream = pickle.loads(pickle.dumps(f)).stream()
    close([stream.step(*row).analysis[[5, 100]] for row in zip(y, u, strict=True)], found.analysis)


def test_a_basis_serves_other_sensors_and_noises():
    model = sm.model(sm.rod(210), B=None)
    bal = rkf.balance(model, 14, outputs="identity")
    other = model.replace(C=np.eye(210)[[40, 120]], R=0.01, Q=[5, 1])
    assert other.pencil is model.pencil
    assert rms(rkf.ReducedModelFilter(other, basis=bal)) < 1.01 * rms(rkf.KalmanFilter(other))


def test_the_reduced_smoother_conditions_the_reduced_model():
    model = random_model(3, n=6, inputs=1, correlated=True)
    f = rkf.ReducedModelFilter(model, 3, inputs="both")
    y, u = record(model, 8, gaps=0.3)
    whole, part = f.smooth(y, u, covariances=True), f.smooth(y, u, [4, 1], covariances="diagonal")
    for k in range(8):
        mean, cov = conditioned(f.reduced, y, u, k, 8)
        close(whole.mean[k], f.right @ mean)
        close(whole.cov[k], f.right @ cov @ f.right.T)
        close(part.cov[k], whole.cov[k].diagonal()[[4, 1]])
    close(part.mean, whole.mean[:, [4, 1]])
    assert whole.loglik == pytest.approx(f.run(y, u).loglik)


@pytest.mark.slow
def test_order_30_is_as_good_as_the_kalman_filter_on_the_rail():
    parts = {k: M for k, M in loadmat(outside_data("rail/rail_371.mat")).items() if k in "ABCE"}
    model = rkf.ContinuousModel(**parts, G=parts["B"], Q=1e4, R=0.01, P0=0, dt=10)
    kalman = 0.0567  # from an independent dense computation
    for kind in (rkf.ReducedModelFilter, rkf.BalancedFilter):
        assert rms(kind(model, 30)) == pytest.approx(kalman, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [{}, {"G": None, "Q": 1}])
def test_a_large_model_forms_no_square_array(noise):
    n = 6000
    tracemalloc.start()
    try:
        model = sm.model(sm.rod(n), **noise)
        y = rkf.simulate(model, 4, 1, seed=0, keep=[]).y
        f = rkf.ReducedModelFilter(model, 6, inputs="both")
        f.smooth(y, 1, covariances="diagonal")
        for other in (rkf.BalancedFilter(model, basis=f.balancing), rkf.EnsembleFilter(model, 3)):
            other.run(y, 1, covariances="diagonal")
        assert tracemalloc.get_traced_memory()[1] < 8 * n**2 / 4
    finally:
        tracemalloc.stop()


def test_what_needs_arrays_refuses_a_large_model():
    model = sm.model(sm.rod(100_000))
    for name in set(FILTERS) - {"fixed", "ensemble", "reduced-rank"}:
        with pytest.raises(rkf.TooLargeError, match="ReducedModelFilter"):
            FILTERS[name](model)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"E": sparse.diags_array([1.0, 0, 1, 1])}, "E is singular"),
        ({"E": np.ones((4, 4)) + 1e-14 * np.eye(4)}, "E is singular"),
        ({"E": np.eye(3)}, r"E has shape \(3, 3\)"),
        ({"A": np.ones((4, 3))}, "square"),
        ({"A": lambda k: -np.eye(4)}, "A varies"),
        ({"Q": lambda k: 1}, "Q varies"),
        ({"G": np.ones((3, 2))}, "G has shape"),
        ({"dt": -1}, "dt is -1"),
        ({"dt": None}, "no dt"),
        ({"S": 1}, "has no S"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        rkf.KalmanFilter(sm.model(sm.rod(4)).replace(**changes))
