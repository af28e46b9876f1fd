"""The extended Kalman filter."""

from __future__ import annotations

from typing import Any

import numpy as np

from rkf.engine.diffuse import warn_if_nearly_diffuse
from rkf.engine.nonlinear import Analysis, NonlinearFilter, deviations
from rkf.engine.step import Gap, Step, gap_of, whiten
from rkf.filters import kalman
from rkf.models.nonlinear import NonlinearModel
from rkf.support.matrices import Array, dense, positive
from rkf.support.memory import require_memory


class ExtendedKalmanFilter(NonlinearFilter):
    """The Kalman filter, with the model linearized afresh around each estimate.

    It suits a small model that is nearly linear over the spread of its errors.

    Args:
        model: A `NonlinearModel`. On a `Model` the results are those of `KalmanFilter`.
        inflation: The spread is multiplied by this after each forecast, and so the covariance by
            its square. It makes up for the errors of linearizing.

    Raises:
        ValueError: If the model has no R, has an S, or has a diffuse start.
        TooLargeError: If the n×n covariance would not fit in memory.

    Warns:
        DivergenceWarning: During a run, if the filter has lost the truth.
        UserWarning: During a run, if finite differences find no slope that can be trusted.

    Notes:
        Source: Schmidt (1966); see Anderson and Moore (1979).

        Cost: of the order of n³ in each step, for n states, and without a ``linearization``
        2n + 1 runs of the model. It is run more often where it is flat or not smooth; see
        :doc:`/book/nonlinear`.

        Chapter: :doc:`/notebooks/chaos`.

    See Also:
        `EnsembleFilter` and `ReducedRankFilter`, for larger models.

    Example:
        A pendulum's speed is found from readings of its angle.

        >>> def swing(x, u, k):
        ...     speed = x[1] - 0.1 * np.sin(x[0])
        ...     return np.array([x[0] + 0.1 * speed, speed])
        >>> model = rkf.NonlinearModel(swing, C=[[1, 0]], x0=[1, 0], Q=1e-5, R=0.01, P0=0.1)
        >>> x, y = rkf.simulate(model, 100, seed=0)
        >>> est = rkf.ExtendedKalmanFilter(model).run(y)
        >>> x[-1].round(2), est.analysis[-1].round(2)
        (array([-1.01, -0.15]), array([-1.  , -0.14]))
    """

    def __init__(self, model: Any, *, inflation: float = 1.0) -> None:
        super().__init__(model)
        self.system = NonlinearModel.of(self.model, type(self).__name__)
        self.inflation = positive("inflation", inflation)
        n, p = self.model.n_states, self.model.n_sensors
        job = f"an extended Kalman filter of {n:,} states and {p:,} sensors"
        require_memory(12 * n**2 + 4 * p**2, job, "Use EnsembleFilter or ReducedRankFilter.")
        warn_if_nearly_diffuse(self.system.linear, type(self).__name__)

    def initial_belief(self) -> Array:
        return dense(self.model.P0)

    def analyse(
        self, system: NonlinearModel, k: int, x: Array, P: Array, y: Array, u: Array | None
    ) -> Analysis:
        expected, C = system.linearize_sensors(x, None, u, k, deviations(P))
        gap, e = gap_of(np.isnan(y)), y - expected
        K, Pa, _, root = kalman.analyse(P, C, system.linear.at(k).R, gap, k)
        known = e if gap is None else np.where(gap.missing, 0, e)
        return Analysis(x + K.dot(known), Pa, e, whiten(root, known), root.diagonal())

    def expect(
        self, system: NonlinearModel, k: int, x: Array, P: Array, u: Array | None
    ) -> tuple[Array, Array]:
        expected, C = system.linearize_sensors(x, None, u, k, deviations(P))
        return expected, (dense(C) * (C @ P)).sum(axis=1)

    def predict(
        self, system: NonlinearModel, k: int, x: Array, P: Array, u: Array | None
    ) -> tuple[Array, Array]:
        following, A = system.linearize(x, None, u, k, deviations(P))
        return following, self.inflation**2 * kalman.forecast(P, A, system.linear.noise(k))

    def initial_memory(self) -> None:
        self.require_linear("a sequence of gains")

    def advance(self, k: int, memory: Any, gap: Gap | None) -> tuple[Step, Any]:
        raise ValueError("the gains of an extended Kalman filter depend on the readings")
