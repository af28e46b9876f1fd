"""The analysis of a covariance that is held as columns, and the matrix roots that it needs."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dgesv
from scipy.special import binom

from rkf.engine.step import THREADED, Gap
from rkf.support.covariance import is_diagonal
from rkf.support.matrices import EPS, Array

_SERIES = binom(0.5, np.arange(36)).reshape(6, 6)  # of the square root of 1 + x, six terms a row
_WITHIN = (EPS / abs(binom(0.5, 36))) ** (1 / 3)  # the largest x¹² for which those are enough


def shrinking(W: Array, R: Array, CX: Array, gap: Gap | None) -> Array:
    """(W + R^½ W^½')⁻¹ C X, where W = C X X' C' + R is positive definite.

    The roots are symmetric once each sensor is measured in units of its innovation. A missing
    sensor gets a row of zeros.
    """
    if gap is not None:
        W, R, CX = W * gap.both_seen + gap.filler, R * gap.both_seen, CX * gap.seen
    units = np.sqrt(W.diagonal())[:, None]
    squares = units.dot(units.T)
    W, CX = W / squares, CX / units
    if is_diagonal(R):
        W += np.sqrt(R.diagonal()[:, None]) / units * square_root(W)
    else:
        W += square_root(R / squares).dot(square_root(W))
    return (dgesv(W, CX)[2] if CX.size < THREADED else np.linalg.solve(W, CX)) / units


def square_root(M: Array) -> Array:
    """The symmetric root. Near I, ten products give it to round-off, sooner than eigenvectors."""
    size = len(M)
    distance = float(np.vdot(M, M) - 2 * M.trace() + size)  # from I, squared
    if 16 < size <= 200 and distance < 2:
        centre = 1 + max(distance, 0) ** 0.5 / 2
        powers = np.zeros((6, size, size))
        flat, E = powers.reshape(6, -1), powers[1]
        flat[0, :: size + 1] = 1
        np.subtract(M / centre, powers[0], E)
        for j in range(2, 6):
            powers[j - 1].dot(E, powers[j])
        sixth = powers[5].dot(E)
        if np.vdot(sixth, sixth) < _WITHIN:
            total, *others = (centre**0.5 * _SERIES).dot(flat).reshape(6, size, size)[::-1]
            for part in others:
                total = total.dot(sixth)
                total += part
            return total
    values, vectors = np.linalg.eigh(M)
    return (vectors * np.sqrt(np.maximum(values, 0))).dot(vectors.T)
