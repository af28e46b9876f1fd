"""The reduced-rank filter: the columns X are the leading eigenvectors of the covariance."""

from __future__ import annotations

from typing import Any

import numpy as np

from rkf.engine.diffuse import warn_if_nearly_diffuse
from rkf.filters.square_root import SquareRootFilter
from rkf.support.covariance import factor
from rkf.support.matrices import (
    Array,
    Matrix,
    dense,
    integer,
    positive,
)
from rkf.support.memory import require_memory

OVERSAMPLING = 200  # directions beyond the rank that are kept of a wide P0 or noise


class ReducedRankFilter(SquareRootFilter):
    """The reduced-rank square-root filter of Verlaan and Heemink.

    After each forecast it keeps the ``rank`` leading eigenvectors of the covariance, and
    multiplies the spread by ``inflation``. If P0 or the noise has more than ``rank`` + 200
    directions, only that many leading ones are used. The filter suits noise with a few dominant
    patterns, and not Q = I.

    A `NonlinearModel` is linearized around each estimate, as in `ExtendedKalmanFilter`. Without
    a ``linearization``, a step runs the model 2 ``rank`` + 1 times.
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
        return self._leading(self._prepare(factor(self.model.P0)))

    def _join(self, k: int, moved: Array, noise: Array) -> Array:
        return self._leading(np.hstack([moved, noise]))

    def _leading(self, columns: Array) -> Array:
        if columns.shape[1] <= self.rank or not np.isfinite(columns).all():
            return columns
        return columns @ np.linalg.eigh(columns.T @ columns)[1][:, -self.rank :]
