"""Columns whose squares add up to a filter's true error, carried through a record.

They come in blocks. The first is the mean. The others are exact factors of the covariance, which
gain the noise's columns in each step, or else a fixed number of random draws.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from rkf.engine.diffuse import is_nearly_diffuse
from rkf.engine.joint import Joint, Maps, Moved, errors
from rkf.models.simulation import draw_start
from rkf.support.covariance import factor
from rkf.support.matrices import Array, dense
from rkf.support.stability import UnstableError

BLOCK = 32  # draws that are moved together, which bounds the memory

#: Gives each `Step` and its input. The last may be None, for a forecast alone.
Steps = Callable[[], Iterable[tuple[Any, ...]]]
Report = Callable[[int, int, Moved], Any]  #: of the step's number and the block's


def follow(joint: Joint, steps: Steps, draws: int, report: Report) -> Iterator[list[Any]]:
    """For each step, a report on each block. The columns are exact if ``draws`` is 0."""
    truth, rng, last, order = joint.truth, np.random.default_rng(0), None, len(joint.z0)
    truth.require_prior("the true error at each step")
    blocks = [joint.mean()]
    for first in range(0, draws, BLOCK):
        blocks.append(joint.spread(draw_start(truth, rng, min(BLOCK, draws - first)) / draws**0.5))
    if not draws:
        blocks.append(joint.spread(dense(factor(truth.P0))))
        if is_nearly_diffuse(truth):  # the noise is kept apart, or these columns would swamp it
            blocks.append(blocks[-1][:, :0])
    for k, (step, u) in enumerate(steps()):
        if step is not None and (step is not last or truth.varying):
            last, maps = step, joint.maps(k, step)
            order = maps.step.F.shape[0]
        reports = []
        for i, s in enumerate(blocks):
            if step is None:
                outputs = joint.outputs(k, order, len(s) - order)
                moved = Moved(*errors(*outputs, s[order:], s[:order]))
            elif i and draws:  # only the variance matters, and uniform draws are the quickest
                half = (3 / draws) ** 0.5
                units = rng.uniform(-half, half, (maps.noise.width, s.shape[1]))
                moved = maps.move(s, *maps.noise.of(units))
            elif i == len(blocks) - 1:
                moved = with_noise(maps, narrowed(s))
            else:
                moved = maps.move(s, u=None if i else u)
            if not np.isfinite(np.einsum("ij,ij", moved.forecast, moved.forecast)):
                raise UnstableError(f"the filter's error is unstable: it overflowed by step {k}")
            reports.append(report(k, i, moved))
            blocks[i] = moved.following
        yield reports


def with_noise(maps: Maps, s: Array) -> Moved:
    """Move the columns s, and after them one more for each of the step's unit noises."""
    (process, shared, own), count = maps.noise, s.shape[1]
    middle, width = count + process.shape[1], count + maps.noise.width
    wide, w, v = (np.zeros((M.shape[0], width)) for M in (s, process, own))
    wide[:, :count], w[:, count:middle], v[:, middle:] = s, process, own
    v[:, count:middle] = 0 if shared is None else shared
    return maps.move(wide, w, v)


def narrowed(X: Array) -> Array:
    """Columns with the same X X', and not many more of them than it has rows."""
    return np.transpose(np.linalg.qr(X.T, mode="r")) if X.shape[1] > len(X) + BLOCK else X


def squares(X: Array | None) -> Any:
    """The diagonal of X X', or None for None."""
    return None if X is None else np.einsum("ij,ij->i", X, X)


def added(reports: list[Any]) -> list[Any]:
    """The sum over the blocks of each part of a step's reports."""
    return [None if parts[0] is None else sum(parts) for parts in zip(*reports, strict=True)]
