"""The other libraries' Kalman filters, each returning its analyses."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import filterpy.kalman
import numpy as np
import pykalman
from statsmodels.tsa.statespace import kalman_filter as sm

from rkf.support.matrices import Array


class Problem(NamedTuple):
    """Dense matrices and readings. A may have time first; a missing row of y is all NaN."""

    A: Array
    C: Array
    Q: Array
    R: Array
    P0: Array
    y: Array


def with_statsmodels(problem: Problem, method: int, tolerance: float) -> Array:
    """Covariance storage is off. The transition comes in the layout that it wants."""
    A, C, Q, R, P0, y = problem
    p, n = C.shape
    f = sm.KalmanFilter(p, n, n, tolerance=tolerance, filter_method=method)
    f.bind(y)
    f["design"], f["obs_cov"], f["state_cov"], f["selection"] = C, R, Q, np.eye(n)
    f["transition"] = A if A.ndim == 2 else A.transpose(1, 2, 0)
    f.initialize_known(np.zeros(n), P0)
    f.set_conserve_memory(
        sm.MEMORY_NO_FORECAST_COV
        | sm.MEMORY_NO_PREDICTED_COV
        | sm.MEMORY_NO_FILTERED_COV
        | sm.MEMORY_NO_GAIN
        | sm.MEMORY_NO_SMOOTHING
        | sm.MEMORY_NO_STD_FORECAST
    )
    return np.array(f._filter().filtered_state).T  # the compiled loop, without the results object


def with_filterpy(problem: Problem) -> Array:
    """A plain loop, which stores no covariance and computes no likelihood."""
    A, C, Q, R, P0, y = problem
    f = filterpy.kalman.KalmanFilter(C.shape[1], len(C))
    f.x, f.P, f.H, f.Q, f.R = np.zeros(C.shape[1]), P0.copy(), C, Q, R
    analyses = np.empty((len(y), C.shape[1]))
    for k, absent in enumerate(np.isnan(y[:, 0]).tolist()):
        if not absent:
            f.update(y[k])
        analyses[k] = f.x
        f.predict(F=A if A.ndim == 2 else A[k])
    return analyses


def with_pykalman(problem: Problem) -> Array:
    """It has no setting for speed."""
    A, C, Q, R, P0, y = problem
    start = {"initial_state_mean": np.zeros(len(Q)), "initial_state_covariance": P0}
    return pykalman.KalmanFilter(A, C, Q, R, **start).filter(np.ma.masked_invalid(y))[0]


Peers = dict[str, list[Callable[[Problem], Array]]]

# Each library's settings. The quickest that gives the right answer counts.
PEERS: Peers = {
    "statsmodels": [
        partial(with_statsmodels, method=method, tolerance=tolerance)
        for method in (sm.FILTER_CONVENTIONAL, sm.FILTER_UNIVARIATE)
        for tolerance in (1e-19, 1e-16)
    ],
    "filterpy": [with_filterpy],
    "pykalman": [with_pykalman],
}
