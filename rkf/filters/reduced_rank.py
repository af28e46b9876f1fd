"""The reduced-rank filter: the columns X are the leading eigenvectors of the covariance."""

from __future__ import annotations

from typing import Any

import numpy as np

from rkf.engine.diffuse import warn_if_nearly_diffuse
from rkf.filters.square_root import SquareRootFilter
from rkf.models.stationary import Gramian
from rkf.support.covariance import factor
from rkf.support.matrices import Array, Matrix, dense, integer, positive
from rkf.support.memory import require_memory

OVERSAMPLING = 200  # directions beyond the rank that are kept of a wide P0 or noise


class ReducedRankFilter(SquareRootFilter):
    """The square-root filter that keeps only the leading eigenvectors of its covariance.

    The kept directions follow the error from step to step, so the model may vary or be unstable.
    It suits noise with a few dominant patterns, and not Q = I. A `NonlinearModel` is linearized
    around each estimate, as in `ExtendedKalmanFilter`.

    Args:
        model: A `Model`, `ContinuousModel` or `NonlinearModel`.
        rank: The number of eigenvectors kept after each forecast. If P0 or the noise has more than
            ``rank`` + 200 directions, only that many leading ones are used. A large stationary
            P0 is replaced by the covariance of that many draws from it.
        inflation: The spread is multiplied by this after each forecast, to make up for what is
            dropped.

    Raises:
        ValueError: If the start is diffuse.
        TooLargeError: If the columns, or the gain, would not fit in memory.

    Warns:
        DivergenceWarning: During a run on a nonlinear model, if the filter has lost the truth.
        UserWarning: During a run, if finite differences find no slope that can be trusted.

    Notes:
        Source: the RRSQRT filter of Verlaan and Heemink (1997).

        Cost: in each step, ``rank`` + 1 products with A, and n (rank + noises)² for n states. A
        nonlinear model without a ``linearization`` is run 2 ``rank`` + 1 times. It is run more
        often where it is flat or not smooth; see :doc:`/book/nonlinear`.

        Chapter: :doc:`/notebooks/ensembles`.

    See Also:
        `EnsembleFilter`, and `BalancedFilter`, whose directions are fixed.

    Example:
        One disturbance drives all 25 cells, so a rank of 3 does as well as the Kalman filter.

        >>> from rkf.systems import compartments
        >>> model = compartments.model(n_cells=25, disturbance="common")
        >>> for f in rkf.ReducedRankFilter(model, rank=3), rkf.KalmanFilter(model):
        ...     print(rkf.exact_error(f, steps=50).analysis[-1].trace().round(1))
        10.3
        10.3
    """

    def __init__(self, model: Any, rank: int, *, inflation: float = 1.0) -> None:
        super().__init__(model)
        self.rank, self.inflation = integer("rank", rank, 1), positive("inflation", inflation)
        size = 5 * (min(self.rank, self.model.n_states) + OVERSAMPLING) * self.model.n_states
        require_memory(size, f"a covariance of rank {rank:,}", "Use a lower rank.")
        advice = "Use EnsembleFilter, with a localization from sparse_taper."
        warn_if_nearly_diffuse(self._require_gain(advice), type(self).__name__)

    def _prepare(self, noise: Matrix) -> Array:
        count = self.rank + OVERSAMPLING
        if noise.shape[1] <= count:
            return dense(noise)
        mix = np.random.default_rng(0).standard_normal((noise.shape[1], count))
        for _ in range(4):  # subspace iteration
            mix = np.linalg.qr(noise.T @ (noise @ mix))[0]
        return noise @ mix

    def initial_memory(self) -> Array:
        P0, count = self.model.P0, self.rank + OVERSAMPLING
        if isinstance(P0, Gramian) and count < self.model.n_states:  # it is too large to factor
            return self._leading(P0.draw(np.random.default_rng(0), count) / np.sqrt(count))
        return self._leading(self._prepare(factor(P0)))

    def _join(self, k: int, moved: Array, noise: Array) -> Array:
        return self._leading(np.hstack([moved, noise]))

    def _leading(self, columns: Array) -> Array:
        if columns.shape[1] <= self.rank or not np.isfinite(columns).all():
            return columns
        return columns @ np.linalg.eigh(columns.T @ columns)[1][:, -self.rank :]
