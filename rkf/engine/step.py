"""One step of a linear estimator, and the gain formula that the families share."""

from __future__ import annotations

from functools import lru_cache
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dposv, dpotrf, dtrtri

from rkf.support.matrices import EPS, Array, Matrix
from rkf.support.stability import UnstableError

# From this many numbers on, SciPy's triangular solves start threads of their own, which then
# fight NumPy's for the cores and make a whole step twice as slow.
THREADED = 1024
# An innovation whose variance is this far below the terms that make it up is mere round-off.
SINGULAR = 1 / (8 * EPS)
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

    See Also:
        `LinearFilter.advance`, in which a filter of your own returns one, and
        `LinearFilter.steady_step`.

    Example:
        >>> step = rkf.KalmanFilter(rkf.Model(A=0.8, C=1, Q=0.36, R=1)).steady_step()
        >>> step.Pf.round(6), step.K.round(6), step.predictor_gain().round(6)
        (array([[0.6]]), array([[0.375]]), array([[0.3]]))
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
        """The whole effect of e on the next forecast.

        Returns:
            F K + J, (states, sensors).
        """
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


def gain(
    cross: Array, W: Array, gap: Gap | None, k: int, terms: Array | None = None, safe: bool = False
) -> tuple[Array, Array]:
    """The gain cross' W⁻¹, and the Cholesky factor of W (in the upper triangle).

    W is the innovation's covariance, and ``cross`` (sensors × states) its covariance with what
    is estimated. A missing sensor gets a zero column, so that shapes never change.

    A W that is singular up to round-off is refused. That is judged against its diagonal, or against
    the size of the ``terms`` that were summed to give it, unless W is known to be ``safe``.
    """
    if gap is not None:
        cross, W = cross * gap.seen, W * gap.both_seen + gap.filler
        terms = None if terms is None else np.where(gap.missing, 1, terms)
    if cross.size < THREADED:
        root, transposed, failed = dposv(W, cross)
    else:
        root, failed = dpotrf(W)
    if failed or not safe:
        terms = W.diagonal() if terms is None else terms
        # The determinant of a correlation matrix is under three times its least eigenvalue.
        if failed or not prod((root.diagonal() ** 2 / terms).tolist()) > 3 * len(W) / SINGULAR:
            if not np.isfinite(terms).all():
                raise UnstableError(
                    f"the filter is unstable: its covariance overflowed by step {k}"
                )
            if (sensor := redundant(W, terms)) is not None:
                raise singular(k, sensor)
    if cross.size < THREADED:
        return transposed.T, root
    whiten = whitener(root)
    return cross.T.dot(whiten).dot(whiten.T), root


def redundant(W: Array, terms: Array | None = None, limit: float = SINGULAR) -> int | None:
    """The first sensor that those before it predict exactly, up to round-off; None if none is.

    The test is on the trace of the inverse of the correlation matrix, so whether there is such a
    sensor depends neither on the sensors' units nor on their order.
    """
    root, failed = dpotrf(W)
    size = failed - 1 if failed else len(W)
    if size:
        scaled = whitener(root[:size, :size]).T * np.sqrt(
            (W.diagonal() if terms is None else terms)[:size]
        )
        size = int(np.searchsorted(np.square(scaled).sum(axis=1).cumsum(), limit))
    return None if size == len(W) else size


def singular(k: int, sensor: int) -> ValueError:
    """The error for a reading whose innovation has no variance of its own."""
    return ValueError(
        f"the innovation covariance C P C' + R is singular at step {k}: sensor {sensor} is "
        "predicted exactly, up to round-off, by the model and the sensors before it. Leave it out, "
        "mark it missing, or give it a noise of its own in R. If it has one, P has grown so large "
        "beside R that round-off hides R"
    )


def whiten(root: Array, e: Array) -> Array:
    """The innovation in units of its believed size, given the Cholesky factor from `gain`."""
    return dtrsv(root, e, 1, 0, 0, 1)  # with the upper triangle's transpose; keywords are slow


def whitener(root: Array) -> Array:
    """The inverse of a triangular factor from `gain`: a row e times it has covariance I."""
    return np.ascontiguousarray(np.triu(dtrtri(root)[0]))
