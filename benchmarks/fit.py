"""A whole fit by maximum likelihood, beside statsmodels' on records that it ships."""

from __future__ import annotations

import os
import warnings
from functools import partial
from importlib.util import find_spec
from typing import Any
from unittest.mock import patch

import numpy as np
import statsmodels.api as sm
from scipy.linalg import block_diag

import rkf
from benchmarks.timing import contest, header, row
from rkf.support.matrices import Array


def cases() -> dict[str, tuple[Array, bool, int]]:
    """Each record, whether its level has a slope, and the length of its season."""
    co2 = sm.datasets.co2.load().data.co2.resample("MS").mean()
    output = 100 * np.log(sm.datasets.macrodata.load().data.realgdp)
    return {
        "Nile, level": (sm.datasets.nile.load().data.volume.to_numpy(), False, 0),
        "US output, trend": (output.to_numpy(), True, 0),
        "Mauna Loa, trend and season": (co2.to_numpy(), True, 12),
    }


def with_rkf(y: Array, slope: bool, season: int) -> float:
    """Build the model, and fit it from variances of 1, with standard errors."""
    A, C, Q = np.triu(np.ones((1 + slope,) * 2)), np.eye(1, 1 + slope), np.ones(1 + slope)
    if season:  # the effects of a whole season sum to a noise
        turn, first = np.eye(season - 1, k=-1), np.eye(1, season - 1)
        turn[0] = -1
        A, C, Q = block_diag(A, turn), np.hstack([C, first]), np.append(Q, first)
    return rkf.fit(rkf.Model(A=A, C=C, Q=Q, R=1, diffuse=True), y, Q="diagonal").loglik


def with_statsmodels(y: Array, slope: bool, season: int, univariate: bool) -> float:
    """The same model and exact diffuse start, from its own start and with its own errors."""
    level = "local linear trend" if slope else "local level"
    model = sm.tsa.UnobservedComponents(y, level, seasonal=season or None, use_exact_diffuse=True)
    model.ssm.filter_univariate = univariate
    return model.fit(disp=False).llf


def fit() -> None:
    """The table of whole fits. The quicker of statsmodels' two filters counts."""
    titles = "Steps", "rkf (ms)", "statsmodels", "The same, rkf without Numba", "Gain in loglik"
    header("A whole fit, with standard errors", "Record", *titles)

    def ours(compiled: bool, *case: Any) -> float:
        with patch.dict(os.environ, RKF_COMPILED=str(int(compiled))):
            return with_rkf(*case)

    fast = find_spec("numba") is not None
    for name, case in cases().items():
        peers = [partial(with_statsmodels, *case, univariate) for univariate in (False, True)]
        with warnings.catch_warnings(), patch.dict(os.environ, RKF_COMPILED=str(int(fast))):
            warnings.simplefilter("ignore")  # in the trend, a variance goes to zero
            with_rkf(*case)  # loads the compiled loop
            (seconds, loglik), *theirs = contest([partial(with_rkf, *case), *peers])
            plain = contest([partial(ours, False, *case)], budget=0.5)[0][0]
        peer, gain = min(theirs)[0], loglik - max(found for _, found in theirs)
        row(name, len(case[0]), 1e3 * seconds, peer / seconds, peer / plain, gain)


if __name__ == "__main__":
    fit()
