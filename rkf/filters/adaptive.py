"""The adaptive partial-state estimator of Bernstein, Jaganath and Ridley."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from rkf.engine.linear_filter import LinearFilter
from rkf.filters.retrospective import Controller, frozen_loop
from rkf.models import signals
from rkf.models.functions import jacobian
from rkf.models.linear import Model, ToSample
from rkf.models.nonlinear import NonlinearModel
from rkf.support.matrices import (
    Array,
    Matrix,
    choice,
    dense,
    dense_matrix,
    integer,
    positive,
)
from rkf.support.memory import require_memory
from rkf.support.progress import run_bar
from rkf.support.stability import MARGIN, UnstableError, spectral_radius
from rkf.support.targets import Targets

RUNAWAY = 1e8  # an innovation this many times the largest reading so far is divergence
CHECKED_UP_TO = 200  # states; beyond this, a run does not pay for the loop's eigenvalues


class StabilityWarning(UserWarning):
    """The adaptive estimator's controller, once frozen, makes the estimator unstable.

    Its error will grow after the tuning ends. Tune for longer, or change ``nc``.

    See Also:
        `AdaptiveEstimator`

    Example:
        Three steps of tuning cannot tame a state that grows.

        >>> import warnings
        >>> model = rkf.Model(A=1.05, C=1, Q=1, R=1)
        >>> x, y = rkf.simulate(model, 10, seed=0)
        >>> with warnings.catch_warnings(action="ignore", category=rkf.StabilityWarning):
        ...     est = rkf.AdaptiveEstimator(model, target=[[1]]).run(y, z=x[:3])
        >>> est.stable
        False
    """


@dataclass(frozen=True)
class AdaptiveEstimates:
    """What `rkf.AdaptiveEstimator.run` returns. Each series has time first.

    See Also:
        `rkf.AdaptiveEstimator`

    Example:
        >>> model = rkf.Model(A=np.diag([0.9, 0.5]), C=[[1, 1]], Q=1, R=0.1)
        >>> x, y = rkf.simulate(model, 200, seed=0)
        >>> est = rkf.AdaptiveEstimator(model, [[1, 0]], nc=2).run(y, z=x[:, 0])
        >>> est.forecast.shape, est.states.shape, est.stable
        ((200, 1), (200, 2), True)
    """

    forecast: Array  #: the estimate of z[k], from earlier readings
    states: Array  #: the estimate of x[k]; only its effect on z was tuned
    innovations: Array  #: y[k] less its forecast
    injections: Array  #: the controller's output v[k]
    theta: Array  #: the final controller
    _loop: Callable[[], Array] = field(repr=False)

    @cached_property
    def spectral_radius(self) -> float:
        """Of the loop under the final controller; a nonlinear one is taken at its last state."""
        return spectral_radius(self._loop())

    @property
    def stable(self) -> bool:
        """Whether that loop is asymptotically stable."""
        return self.spectral_radius < 1 - MARGIN


class AdaptiveEstimator:
    """An estimator that learns its correction from a spell in which the target itself is measured.

    It runs the model with a correction Γ v. A small controller makes v from the innovations, and
    is tuned to shrink the errors in z = target x. It is tuned at each step where z is measured,
    and frozen elsewhere. It uses no covariance, neither Q nor R.

    Args:
        model: A `Model` of constant sizes, a `ContinuousModel` or a `NonlinearModel`.
        target: The matrix that gives z from x, (targets, states); the paper's E1.
        injection: Γ, (states, injections). The default is the transpose of ``target``.
        nc: The controller's order: how many past steps it reads.
        pc: How many past errors the gradient step reconsiders.
        qc: How many Markov parameters describe the effect of v on z.
        update: The paper's "gradient" step, or recursive least squares ("rls").
        rls_variance: The starting covariance of Θ for "rls", in units of 1 / z².
        floor: This fraction of the mean square of y is added to the gradient step's denominator,
            so that innovations at the level of round-off teach it nothing.

    Raises:
        ValueError: If shapes disagree, or the start is diffuse.

    Notes:
        Source: Bernstein, Jaganath and Ridley, with the controller of Venugopal and Bernstein
        (2000) and of Hoagg and Bernstein (2004).

        Cost: one run of the model in each step. A varying or nonlinear model also needs its
        linearization, times ``qc`` columns for each injection.

        Chapters: :doc:`/notebooks/masses` and :doc:`/notebooks/flow`.

    See Also:
        `ConstrainedFilter`, which finds the best such correction from Q and R.

    Example:
        The first state is measured for 1,500 steps. Afterwards its forecast has a smaller error
        than the model alone would leave.

        >>> model = rkf.Model(A=np.diag([0.9, 0.5]), C=[[1, 1]], Q=[1, 0.1], R=0.1)
        >>> x, y = rkf.simulate(model, 2000, seed=0)
        >>> f = rkf.AdaptiveEstimator(model, [[1, 0]], nc=2, update="rls", rls_variance=0.01)
        >>> error = f.run(y, z=x[:1500, 0]).forecast[:, 0] - x[:, 0]
        >>> print(error[1500:].std().round(1), x[1500:, 0].std().round(1))
        1.4 2.2
    """

    def __init__(
        self,
        model: Model | NonlinearModel,
        target: Any,
        injection: Any = None,
        *,
        nc: int = 10,
        pc: int = 6,
        qc: int = 8,
        update: str = "gradient",
        rls_variance: float = 1e-4,
        floor: float = 1e-12,
    ) -> None:
        model = model.sampled if isinstance(model, ToSample) else model
        if not isinstance(model, Model | NonlinearModel):
            raise ValueError(f"model is a {type(model).__name__}; expected a (Nonlinear)Model")
        if isinstance(model, Model):
            model.require_prior("AdaptiveEstimator")
        choice("update", update, "gradient", "rls")
        self.model, self.update = model, update
        self.orders = integer("nc", nc, 1), integer("pc", pc, 1), integer("qc", qc, 1)
        self.rls_variance = positive("rls_variance", rls_variance)
        self.floor = positive("floor", floor, zero=True)
        self.target = E = dense_matrix("target", target, "row")
        self.injection = dense_matrix(
            "injection", E.T if injection is None else injection, "column"
        )
        n = model.n_states
        if E.shape[1] != n:
            raise ValueError(f"target has shape {E.shape}; expected {n} columns, one a state")
        if len(self.injection) != n:
            raise ValueError(f"injection has shape {self.injection.shape}; expected {n} rows")
        injections = self.injection.shape[1]
        width = nc * (injections + model.n_sensors)
        size = 3 * (pc * qc + pc + qc) * width + 3 * n * qc * injections
        size += 2 * (injections * width) ** 2 * (update == "rls")
        require_memory(size, "the adaptive controller", "Lower nc, pc or qc.")

    smooth = LinearFilter.smooth  # which refuses

    def stream(self) -> AdaptiveStream:
        """Start estimating from readings as they arrive.

        Returns:
            A fresh `.AdaptiveStream`.
        """
        return AdaptiveStream(self)

    def run(self, y: Any, z: Any, u: Any = None, keep: Any = None) -> AdaptiveEstimates:
        """Estimate z over a record, tuning wherever z is measured.

        Args:
            y: The readings, (steps, sensors), with NaN where one is missing.
            z: The measured target, (steps or fewer, targets), with NaN where it is not measured.
            u: The inputs, (steps, inputs), or one number to hold, if the model has any.
            keep: The indices of the states to record, or a matrix of their combinations; all by
                default.

        Returns:
            The `.AdaptiveEstimates`.

        Raises:
            UnstableError: If the estimate runs away.
            ValueError: If a series does not fit the model, or z is never measured.

        Warns:
            StabilityWarning: If the final loop is unstable. Beyond 200 states that is not checked:
                ask the result for ``stable``.
        """
        model = self.model.linear if isinstance(self.model, NonlinearModel) else self.model
        y, z, u = signals.oldest_first(y=y, z=z, u=u)
        y = signals.readings(model, y)
        u = signals.inputs(model, u, len(y))
        z = signals.series("z", z, len(self.target), "row of target", gaps=True)
        if isinstance(y, list) or isinstance(z, list) or isinstance(u, list):
            raise ValueError("y, z and u must keep their sizes; mark a missing reading with NaN")
        if len(z) > len(y):
            raise ValueError(f"z has {len(z)} rows; expected at most {len(y)}, as y has")
        if np.isnan(z).all():
            raise ValueError("z is never measured, so there is nothing to tune the controller on")
        z = np.pad(z, ((0, len(y) - len(z)), (0, 0)), constant_values=np.nan)
        kept = Targets(keep, model.n_states)

        stream, rows = self.stream(), []
        with run_bar("Filtering", len(y)) as advance:
            for k in range(len(y)):
                x, row = stream.state, None if u is None else u[k]
                e = stream.advance(y[k], z[k], row)
                rows.append((self.target @ x, kept(x), e, stream.controller.v[0].copy()))
                advance()
        forecast, states, innovations, injections = map(np.array, zip(*rows, strict=True))
        loop = partial(stream.frozen_loop, x, row, k)
        result = AdaptiveEstimates(
            forecast, states, innovations, injections, stream.controller.theta, loop
        )
        if model.n_states <= CHECKED_UP_TO and not result.stable:
            warnings.warn(
                f"the frozen loop is unstable (spectral radius {result.spectral_radius:.4f}): "
                "its error will grow. Tune for longer, or change nc",
                StabilityWarning,
                stacklevel=2,
            )
        return result


class AdaptiveStream:
    """What `rkf.AdaptiveEstimator.stream` returns: the estimator, one reading at a time.

    See Also:
        `rkf.AdaptiveEstimator`

    Example:
        >>> model = rkf.Model(A=0.5, C=1, Q=1, R=1, x0=8)
        >>> stream = rkf.AdaptiveEstimator(model, target=[[1]]).stream()
        >>> stream.step(y=7.0, z=7.5), stream.forecast
        (array([8.]), array([4.]))
    """

    def __init__(self, design: AdaptiveEstimator) -> None:
        self.design, self.model = design, design.model
        self.k = 0  #: the number of readings taken
        self.state = design.model.x0  #: the estimate of x for the step that comes next
        sizes = design.injection.shape[1], self.model.n_sensors, len(design.target)
        self.controller = Controller(sizes, *design.orders)
        size = self.controller.theta.size if design.update == "rls" else 0
        self._covariance = design.rls_variance * np.eye(size)
        self._constant = isinstance(self.model, Model) and "A" not in self.model.varying
        self._reach: Array | None = None  # Γ, A Γ, A A Γ, ... side by side
        self._energy = self._largest = 0.0

    @property
    def forecast(self) -> Array:
        """The estimate of z for the step whose reading comes next."""
        return self.design.target @ self.state

    def step(self, y: Any, z: Any = None, u: Any = None) -> Array:
        """Take in the next reading, and tune if the target is measured too.

        Args:
            y: The reading, (sensors,), with NaN where one is missing.
            z: The target, (targets,). By default it is not measured.
            u: The input, (inputs,), if the model has any.

        Returns:
            The forecast that z had before this reading, (targets,).
        """
        forecast, model = self.forecast, self.model
        y = signals.reading("y", y, self.k, model.n_sensors)
        z = signals.reading("z", z, self.k, len(forecast))
        self.advance(y, z, signals.input_row(u, self.k, model.n_inputs))
        return forecast

    def advance(self, y: Array, z: Array, u: Array | None) -> Array:
        """`step` for checked arguments. Returns the innovation."""
        design, k, x = self.design, self.k, self.state
        e, error = y - self._reading(x, u, k), z - self.forecast
        absent, unmeasured = np.isnan(y), np.isnan(z)
        seen, known = np.where(absent, 0, y), np.where(absent, 0, e)
        self._energy += float(seen @ seen)
        self._largest = max(self._largest, *map(abs, seen.tolist() + z[~unmeasured].tolist()))
        size = max(map(abs, known.tolist() + self.controller.v[0].tolist()))
        tuning = not unmeasured.all()
        if not self.controller.theta.any():  # untuned, so this is the signals' own size
            self._largest = max(self._largest, size)
        elif size > RUNAWAY * self._largest:
            raise self._diverged("its corrections have outgrown every reading", tuning)

        following = self._following(x, u, k, tuning)
        if self._reach is None:
            self._reach = np.tile(design.injection, design.orders[2])
            for _ in range(design.orders[2]):
                self._extend(x, u, k)
        v = self.controller.inject(known, error)
        if tuning:
            H = -(design.target @ self._reach).reshape(len(z), -1, len(v)).swapaxes(0, 1)
            if self._constant and not self.controller.theta.any() and not H.any():
                raise ValueError("the injection does not reach the target within qc steps")
            if design.update == "rls":
                self.controller.regress(H, self._covariance)
            else:
                self.controller.descend(H, design.floor * self._energy / (k + 1))
        if not self._constant:
            self._extend(x, u, k)
        self.state, self.k = following + design.injection @ v, k + 1
        return e

    def _extend(self, x: Array, u: Array | None, k: int) -> None:
        """Age each past injection by one step: the paper's state-dependent Markov parameters."""
        injection = self.design.injection
        moved = self._linearization(x, u, k) @ self._reach
        self._reach = np.hstack([injection, moved[:, : -injection.shape[1]]])

    def _reading(self, x: Array, u: Array | None, k: int) -> Array:
        if isinstance(self.model, NonlinearModel):
            return self.model.read(x, u, k)
        m = self.model.at(k)
        return m.C @ x if m.D is None else m.C @ x + m.D @ u

    def _following(self, x: Array, u: Array | None, k: int, tuning: bool) -> Array:
        if isinstance(self.model, Model):
            m = self.model.at(k)
            following = m.A @ x if m.B is None else m.A @ x + m.B @ u
        else:
            try:
                if self.model.vectorized:
                    following = np.ravel(self.model.step(x[:, None].copy(), u, k))
                else:
                    following = np.asarray(self.model.step(x.copy(), u, k))
            except (ValueError, ArithmeticError) as error:
                if not self.controller.theta.any():
                    raise
                raise self._diverged(f"the model refused its state ({error})", tuning) from error
        signals.check_row("the next state", following, k, len(x))
        if not np.isfinite(following).all():
            raise self._diverged("the model's next state is not finite", tuning)
        return following

    def _linearization(self, x: Array, u: Array | None, k: int) -> Matrix:
        if isinstance(self.model, Model):
            return self.model.at(k).A
        if self.model.linearization is None:
            return self.model.linearize(x, None, u, k)[1]
        return jacobian("linearization", self.model.linearization, len(x), x, u, k)

    def frozen_loop(self, x: Array, u: Array | None, k: int) -> Array:
        """The matrix of the loop around a state, under the present controller."""
        if isinstance(self.model, Model):
            C = self.model.at(k).C
        else:
            C = self.model.linearize_sensors(x, None, u, k)[1]
        A = dense(self._linearization(x, u, k))
        return frozen_loop(A, self.design.injection, dense(C), self.controller.theta)

    def _diverged(self, symptom: str, tuning: bool) -> UnstableError:
        if not self.controller.theta.any():
            cause = "The model diverges without any correction"
        elif not tuning:
            cause = "The frozen controller is probably unstable: tune for longer, or change nc"
        elif self.design.update == "rls":
            cause = "The controller probably learns too fast: lower rls_variance"
        else:
            cause = "The Markov parameters may be wrong or too few: check the model, or raise qc"
        return UnstableError(
            f"the adaptive estimator diverged at step {self.k}: {symptom}. {cause}"
        )
