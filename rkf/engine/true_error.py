"""The true variances of a record's errors: exact where that is affordable, and else sampled."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from itertools import islice
from typing import Any

import numpy as np

from rkf.engine.columns import BLOCK, Report, added, follow, narrowed, squares
from rkf.engine.joint import Joint, Moved
from rkf.engine.observed import observed
from rkf.engine.protocol import Estimator
from rkf.engine.schedule import Schedule
from rkf.engine.step import Step, gap_of
from rkf.models.signals import Series, stack
from rkf.support import memory
from rkf.support.matrices import DENSE_UP_TO, Array
from rkf.support.progress import run_bar

LARGEST, AFFORDABLE = 1000, 1e11  # states, and steps × states³, up to which n×n arrays are used
DRAWS = 10 * BLOCK  # these give a standard deviation to 1 / √(2 DRAWS), which is 4%


class TrueError:
    """A filter's errors on a record with the gaps of y and the inputs u.

    ``then`` is a step, and another schedule that takes over from there.
    """

    def __init__(self, f: Estimator, y: Series, u: Series, keep: Any, then: Any = None) -> None:
        self.f, self.y, self.u, self.then, n = f, y, u, then, f.model.n_states
        self.joint, self.draws = Joint(f, f.model, keep), 0
        fits = n <= LARGEST and len(y) * n**3 <= AFFORDABLE and 8 * 30 * n**2 <= memory.available()
        if n > DENSE_UP_TO and (small := observed(self.joint, self.steps, len(y))):
            self.joint = small
        elif n <= DENSE_UP_TO or fits:
            self.joint.use_arrays()
        else:
            self.draws, advice = DRAWS, "Name a few targets with keep."
            memory.require_memory(2 * DRAWS * self.joint.size, "sampling the true error", advice)
        self.sampling_error = (2 * self.draws) ** -0.5 if self.draws else 0.0

    def steps(self) -> Iterator[tuple[Step, Array | None]]:
        """The gains and the input of each step."""
        schedule = Schedule(self.f)
        with run_bar("Finding the true error", len(self.y)) as advance:
            for k, row in enumerate(self.y):
                if self.then and k == self.then[0]:
                    schedule = copy(self.then[1])
                yield schedule.next(k, gap_of(np.isnan(row))), None if self.u is None else self.u[k]
                advance()

    def variances(self, *names: str, first: int = 0) -> list[Series]:
        """Of the named fields of `Moved`, from step ``first`` on."""
        return self._sums(lambda k, i, moved: [squares(getattr(moved, n)) for n in names], first)

    def smoothed(self, backward: list[tuple[Array, Array, Array]]) -> Series:
        """Of the state za + link' r, where r steps back to weighted e + closed' r.

        ``backward`` holds weighted, closed and link for each step.
        """
        later = (self._sampled_r if self.draws else self._exact_r)(backward[::-1])[::-1]

        def report(k: int, i: int, moved: Moved) -> list[Any]:
            if self.draws:
                r = later[k][i]
            else:
                on_s, mean, noise = later[k]
                r = on_s.T @ moved.following + (0 if i else mean)
            link = backward[k][2].T
            lift = self.joint.kept("out", self.f.readout(k), len(link))
            rest = 0 if i or self.draws else squares(lift @ (link @ noise))
            return [squares(moved.analysis - lift @ (link @ r)) + rest]

        return self._sums(report)[0]

    def _sampled_r(self, backward: list[tuple[Array, Array, Array]]) -> list[Any]:
        """Each block's r, from the last step back. Every pass makes the same draws."""
        found = list(follow(self.joint, self.steps, self.draws, lambda k, i, m: m.innovation))
        later = [[np.zeros((len(backward[0][1]), 1))] * len(found[0])]
        for (weighted, closed, _), blocks in zip(backward, found[:0:-1], strict=False):
            pairs = zip(blocks, later[-1], strict=True)
            later.append([weighted @ e + closed.T @ r for e, r in pairs])
        return later

    def _exact_r(self, backward: list[tuple[Array, Array, Array]]) -> list[Any]:
        """Each r, from the last step back: its weights on s+, its mean, and its later noise."""
        later: list[Any] = []
        steps = reversed(list(enumerate(self.steps())))
        for (weighted, closed, _), (k, (step, u)) in zip(backward, steps, strict=True):
            maps = self.joint.maps(k, step)
            size = maps.step.F.shape[1] + (0 if self.joint.alone else maps.m.A.shape[1])
            driven = maps.move(np.zeros((size, 1)), u=u)
            if not later:
                on_s = np.zeros((len(driven.following), len(closed)))
                mean = noise = np.zeros((len(closed), 1))
            later.append((on_s, mean, noise))
            mean = weighted @ driven.innovation + closed.T @ (mean + on_s.T @ driven.following)
            on_s, fresh = maps.back(on_s @ closed, weighted.T)
            noise = narrowed(np.hstack([closed.T @ noise, fresh.T]))
        return later

    def _sums(self, report: Report, first: int = 0) -> list[Series]:
        size = 4 * (len(self.y) - first) * self.joint.targets.count
        memory.require_memory(size, "the history of variances", "Name fewer estimates with keep.")
        found = map(added, islice(follow(self.joint, self.steps, self.draws, report), first, None))
        with np.errstate(over="ignore", invalid="ignore"):
            series = list(zip(*found, strict=True))
        return [None if rows[0] is None else stack(list(rows)) for rows in series]
