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
    """The base of every filter: it runs, streams and forecasts with the gains of its subclass.

    Linear filters differ only in how they find a gain, and a gain depends on which readings are
    present but not on their values. So a new filter supplies just `initial_memory` and `advance`.
    If its state z is not the model's x, it also supplies `initial_state`, `readout`, `tracks` and
    perhaps `target_at`.

    Args:
        model: A `Model`, or a `ContinuousModel`, which is sampled.

    Raises:
        ValueError: If the model is not linear, or has a diffuse start and `takes_diffuse` is False.

    Notes:
        Cost: beside `advance`, one product with A and one with the gain in each step. `advance` is
        no longer called while the gains are settled.

        Chapter: :doc:`/notebooks/innovations`.

    See Also:
        `KalmanFilter` for the first filter to try, `.Step` for what `advance` returns, and
        :doc:`/notebooks/which_filter`

    Example:
        A filter that moves halfway to each reading that is present:

        >>> from rkf.engine.step import Step
        >>> class Halfway(rkf.LinearFilter):
        ...     def initial_memory(self):
        ...         return None
        ...     def advance(self, k, memory, gap):
        ...         m, K = self.model.at(k), np.array([[0.5 if gap is None else 0.0]])
        ...         return Step(m.A, m.B, m.C, m.D, K, None, np.eye(1)), None
        >>> Halfway(rkf.Model(A=1, C=1, Q=1, R=1)).run([8, np.nan, 8]).analysis.ravel()
        array([4., 4., 6.])
    """

    takes_diffuse = False  #: whether the family can start from an infinite variance
    _is_optimal: Any = False  # whether the covariance that it believes is known to be the true one

    def __init__(self, model: Model) -> None:
        model = require_model("model", model)
        if not self.takes_diffuse:
            model.require_prior(type(self).__name__)
        self.model = model

    def run(
        self, y: Any, u: Any = None, keep: Any = None, *, covariances: bool | str = False
    ) -> Estimates:
        """Filter a whole record. It changes neither the filter nor its arguments.

        Args:
            y: The readings, (steps, sensors), with NaN or a mask where one is missing, or None
                for a whole step. One sensor's may be a vector. Where the number of sensors
                changes, a list of vectors. The index of a pandas or xarray object is checked as
                its time, and rows that run newest first are turned round; see
                :doc:`/book/own-data`.
            u: The inputs, (steps, inputs), or one number to hold throughout. Only a model with
                inputs takes it.
            keep: The indices of the estimates to record; all by default. Or a matrix L, (targets,
                estimates), dense or sparse, to record L times them.
            covariances: "true" also records the true mean square of each error, (steps, kept),
                for these gaps and inputs. True records the covariances that the filter believes,
                (steps, kept, kept), and "diagonal" only their diagonals; a reduced filter's can
                be far too small.

        Returns:
            The `Estimates`. Its ``analysis``, (steps, kept), uses the readings up to each step, and
            its ``forecast`` those before it.

        Raises:
            ValueError: If ``y``, ``u`` or ``keep`` does not fit the model, or true variances are
                asked of a filter whose gains depend on the readings.
            UnstableError: If the estimate or its true error overflows.
            TooLargeError: If the results would not fit in memory.

        Notes:
            True variances are exact for a small model, and for up to 20 targets of a large one
            whose A and C are constant. Otherwise they come from 320 seeded draws of the error,
            which cost as many products with A in each step, and the result's ``sampling_error``
            says how far off a standard deviation typically is: 4%.

        Example:
            The mean of 400 cells, and its true standard deviation at the last step:

            >>> from rkf.systems import plume
            >>> model, mean = plume.model(20, decay=0.1), np.full((1, 400), 1 / 400)
            >>> y = rkf.simulate(model, 30, seed=0).y
            >>> est = rkf.BalancedFilter(model, order=5).run(y, keep=mean, covariances="true")
            >>> np.sqrt(est.analysis_cov[-1]).round(2), est.sampling_error
            (array([0.08]), 0.0)
        """
        return loop.run(self, y, u, keep, covariances)

    def forecast(
        self,
        y: Any,
        ahead: int,
        u: Any = None,
        keep: Any = None,
        *,
        covariances: bool | str = "diagonal",
    ) -> Forecast:
        """Filter a record, and predict the states and readings of the steps that follow it.

        Args:
            y: The readings, (steps, sensors), as for `run`.
            ahead: How many steps to predict.
            u: The inputs of the record and then of those steps, (steps + ahead, inputs), or one
                number to hold. Only a model with inputs takes it.
            keep: The indices of the states to report, or a matrix of targets, as for `run`.
            covariances: "true" gives the true standard deviations, as for `run`, and False gives
                none. The default, "diagonal", gives those that the filter believes, as True does.

        Returns:
            A `Forecast`, with ``ahead`` rows.
        """
        return forecast(self, y, ahead, u, keep, covariances)

    def smooth(self, y: Any, *arguments: Any, **options: Any) -> Any:
        """Refuse, in a filter that has no smoother. See `KalmanFilter.smooth`."""
        raise ValueError("this filter has no smoother; KalmanFilter and ReducedModelFilter do")

    def stream(self) -> loop.Stream:
        """Start filtering readings as they arrive.

        Returns:
            A fresh `Stream`, whose ``step`` takes one reading.
        """
        return loop.Stream(self)

    def steady(self) -> LinearFilter:
        """Make the filter that uses this one's limiting gain from the first step on.

        Where a sensor is missing, the gain for the others comes from the limiting covariance.

        Returns:
            A new `LinearFilter`.

        Raises:
            UnstableError: If the gains have no limit.
            ValueError: If the model varies, or has a diffuse start.
        """
        return _Steady(self)

    def steady_step(self) -> Step:
        """Find the limit of the gains and covariances on complete readings.

        Returns:
            The limiting `.Step`. Its ``K`` is the steady gain.

        Example:
            >>> rkf.KalmanFilter(rkf.Model(A=1, C=1, Q=1, R=1)).steady_step().K.round(3)
            array([[0.618]])
        """
        return self.advance(0, settle(self), None)[0]

    @abstractmethod
    def initial_memory(self) -> Any:
        """Give what the gains carry from step to step, as it is before y[0].

        Returns:
            A covariance, a tuple of them, or None.
        """

    @abstractmethod
    def advance(self, k: int, memory: Any, gap: Gap | None) -> tuple[Step, Any]:
        """Find the gains of one step. It must change nothing in place.

        Args:
            k: The step.
            memory: What `initial_memory` or the step before gave.
            gap: Which sensors are missing; None if all are present.

        Returns:
            The `.Step` for y[k], and the memory for step k + 1.
        """

    @property
    def time_invariant(self) -> bool:
        """Whether `advance` ignores k, so that the gains may settle."""
        return not self.model.varying

    def steady_guess(self) -> Any:
        """Find the limit of the memory by a direct solver, to spare the iteration.

        Returns:
            That limit, or None if there is no such solver.
        """
        return None

    def initial_state(self) -> Array:
        """Give the filter's own state z before y[0].

        Returns:
            A vector; the model's x0 unless a subclass says otherwise.
        """
        return self.model.x0

    def readout(self, k: int) -> Matrix | None:
        """Say how the filter's state z becomes the estimate that is reported.

        Args:
            k: The step.

        Returns:
            A matrix, (estimates, entries of z), or None for I.
        """
        return None

    def target_at(self, k: int) -> Matrix | None:
        """Say what the reported estimate is of: L x[k].

        Args:
            k: The step.

        Returns:
            L, (estimates, states), or None for I.
        """
        return None

    def tracks(self, k: int) -> Matrix | None:
        """Say what the filter's state z follows: E x[k]. `exact_error` propagates E x - z.

        Args:
            k: The step.

        Returns:
            E, (entries of z, states), or None for I.
        """
        return None

    def covariance_basis(self, k: int) -> Matrix | None:
        """Say how a step's Pf or Pa becomes a covariance of the estimates: as T P T'.

        Args:
            k: The step.

        Returns:
            T, (estimates, rows of P), or None for I. The default is `readout`.
        """
        return self.readout(k)


class _Steady(LinearFilter):
    """Another filter, with its memory held at the limit."""

    def __init__(self, inner: LinearFilter) -> None:
        inner.model.require_prior("a steady gain")
        super().__init__(inner.model)
        self.inner, self.limit = inner, settle(inner)

    def forecast(
        self,
        y: Any,
        ahead: int,
        u: Any = None,
        keep: Any = None,
        *,
        covariances: bool | str = "diagonal",
    ) -> Forecast:
        growing = Schedule(self.inner)  # without readings, the covariance leaves its limit
        growing.restart(self.limit)
        return forecast(self, y, ahead, u, keep, covariances, growing)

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
