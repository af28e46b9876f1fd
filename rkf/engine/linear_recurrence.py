"""A long linear recursion as a few matrix products."""

from __future__ import annotations

import numpy as np

from rkf.support.matrices import Array


def recur(F: Array, gain: Array, signal: Array, z0: Array) -> Array:
    """The rows z[0..T] of z[k+1] = F z[k] + gain signal[k], for a signal of T rows.

    The record is cut into about √T blocks. The state at the start of each block is found
    first; all blocks then advance side by side, so that a step is one matrix product.
    """
    steps, n = len(signal), len(F)
    powers = [F]  # F, F², F⁴, ...
    with np.errstate(over="ignore", invalid="ignore"):
        # Stop before overflow: infinity times a mode that is exactly zero would be NaN.
        while 4 ** len(powers) <= steps and np.isfinite(square := powers[-1] @ powers[-1]).all():
            powers.append(square)
    length = 2 ** (len(powers) - 1)
    blocks, width = steps // length + 1, signal.shape[1]
    padded = np.zeros((blocks, length, width))
    padded.reshape(blocks * length, width)[:steps] = signal

    response = gain.T  # of a block's end to each of its rows, built by doubling
    for power in powers[:-1]:
        response = np.vstack([response @ power.T, response])
    starts = np.empty((blocks, n))
    starts[0], starts[1:] = z0, padded[:-1].reshape(blocks - 1, length * width) @ response
    for now, following in zip(starts, starts[1:], strict=False):
        following += powers[-1].dot(now)

    # Each step's states and signals are rows of one matrix, with a column for each block.
    work, both = np.empty((length + 1, n + width, blocks)), np.hstack([F, gain])
    work[0, :n], work[:-1, n:] = starts.T, padded.transpose(1, 2, 0)
    for now, following in zip(work[: length - 1], work[1:, :n], strict=False):
        both.dot(now, following)
    return work[:-1, :n].transpose(2, 0, 1).reshape(-1, n)[: steps + 1]
