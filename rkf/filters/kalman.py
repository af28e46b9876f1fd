"""The Kalman filter."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.linalg.lapack import dpotrf

from rkf.engine import vague
from rkf.engine.linear_filter import LinearFilter
from rkf.engine.step import Gap, Step, gain, whitener
from rkf.filters.smoother import Smoothed, smooth
from rkf.models.linear import Model
from rkf.models.signals import check_state_size
from rkf.support.covariance import factor, symmetric
from rkf.support.matrices import Array, Matrix, dense
from rkf.support.memory import require_memory

# A reading cannot shrink any variance by more than the factor tr(R⁻¹ W). Up to this factor the
# short update P - K C P loses at most as many digits, and Joseph's form is not needed.
MILD = 1e4
SEVERE = 1e10  # beyond this factor, round-off in P itself can outweigh what is left of it


def _joseph(P: Array, short: Array, K: Array, C: Matrix, R: Array, W: Array) -> Array:
    """(I - KC) P (I - KC)' + K R K', given the short form (I - KC) P."""
    if (W.diagonal() > SEVERE * R.diagonal()).any() and np.isfinite(P).all():
        root = factor(P)  # costs n³, but a sum of squares cannot be negative
        root -= K.dot(C.dot(root))
        return root.dot(root.T) + K.dot(R).dot(K.T)
    short -= (C.dot(short.T).T - K.dot(R)).dot(K.T)
    return short


class KalmanFilter(LinearFilter):
    """The linear filter of least mean-square error. A step costs of the order of n³.

    P0 may be as large as you like, and the start may be diffuse.

    >>> import rkf
    >>> f = KalmanFilter(rkf.Model(A=1, C=1, Q=1, R=1))
    >>> f.run([4.0, float("nan"), 9.0]).analysis
    array([[2.],
           [2.],
           [7.]])
    """

    takes_diffuse = True

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        model = self.model
        require_memory(7 * model.n_states**2, f"a Kalman filter of {model.n_states} states")
        self._precision = None  # R⁻¹, flat, where R is constant and invertible
        if not {"C", "R"} & set(model.varying):
            root, failed = dpotrf(model.R)
            if not failed:
                whiten = whitener(root)
                self._precision = (whiten @ whiten.T).ravel()

    def initial_memory(self) -> Array:
        return vague.start(self.model)

    def advance(self, k: int, P: Array, gap: Gap | None) -> tuple[Step, Array]:
        if isinstance(P, vague.Vague):
            return vague.advance(self._advance, k, P, gap)
        return self._advance(k, P, gap)

    def _advance(self, k: int, P: Array, gap: Gap | None) -> tuple[Step, Array]:
        m = self.model.at(k)
        A, B, C, D, _, _, R, S = m
        if len(P) != A.shape[1]:
            check_state_size(k, len(P), A.shape[1])

        J = None
        if gap is not None and gap.total:
            K, root, Pa = np.zeros(C.shape[::-1]), gap.filler, P
        else:
            CP = C.dot(P)
            W = C.dot(CP.T)
            W += R
            K, root = gain(CP, W, gap, k)
            Pa = K.dot(CP)
            np.subtract(P, Pa, Pa)
            if self._precision is None or self._precision.dot(W.ravel()) > MILD:
                Pa = _joseph(P, Pa, K, C, R, W)
            if S is not None:  # the innovation also says something about w[k]
                J = gain(np.asarray(m.GS).T, W, gap, k)[0]

        following = A.dot(A.dot(Pa).T.copy())  # A Pa A', for any kind of A
        following += self.model.noise_of(m)
        if J is not None:
            following -= (J + 2 * A.dot(K)).dot(np.asarray(m.GS).T)  # symmetrized below
        return Step._make((A, B, C, D, K, J, root, P, Pa)), symmetric(following)

    def steady_guess(self) -> Array | None:
        m = self.model.at(0)
        try:
            return solve_discrete_are(dense(m.A).T, dense(m.C).T, self.model.noise(), m.R, s=m.GS)
        except (np.linalg.LinAlgError, ValueError):
            return None

    def smooth(
        self, y: Any, u: Any = None, keep: Any = None, *, covariances: bool = False
    ) -> Smoothed:
        """Estimate each x[k] from the whole record. The arguments are those of `run`.

        It holds two n×n matrices for every step before the gain settles.
        """
        own = type(self).initial_memory is KalmanFilter.initial_memory
        start = vague.start(self.model, smoothing=True) if own else None
        return smooth(self, y, u, keep, covariances, start)
