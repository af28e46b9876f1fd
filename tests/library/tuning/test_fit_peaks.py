"""`fit` does not stop at a variance of zero below a higher peak."""

import warnings

import numpy as np
import pytest
from scipy.linalg import eigh, toeplitz

import rkf

LEVEL = rkf.Model(A=1, C=1, Q=1, R=1, diffuse=True)
TREND = rkf.Model(A=[[1, 1], [0, 1]], C=[[1, 0]], Q=1, R=1, diffuse=True)
RATIOS = np.append(0, np.logspace(-7, 6, 131))


def level(seed):
    w, v, _ = np.random.default_rng(seed).standard_normal((3, 200))
    return np.cumsum(w * [0.01, 0.03, 0.1][seed % 3]) + v


def trend(seed):
    w, v, s = np.random.default_rng(seed).standard_normal((3, 100))
    slope = np.cumsum(s * [0.003, 0.03, 0.3][seed % 3])
    return np.cumsum(slope + w * [0.03, 0.3, 3][seed // 3 % 3]) + v


def cycle(seed):
    rng = np.random.default_rng(seed)
    w, v, _ = rng.standard_normal((3, 100))
    swing = [0.9, 3, 9][seed % 3] * np.sin(np.arange(100) * rng.uniform(0.1, 0.9))
    return swing + np.cumsum(w) * rng.uniform(0, 0.5) + v * rng.uniform(0, 1)


def shortfall(y, variances):
    """How far the best of a grid is above these variances of level, perhaps slope, and reading.

    The differences of the readings are a moving average, whose density needs no filter.
    """
    d = np.diff(y, len(variances) - 1)
    white, once, twice = (
        toeplitz(np.pad(lags, (0, len(d) - len(lags)))) for lags in ([1.0], [2, -1], [6, -4, 1])
    )

    def loglik(first, rest):  # of ratio * I + rest, at its best scale
        values, vectors = eigh(rest)
        values = np.add.outer(first, values)
        squares = (np.square(d @ vectors) / values).sum(axis=-1)
        return np.max(-len(d) * np.log(squares) - np.log(values).sum(axis=-1)) / 2

    if len(variances) == 2:
        return loglik(RATIOS, once) - loglik(variances[0], variances[1] * once)
    best = max(loglik(RATIOS, q * once + twice) for q in RATIOS[::4])
    return best - loglik(variances[1], variances[0] * once + variances[2] * twice)


def fitted(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=rkf.FitWarning):
        found = rkf.fit(*arguments, **options)
    assert found.converged
    return found.parameters


@pytest.mark.parametrize("seed", [106, 119, 145, 286, 324, 437, 531, 668, 687, 883])
def test_a_level_whose_peak_is_beyond_a_dip(seed):
    unit = 10.0 ** (seed % 7 - 3)
    y = unit * level(seed)
    assert shortfall(y, fitted(LEVEL.replace(Q=unit**2, R=unit**2), y)) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("record", "seed"),
    [(trend, seed) for seed in (37, 154, 360, 386)] + [(cycle, 10005), (cycle, 10017)],
)
def test_a_trend_with_two_peaks(record, seed):
    y = record(seed)
    assert shortfall(y, fitted(TREND, y, Q="diagonal")) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variances", "start", "bounds"),
    [(abs, 1, (0, None)), (abs, -1, (None, 0)), (np.exp, 0, None), (np.square, 1, None)],
)
def test_a_function_whose_parameter_stops_at_an_edge(variances, start, bounds):
    def build(p):
        return LEVEL.replace(Q=variances(p[0]), R=variances(p[1]))

    y = level(119)
    assert shortfall(y, variances(fitted(build, y, start=[start] * 2, bounds=bounds))) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("how", ["scale", "diagonal"])
def test_through_a_reduced_model(how):
    model = rkf.Model(A=np.diag([0.99999, 0.1]), C=[1, 1e-9], G=[[1], [1]], Q=1, R=1, P0=1e3)
    y = level(119)
    found = fitted(model, y, Q=how, order=1)
    assert found[0] > 0
    np.testing.assert_allclose(found, fitted(LEVEL, y), rtol=0.01)
