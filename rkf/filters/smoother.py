"""The fixed-interval smoother, in the adjoint form that inverts no state covariance."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrs

from rkf.engine.diffuse import DiffuseStep, product, spread
from rkf.engine.linear_filter import LinearFilter
from rkf.models import signals
from rkf.models.signals import Series
from rkf.support.covariance import symmetric
from rkf.support.matrices import Array, dense, indices
from rkf.support.memory import require_memory
from rkf.support.progress import run_bar


@dataclass(frozen=True)
class Smoothed:
    """Estimates from the whole record, time first."""

    mean: Series  #: the estimate of x[k] from every reading
    cov: Series  #: its error covariance, on request
    loglik: float  #: of the record


def smooth(
    f: LinearFilter,
    y: Any,
    u: Any,
    keep: Any,
    covariances: bool | str,
    start: Any = None,
    lift: Any = None,
) -> Smoothed:
    """See `KalmanFilter.smooth`. ``start`` replaces the filter's first memory.

    With ``lift``, the results are for that matrix times the state.
    """
    if covariances not in (False, True, "diagonal"):
        raise ValueError(f"covariances is {covariances!r}; expected True, False or 'diagonal'")
    y, u = signals.record(f.model, y, u)
    kept = slice(None) if keep is None else indices("keep", keep, f.model.n_states, empty=True)
    if lift is not None:
        each = len(lift) * (2 + 2 * len(lift) if covariances is True else 3)
        advice = 'Use keep, or covariances="diagonal".'
        require_memory(len(y) * each, "the smoothed history", advice)
    stream = f.stream()
    if start is not None:
        stream.schedule.memory = start
    forward: list[Any] = []
    held = 0
    with run_bar("Filtering", len(y)) as advance:
        for k, reading in enumerate(y):
            update = stream.step(reading, None if u is None else u[k])
            if not stream.schedule.settled:
                matrices = 6 if isinstance(stream.schedule.step, DiffuseStep) else 3
                held += matrices * len(update.forecast) ** 2
                require_memory(held, f"smoothing up to step {k}", "Smooth shorter pieces.")
            forward.append((update, stream.schedule.step))
            advance()

    # r sums what the later innovations say about the next forecast error, and N = cov(r).
    # After a diffuse start, r also has a column for each unknown that the record leaves; see
    # `rkf.engine.diffuse`. The unknowns of a step are ``unknowns`` times (1, those that are left).
    size = len(stream.forecast)
    r, N = np.zeros((size, 1)), np.zeros((size, size))
    means, covs, last, unknowns = [], [], None, None
    with run_bar("Smoothing", len(y)) as advance:
        for k in reversed(range(len(y))):
            update, step = forward.pop()
            missing = np.isnan(update.innovation)
            e, mean = np.where(missing, 0, update.innovation)[:, None], update.analysis[kept, None]
            if isinstance(step, DiffuseStep):
                if unknowns is None:
                    infinite = step.after.infinite
                    unknowns = np.eye(len(infinite), 1 + len(infinite), 1)
                    r = np.pad(r, ((0, 0), (0, len(infinite))))
                first = np.eye(1, r.shape[1])
                mean = mean @ first + product(step.after.X[kept], unknowns)
                residual = step.residual @ e @ first - product(step.seen, unknowns)
                unknowns = step.mean @ e @ first + product(step.turn, unknowns)
                e, step = residual, step.base
            if step is not last:
                last, A, GS = step, dense(step.F), f.model.at(k).GS
                C = dense(step.H) * ~missing[:, None]
                weighted = dpotrs(step.root, C)[0].T  # C' W⁻¹
                closed = A - step.predictor_gain() @ C
                link = (A @ step.Pa if GS is None else A @ step.Pa - GS @ step.K.T)[:, kept]
            mean = mean + link.T @ r
            means.append(mean[:, 0])
            r = weighted @ e + closed.T @ r
            if covariances:
                cov = symmetric(step.Pa[kept][:, kept] - link.T @ N @ link)
                cov = cov if unknowns is None else spread(cov, mean[:, 1:], infinite)
                covs.append(_reported(cov, lift, covariances == "diagonal"))
                N = weighted @ C + closed.T @ N @ closed
            advance()
    history = signals.stack(covs[::-1]) if covariances else None
    found = signals.stack(means[::-1])
    return Smoothed(found if lift is None else found @ lift.T, history, stream.loglik)


def _reported(cov: Array, lift: Array | None, diagonal: bool) -> Array:
    if lift is None:
        return cov.diagonal().copy() if diagonal else cov
    return np.einsum("ij,ij->i", lift @ cov, lift) if diagonal else symmetric(lift @ cov @ lift.T)
