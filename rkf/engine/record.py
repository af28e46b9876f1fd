"""The results of a run, and how they are gathered."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from rkf.engine.augmented import DiffuseStep, Roots
from rkf.engine.downdated import Downdated
from rkf.engine.protocol import Estimator
from rkf.engine.step import Root, Step
from rkf.models.signals import Rows, Series
from rkf.support.matrices import Array, Matrix, dense
from rkf.support.memory import require_memory
from rkf.support.targets import Targets, identity


@dataclass(frozen=True)
class Estimates:
    """What `LinearFilter.run` returns. Each series has time first, and is a list if sizes change.

    A *forecast* is made before a step's reading is seen, and an *analysis* after it. The two are
    also called the prior and the posterior estimate, or the predicted and the filtered state.

    See Also:
        `LinearFilter.run`, whose ``covariances="true"`` gives the true errors, which a reduced
        filter's own covariances understate.

    Example:
        >>> f = rkf.KalmanFilter(rkf.Model(A=1, C=1, Q=1, R=1))
        >>> est = f.run([4.0, np.nan, 9.0], covariances="diagonal")
        >>> est.forecast.ravel(), est.analysis.ravel()
        (array([0., 2., 2.]), array([2., 2., 7.]))
        >>> est.innovations.ravel()
        array([ 4., nan,  7.])
        >>> est.analysis_cov.ravel().round(3)
        array([0.5  , 1.5  , 0.714])
    """

    forecast: Series  #: the estimate of x[k], or of L x[k], from y[0..k-1]; (steps, kept)
    analysis: Series  #: the same from y[0..k]; None for an estimator that only predicts
    innovations: Series  #: y[k] less its forecast, (steps, sensors); NaN where one is missing
    standardized: Series  #: the innovations, whitened by the covariance that the filter believes
    loglik: float  #: the Gaussian log-likelihood under that covariance; exact for `KalmanFilter`
    #: on request, the covariance that the filter believes, (steps, kept, kept), or its diagonals;
    #: or the true mean square of each error, (steps, kept)
    forecast_cov: Series = None
    analysis_cov: Series = None  #: the same for the analysis
    #: the typical relative error of a true standard deviation that was sampled; 0 if none was
    sampling_error: float = 0.0


def requested(f: Any, covariances: bool | str) -> bool | str:
    """The checked argument. The true variances of an optimal filter are those that it believes."""
    if covariances not in (False, True, "diagonal", "true"):
        expected = "True, False, 'diagonal' or 'true'"
        raise ValueError(f"covariances is {covariances!r}; expected {expected}")
    if covariances == "true" and hasattr(f, "require_linear"):
        f.require_linear('covariances="true"')
    return "diagonal" if covariances == "true" and f._is_optimal else covariances


class Recorder:
    """Turns the filter's states into the estimates asked for, and stores them."""

    def __init__(self, f: Estimator, steps: int, keep: Any, covariances: bool | str) -> None:
        self.f, self.steps, self.covariances = f, steps, requested(f, covariances)
        readout = f.readout(0)
        size = len(f.initial_state()) if readout is None else readout.shape[0]
        self.targets = Targets(keep, size)
        self.plain = readout is None and keep is None and not covariances
        self.width = self.targets.count
        self.forecast, self.analysis = Rows(steps, (self.width,)), Rows(steps, (self.width,))
        if covariances is True:
            advice = 'Use keep, or covariances="diagonal".'
            require_memory(2 * steps * self.width**2, "the history of covariances", advice)
        self.believed: dict[str, Rows] = {}
        self._kept: tuple[Matrix, Matrix] = (None, None)
        self._basis: tuple[Matrix, Any] = (None, None)

    def put(self, k: int, step: Step, z: Array, za: Array) -> None:
        """Record step k."""
        if self.plain and z.shape == self.forecast.shape:
            self.forecast.values[k], self.analysis.values[k] = z, za
            return
        self.forecast.put(k, self._estimate(k, z))
        if step.K is not None:
            self.analysis.put(k, self._estimate(k, za))
        if self.covariances:
            self._put_covariances(k, k + 1, *self.held(step))

    def held(self, step: Step) -> tuple[Any, Any]:
        """Pf and Pa, in a form from which the targets' covariances can be found."""
        if self.targets.matrix is not None and isinstance(step, DiffuseStep):
            return step.roots
        return step.Pf, step.Pa

    def put_analysis(self, k: int, z: Array, za: Array, Pf: Any, Pa: Any) -> None:
        """Record step k of a filter that has no `Step`."""
        self.forecast.put(k, self.targets(z))
        self.analysis.put(k, self.targets(za))
        if self.covariances:
            self._put_covariances(k, k + 1, Pf, Pa)

    def put_stretch(self, k: int, step: Step, Z: Array, Za: Array) -> None:
        """Record steps from k on, one a row. Pf and Pa hold for all of them, or have time first."""
        readout = self._readout(k)
        for rows, states in ((self.forecast, Z), (self.analysis, Za)):
            out = rows.values[k : k + len(Z)]
            if readout is not None:
                np.matmul(states, dense(readout).T, out=out)
            else:
                out[:] = self.targets(states.T).T
        if self.covariances:
            self._put_covariances(k, k + len(Z), step.Pf, step.Pa)

    def _readout(self, k: int) -> Matrix | None:
        readout = self.f.readout(k)
        if readout is None:
            return readout
        if self._kept[0] is not readout:
            self._kept = readout, self.targets(readout)
        return self._kept[1]

    def _estimate(self, k: int, z: Array) -> Array:
        readout = self._readout(k)
        return self.targets(z) if readout is None else readout.dot(z)

    def _put_covariances(self, first: int, end: int, Pf: Any, Pa: Any) -> None:
        if Pf is None:
            raise ValueError(
                "covariances were asked for, but this filter carries none; "
                'covariances="true" gives its true error'
            )
        for name, P in (("forecast_cov", Pf), ("analysis_cov", Pa)):
            if P is not None:
                value = self._covariance(first, P)
                shape = value.shape[-1 if self.covariances == "diagonal" else -2 :]
                if name not in self.believed:
                    self.believed[name] = Rows(self.steps, shape)
                if end == first + 1 and value.ndim == len(shape):
                    self.believed[name].put(first, value)
                else:
                    self.believed[name].values[first:end] = value

    @cached_property
    def _targets(self) -> Matrix:
        """The kept estimates, as rows over the state."""
        return self.targets(identity(self.f.model.n_states))

    def _covariance(self, k: int, P: Array | Root | Roots | Downdated) -> Array:
        """T P T' for the kept estimates; NaN for those that the filter's P says nothing of."""
        if isinstance(P, Downdated):
            return P.of(self._targets, self.covariances == "diagonal")
        if isinstance(P, Root):
            T = self.targets(P.columns)
            return np.einsum("ij,ij->i", T, T) if self.covariances == "diagonal" else T @ T.T
        T, diagonal = self._kept_basis(k), self.covariances == "diagonal"
        if isinstance(P, Roots):
            P = P.of(T)
        elif T is not None:
            if diagonal:  # a step at a time, since T may be very tall
                rows = [np.einsum("ij,ij->i", T @ one, T) for one in P.reshape(-1, *P.shape[-2:])]
                return np.reshape(rows, (*P.shape[:-2], len(T)))
            P = T @ P @ T.T
        elif self.targets.indices is not None:
            kept = self.targets(np.arange(P.shape[-1]))
            P = P[..., kept[:, None], kept]
        return np.einsum("...ii->...i", P) if diagonal else (P + P.swapaxes(-1, -2)) / 2

    def _kept_basis(self, k: int) -> Any:
        """T; None if it only picks rows. A row is NaN if it needs an estimate that P leaves out."""
        basis, L = self.f.covariance_basis(k), self.targets.matrix
        if basis is None:
            return None if L is None else dense(L)
        if self._basis[0] is not basis:
            blank = abs(basis if sparse.issparse(basis) else dense(basis)).sum(axis=1) == 0
            blank = self.targets(blank) if L is None else abs(L) @ blank > 0
            self._basis = basis, np.where(blank[:, None], np.nan, dense(self.targets(basis)))
        return self._basis[1]
