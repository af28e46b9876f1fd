"""What every linear filter can do, and what a family must supply."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

from rkf.engine import loop
from rkf.engine.forecast import Forecast, forecast
from rkf.engine.record import Estimates
from rkf.engine.schedule import Schedule, settle
from rkf.engine.step import Gap, Step
from rkf.models.linear import Model, require_model
from rkf.support.matrices import Array, Matrix


class LinearFilter(ABC):
    """The base of every filter whose gains do not depend on the readings.

    A family supplies `initial_memory` and `advance`. If its state is not the model's, it
    also supplies `initial_state`, `readout`, `tracks` and perhaps `target_at`.
    """

    takes_diffuse = False  #: whether the family can start from an infinite variance

    def __init__(self, model: Model) -> None:
        model = require_model("model", model)
        if not self.takes_diffuse:
            model.require_prior(type(self).__name__)
        self.model = model

    def run(
        self, y: Any, u: Any = None, keep: Any = None, *, covariances: bool | str = False
    ) -> Estimates:
        """Filter a whole record.

        Args:
            y: The readings, (steps, sensors), with NaN or a mask where one is missing, or None
                for a whole step. Where the number of sensors changes, a list of vectors.
            u: The inputs, (steps, inputs), or one number to hold throughout.
            keep: The indices of the estimates to record; all by default.
            covariances: True also records the covariances that the filter believes, and
                "diagonal" only their diagonals. For its true error, see `exact_error`.
        """
        return loop.run(self, y, u, keep, covariances)

    def forecast(self, y: Any, ahead: int, u: Any = None, keep: Any = None) -> Forecast:
        """Filter a record, and predict the states and readings of the steps that follow it.

        Args:
            y: The readings, as for `run`.
            ahead: How many steps to predict.
            u: The inputs of the record and then of those steps, or one number to hold.
            keep: The indices of the states to report; all by default.
        """
        return forecast(self, y, ahead, u, keep)

    def stream(self) -> loop.Stream:
        """A fresh `Stream`, which takes one reading at a time."""
        return loop.Stream(self)

    def steady(self) -> LinearFilter:
        """This filter with its limiting gain from the first step on.

        Where a sensor is missing, the gain for the others comes from the limiting covariance.
        """
        return _Steady(self)

    def steady_step(self) -> Step:
        """The limiting `Step` on complete readings: its ``K`` is the steady gain."""
        return self.advance(0, settle(self), None)[0]

    @abstractmethod
    def initial_memory(self) -> Any:
        """What the gains carry from step to step: a covariance, a tuple of them, or None."""

    @abstractmethod
    def advance(self, k: int, memory: Any, gap: Gap | None) -> tuple[Step, Any]:
        """The step for y[k], and the memory for step k + 1. It changes nothing in place."""

    @property
    def time_invariant(self) -> bool:
        """Whether `advance` ignores k, so that the gains may settle."""
        return not self.model.varying

    def steady_guess(self) -> Any:
        """The limit of the memory from a direct solver, if there is one, else None."""
        return None

    def initial_state(self) -> Array:
        """The filter's state z before y[0]."""
        return self.model.x0

    def readout(self, k: int) -> Matrix | None:
        """The matrix that turns z into the reported estimate at step k; None for I."""
        return None

    def target_at(self, k: int) -> Matrix | None:
        """L, where the reported estimate is of L x[k]; None for I."""
        return None

    def tracks(self, k: int) -> Matrix | None:
        """E, where z follows E x[k]; None for I. `exact_error` propagates E x - z."""
        return None

    def covariance_basis(self, k: int) -> Matrix | None:
        """T, where T P T' turns a step's Pf or Pa into a covariance of the estimates."""
        return self.readout(k)


class _Steady(LinearFilter):
    """Another filter, with its memory held at the limit."""

    def __init__(self, inner: LinearFilter) -> None:
        inner.model.require_prior("a steady gain")
        super().__init__(inner.model)
        self.inner, self.limit = inner, settle(inner)

    def forecast(self, y: Any, ahead: int, u: Any = None, keep: Any = None) -> Forecast:
        growing = Schedule(self.inner)  # without readings, the covariance leaves its limit
        growing.restart(self.limit)
        return forecast(self, y, ahead, u, keep, growing)

    def initial_memory(self) -> None:
        return None

    def advance(self, k: int, memory: None, gap: Gap | None) -> tuple[Step, None]:
        return self.inner.advance(k, self.limit, gap)[0], None

    def initial_state(self) -> Array:
        return self.inner.initial_state()

    def readout(self, k: int) -> Matrix | None:
        return self.inner.readout(k)

    def target_at(self, k: int) -> Matrix | None:
        return self.inner.target_at(k)

    def tracks(self, k: int) -> Matrix | None:
        return self.inner.tracks(k)

    def covariance_basis(self, k: int) -> Matrix | None:
        return self.inner.covariance_basis(k)
