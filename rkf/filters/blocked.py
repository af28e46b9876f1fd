"""A long linear recursion as a few matrix products."""

from __future__ import annotations

from math import isqrt

import numpy as np

from rkf.matrices import Array


def recur(F: Array, gain: Array, signal: Array, z0: Array) -> Array:
    """The rows z[0..T] of z[k+1] = F z[k] + gain signal[k], for a signal of T rows.

    The record is cut into about √T blocks. The state at the start of each block is found
    first; all blocks then advance side by side, so that a step is one matrix product.
    """
    steps, n = len(signal), len(F)
    length = 1 << (isqrt(steps).bit_length() - 1)
    with np.errstate(over="ignore", invalid="ignore"):
        leap = np.linalg.matrix_power(F, length)
    if not np.isfinite(leap).all():  # infinity times a mode that is exactly zero would be NaN
        length, leap = 1, F
    blocks = steps // length + 1
    padded = np.zeros((blocks, length, signal.shape[1]))
    padded.reshape(blocks * length, -1)[:steps] = signal

    response = np.empty((length, signal.shape[1], n))  # of a block's end to each of its rows
    response[-1] = gain.T
    for j in range(length - 1, 0, -1):
        np.dot(response[j], F.T, out=response[j - 1])
    ends = padded.reshape(blocks, -1) @ response.reshape(-1, n)

    Z = np.empty((blocks, length, n))
    Z[0, 0] = z0
    for b in range(blocks - 1):
        Z[b + 1, 0] = leap.dot(Z[b, 0]) + ends[b]
    for j in range(length - 1):
        np.add(Z[:, j] @ F.T, padded[:, j] @ gain.T, out=Z[:, j + 1])
    return Z.reshape(-1, n)[: steps + 1]
