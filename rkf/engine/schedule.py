"""The sequence of a filter's steps, with a settled step reused."""

from __future__ import annotations

from typing import Any

import numpy as np

from rkf.engine.diffuse import DiffuseCovariance
from rkf.engine.protocol import Gains
from rkf.engine.step import Gap, Root, Step
from rkf.support.matrices import Array
from rkf.support.stability import UnstableError

SETTLED = 1e-13  # the relative change in one step below which a covariance has settled
MOST_STEPS = 100_000


class Schedule:
    """Gains do not depend on the readings, only on which are missing.

    Once a time-invariant filter's covariance stops changing, its step is reused until the
    set of missing sensors changes. The recursion then resumes from where it stopped.
    """

    def __init__(self, estimator: Gains) -> None:
        self.advance = estimator.advance
        self.may_settle = estimator.time_invariant
        self.memory = estimator.initial_memory()
        self.settled = False
        self.step: Step | None = None
        self.gap: Gap | None = None

    def next(self, k: int, gap: Gap | None) -> Step:
        """The step for y[k]. Call it for k = 0, 1, 2, ... in order."""
        last, comparable = self.step, gap is self.gap
        if self.settled and comparable and last is not None:
            return last
        step, memory = self.advance(k, self.memory, gap)
        self.settled = (
            self.may_settle
            and comparable
            and last is not None
            and not isinstance(self.memory, DiffuseCovariance)
            and k % 8 == 0  # the test costs as much as a small step
            # A huge variance that no sensor sees can hide a change in P that the sensors do see.
            and np.abs(last.root.diagonal() / step.root.diagonal() - 1).max() <= SETTLED
            and _same(self.memory, memory)
        )
        self.step, self.memory, self.gap = step, memory, gap
        return step

    def restart(self, memory: Any) -> None:
        """Go on from the memory that steps taken elsewhere have left."""
        self.memory, self.step, self.settled = memory, None, False

    def hold(self, k: int, gap: Gap | None) -> None:
        """Keep step k for as long as this gap lasts: the memory is known to have settled."""
        self.next(k, gap)
        self.settled = True


def settle(estimator: Gains) -> Any:
    """The memory that a time-invariant filter reaches on complete readings."""
    if not estimator.time_invariant:
        raise ValueError(
            "this filter or its model varies in time, so it has no steady state; "
            "exact_error(f, steps=...) gives its error step by step"
        )
    schedule = Schedule(estimator)
    earlier = schedule.memory
    with np.errstate(over="ignore", invalid="ignore"):
        for k in range(MOST_STEPS):
            solvable = k == 300 and not isinstance(schedule.memory, Root)
            if solvable and (guess := estimator.steady_guess()) is not None:
                schedule.memory = guess
            before = schedule.memory
            schedule.next(k, None)
            if schedule.settled:
                return schedule.memory
            if k % 100 == 99 and not (k < 300 and isinstance(schedule.memory, DiffuseCovariance)):
                if not all(np.isfinite(P).all() for P in _covariances(schedule.memory)):
                    break
                # Round-off can keep the smallest variances from ever repeating.
                if k > 2000 and _same(before, schedule.memory, overall=1e-11):
                    return schedule.memory
                # So it can the largest. Unlike a drift, it does no more in 100 steps than in one.
                now = schedule.memory
                if k > 400 and _change(earlier, now) <= min(3 * _change(before, now), 1e-6):
                    return now
                earlier = now
    raise UnstableError(
        f"the filter is unstable or has no steady gain: its covariance had not settled after "
        f"{k + 1} steps, as happens when the sensors cannot see a mode that does not decay"
    )


def _covariances(memory: Any) -> list[Array]:
    if isinstance(memory, Root):
        return [memory.columns @ memory.columns.T]
    parts = memory if isinstance(memory, tuple) else (memory,)
    return [part for part in parts if isinstance(part, np.ndarray)]


def _change(old: Any, new: Any) -> float:
    """The largest change in a variance, relative to that variance."""
    before, after = (np.hstack([P.diagonal() for P in _covariances(M)]) for M in (old, new))
    return float(np.max(np.abs(after - before) / np.where(after, np.abs(after), 1)))


def _same(old: Any, new: Any, overall: float | None = None) -> bool:
    """Whether each covariance is unchanged, relative to the deviations of its row and column."""
    for before, after in zip(_covariances(old), _covariances(new), strict=True):
        if overall is None:
            deviations = np.sqrt(SETTLED * np.abs(after.diagonal()))
            if not (np.abs(after.diagonal() - before.diagonal()) <= deviations**2).all():
                return False
            allowed = np.outer(deviations, deviations)
        else:
            allowed = overall * np.abs(after).max()
        if not (np.isfinite(allowed).all() and (np.abs(after - before) <= allowed).all()):
            return False
    return True
