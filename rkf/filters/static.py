"""Filters that propagate no covariance at all."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator as operator

from rkf.engine.linear_filter import LinearFilter
from rkf.engine.predictor import loop_noise
from rkf.engine.step import Gap, Step, gain, redundant
from rkf.filters.locality import local_states
from rkf.filters.projected import ProjectedCovarianceFilter
from rkf.models import gramians
from rkf.models.continuous import with_arrays
from rkf.models.linear import Model
from rkf.support.matrices import Array, at, choice, dense, dense_matrix, maybe_varying, selection
from rkf.support.stability import lyapunov


class FixedGainFilter(LinearFilter):
    """The filter x + K (y - C x) with a gain K of your own; without one, the model alone.

    The model alone ignores the readings, and is the baseline that every filter should beat.

    Args:
        model: A `Model` or a `ContinuousModel`.
        gain: K, (states, sensors). It may vary, as a sequence or a function of k. A missing
            sensor's column is not used. The default is zero.

    Raises:
        ValueError: If the gain has the wrong shape, or the start is diffuse.

    Notes:
        The filter has no covariance, so its ``loglik`` takes the innovations to have covariance R,
        or I if R is singular.

        Source: the observer of Luenberger (1971).

        Cost: one product with A and one with K in each step.

        Chapter: :doc:`/notebooks/innovations`.

    See Also:
        `StaticFilter`, which finds a fixed gain, and `LinearFilter.steady`.

    Example:
        With a gain of one half, the estimate moves halfway to each reading.

        >>> f = rkf.FixedGainFilter(rkf.Model(A=1, C=1, Q=1, R=1), gain=0.5)
        >>> f.run([8, 8, 8]).analysis.ravel()
        array([4., 6., 7.])
    """

    def __init__(self, model: Model, gain: Any = None) -> None:
        super().__init__(model)
        check = partial(dense_matrix, vector="column")
        self.gain = None if gain is None else maybe_varying("gain", gain, check)
        self._gain_at(0)

    @property
    def time_invariant(self) -> bool:
        return not (self.model.varying or callable(self.gain))

    def initial_memory(self) -> None:
        return None

    def advance(self, k: int, memory: None, gap: Gap | None) -> tuple[Step, None]:
        m, K = self.model.at(k), self._gain_at(k)
        R = m.R if redundant(m.R) is None else np.eye(len(m.R))
        root = gain(np.zeros((len(R), 1)), R, gap, k)[1]
        return Step(m.A, m.B, m.C, m.D, K if gap is None else K * gap.seen.T, None, root), None

    def _gain_at(self, k: int) -> Array:
        shape = self.model.at(k).C.shape[::-1]
        K = np.zeros(shape) if self.gain is None else at(self.gain, k)
        if K.shape != shape:
            raise ValueError(f"gain has shape {K.shape}; expected {shape}, states × sensors")
        return K


class StaticFilter(LinearFilter):
    """The filter whose gain, P C' (C P C' + R)⁻¹, comes from a covariance P that never changes.

    In weather forecasting this is *optimal interpolation*. All the work on P is done in advance.

    Args:
        model: A `Model` or a `ContinuousModel`, with constant A, C, G and Q.
        covariance: P is the steady forecast error covariance without data ("open-loop"), or that
            of the `LocalizedFilter` on ``local`` ("closed-loop").
        local: The indices of the local states. The closed loop needs them, and only it.
        static_Q: The Q in the equation for P, (noises, noises); by default the model's.
        method: "dense", "matrix-free" or "auto", as for `balance`. The last also takes ADI for a
            sparse A that is slow to forget.
        accuracy: The fraction of P that the matrix-free method may leave out; 1e-12 by default.

    Raises:
        UnstableError: If P does not exist, because A or the localized filter is not stable.
        ValueError: If the model varies, or its start is diffuse.

    Notes:
        Source: the OLSS and CLSS gains of Kim et al. (2007).

        Cost: one Lyapunov equation, of the order of n³ for n dense states; a sparse or operator A
        needs only products. Then one product with A and one with the gain in each step.

        Chapters: :doc:`/notebooks/covariance_reduction` and :doc:`/notebooks/compartments`.

    See Also:
        `LocalizedFilter`, which can use this gain away from the sensors, and `FixedGainFilter`.

    Example:
        Without data this state has a variance of 1, like the sensor, so the gain is one half.

        >>> f = rkf.StaticFilter(rkf.Model(A=0.8, C=1, Q=0.36, R=1))
        >>> f.run([2.0, 2.0]).analysis.ravel().round(3)
        array([1. , 1.4])
    """

    def __init__(
        self,
        model: Model,
        covariance: str = "open-loop",
        *,
        local: Any = None,
        static_Q: Any = None,
        method: str = "auto",
        accuracy: float = gramians.ACCURACY,
    ) -> None:
        super().__init__(with_arrays(model, "a static gain"))
        assumed = model if static_Q is None else model.replace(Q=static_Q)  # before sampling
        model, assumed = self.model, with_arrays(assumed, "a static gain")
        choice("covariance", covariance, "open-loop", "closed-loop")
        if (local is None) != (covariance == "open-loop"):
            raise ValueError("local is needed for the closed-loop covariance, and only for it")
        assumed.require_constant("ACGQ" if local is None else "ACGQRS", f"the {covariance} gain")
        loop = None if local is None else _localized_gain(model, local)
        self.cross = _steady_cross(assumed, loop, method, accuracy)  #: P C'

    def initial_memory(self) -> None:
        return None

    def advance(self, k: int, memory: None, gap: Gap | None) -> tuple[Step, None]:
        m = self.model.at(k)
        W, GS = m.C.dot(self.cross) + m.R, m.GS
        K, root = gain(self.cross.T, W, gap, k)
        J = None if GS is None else gain(GS.T, W, gap, k)[0]
        return Step(m.A, m.B, m.C, m.D, K, J, root), None


def _localized_gain(model: Model, local: Any) -> Array:
    """The steady predictor gain A K of the localized filter."""
    model = model.replace(B=None, D=None)
    basis = selection(model.n_states, local_states(model, local))
    localized = ProjectedCovarianceFilter(model, model.project(basis, basis), basis)
    return localized.steady_step().predictor_gain()


def _steady_cross(model: Model, loop: Array | None, method: str, accuracy: float) -> Array:
    """P C', for the steady forecast error covariance P under the predictor gain ``loop``."""
    m = model.at(0)
    C, GS = dense(m.C), m.GS
    about = "A", "It has no open-loop covariance; the closed-loop one may exist."
    if loop is not None:
        about = "the localized filter", "Add the states that grow to local."

    def with_arrays() -> Array:
        if loop is None:
            return lyapunov(dense(m.A), model.noise(), *about) @ C.T
        return lyapunov(dense(m.A) - loop @ C, loop_noise(model, 0, loop), *about) @ C.T

    def with_products() -> Array:
        times = gramians.series if method == "matrix-free" else gramians.times
        if loop is None:
            return times(m.A, model.noise_times, C.T, accuracy, *about)
        near = sparse.csr_array(loop)  # zero away from the local states

        def noise(X: Array) -> Array:
            inner = near.T @ X
            if GS is None:
                return model.noise_times(X) + near @ (m.R @ inner)
            return model.noise_times(X) + near @ (m.R @ inner - GS.T @ X) - GS @ inner

        fed_back = near @ sparse.csr_array(C)
        closed = m.A - fed_back if sparse.issparse(m.A) else operator(m.A) - operator(fed_back)
        return times(closed, noise, C.T, accuracy, *about)

    return gramians.either_route(m.A, method, with_arrays, with_products)
