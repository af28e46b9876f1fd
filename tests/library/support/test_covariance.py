import numpy as np
import pytest
from helpers import close
from scipy import sparse

import rkf
from rkf.support.covariance import covariance, factor


@pytest.mark.parametrize("kind", [np.asarray, list, sparse.csr_array])
@pytest.mark.parametrize("n", [3, 30, 210])
@pytest.mark.parametrize("units", [1, 1e-12, 1e12])
def test_a_singular_covariance_in_single_precision_is_taken(kind, n, units):
    g = np.float32(np.resize([0.1, 0.7, 0.3], n) * (1 + np.arange(n) // 3 / 7) * units)
    Q = np.outer(g, g)
    kept = covariance("Q", kind(Q))
    close(kept @ np.eye(n), Q, 2e-5)
    covariance("Q", kept)  # as when it is saved and opened again


def test_precision_excuses_only_round_off():
    g = np.float32([0.1, 0.7, 0.3])
    for wrong in (np.outer(g, g).astype(float), np.float32([[1, 1.0001], [1.0001, 1]])):
        with pytest.raises(ValueError, match="indefinite"):
            covariance("Q", wrong)
    with pytest.raises(ValueError, match="transpose"):
        covariance("Q", np.float32([[1, 0.5], [0.501, 1]]))


@pytest.mark.parametrize("seed", range(10))
def test_single_precision_products_and_perfectly_correlated_noises(seed):
    rng = np.random.default_rng(seed)
    G, W = np.float32(rng.standard_normal((4, 2))), np.float32([[2, 0.3], [0.3, 1]])
    parts = dict(A=0.5 * np.eye(4), C=np.eye(2, 4), Q=G @ W @ G.T, R=W, S=G @ W)
    y = rkf.simulate(rkf.Model(**parts), 10, seed=0).y
    G, W = G.astype(float), W.astype(float)
    exact = rkf.Model(**parts | dict(Q=G @ W @ G.T, R=W, S=G @ W))
    close(*(rkf.KalmanFilter(m).run(y[:4]).analysis for m in (rkf.Model(**parts), exact)), 1e-3)


def test_variances_that_underflow_do_not_cost_a_factor_its_small_states():
    cov = np.diag([1, 1e-15, 5e-324, 5e-324])
    cov[2, 3] = cov[3, 2] = 1e-323  # a correlation of 2, by round-off
    root = factor(cov)
    assert (root @ root.T).diagonal()[:2] == pytest.approx([1, 1e-15], rel=1e-12, abs=0)
