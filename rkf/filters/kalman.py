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
from rkf.engine.joseph import is_mild, joseph, sandwich, terms
from rkf.engine.linear_filter import LinearFilter
from rkf.engine.step import Gap, Root, Step, gain
from rkf.filters.smoother import Smoothed, smooth
from rkf.models.continuous import with_arrays
from rkf.models.linear import Model
from rkf.models.signals import check_state_size
from rkf.support.covariance import symmetric
from rkf.support.matrices import Array, Matrix, dense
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
    mild = is_mild(W, R)  # or else the reading is far more precise than the forecast
    K, root = gain(CP, W, gap, k, None if mild else terms(P, C, R), mild)  # K = P C' W⁻¹
    Pa = P - K @ CP
    if not mild:
        Pa = joseph(P, K, C, R, W, short=Pa)
    return Analysis(K, Pa, W, root)


def forecast(Pa: Array, A: Matrix, V: Array) -> Array:
    """Carry the analysis covariance one step forward: A Pa A' + V."""
    return symmetric(sandwich(A, Pa) + V)


class KalmanFilter(LinearFilter):
    """The linear filter of least mean-square error, against which the reduced ones are judged.

    It carries the covariance of every state with every other, and from that finds the best gain.
    Readings may be missing, the matrices may vary, and the two noises may be correlated.

    Args:
        model: A `Model` or a `ContinuousModel`. Its P0 may be huge, and its start may be diffuse.

    Raises:
        TooLargeError: If seven n×n arrays do not fit in memory.
        ValueError: If the model is nonlinear. A run raises it, and names the sensor, if one is
            redundant: the model and the other sensors predict it exactly, up to round-off.

    Notes:
        After a diffuse start or a huge P0, a run warns if its readings cannot tell the states
        apart in double precision.

        Source: Kalman (1960). A diffuse start uses the augmented filter of de Jong (1991), in
        square-root form.

        Cost: of the order of n³ in each step for n states, and n² once the gain has settled.

        Chapter: :doc:`/notebooks/kalman`.

    See Also:
        `BalancedFilter` and `ReducedModelFilter` for a large model, `ExtendedKalmanFilter` for a
        nonlinear one, and `fit` if Q and R are not known.

    Example:
        A random walk is read twice, with a gap between. The second reading counts for more,
        because the estimate has grown stale.

        >>> f = rkf.KalmanFilter(rkf.Model(A=1, C=1, Q=1, R=1))
        >>> f.run([4, np.nan, 9]).analysis.ravel()
        array([2., 2., 7.])
    """

    takes_diffuse = True

    def __init__(self, model: Model) -> None:
        super().__init__(with_arrays(model, "KalmanFilter"))
        n = self.model.n_states
        require_memory(7 * n**2, f"a Kalman filter of {n} states")

    @property
    def _is_optimal(self) -> bool:
        names = "initial_memory", "initial_state", "advance", "_advance", "readout"
        return all(getattr(type(self), name) is getattr(KalmanFilter, name) for name in names)

    def initial_memory(self) -> Any:
        return factored.start(self.model) or diffuse.start(self.model)  # P0

    @fast_path("kalman")  # so the engine may take these steps in its compiled loop
    def advance(self, k: int, P: Any, gap: Gap | None) -> tuple[Step, Any]:
        if isinstance(P, Root):  # the readings are such small differences that P needs a factor
            return factored.advance(self.model, k, P, gap)
        if diffuse.parts_of(P):  # a huge or infinite part is held apart
            return diffuse.advance(self.model, k, P, gap)
        return self._advance(k, np.asarray(P), gap)

    def _advance(self, k: int, P: Array, gap: Gap | None) -> tuple[Step, Array]:
        m = self.model.at(k)
        A, C, R, GS = m.A, m.C, m.R, m.GS
        V = self.model.noise_of(m)  # G Q G'
        check_state_size(k, len(P), A.shape[1])

        K, Pa, W, root = analyse(P, C, R, gap, k)
        J = None
        if GS is not None:  # the noises are correlated, so the innovation tells of w too
            J, _ = gain(GS.T, W, gap, k, safe=True)  # J = G S W⁻¹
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
        """Estimate each x[k] from the whole record: the later readings as well as the earlier.

        Args:
            y: The readings, (steps, sensors), with NaN where one is missing, as for `run`.
            u: The inputs, (steps, inputs), or one number to hold throughout. The default is none.
            keep: The indices of the states to report; all by default. Or a matrix L, (targets,
                states), dense or sparse, to report L x.
            covariances: True also gives the covariances of the errors, and "diagonal" only their
                variances, as does "true". The default is False.

        Returns:
            A `Smoothed`, with a row for each step.

        Raises:
            TooLargeError: If the results do not fit in memory, or the filter's covariances do not
                even when most of them are found twice.
            ValueError: If y or u does not fit the model, or a sensor is redundant.

        Notes:
            Cost: a pass forwards and a pass backwards, which needs two n×n arrays for each step
            whose gain has not settled. If those would fill over a quarter of the memory, the
            filter runs a second time, piece by piece, instead of keeping them.

        Example:
            In hindsight the missing step lies halfway between its neighbours.

            >>> f = rkf.KalmanFilter(rkf.Model(A=1, C=1, Q=1, R=1))
            >>> f.smooth([4, np.nan, 9]).mean.ravel()
            array([3., 5., 7.])
        """
        own = type(self).initial_memory is KalmanFilter.initial_memory
        if own and factored.start(self.model):  # smooth in coordinates in which nothing cancels
            T, back = factored.readings_as_states(self.model)
            f = KalmanFilter(self.model.project(T.T, back))
            return smooth(f, y, u, keep, covariances, diffuse.start(f.model, smoothing=True), back)
        start = diffuse.start(self.model, smoothing=True) if own else None
        return smooth(self, y, u, keep, covariances, start)
