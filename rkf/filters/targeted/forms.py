"""What the estimators of Kim et al. (2009) share: a target L x, and one of three forms."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from rkf.engine.diffuse import warn_if_nearly_diffuse
from rkf.engine.linear_filter import LinearFilter
from rkf.engine.step import Step
from rkf.models.continuous import with_arrays
from rkf.models.linear import Model
from rkf.support.matrices import Array, Varying, at, choice, dense_matrix, integer, maybe_varying
from rkf.support.memory import require_memory


class TargetedFilter(LinearFilter):
    """An estimator of L x. Its steps carry the n×n mean square P, and L P L' is its error."""

    def __init__(self, model: Model, target: Any, form: str) -> None:
        model = with_arrays(model, type(self).__name__)
        super().__init__(model)
        require_memory(10 * model.n_states**2, f"a design for {model.n_states} states")
        choice("form", form, "one-step", "two-step", "steady")
        if form != "steady":
            warn_if_nearly_diffuse(model, type(self).__name__)
        self.form = form
        self.target = maybe_varying("target", target, partial(dense_matrix, vector="row"))
        self._sized_target(0, model.n_states)
        if form == "steady" and (model.varying or isinstance(self.target, Varying)):
            raise ValueError("the steady form needs a model and a target that do not vary")

    def _sized_target(self, k: int, n: int) -> Array:
        L = self.target_at(k)
        if L.shape[1] != n:
            raise ValueError(f"target has shape {L.shape} at step {k}; expected {n} columns")
        return L

    @property
    def time_invariant(self) -> bool:
        return not (self.model.varying or isinstance(self.target, Varying))

    def target_at(self, k: int) -> Array:
        return at(self.target, k)

    def covariance_basis(self, k: int) -> Array:
        return self.target_at(k)

    def design(self, steps: int) -> Iterator[tuple[Step, Any]]:
        """Work out the gains on complete readings, without any data.

        Args:
            steps: How many steps to design.

        Yields:
            Each `.Step`, with the memory that follows it.
        """
        memory = self.initial_memory()
        for k in range(integer("steps", steps, 0)):
            step, memory = self.advance(k, memory, None)
            yield step, memory

    def costs(self, steps: int) -> Array:
        """Give the mean-square error of the target's forecast, by the design's own recursion.

        For the two finite-horizon forms this is the trace of `exact_error`'s forecast, at a
        fraction of the work. The steady form gives its steady cost throughout.

        Args:
            steps: The last step.

        Returns:
            tr L P L' for k = 0..steps, (steps + 1,).
        """
        later = [self._cost(k, memory[0]) for k, (_, memory) in enumerate(self.design(steps), 1)]
        return np.array([self._cost(0, self.initial_memory()[0]), *later])

    def _cost(self, k: int, P: Array) -> float:
        L = self.target_at(k)
        return float(np.vdot(L @ P, L))
