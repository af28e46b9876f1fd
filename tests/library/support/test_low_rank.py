"""A covariance of low rank that is given as an operator."""

import numpy as np
import pytest
from helpers import close
from scipy.sparse.linalg import aslinearoperator

from rkf.support.covariance import factor


@pytest.mark.parametrize("rank", [1, 10, 11, 70, 250, 300])
def test_its_factor_has_as_many_columns_as_its_rank(rank):
    F = np.random.default_rng(rank).standard_normal((600, rank))
    root = factor(aslinearoperator(F) @ aslinearoperator(F).T)
    assert root.shape == F.shape
    close(root @ root.T, F @ F.T)


@pytest.mark.parametrize("unit", [0, 1e-4, 1e-12])
def test_states_in_small_units_keep_their_own_patterns(unit):
    F = np.kron(np.diag([1, unit]), np.random.default_rng(0).standard_normal((150, 2)))
    root = factor(aslinearoperator(F) @ aslinearoperator(F).T)
    np.testing.assert_allclose((root**2).sum(axis=1), (F**2).sum(axis=1), rtol=1e-5)


def test_zero():
    assert not factor(aslinearoperator(np.zeros((300, 300)))).any()
