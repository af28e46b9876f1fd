"""Kaplan sea-surface temperature anomalies (NOAA): measured data through the filters."""

import numpy as np
import pytest
from helpers import outside_data
from scipy.linalg import qr

import rkf


@pytest.fixture(scope="module")
def pacific():
    data = np.load(outside_data("kaplan_sst.npz"))
    field = data["sst"][-778:].reshape(778, -1).astype(float)
    field = field[:, np.isfinite(field).all(axis=0)]
    field -= field[:480].mean(axis=0)
    train, test = field[:480], field[480:]
    before, after = train[:-1], train[1:]
    A = np.linalg.solve(before.T @ before + 30 * np.eye(252), before.T @ after).T
    sensors = qr(np.linalg.svd(train, full_matrices=False)[2][:8], pivoting=True)[2][:8]
    model = rkf.Model(A=A, C=np.eye(252)[sensors], Q=np.cov((after - before @ A.T).T), R=0.01)
    return model, train, test


def rms(error):
    return np.sqrt(np.mean(error**2))


def test_the_baselines(pacific):
    model, train, test = pacific
    memoryless = model.replace(A=0 * model.A, Q=np.cov(train.T))
    regression = rkf.StaticFilter(memoryless).run(test @ model.C.T).analysis
    assert rms(test) == pytest.approx(0.6256, abs=6e-5)
    assert rms(test - regression) == pytest.approx(0.3257, abs=6e-5)


@pytest.mark.parametrize(
    "order, expected", [(None, 0.3174), (5, 0.3692), (10, 0.3187), (20, 0.3166)]
)
def test_the_filters(pacific, order, expected):
    model, _, test = pacific
    f = rkf.KalmanFilter(model) if order is None else rkf.BalancedFilter(model, order)
    est = f.steady().run(test @ model.C.T)
    assert rms(test - est.analysis) == pytest.approx(expected, abs=6e-5)
