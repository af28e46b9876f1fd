"""The Kalman filter, as the equations of its chapter.

The loop in `rkf.engine` moves the estimate, with e = y - C x - D u::

    xa = x + K e
    x+ = A xa + B u + J e

This file finds the gains K and J, which need only the covariances.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are

from rkf.engine import diffuse, factored
from rkf.engine.fast_paths import fast_path
from rkf.engine.joseph import MILD as MILD
from rkf.engine.joseph import SEVERE as SEVERE
from rkf.engine.joseph import is_mild, joseph, sandwich
from rkf.engine.linear_filter import LinearFilter
from rkf.engine.step import Gap, Root, Step, gain
from rkf.filters.smoother import Smoothed, smooth
from rkf.models.continuous import with_arrays
from rkf.models.linear import Model
from rkf.models.signals import check_state_size
from rkf.support.covariance import symmetric
from rkf.support.matrices import Array, Matrix, dense, indices
from rkf.support.memory import require_memory


class Analysis(NamedTuple):
    """What a reading does to a forecast's covariance."""

    K: Array  #: the gain, with a column of zeros for each missing sensor
    Pa: Array  #: the covariance of the analysis error
    W: Array  #: the covariance of the innovation
    root: Array  #: its Cholesky factor, as in `Step`


def analyse(P: Array, C: Matrix, R: Array, gap: Gap | None = None, k: int = 0) -> Analysis:
    """Correct the forecast covariance P with the reading of step k."""
    CP = C @ P
    W = C @ CP.T + R
    if gap is not None and gap.total:  # there is nothing to correct with
        return Analysis(np.zeros(CP.T.shape), P, W, gap.filler)
    K, root = gain(CP, W, gap, k)  # K = P C' W⁻¹
    Pa = P - K @ CP
    if not is_mild(W, R):  # the reading is far more precise than the forecast
        Pa = joseph(P, K, C, R, W, short=Pa)
    return Analysis(K, Pa, W, root)


def forecast(Pa: Array, A: Matrix, V: Array) -> Array:
    """Carry the analysis covariance one step forward: A Pa A' + V."""
    return symmetric(sandwich(A, Pa) + V)


class KalmanFilter(LinearFilter):
    """The linear filter of least mean-square error. A step costs of the order of n³.

    P0 may be huge, and the start may be diffuse. If the first readings cannot then tell the
    states apart in double precision, there is a warning.

    >>> import rkf
    >>> f = KalmanFilter(rkf.Model(A=1, C=1, Q=1, R=1))
    >>> f.run([4.0, float("nan"), 9.0]).analysis
    array([[2.],
           [2.],
           [7.]])
    """

    takes_diffuse = True

    def __init__(self, model: Model) -> None:
        super().__init__(with_arrays(model, "KalmanFilter"))
        n = self.model.n_states
        require_memory(7 * n**2, f"a Kalman filter of {n} states")

    def initial_memory(self) -> Any:
        return factored.start(self.model) or diffuse.start(self.model)  # P0

    @fast_path("kalman")  # so the engine may take these steps in its compiled loop
    def advance(self, k: int, P: Any, gap: Gap | None) -> tuple[Step, Any]:
        if isinstance(P, Root):  # the readings are such small differences that P needs a factor
            return factored.advance(self.model, k, P, gap)
        if isinstance(P, diffuse.DiffuseCovariance):  # a huge or infinite part is held apart
            return diffuse.advance(self._advance, k, P, gap)
        return self._advance(k, P, gap)

    def _advance(self, k: int, P: Array, gap: Gap | None) -> tuple[Step, Array]:
        m = self.model.at(k)
        A, C, R, GS = m.A, m.C, m.R, m.GS
        V = self.model.noise_of(m)  # G Q G'
        check_state_size(k, len(P), A.shape[1])

        K, Pa, W, root = analyse(P, C, R, gap, k)
        J = None
        if GS is not None:  # the noises are correlated, so the innovation tells of w too
            J, _ = gain(GS.T, W, gap, k)  # J = G S W⁻¹
            V = V - J @ GS.T - A @ K @ GS.T - GS @ (A @ K).T
        return Step(A, m.B, C, m.D, K, J, root, P, Pa), forecast(Pa, A, V)

    def steady_guess(self) -> Array | None:
        m = self.model.at(0)
        try:
            return solve_discrete_are(dense(m.A).T, dense(m.C).T, self.model.noise(), m.R, s=m.GS)
        except (np.linalg.LinAlgError, ValueError):
            return None

    def smooth(
        self, y: Any, u: Any = None, keep: Any = None, *, covariances: bool | str = False
    ) -> Smoothed:
        """Estimate each x[k] from the whole record. The arguments are those of `run`.

        It holds two n×n matrices for every step before the gain settles.
        """
        own = type(self).initial_memory is KalmanFilter.initial_memory
        if own and factored.start(self.model):  # smooth in coordinates in which nothing cancels
            T, back = factored.readings_as_states(self.model)
            f = KalmanFilter(self.model.project(T.T, back))
            lift = back if keep is None else back[indices("keep", keep, len(T), empty=True)]
            return smooth(f, y, u, None, covariances, diffuse.start(f.model, smoothing=True), lift)
        start = diffuse.start(self.model, smoothing=True) if own else None
        return smooth(self, y, u, keep, covariances, start)
