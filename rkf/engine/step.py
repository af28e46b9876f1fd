"""One step of a linear estimator, and the gain formula that the families share."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dposv, dpotrf, dtrtri

from rkf.support.matrices import Array, Matrix
from rkf.support.stability import UnstableError

# From this many numbers on, SciPy's triangular solves start threads of their own, which then
# fight NumPy's for the cores and make a whole step twice as slow.
THREADED = 1024
LOG_2PI = float(np.log(2 * np.pi))


class Root(NamedTuple):
    """A covariance, held as ``columns @ columns.T``."""

    columns: Array


class Step(NamedTuple):
    """How an estimator with state z takes in y[k] and moves on to step k + 1::

        e  = y - H z - D u           the innovation
        za = z + K e                 the analysis; K is None if there is none, and then za = z
        z+ = F za + B u + J e        the next forecast

    B, D and J are None for zero. The columns of K and J for missing sensors are zero.
    """

    F: Matrix  #: moves the estimator's state
    B: Matrix | None  #: takes the input to that state
    H: Matrix  #: takes the state to the expected reading
    D: Matrix | None  #: takes the input to the expected reading
    K: Array | None  #: the gain of the analysis
    J: Array | None  #: the gain that acts on the next forecast directly
    root: Array  #: the Cholesky factor of the covariance that e is believed to have
    Pf: Any = None  #: the forecast covariance that the filter believes, as an array or a `Root`
    Pa: Any = None  #: the same for the analysis

    def predictor_gain(self) -> Array:
        """The whole effect of e on the next forecast: F K + J."""
        total = np.zeros((self.F.shape[0], len(self.root))) if self.J is None else self.J
        return total if self.K is None else total + self.F @ self.K


class Gap:
    """Which sensors are missing from a reading. A complete reading has None in its place."""

    def __init__(self, missing: bytes) -> None:
        self.missing = np.frombuffer(missing, dtype=bool)
        self.total = bool(self.missing.all())
        self.seen = 1.0 - self.missing[:, None]
        self.both_seen = self.seen * self.seen.T
        self.filler = np.diag(self.missing.astype(float))


_gap = lru_cache(maxsize=256)(Gap)


def gap_of(missing: np.ndarray) -> Gap | None:
    """The `Gap` for a boolean row: the same object for the same row."""
    key = missing.tobytes()
    return _gap(key) if 1 in key else None


def gain(cross: Array, W: Array, gap: Gap | None, k: int) -> tuple[Array, Array]:
    """The gain cross' W⁻¹, and the Cholesky factor of W (in the upper triangle).

    W is the innovation's covariance, and ``cross`` (sensors × states) its covariance with what
    is estimated. A missing sensor gets a zero column, so that shapes never change.
    """
    if gap is not None:
        cross, W = cross * gap.seen, W * gap.both_seen + gap.filler
    if cross.size < THREADED:
        root, transposed, failed = dposv(W, cross)
        if not failed:
            return transposed.T, root
    else:
        root, failed = dpotrf(W)
    if failed:
        if not np.isfinite(W).all():
            raise UnstableError(f"the filter is unstable: its covariance overflowed by step {k}")
        raise ValueError(
            f"the innovation covariance C P C' + R is singular at step {k}: sensor {failed - 1} "
            "is predicted exactly. Give it a positive variance in R, or mark it missing. If it "
            "has one, P has grown so large beside R that round-off hides R"
        )
    whiten = whitener(root)
    return cross.T.dot(whiten).dot(whiten.T), root


def whiten(root: Array, e: Array) -> Array:
    """The innovation in units of its believed size, given the Cholesky factor from `gain`."""
    return dtrsv(root, e, 1, 0, 0, 1)  # with the upper triangle's transpose; keywords are slow


def whitener(root: Array) -> Array:
    """The inverse of a triangular factor from `gain`: a row e times it has covariance I."""
    return np.ascontiguousarray(np.triu(dtrtri(root)[0]))
