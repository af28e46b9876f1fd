"""The loop for filters whose gains depend on the readings, as they do on a nonlinear model."""

from __future__ import annotations

import warnings
from abc import abstractmethod
from collections import deque
from math import isfinite
from typing import Any, NamedTuple

import numpy as np

from rkf.engine.linear_filter import LinearFilter
from rkf.engine.loop import Stream, Update, overflowed
from rkf.engine.record import Estimates, Recorder
from rkf.engine.step import LOG_2PI, Root, Step
from rkf.models import signals
from rkf.models.nonlinear import NonlinearModel
from rkf.support.matrices import Array
from rkf.support.progress import run_bar

# A filter has diverged when its innovations are over FAR times their believed r.m.s. size in
# OFTEN of the last WINDOW readings. With one sensor, chance does that once in 1e16 windows.
FAR, OFTEN, WINDOW = 2.0, 15, 20


class DivergenceWarning(UserWarning):
    """A filter's innovations stay far beyond the size that it believes them to have.

    The filter has lost the truth, and trusts itself too much to find it again. The warning comes
    once in a run, when they are over twice that size in 15 of the last 20 readings.

    See Also:
        `ExtendedKalmanFilter`, `EnsembleFilter` and `ReducedRankFilter`.

    Example:
        This model is sure that the state stays at 0, while the sensor reads 10.

        >>> import warnings
        >>> model = rkf.NonlinearModel(lambda x, u, k: x, C=1, x0=0, R=1, P0=1e-6)
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     est = rkf.ExtendedKalmanFilter(model).run(np.full(30, 10.0))
        >>> caught[0].category is rkf.DivergenceWarning
        True
    """


class Analysis(NamedTuple):
    """What one reading does. At a missing sensor, ``standardized`` is 0 and ``scales`` is 1."""

    x: Array
    P: Array | Root  #: the covariance that the filter believes x to have
    innovation: Array  #: NaN at a missing sensor
    standardized: Array  #: the innovation, whitened
    scales: Array  #: their product is the root of the determinant of the innovation's covariance


class NonlinearFilter(LinearFilter):
    """The base of the filters that take a `NonlinearModel` as well as a `Model`.

    A family supplies `initial_belief`, `analyse`, `predict` and `expect`, which see the estimate
    and work on ``system``. If ``system`` is None, the filter is an ordinary `LinearFilter`.
    """

    system: NonlinearModel | None = None

    def __init__(self, model: Any) -> None:
        if isinstance(model, NonlinearModel):
            self.model = self.system = NonlinearModel.of(model, type(self).__name__)  # type: ignore[assignment]
        else:
            super().__init__(model)

    @abstractmethod
    def initial_belief(self) -> Array | Root:
        """The covariance that the filter gives x0."""

    @abstractmethod
    def analyse(
        self, system: NonlinearModel, k: int, x: Array, P: Any, y: Array, u: Array | None
    ) -> Analysis:
        """Correct the forecast x, of covariance P, by y[k], which has NaN where it is missing."""

    @abstractmethod
    def predict(
        self, system: NonlinearModel, k: int, x: Array, P: Any, u: Array | None
    ) -> tuple[Array, Array | Root]:
        """The forecast for step k + 1 and its covariance, from the analysis at step k."""

    @abstractmethod
    def expect(
        self, system: NonlinearModel, k: int, x: Array, P: Any, u: Array | None
    ) -> tuple[Array, Array]:
        """The reading that the forecast x leads one to expect, and the diagonal of C P C'."""

    def require_linear(self, purpose: str) -> None:
        """Refuse what needs the gains before any reading is seen."""
        if isinstance(self.model, NonlinearModel):
            raise ValueError(
                f"{purpose} needs a linear Model. On a NonlinearModel the gains depend on the "
                "readings, so they never settle and no formula gives the error. Compare a run "
                "with the states from rkf.simulate instead"
            )
        if self.system is not None:
            raise ValueError(
                f"{purpose} needs a gain matrix for each step, which this filter does not keep; "
                "KalmanFilter does, and so does EnsembleFilter with analysis='gain'"
            )

    def steady(self) -> LinearFilter:
        self.require_linear("a steady gain")
        return super().steady()

    def steady_step(self) -> Step:
        self.require_linear("a steady gain")
        return super().steady_step()

    def stream(self) -> Stream:
        return super().stream() if self.system is None else NonlinearStream(self, self.system)

    def run(
        self, y: Any, u: Any = None, keep: Any = None, *, covariances: bool | str = False
    ) -> Estimates:
        if self.system is None:
            return super().run(y, u, keep, covariances=covariances)
        y, u = signals.record(self.system.linear, y, u)
        stream = NonlinearStream(self, self.system)
        record = Recorder(self, len(y), keep, covariances)
        innovations, standardized = (signals.Rows(len(y), y[0].shape) for _ in range(2))
        with np.errstate(all="ignore"), run_bar("Filtering", len(y)) as advance:
            for k in range(len(y)):
                x, P = stream.x, stream.P
                found = stream.advance(y[k], None if u is None else u[k])[0]
                record.put_analysis(k, x, found.x, P, found.P)
                innovations.put(k, found.innovation)
                standardized.put(k, found.standardized)
                advance()
        believed = {name: rows.values for name, rows in record.believed.items()}
        series = record.forecast, record.analysis, innovations, standardized
        return Estimates(*(rows.values for rows in series), stream.loglik, **believed)  # type: ignore[call-arg]


class NonlinearStream(Stream):
    """The `rkf.Stream` of a nonlinear model, whose gains follow its estimate.

    Its attribute ``P`` is the covariance of its forecast.

    See Also:
        `rkf.Stream`, whose ``step``, ``forecast``, ``k`` and ``loglik`` it shares.

    Example:
        >>> model = rkf.NonlinearModel(lambda x, u, k: x / 2, C=1, x0=0, Q=0.875, R=1, P0=1)
        >>> stream = rkf.ExtendedKalmanFilter(model).stream()
        >>> stream.step(4.0).analysis.round(3)
        array([2.])
        >>> stream.forecast.round(3), stream.spread.round(3)
        (array([1.]), array([1.]))
    """

    def __init__(self, f: NonlinearFilter, system: NonlinearModel) -> None:
        self.filter: NonlinearFilter = f
        self.system, self.k, self.loglik = system, 0, 0.0
        self.x, self.P = f.initial_state(), f.initial_belief()
        self._far: deque[bool] = deque(maxlen=WINDOW)
        self._warned = False

    @property
    def forecast(self) -> Array:
        return self.x.copy()

    @property
    def spread(self) -> Array:
        """The standard deviation that the filter believes each entry of `forecast` to have."""
        return deviations(self.P)

    def expect(self, u: Any = None) -> tuple[Array, Array]:
        """Predict the next reading.

        Args:
            u: The next input, (inputs,), if the model has any.

        Returns:
            The forecast of the reading and the variance of its error, each (sensors,).
        """
        k, m = self.k, self.system.at(self.k)
        u = signals.input_row(u, k, m.n_inputs)
        expected, variances = self.filter.expect(self.system, k, self.x, self.P, u)
        return expected, np.maximum(variances, 0) + m.R.diagonal()

    def step(self, y: Any, u: Any = None) -> Update:
        m, forecast = self.system.at(self.k), self.forecast
        y = signals.reading("y", y, self.k, m.C.shape[0])
        with np.errstate(all="ignore"):
            found, loglik = self.advance(y, signals.input_row(u, self.k, m.n_inputs))
        return Update(forecast, found.x, found.innovation, loglik)

    def advance(self, y: Array, u: Array | None) -> tuple[Analysis, float]:
        """`step` for checked numbers: the analysis, and the reading's log-likelihood."""
        f, system, k = self.filter, self.system, self.k
        m = system.at(k)
        signals.check_row("y", y, k, m.C.shape[0])
        if u is not None:
            signals.check_row("u", u, k, m.n_inputs)
        found = f.analyse(system, k, self.x, self.P, y, u)
        missing, square = np.isnan(y), float(found.standardized.dot(found.standardized))
        count = len(y) - int(np.count_nonzero(missing))
        loglik = -(square + count * LOG_2PI) / 2 - float(np.log(found.scales).sum())
        if not isfinite(loglik):
            raise overflowed(k)
        if count < len(y):
            found.standardized[missing] = np.nan
        following = f.predict(system, k, found.x, found.P, u)
        if count and not self._warned:
            self._watch(square / count)
        (self.x, self.P), self.k, self.loglik = following, k + 1, self.loglik + loglik
        return found, loglik

    def _watch(self, mean_square: float) -> None:
        self._far.append(mean_square > FAR**2)
        if self._far[-1] and sum(self._far) >= OFTEN:
            self._warned = True
            warnings.warn(
                f"{type(self.filter).__name__} has diverged by step {self.k}: in {OFTEN} of the "
                f"last {len(self._far)} readings its innovations were over {FAR:g} times the size "
                f"that it believes, and now {mean_square**0.5:.3g} times. Check R, Q and P0, raise "
                "inflation, or give an ensemble more members or localization",
                DivergenceWarning,
                stacklevel=4,
            )


def deviations(P: Array | Root) -> Array:
    """The square roots of a covariance's diagonal."""
    if isinstance(P, Root):
        return np.sqrt(np.einsum("ij,ij->i", P.columns, P.columns))
    return np.sqrt(np.abs(P.diagonal()))
