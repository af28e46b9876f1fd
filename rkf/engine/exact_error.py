"""The exact error of any linear estimator."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from rkf.engine import factored
from rkf.engine.diffuse import is_nearly_diffuse
from rkf.engine.linear_filter import LinearFilter
from rkf.engine.nonlinear import NonlinearFilter
from rkf.engine.schedule import Schedule
from rkf.engine.step import Step, gap_of
from rkf.models import signals
from rkf.models.linear import Model, require_model
from rkf.models.signals import Series
from rkf.support.covariance import factor, symmetric
from rkf.support.matrices import Array, HorizonError, Matrix, dense, integer, numbers
from rkf.support.memory import require_memory
from rkf.support.stability import UnstableError, lyapunov


@dataclass(frozen=True)
class Errors:
    """What `exact_error` returns: the true errors of a filter, steady or with time first.

    ``forecast`` and ``analysis`` are mean squares E[e e'] of e = truth - estimate. They are
    covariances when the bias is zero, and include the square of the bias otherwise.

    See Also:
        `exact_error`

    Example:
        >>> f = rkf.KalmanFilter(rkf.Model(A=0.8, C=1, Q=0.36, R=1))
        >>> rkf.exact_error(f).analysis.round(3)
        array([[0.375]])
        >>> rkf.exact_error(f, steps=2).analysis.ravel().round(3)
        array([0.5  , 0.405, 0.382])
    """

    forecast: Series  #: of the estimate from y[0..k-1]
    analysis: Series  #: of the estimate from y[0..k]; None for an estimator that only predicts
    forecast_bias: Series  #: E[e]
    analysis_bias: Series  #: the same for the analysis


def exact_error(
    f: LinearFilter,
    steps: int | None = None,
    *,
    truth: Model | None = None,
    u: Any = None,
    missing: Any = None,
) -> Errors:
    """Find the true mean-square error of a linear filter, with no random draws.

    A filter's own covariance is right only if its model is. This gives the error of the gains that
    it really uses, on the system that really makes the data.

    Args:
        f: Any filter of a linear model.
        steps: Give the errors for k = 0..steps. By default, give the steady ones. The last
            analysis is left out if a sequence of matrices, ``u`` or ``missing`` end before it.
        truth: The `Model` that makes the data; by default the filter's own.
        u: The inputs, zero by default: (steps, inputs), or for the steady error one vector that is
            held for ever. They matter only to a filter that is biased by them.
        missing: With ``steps``: booleans, (steps, sensors), True where a reading is absent. By
            default none is.

    Returns:
        The `Errors`: arrays of (estimates, estimates), with a first axis of time if ``steps`` is
        given. The trace of one is the total mean-square error.

    Raises:
        UnstableError: If the error grows without bound.
        TooLargeError: If the n×n arrays would not fit in memory.
        ValueError: If the filter's gains depend on the readings, or a steady error is asked of a
            model that varies.

    Notes:
        Source: the truth and the filter form one linear system, whose covariance obeys a Lyapunov
        equation; see Anderson and Moore (1979).

        Cost: of the order of n³ for each step, or once for the steady error, with n states.

        Chapter: :doc:`/notebooks/innovations`.

    See Also:
        `simulate`, to measure the error of a larger or nonlinear model.

    Example:
        The Kalman filter, and then no filter at all:

        >>> model = rkf.Model(A=0.8, C=1, Q=0.36, R=1)
        >>> rkf.exact_error(rkf.KalmanFilter(model)).forecast.round(6)
        array([[0.6]])
        >>> rkf.exact_error(rkf.FixedGainFilter(model)).forecast.round(6)
        array([[1.]])
    """
    if not hasattr(f, "advance"):
        raise ValueError(f"f is a {type(f).__name__}; expected a linear filter")
    if isinstance(f, NonlinearFilter):
        f.require_linear("exact_error")
    truth = f.model if truth is None else truth
    truth = require_model("truth", truth)
    for name in ("n_states", "n_sensors", "n_inputs"):
        if getattr(truth, name) != getattr(f.model, name):
            raise ValueError(
                f"truth has {getattr(truth, name)} {name[2:]}; expected "
                f"{getattr(f.model, name)}, like the filter's model"
            )
    count = 0 if steps is None else integer("steps", steps, 0)
    size = truth.n_states if (L := f.target_at(0)) is None else L.shape[0]
    require_memory(
        30 * truth.n_states**2 + 4 * count * size**2,
        f"the exact error for {truth.n_states} states",
        "Estimate the error with rkf.simulate instead, or ask for fewer steps.",
    )
    if steps is not None:
        with np.errstate(over="ignore", invalid="ignore"):
            return _transient(_Joint(f, truth), count, u, missing)
    if missing is not None:
        raise ValueError("missing is given without steps; a steady error has no gaps")
    truth.require_constant("ABCDGQRS", "a steady error (give steps for any other)")
    return _steady(_Joint(f, truth), u)


class _Joint:
    """The truth x and the filter's state z, as one linear system in s = (d, x), d = E x - z.

    Where the filter carries the whole state under the true A and C, d evolves alone. Leaving
    x out then allows an unstable truth, whose error can still be bounded. Where the readings are
    small differences of states, s holds them in place of some states, so that nothing cancels.
    """

    def __init__(self, f: LinearFilter, truth: Model) -> None:
        self.f, self.truth = f, truth
        whole = f.tracks(0) is None and f.readout(0) is None and f.target_at(0) is None
        self.alone = whole and _equal(truth.A, f.model.A) and _equal(truth.C, f.model.C)
        self.turn = self.back = None
        if f.time_invariant and not truth.varying and factored.cancels(truth):
            others = np.eye(len(f.initial_state()))
            self.turn, self.back = (
                T if self.alone else block_diag(T if f.tracks(0) is None else others, T)
                for T in factored.readings_as_states(truth)
            )

    def _join(self, on_d: Array, on_x: Any) -> Array:
        """A map of s, from those of d and x."""
        joined = on_d if self.alone else np.hstack([on_d, on_x()])
        return joined if self.back is None else joined @ self.back

    def _turned(self, *parts: Array) -> list[Array]:
        """Maps to s, from maps to (d, x)."""
        return [part if self.turn is None else self.turn @ part for part in parts]

    def initial(self) -> tuple[Array, Array, Array]:
        """The mean of s[0], and its covariance as P + X X'. X takes a P0 that would swamp P."""
        n, z0 = self.truth.n_states, self.f.initial_state()
        E = _or_identity(self.f.tracks(0), n)
        spread = E if self.alone else np.vstack([E, np.eye(n)])
        mean = spread @ self.truth.x0
        mean[: len(z0)] -= z0
        mean, spread = self._turned(mean, spread)
        if is_nearly_diffuse(self.truth):
            return mean, np.zeros((len(mean),) * 2), spread @ dense(factor(self.truth.P0))
        return mean, spread @ dense(self.truth.P0) @ spread.T, spread[:, :0]

    def forecast(self, k: int, n: int) -> Array:
        """The forecast error as a map of s, when x has n entries."""
        E = _or_identity(self.f.tracks(k), n)
        out = _or_identity(self.f.readout(k), len(E))
        return self._join(out, lambda: _or_identity(self.f.target_at(k), n) - out @ E)

    def analysis(self, k: int, step: Step) -> tuple[Array, Array, Array] | None:
        """The analysis error: its maps of s and of u, and the covariance of the rest."""
        if step.K is None:
            return None
        m = self.truth.at(k)
        K = _or_identity(self.f.readout(k), len(step.K)) @ step.K
        on_s, on_u = self._innovation(k, step)
        return self.forecast(k, m.A.shape[1]) - K @ on_s, -K @ on_u, K @ m.R @ K.T

    def _innovation(self, k: int, step: Step) -> tuple[Array, Array]:
        m, H = self.truth.at(k), dense(step.H)
        E = _or_identity(self.f.tracks(k), m.A.shape[1])
        shape = len(H), m.n_inputs
        on_u = _or_zero(m.D, shape) - _or_zero(step.D, shape)
        return self._join(H, lambda: dense(m.C) - H @ E), on_u

    def transition(self, k: int, step: Step) -> tuple[Array, Array, Array]:
        """F, B and V in s+ = F s + B u + noise of covariance V."""
        m = self.truth.at(k)
        A, F, gain = dense(m.A), dense(step.F), step.predictor_gain()
        rows, n = A.shape
        now, then = _or_identity(self.f.tracks(k), n), _or_identity(self.f.tracks(k + 1), rows)
        on_s, on_u = self._innovation(k, step)
        B = _or_zero(m.B, (rows, m.n_inputs))
        Fs = self._join(F, lambda: then @ A - F @ now) - gain @ on_s
        Bs = then @ B - _or_zero(step.B, (len(F), m.n_inputs)) - gain @ on_u
        on_w, on_v = then, -gain
        if not self.alone:
            Fs = np.vstack([Fs, self._join(np.zeros((rows, F.shape[1])), lambda: A)])
            Bs, on_w = np.vstack([Bs, B]), np.vstack([then, np.eye(rows)])
            on_v = np.vstack([on_v, np.zeros((rows, len(m.R)))])
        Fs, Bs, on_w, on_v = self._turned(Fs, Bs, on_w, on_v)
        V = on_w @ self.truth.noise(k) @ on_w.T + on_v @ m.R @ on_v.T
        if m.GS is not None:
            V += 2 * on_w @ m.GS @ on_v.T  # symmetrized below
        return Fs, Bs, symmetric(V)


def _steady(joint: _Joint, u: Any) -> Errors:
    f, truth = joint.f, joint.truth
    u = numbers("u", 0.0 if u is None else u)
    if u.shape not in ((), (truth.n_inputs,)):
        raise ValueError(f"u has shape {u.shape}; expected ({truth.n_inputs},), held for ever")
    u = np.broadcast_to(u, truth.n_inputs)
    step = f.steady_step()
    F, B, V = joint.transition(0, step)
    forecast, analysis = joint.forecast(0, truth.n_states), joint.analysis(0, step)

    # Keep only the states that can reach an error: the others may be unstable without harm.
    needed = forecast.any(axis=0) | (analysis is not None and analysis[0].any(axis=0))
    while (wider := needed | F[needed].any(axis=0)).sum() > needed.sum():
        needed = wider
    block = np.ix_(needed, needed)
    mean, P = np.zeros(len(F)), np.zeros_like(F)
    P[block] = lyapunov(F[block], V[block], "the filter's error", "It has no steady covariance.")
    mean[needed] = np.linalg.solve(np.eye(needed.sum()) - F[block], B[needed] @ u)

    forecast_square, forecast_bias = _moments(mean, P, forecast)
    square, bias = (None, None) if analysis is None else _moments(mean, P, *analysis, u=u)
    return Errors(forecast_square, square, forecast_bias, bias)


def _transient(joint: _Joint, steps: int, u: Any, missing: Any) -> Errors:
    f, truth = joint.f, joint.truth
    truth.require_prior("the exact error at each step")
    signals.check_horizon(truth, steps)
    signals.check_horizon(f.model, steps)
    if u is not None and not np.isscalar(u):
        u = signals.inputs(truth, u, len(u))
    if missing is not None:
        missing = signals.series("missing", missing, truth.n_sensors, "sensor")
    lengths = []
    for name, given in (("u", u), ("missing", missing)):
        if given is not None and not np.isscalar(given):
            if len(given) not in (steps, steps + 1):
                raise ValueError(f"{name} has {len(given)} rows; expected {steps} or {steps + 1}")
            lengths.append(len(given))

    schedule, n = Schedule(f), truth.n_states
    mean, P, X = joint.initial()
    forecasts, analyses, last = [], [], None
    for k in range(steps + 1):
        if not np.isfinite(P).all():
            raise UnstableError(f"the filter's error is unstable: it overflowed by step {k}")
        forecasts.append(_moments(mean, P, joint.forecast(k, n), X=X))
        if k == steps and (steps in lengths or (last is not None and last.K is None)):
            break
        try:
            m = truth.at(k)
            step = schedule.next(k, None if missing is None else gap_of(missing[k] != 0))
        except (HorizonError, IndexError):  # the latter from a function that looks up a list
            if k < steps:
                raise
            break
        row = np.full(m.n_inputs, u or 0.0) if u is None or np.isscalar(u) else u[k]
        fresh = step is not last or bool(truth.varying)
        if fresh:
            analysis = joint.analysis(k, step)
        if analysis is not None:
            analyses.append(_moments(mean, P, *analysis, u=row, X=X))
        if k < steps:
            if fresh:
                F, B, V = joint.transition(k, step)
            mean, P, n, last = F @ mean + B @ row, F @ P @ F.T + V, m.A.shape[0], step
            X = F @ X

    def part(moments: list[tuple[Array, Array]], which: int) -> Series:
        return signals.stack([pair[which] for pair in moments]) if moments else None

    return Errors(part(forecasts, 0), part(analyses, 0), part(forecasts, 1), part(analyses, 1))


def _moments(
    mean: Array,
    P: Array,
    on_s: Array,
    on_u: Any = None,
    noise: Any = 0.0,
    u: Any = None,
    X: Any = None,
) -> tuple[Array, Array]:
    """The mean square and the mean of an error."""
    bias = on_s @ mean if on_u is None else on_s @ mean + on_u @ u
    if X is not None and X.size:
        X = on_s @ X
        noise = noise + X @ X.T
    return symmetric(on_s @ P @ on_s.T + noise + np.outer(bias, bias)), bias


def _equal(a: Matrix, b: Matrix) -> bool:
    return a is b or (isinstance(a, np.ndarray) and np.array_equal(a, b))


def _or_identity(M: Matrix | None, size: int) -> Array:
    return np.eye(size) if M is None else dense(M)


def _or_zero(M: Matrix | None, shape: tuple[int, int]) -> Array:
    return np.zeros(shape) if M is None else dense(M)
