"""Joseph's form of the covariance update, and when the short form can stand in for it."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from rkf.support.covariance import factor
from rkf.support.matrices import Array, Matrix

# A reading cannot shrink any variance by more than the factor tr(R⁻¹ W). Up to this factor the
# short update P - K C P loses at most as many digits, and Joseph's form is not needed.
MILD = 1e4
SEVERE = 1e10  # beyond this factor, round-off in P itself can outweigh what is left of it


def is_mild(W: Array, R: Array) -> bool:
    """Whether a reading with innovation covariance W is imprecise enough for the short update."""
    precision = _precision(np.asarray(R, float).tobytes(), len(R))
    return precision is not None and precision.dot(W.ravel()) <= MILD


@lru_cache(maxsize=4)  # R is mostly the same at every step
def _precision(entries: bytes, size: int) -> Array | None:
    """R⁻¹, flat; None if there is none."""
    root, singular = dpotrf(np.frombuffer(entries).reshape(size, size))
    if singular:
        return None
    whiten = dtrtri(root)[0]
    return whiten.dot(whiten.T).ravel()


def joseph(P: Array, K: Array, C: Matrix, R: Array, W: Array, short: Array) -> Array:
    """(I - KC) P (I - KC)' + K R K', given the short form (I - KC) P."""
    if (W.diagonal() > SEVERE * R.diagonal()).any() and np.isfinite(P).all():
        root = factor(P)  # costs n³, but a sum of squares cannot be negative
        root -= K.dot(C.dot(root))
        return root.dot(root.T) + K.dot(R).dot(K.T)
    return short - (C.dot(short.T).T - K.dot(R)).dot(K.T)


def sandwich(A: Matrix, P: Array) -> Array:
    """A P A' for a symmetric P, by products from the left alone, as any kind of A allows."""
    return A.dot(A.dot(P).T.copy())
