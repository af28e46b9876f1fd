import numpy as np
import pytest
from helpers import close, random_model, record

import rkf
from rkf.systems import plume


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("steps", [None, 25])
def test_both_become_the_kalman_filter(correlated, steps):
    model = random_model(0, d=6, inputs=1, correlated=correlated, steps=steps)
    y, u = record(model, 25, gaps=0.2)
    kalman = rkf.KalmanFilter(model).run(y, u, covariances=True)
    for f, tol in (
        (rkf.ReducedRankFilter(model, 4), 1e-9),
        (rkf.EnsembleFilter(model, 40_000), 0.03),
    ):
        est = f.run(y, u, covariances=True)
        close(est.analysis, kalman.analysis, tol)
        close(est.analysis_cov, kalman.analysis_cov, tol)


def test_the_rank_that_is_kept_is_the_leading_one():
    model = random_model(1, n=6)
    f = rkf.ReducedRankFilter(model, 2)
    step, X = f.advance(0, f.initial_memory(), None)
    moved = model.A @ step.Pa.columns
    values, vectors = np.linalg.eigh(moved @ moved.T + model.noise())
    close(X @ X.T, vectors[:, -2:] * values[-2:] @ vectors[:, -2:].T)


def test_wide_noise_is_cut_to_its_leading_directions():
    n = 600
    model = rkf.Model(A=np.zeros((n, n)), C=np.eye(1, n), Q=0.9 ** np.arange(n), R=1)
    variances = rkf.ReducedRankFilter(model, 3).run([0, 0], covariances="diagonal").forecast_cov[1]
    close(variances, np.append([1, 0.9, 0.81], np.zeros(n - 3)), 1e-6)


def test_the_ensemble_is_repeatable_and_inflation_widens_it():
    model = random_model(2)
    y, _ = record(model, 10)
    f = rkf.EnsembleFilter(model, 10, seed=3)
    np.testing.assert_array_equal(f.run(y).analysis, f.run(y).analysis)
    wide = rkf.EnsembleFilter(model, 10, seed=3, inflation=1.5)
    spreads = [g.run(y, covariances="diagonal").forecast_cov[1] for g in (wide, f)]
    close(spreads[0], 1.5**2 * spreads[1])


def test_localization_helps_a_small_ensemble():
    model = plume.model(14, sources=None)
    taper = rkf.gaspari_cohn(plume.distances(14), 5)
    plain, local = (rkf.EnsembleFilter(model, 8, localization=weights) for weights in (None, taper))
    assert not local.advance(0, np.ones((196, 8)), None)[0].K[~taper.any(axis=1)].any()
    errors = [np.trace(rkf.exact_error(f, 30).analysis[-1]) for f in (local, plain)]
    assert errors[0] < 0.8 * errors[1]


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="members is 1"):
        rkf.EnsembleFilter(random_model(0), 1)
    with pytest.raises(ValueError, match="localization has shape"):
        rkf.EnsembleFilter(random_model(0), 5, localization=np.ones((2, 4)))
