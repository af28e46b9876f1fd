"""A full state, corrected by the gain of a small model's Kalman filter."""

from __future__ import annotations

from functools import cached_property

from rkf.engine.fast_paths import Lifted, by_columns, fast_path, formed
from rkf.engine.linear_filter import LinearFilter
from rkf.engine.step import Gap, Step
from rkf.filters.kalman import KalmanFilter
from rkf.models.linear import Model
from rkf.support.matrices import Array, Matrix


class ProjectedCovarianceFilter(LinearFilter):
    """Takes the forecast covariance to be right P right', with P from a reduced model.

    The balanced, localized and residual filters are this one, with different bases.
    """

    def __init__(self, model: Model, reduced: Model, right: Matrix) -> None:
        super().__init__(model)
        self.reduced = reduced  #: the model whose covariance is propagated
        self.right = right  #: states × order: lifts the reduced gain
        self._small = KalmanFilter(reduced)

    @property
    def order(self) -> int:
        """The size of the covariance that is propagated."""
        return self.reduced.n_states

    @property
    def time_invariant(self) -> bool:
        return not (self.model.varying or self.reduced.varying)

    def initial_memory(self) -> Array:
        return self._small.initial_memory()

    @fast_path("lifts")
    def advance(self, k: int, P: Array, gap: Gap | None) -> tuple[Step, Array]:
        small, following = self._small.advance(k, P, gap)
        return formed(self.lift(k, small, gap)), following

    def lift(self, k: int, small: Step, gap: Gap | None) -> Step:
        """The full model's step, from the gains and covariances of the reduced one's."""
        m = self.model.at(k)
        K: Matrix = Lifted(self._right, small.K)  # right K
        J: Matrix = None if small.J is None else Lifted(self._right, small.J)
        return Step(m.A, m.B, m.C, m.D, K, J, small.root, small.Pf, small.Pa)

    @cached_property
    def _right(self) -> Matrix:
        return by_columns(self.right)

    def steady_guess(self) -> Array | None:
        return self._small.steady_guess()

    def covariance_basis(self, k: int) -> Matrix:
        return self.right
