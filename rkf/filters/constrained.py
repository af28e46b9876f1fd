"""The spatially constrained Kalman filter of Bernstein, Jaganath and Ridley."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from rkf.engine.diffuse import warn_if_nearly_diffuse
from rkf.engine.linear_filter import LinearFilter
from rkf.engine.predictor import best_gain, fit, propagate, rank
from rkf.engine.step import Gap, Step
from rkf.models.continuous import with_arrays
from rkf.models.linear import Model
from rkf.support.matrices import Array, Varying, at, dense, dense_matrix, derive, maybe_varying
from rkf.support.memory import require_memory


class ConstrainedFilter(LinearFilter):
    """The best predictor that may correct only some states, or some patterns of them.

    It steps by x+ = A x + B u + Γ K e, where e is the innovation, so its corrections stay in the
    range of Γ. At each step K minimizes the mean square of L times the next error. It has a
    forecast and no analysis.

    Args:
        model: A `Model` or a `ContinuousModel`.
        injection: Γ, (states, patterns), with independent columns. It may vary, and has a row for
            each entry of x[k+1].
        weight: L, (rows, states), which says what errors count. It may vary. The default is I.

    Raises:
        ValueError: If shapes disagree, or L ignores a pattern that Γ can move.
        TooLargeError: If the n×n covariance would not fit in memory.

    Notes:
        Source: Bernstein, Jaganath and Ridley; see also Chandrasekar et al. (2007).

        Cost: of the order of n³ in each step until the gain settles, for n states, since it still
        propagates the full covariance.

        Chapter: :doc:`/notebooks/constrained`.

    See Also:
        `AdaptiveEstimator`, which learns such a correction with no covariance.

    Example:
        Both states are read, but only the first may be corrected.

        >>> model = rkf.Model(A=0.5 * np.eye(2), C=np.eye(2), Q=1, R=1)
        >>> f = rkf.ConstrainedFilter(model, injection=[[1], [0]])
        >>> f.run([[4, 4], [4, 4]]).forecast[1].round(3)
        array([1., 0.])
    """

    def __init__(self, model: Model, injection: Any, weight: Any = None) -> None:
        model = with_arrays(model, "ConstrainedFilter")
        super().__init__(model)
        require_memory(10 * model.n_states**2, f"a design for {model.n_states} states")
        warn_if_nearly_diffuse(model, "ConstrainedFilter")
        injection = maybe_varying("injection", injection, partial(dense_matrix, vector="column"))
        if weight is not None:
            weight = maybe_varying("weight", weight, partial(dense_matrix, vector="row"))
        self._projector = derive("injection or weight", _projector, injection, weight)
        self.projector(0)

    def projector(self, k: int = 0) -> Array:
        """Give the matrix that turns the Kalman gain into the constrained one.

        Args:
            k: The step.

        Returns:
            π = Γ (Γ'L'LΓ)⁻¹ Γ'L'L, (states, states).
        """
        found, rows = at(self._projector, k), self.model.at(k).A.shape[0]
        if len(found) != rows:
            raise ValueError(f"injection has {len(found)} rows at step {k}; expected {rows}")
        return found

    @property
    def time_invariant(self) -> bool:
        return not (self.model.varying or isinstance(self._projector, Varying))

    def initial_memory(self) -> Array:
        return dense(self.model.P0)

    def advance(self, k: int, P: Array, gap: Gap | None) -> tuple[Step, Array]:
        m = self.model.at(k)
        free, root = best_gain(self.model, k, P, gap, ahead=True)
        loop = self.projector(k) @ free
        return Step(m.A, m.B, m.C, m.D, None, loop, root, P), propagate(self.model, k, P, loop)


def _projector(injection: Array, weight: Array | None) -> Array:
    n, columns = injection.shape
    L = np.eye(n) if weight is None else weight
    if L.shape[1] != n:
        raise ValueError(f"weight has shape {L.shape}; expected {n} columns, the rows of injection")
    seen = L @ injection
    seen[np.abs(seen) <= 1e-14 * (np.abs(L) @ np.abs(injection))] = 0  # cancelled to round-off
    if (found := rank(seen)) < columns:
        reason = "the weight ignores a direction that the injection can move"
        if rank(injection) < columns:
            reason = "the columns of the injection are dependent"
        raise ValueError(f"Γ'L'LΓ is singular (rank {found}, expected {columns}): {reason}")
    return injection @ fit(seen, L)
