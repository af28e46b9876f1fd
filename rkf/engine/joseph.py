"""Joseph's form of the covariance update, and when the short form can stand in for it."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.linalg.lapack import dpotrf

from rkf.engine.step import redundant, whitener
from rkf.support.covariance import factor
from rkf.support.matrices import EPS, Array, Matrix, dense

# A reading cannot shrink any variance by more than the factor tr(R⁻¹ W). Up to this factor the
# short update P - K C P loses at most as many digits, and Joseph's form is not needed.
MILD = 1e4
SEVERE = 1e10  # beyond this factor, round-off in P itself can outweigh what is left of it
CANCELLED = 8 * EPS  # a difference this far below its terms is zero


def is_mild(W: Array, R: Array) -> bool:
    """Whether a reading with innovation covariance W is imprecise enough for the short update."""
    precision = _precision(np.asarray(R, float).tobytes(), len(R))
    return precision is not None and precision.dot(W.ravel()) <= MILD


@lru_cache(maxsize=4)  # R is mostly the same at every step
def _precision(entries: bytes, size: int) -> Array | None:
    """R⁻¹, flat; None if R is singular or nearly so."""
    R = np.frombuffer(entries).reshape(size, size)
    if redundant(R, limit=SEVERE) is not None:
        return None
    whiten = whitener(dpotrf(R)[0])
    return whiten.dot(whiten.T).ravel()


def terms(P: Array, C: Matrix, R: Array) -> Array:
    """The size of the terms in each variance of C P C' + R, which sets its round-off."""
    return np.abs(dense(C)).dot(np.sqrt(np.abs(P.diagonal()))) ** 2 + R.diagonal()


def joseph(P: Array, K: Array, C: Matrix, R: Array, W: Array, short: Array) -> Array:
    """(I - KC) P (I - KC)' + K R K', given the short form (I - KC) P."""
    if (W.diagonal() > SEVERE * R.diagonal()).any() and np.isfinite(P).all():
        root = factor(P)  # costs n³, but a sum of squares cannot be negative
        taken = K.dot(C.dot(root))
        root -= taken
        root[np.abs(root) < CANCELLED * np.abs(taken)] = 0  # what is known exactly must stay so
        return root.dot(root.T) + K.dot(R).dot(K.T)
    return short - (C.dot(short.T).T - K.dot(R)).dot(K.T)


def sandwich(A: Matrix, P: Array) -> Array:
    """A P A' for a symmetric P, by products from the left alone, as any kind of A allows."""
    return A.dot(A.dot(P).T.copy())
