"""The loop of every linear filter, for whole records and for single readings.

It applies the gains that a filter supplies. Two other loops stand beside it: `nonlinear` serves
the filters whose gains depend on the readings, and `compiled` takes some of this loop's steps
for it, faster.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from math import isnan
from typing import Any, NamedTuple

import numpy as np

from rkf.engine.augmented import DiffuseStep, Mean
from rkf.engine.compiled.batches import Batch, Batches
from rkf.engine.diffuse import warn_if_doubtful
from rkf.engine.fast_paths import TALL, by_columns, formed, inner_kalman
from rkf.engine.linear_recurrence import recur
from rkf.engine.protocol import Estimator
from rkf.engine.record import Estimates, Recorder, requested
from rkf.engine.schedule import Schedule
from rkf.engine.step import LOG_2PI, Step, gap_of, whiten, whitener
from rkf.engine.true_error import TrueError
from rkf.models import signals
from rkf.models.signals import Series
from rkf.support.matrices import DENSE_UP_TO, Array, dense
from rkf.support.progress import run_bar
from rkf.support.stability import UnstableError

SHORTEST_STRETCH = 32  # steps; a shorter one is quicker step by step
LARGEST_STRETCH = 1 << 19  # numbers in the states of one stretch, which bounds its memory


def move(step: Step, k: int, z: Array, y: Array, u: Array | None) -> tuple[Array, Array, Array]:
    """The innovation, the analysis and the next forecast. Missing entries of y hold zero."""
    F, B, H, D, K, J, _, _, _ = step
    if H.shape != (len(y), len(z)):
        signals.check_row("y", y, k, H.shape[0])
        signals.check_state_size(k, len(z), H.shape[1])
    e = y - H.dot(z)
    if D is not None:
        e -= D.dot(u)
    if K is None:
        za = z
    else:
        za = K.dot(e)
        za += z
    following = F.dot(za)
    if B is not None:
        following = following + B.dot(u)
    if J is not None:
        following = following + J.dot(e)
    return e, za, following


def _take(
    step: Step, k: int, z: Array, mean: Mean | None, y: Array, u: Array | None
) -> tuple[Any, ...]:
    """The results of `move`, the whitened innovation, and the `Mean` that a diffuse step leaves."""
    e, za, following = move(step, k, z, y, u)
    if not isinstance(step, DiffuseStep):
        return e, za, following, whiten(step.root, e), None
    y = y if step.D is None else y - step.D.dot(u)
    whitened, za, mean = step.move(z, mean, y, 0 if step.B is None else step.B.dot(u))
    return e, za, mean.a + step.after.X.dot(mean.b), whitened, mean


def move_many(step: Step, z: Array, y: Array, u: Array | None) -> tuple[Array, Array, Array]:
    """`move` over many rows with one step: innovations, analyses and one more forecast."""
    H, gain = dense(step.H), step.predictor_gain()
    closed = dense(step.F) - gain @ H
    signal = y = y if step.D is None or u is None else y - u @ dense(step.D).T
    if step.B is not None and u is not None:
        signal, gain = np.hstack([y, u]), np.hstack([gain, dense(step.B)])
    Z = recur(closed, gain, signal, z)
    E = y - Z[:-1].dot(H.T.copy())
    if step.K is None:
        return E, Z[:-1], Z
    Za = E.dot(step.K.T.copy())
    Za += Z[:-1]
    return E, Za, Z


def run(f: Estimator, y: Any, u: Any, keep: Any, covariances: bool | str) -> Estimates:
    """See `LinearFilter.run`."""
    if requested(f, covariances) != "true":
        return _Run(f, y, u, keep, covariances).finish()
    y, u = signals.record(f.model, y, u)
    found, true = _Run(f, y, u, keep, False).finish(), TrueError(f, y, u, keep)
    Pf, Pa = true.variances("forecast", "analysis")
    return replace(found, forecast_cov=Pf, analysis_cov=Pa, sampling_error=true.sampling_error)


def resume(f: Estimator, y: Any, u: Any) -> Stream:
    """A `Stream` that has taken in a whole record, at the speed of `run`."""
    whole, stream = _Run(f, y, u, [], False), Stream(f)
    stream.loglik = whole.finish().loglik
    stream.k, stream._z, stream._mean, stream._warned = whole.k, whole.z, whole.mean, True
    stream.schedule.restart(whole.schedule.memory)
    return stream


class _Run:
    """A pass over a record: a step at a time, or many where they are settled or compiled."""

    def __init__(self, f: Estimator, y: Any, u: Any, keep: Any, covariances: bool | str) -> None:
        self.model = model = f.model
        y, u = signals.record(model, y, u)
        self.steps = steps = len(y)
        self.u = u
        self.ragged = isinstance(y, list) or isinstance(u, list)
        self.check_inputs = self.ragged or bool({"B", "D"} & set(model.varying))
        self.missing = _each(np.isnan, y)
        self.y = _each(partial(_filled, 0.0), y, self.missing)
        self.record, self.schedule = Recorder(f, steps, keep, covariances), Schedule(f)
        # The innovations, the same whitened, and the diagonals of the roots that whiten them.
        self.innovations, self.standardized, self.scale = (
            _each(np.empty_like, y) for _ in range(3)
        )
        self.k, self.z, self.analyses = 0, f.initial_state(), True
        self.mean: Mean | None = None
        self.log_factor = 0.0  # what the diffuse steps' roots leave out

        wide = isinstance(model.C, np.ndarray) and model.n_states >= TALL
        self.H = by_columns(model.C.T).T if wide and steps >= SHORTEST_STRETCH else None

        kalman, self.lift = inner_kalman(f)
        self.batches = None
        if kalman is not None:
            self.schedule.advance = kalman.advance
        if kalman is not None and not self.ragged:
            arrays = (self.y, u, self.missing), (self.innovations, self.standardized, self.scale)
            self.batches = Batches(
                kalman.model, self.schedule, self.record, *arrays, bool(self.lift)
            )

    def finish(self) -> Estimates:
        with np.errstate(over="ignore", invalid="ignore"), run_bar("Filtering", self.steps) as bar:
            self._loop(bar)
            if not np.isfinite(self.z).all():
                finite = [np.isfinite(e).all() for e in self.innovations]
                raise overflowed([*finite, False].index(False))
            loglik = _loglik(*map(signals.flat, (self.standardized, self.scale, self.missing)))
        warn_if_doubtful(self.schedule.step)
        for values in self.innovations, self.standardized:
            _each(partial(_mark, np.nan), values, self.missing)
        return Estimates(
            self.record.forecast.values,
            self.record.analysis.values if self.analyses else None,
            self.innovations,
            self.standardized,
            loglik - self.log_factor,
            **{name: rows.values for name, rows in self.record.believed.items()},
        )

    def _loop(self, bar: Callable[[int], None]) -> None:
        schedule, batches, steps = self.schedule, self.batches, self.steps
        changes: Sequence[int] = range(steps + 1) if self.ragged else ()
        found: Step | None = None
        end, gap, step = 0, None, None
        while (k := self.k) < steps:
            unsettled = k >= end or not schedule.settled
            if unsettled and batches and k >= batches.resume and (batch := batches.take(k, self.z)):
                self._batch(batch)
                bar(batch.steps)
                continue
            if k >= end:  # the same sensors are missing from k to end
                changes = changes or _changes(self.missing)
                end = changes[bisect_right(changes, k)]
                if self.ragged or "C" in self.model.varying:
                    signals.check_row("y", self.y[k], k, self.model.at(k).C.shape[0])
                gap = gap_of(self.missing[k])
            last, found = found, schedule.next(k, gap)
            if self.lift is None:
                step = found
            elif step is None or found is not last:
                step = self.lift(k, found, gap)
                if schedule.settled:  # a dense F may go to `move_many`, which needs arrays
                    step = formed(step, dense if isinstance(step.F, np.ndarray) else by_columns)
            self.analyses = step.K is not None
            if schedule.settled and (count := _stretch(step, end - k)):
                self._stretch(step, count)
            else:
                self._step(step)
            bar(self.k - k)

    def _step(self, step: Step) -> None:
        k, z = self.k, self.z
        u = None if self.u is None else self.u[k]
        if u is not None and self.check_inputs:
            signals.check_row("u", u, k, self.model.at(k).n_inputs)
        quick = step
        if isinstance(step, DiffuseStep):
            self.log_factor += step.log_factor
        elif self.H is not None and step.H is self.model.C:
            quick = step._replace(H=self.H)
        e, za, following, whitened, self.mean = _take(quick, k, z, self.mean, self.y[k], u)
        self.record.put(k, step, z, za)
        self.innovations[k], self.standardized[k], self.scale[k] = e, whitened, step.root.diagonal()
        self.k, self.z = k + 1, following

    def _stretch(self, step: Step, count: int) -> None:
        rows = slice(self.k, self.k + count)
        E, Za, Z = move_many(step, self.z, self.y[rows], None if self.u is None else self.u[rows])
        self.record.put_stretch(self.k, step, Z[:-1], Za)
        self.innovations[rows] = E
        self.standardized[rows] = E.dot(whitener(step.root))
        for j, deviation in enumerate(step.root.diagonal()):  # quicker than broadcasting
            self.scale[rows, j] = deviation
        self.k, self.z = rows.stop, Z[-1]

    def _batch(self, batch: Batch) -> None:
        if self.lift is None:
            if batch.Z is not None:
                self.record.put_stretch(self.k, batch.stacked, *batch.Z)
            self.k, self.z = self.k + batch.steps, batch.z
            return
        for k, small in enumerate(batch.each(), self.k):
            self._step(self.lift(k, small, gap_of(self.missing[k])))


class Update(NamedTuple):
    """What one reading gave: one row of each series of `Estimates`."""

    forecast: Array
    analysis: Array | None
    innovation: Array
    loglik: float


class Stream:
    """A filter that takes one reading at a time, with the results of `LinearFilter.run`.

    `LinearFilter.stream` makes one. It keeps no history, so it can run for ever.

    See Also:
        `LinearFilter.run`, which is far quicker on a record that you already have.

    Example:
        >>> stream = rkf.KalmanFilter(rkf.Model(A=1, C=1, Q=1, R=1)).stream()
        >>> stream.step(4.0).analysis
        array([2.])
        >>> stream.k, stream.forecast
        (1, array([2.]))
    """

    _mean: Mean | None = None
    _warned = False

    def __init__(self, f: Estimator) -> None:
        self.filter = f
        self.k = 0  #: the number of readings taken
        self.loglik = 0.0  #: of those readings
        self.schedule = Schedule(f)  #: its ``step`` holds the latest gains
        self._z = f.initial_state()

    @property
    def forecast(self) -> Array:
        """The estimate for the step whose reading comes next."""
        return self._estimate(self._z)

    def step(self, y: Any, u: Any = None) -> Update:
        """Take in the next reading. A refused one leaves the stream as it was.

        After a diffuse start it warns, once, if the readings so far barely tell the states apart.

        Args:
            y: The reading, (sensors,), with NaN where a sensor is missing, or None if all are.
            u: This step's input, (inputs,), or one number for them all. The default is none.

        Returns:
            An `Update`: this step's forecast, analysis, innovation and log-likelihood.

        Raises:
            UnstableError: If the estimate or its covariance overflows.
            ValueError: If y or u does not fit the model, or a sensor is redundant.
        """
        k, m = self.k, self.filter.model.at(self.k)
        y = signals.reading("y", y, k, m.C.shape[0])
        u = signals.input_row(u, k, m.n_inputs)
        missing = np.isnan(y)
        with np.errstate(over="ignore", invalid="ignore"):
            step = self.schedule.next(k, gap_of(missing))
            known = _filled(0.0, y, missing)
            e, za, following, whitened, mean = _take(step, k, self._z, self._mean, known, u)
            loglik = _loglik(whitened, step.root.diagonal().copy(), missing)
        if not np.isfinite(following).all():
            raise overflowed(k)
        if isinstance(step, DiffuseStep):
            loglik -= step.log_factor
            self._warned = self._warned or warn_if_doubtful(step)
        analysis = None if step.K is None else self._estimate(za)
        update = Update(self.forecast, analysis, _filled(np.nan, e, missing), loglik)
        self._z, self._mean, self.k, self.loglik = following, mean, k + 1, self.loglik + loglik
        return update

    def _estimate(self, z: Array) -> Array:
        readout = self.filter.readout(self.k)
        return z.copy() if readout is None else readout.dot(z)


def _changes(missing: np.ndarray) -> list[int]:
    """The steps at which the set of missing sensors changes, and the end."""
    if not missing.any():
        return [len(missing)]
    return [*(np.flatnonzero((missing[1:] != missing[:-1]).any(axis=1)) + 1).tolist(), len(missing)]


def _stretch(step: Step, available: int) -> int:
    """How many settled steps to take at once; 0 if one at a time is quicker."""
    n = step.F.shape[0]
    if available < max(SHORTEST_STRETCH, n) or (
        n > DENSE_UP_TO and not isinstance(step.F, np.ndarray)
    ):
        return 0
    return min(available, max(LARGEST_STRETCH // n, 2 * n))


def _loglik(whitened: Array, scales: Array, missing: np.ndarray) -> float:
    """The log-likelihood. ``scales``, which is 1 for a missing sensor, is used up."""
    logs = np.log(scales, out=scales).sum()
    squares = np.square(whitened, out=scales)
    if absent := np.count_nonzero(missing):
        np.putmask(squares, missing, 0.0)
    if isnan(total := squares.sum()):  # some readings met an infinite variance
        total = np.fmax(squares, 0.0).sum()
    return float(-0.5 * (total + (missing.size - absent) * LOG_2PI) - logs)


def overflowed(k: int) -> UnstableError:
    """The error for an estimate that is no longer finite."""
    return UnstableError(f"the filter is unstable: its estimate overflowed by step {k}")


def _filled(filler: float, values: Array, missing: np.ndarray) -> Array:
    return np.where(missing, filler, values) if np.count_nonzero(missing) else values


def _mark(filler: float, values: Array, missing: np.ndarray) -> None:
    if np.count_nonzero(missing):
        np.putmask(values, missing, filler)


def _each(function: Any, *series: Series) -> Series:
    if isinstance(series[0], list):
        return [function(*rows) for rows in zip(*series, strict=True)]
    return function(*series)
