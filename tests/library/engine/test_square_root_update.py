import numpy as np
import pytest
from helpers import close, positive
from scipy.linalg import sqrtm

from rkf.engine.square_root_update import andrews_weights, square_root
from rkf.engine.step import gap_of


@pytest.mark.parametrize("reach", [0, *np.geomspace(1e-4, 3, 25)])
def test_the_root_is_exact_near_the_identity_and_far_from_it(reach):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.standard_normal((20, 20)))[0]
    for values in (reach * 0.5 ** np.arange(20), -min(reach, 0.99) * np.eye(20)[0]):
        M = basis * (1 + values) @ basis.T
        close(square_root(M), sqrtm(M), 2e-14)


@pytest.mark.parametrize("seed", range(12))
def test_the_shrunk_columns_have_the_analysis_covariance_in_any_units(seed):
    rng = np.random.default_rng(seed)
    p = rng.choice([3, 20, 45])
    X, C = rng.standard_normal((8, 30)) / 10 ** rng.uniform(0, 3), rng.standard_normal((p, 8))
    R = positive(rng, p) if seed % 2 else np.diag(rng.uniform(1, 2, p))
    seen = rng.random(p) < (0.7 if seed % 3 else 1)
    precision = C[seen].T @ np.linalg.solve(R[np.ix_(seen, seen)], C[seen])
    units = 10 ** rng.uniform(-8, 8, (p, 1))
    CX, R = units * C @ X, units * R * units.T
    Xa = X - X @ CX.T @ andrews_weights(CX @ CX.T + R, R, CX, gap_of(~seen))
    close(Xa @ Xa.T, np.linalg.inv(np.linalg.inv(X @ X.T) + precision))
