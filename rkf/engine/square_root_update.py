"""Andrews's update of a covariance's square root, and the matrix square root that it needs."""

from __future__ import annotations

from bisect import bisect
from functools import lru_cache

import numpy as np
from scipy.linalg.lapack import dgesv
from scipy.special import binom

from rkf.engine.step import THREADED, Gap
from rkf.support.covariance import is_diagonal
from rkf.support.matrices import EPS, Array

SERIES_SIZES = range(17, 201)  # the sizes at which a series can beat an eigendecomposition
_SERIES = binom(0.5, np.arange(36)).reshape(6, 6)  # of the square root of 1 + x, six terms a row
# The largest x¹² for which one row of the series is exact to round-off, and two rows, and so on.
_WITHIN = [(EPS / abs(binom(0.5, 6 * rows))) ** (2 / rows) for rows in range(1, 7)]
_identity = lru_cache(maxsize=4)(np.eye)


def andrews_weights(W: Array, R: Array, CX: Array, gap: Gap | None) -> Array:
    """(W + R^½ W^½')⁻¹ C X, where W = C X X' C' + R is positive definite.

    The roots are symmetric once each sensor is measured in units of its innovation. A missing
    sensor gets a row of zeros.
    """
    if gap is not None:
        W, R = (M * gap.both_seen + gap.filler for M in (W, R))
        CX = CX * gap.seen
    units = np.sqrt(W.diagonal())[:, None]
    squares = units.dot(units.T)
    W, CX = W / squares, CX / units
    if is_diagonal(R):
        W += square_root(W) * (np.sqrt(R.diagonal()[:, None]) / units)
    else:
        W += square_root(R / squares).dot(square_root(W))
    solved = (dgesv(W, CX)[2] if CX.size < THREADED else np.linalg.solve(W, CX)) / units
    return solved if gap is None else solved * gap.seen


def square_root(M: Array) -> Array:
    """The symmetric root. Near I, a few products give it to round-off, sooner than eigenvectors."""
    size = len(M)
    distance = float(np.vdot(M, M)) - 2 * sum(M.diagonal().tolist()) + size  # from I, squared
    if size in SERIES_SIZES and distance < 2:
        centre = 1 + max(distance, 0) ** 0.5 / 2
        powers = np.empty((6, size, size))  # of E = M / centre - I
        powers[0] = identity = _identity(size)
        E = power = np.subtract(M * (1 / centre), identity, powers[1])
        for j in range(2, 6):
            power = power.dot(E, powers[j])
        sixth = power.dot(E)
        if (rows := bisect(_WITHIN, np.vdot(sixth, sixth)) + 1) <= 6:
            parts = (
                (centre**0.5 * _SERIES[:rows]).dot(powers.reshape(6, -1)).reshape(-1, size, size)
            )
            total = parts[-1]
            for j in range(rows - 2, -1, -1):
                total = total.dot(sixth)
                total += parts[j]
            return total
    values, vectors = np.linalg.eigh(M)
    return (vectors * np.sqrt(np.maximum(values, 0))).dot(vectors.T)
