"""The fixed-interval smoother, in the adjoint form that inverts no state covariance."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from math import isqrt
from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrs

from rkf.engine import augmented, diffuse
from rkf.engine.linear_filter import LinearFilter
from rkf.engine.loop import Stream
from rkf.engine.record import requested
from rkf.engine.step import Step
from rkf.engine.true_error import TrueError
from rkf.models import signals
from rkf.models.signals import Series
from rkf.support import memory
from rkf.support.covariance import symmetric
from rkf.support.matrices import Array, dense
from rkf.support.progress import run_bar
from rkf.support.targets import Targets

SHARE = 0.25  # of the memory, which the forward pass may fill
OBJECTS = 150  # the room, in numbers, that Python's objects take in each step


@dataclass(frozen=True)
class Smoothed:
    """What `KalmanFilter.smooth` found. Each series has time first, and is a list if sizes change.

    See Also:
        `Estimates`, which use only the readings up to each step.

    Example:
        A constant that is read three times is best estimated by their mean, at every step.

        >>> f = rkf.KalmanFilter(rkf.Model(A=1, C=1, Q=0, R=3, diffuse=True))
        >>> smoothed = f.smooth([1, 2, 6], covariances="diagonal")
        >>> smoothed.mean.ravel(), smoothed.cov.ravel()
        (array([3., 3., 3.]), array([1., 1., 1.]))
    """

    mean: Series  #: the estimate of x[k] from every reading, (steps, states)
    cov: Series  #: on request its error's covariance, (steps, states, states), or variances
    loglik: float  #: the log-likelihood of the record, as from `run`
    #: the typical relative error of a true standard deviation that was sampled; 0 if none was
    sampling_error: float = 0.0


def smooth(
    f: LinearFilter,
    y: Any,
    u: Any,
    keep: Any,
    covariances: bool | str,
    start: Any = None,
    lift: Any = None,
    whole: LinearFilter | None = None,
) -> Smoothed:
    """See `KalmanFilter.smooth`. ``start`` replaces the filter's first memory.

    With ``lift``, the results are for that matrix times the state. If f is the inner filter of a
    ``whole`` one, the true error is that one's.
    """
    y, u = signals.record(f.model, y, u)
    if (covariances := requested(whole or f, covariances)) == "true":
        found = smooth(f, y, u, keep, False, start, lift)
        return _with_true_error(found, f, TrueError(whole or f, y, u, keep))
    kept = Targets(keep, f.model.n_states if lift is None else len(lift))
    width = kept.count
    if lift is not None:
        lift, kept = kept(lift), Targets(None, f.model.n_states)
    # Rows are gathered in lists, and then copied into arrays.
    each = width * (1 + (lift is None) + 2 * (width if covariances is True else bool(covariances)))
    memory.require_memory(
        len(y) * each, "the smoothed history", 'Use keep, or covariances="diagonal".'
    )
    stream = f.stream()
    parts = diffuse.parts_of(first := stream.schedule.memory if start is None else start)
    stream.schedule.memory = (
        first if parts is None else diffuse.as_memory(parts._replace(smoothing=True))
    )
    pieces = _pieces(stream, y, u)
    diffuse.warn_if_doubtful(stream.schedule.step)

    # r sums what the later innovations say about the next forecast error, and N = cov(r).
    size = len(stream.forecast)
    r, N = np.zeros(size), np.zeros((size, size))
    means, covs, last, unknowns = [], [], None, None
    with run_bar("Smoothing", len(y)) as advance, np.errstate(over="ignore", invalid="ignore"):
        for k, update, step, held in _backwards(pieces):
            if isinstance(step, augmented.DiffuseStep):
                unknowns = unknowns or augmented.last_unknowns(held, r, N)
                state, unknowns = augmented.smooth(step, held, unknowns, bool(covariances))
                mean, finite, infinite = map(kept, state)
                if kept.matrix is not None:
                    infinite = augmented.product(dense(kept.matrix), state.infinite)
                cov = augmented.spread(finite, infinite)
            else:
                missing = np.isnan(update.innovation)
                if step is not last:
                    last, C = step, dense(step.H) * ~missing[:, None]
                    weighted, closed, link = _backward(step, f.model.at(k).GS, missing, kept)
                mean = kept(update.analysis) + link.T @ r
                r = weighted @ np.where(missing, 0, update.innovation) + closed.T @ r
                if covariances:
                    cov = symmetric(kept(kept(step.Pa).T) - link.T @ N @ link)
                    N = weighted @ C + closed.T @ N @ closed
            means.append(mean)
            if covariances:
                covs.append(_reported(cov, lift, covariances == "diagonal"))
            advance()
    found, spreads = signals.stack(means[::-1]), signals.stack(covs[::-1]) if covariances else None
    return Smoothed(found if lift is None else found @ lift.T, spreads, stream.loglik)


def _backward(step: Step, GS: Any, missing: Array, kept: Targets) -> tuple[Array, Array, Array]:
    """C' W⁻¹, the closed loop, and the covariance of the next forecast error with the targets'."""
    A, C = dense(step.F), dense(step.H) * ~missing[:, None]
    link = A @ kept(step.Pa.T).T - (0 if GS is None else GS @ kept(step.K).T)
    return dpotrs(step.root, C)[0].T, A - step.predictor_gain() @ C, link


def _with_true_error(found: Smoothed, f: LinearFilter, true: TrueError) -> Smoothed:
    diffuse.warn_if_nearly_diffuse(f.model, "the smoother's true variance")
    n, every = f.model.n_states, Targets(None, 0)
    memory.require_memory(
        len(true.y) * n * (3 * n + (true.draws or true.joint.size)),
        "the smoother's true variance",
        "Smooth shorter pieces.",
    )
    backward = [
        _backward(step, f.model.at(k).GS, np.isnan(true.y[k]), every)
        for k, (step, _) in enumerate(true.steps())
    ]
    return replace(found, cov=true.smoothed(backward), sampling_error=true.sampling_error)


def _pieces(stream: Stream, y: Series, u: Series) -> list[Iterable[tuple[Any, ...]]]:
    """Filter the record, and return its steps in pieces that each take a share of the memory.

    Only the last piece is kept. Each of the others is filtered again when it is read, from a copy
    of the stream at its start.
    """
    fresh, square = len(y), len(stream.forecast) ** 2
    if stream.schedule.may_settle:  # only a change in the gaps is sure to need new matrices
        fresh = int(np.count_nonzero(np.diff(np.isnan(y), axis=0).any(axis=1)))
    each = 2 if stream.schedule.may_settle else 3  # Pf and Pa, and perhaps A
    # The piece and the copies together are least when they take the same room.
    least = isqrt(3 * each * fresh) * square
    room = max(SHARE * memory.available() / 8, least)
    job = f"smoothing {len(y):,} steps", "Smooth shorter pieces, or use ReducedModelFilter."
    memory.require_memory(2 * least, *job)

    def piece(stream: Stream, advance: Callable[[], None]) -> Iterator[tuple[Any, ...]]:
        held = 0
        while (k := stream.k) < len(y) and held < room:
            last, update = stream.schedule.step, stream.step(y[k], None if u is None else u[k])
            step, size = stream.schedule.step, len(update.forecast)
            matrices = 50 if isinstance(step, augmented.DiffuseStep) else each
            held += OBJECTS + 2 * size + (step is not last) * matrices * size**2
            advance()
            yield k, update, step, stream._mean

    pieces: list[Iterable[tuple[Any, ...]]] = []
    stream._warned = True  # only the whole record matters
    with run_bar("Filtering", len(y)) as advance:
        while True:
            again = copy(stream)
            again.schedule = schedule = copy(stream.schedule)
            if isinstance(schedule.step, augmented.DiffuseStep):  # it is large, and never reused
                schedule.step = None
            rows = list(piece(stream, advance))
            if stream.k == len(y):
                return [*pieces, rows]
            rows.clear()
            pieces.append(piece(again, lambda: None))
            memory.require_memory(room + 3 * len(pieces) * square, *job)


def _backwards(pieces: list[Iterable[tuple[Any, ...]]]) -> Iterator[tuple[Any, ...]]:
    while pieces:
        rows = list(pieces.pop())
        while rows:
            yield rows.pop()


def _reported(cov: Array, lift: Array | None, diagonal: bool) -> Array:
    if lift is None:
        return cov.diagonal().copy() if diagonal else cov
    return np.einsum("ij,ij->i", lift @ cov, lift) if diagonal else symmetric(lift @ cov @ lift.T)
