"""The exact error of any linear estimator."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from rkf.engine import factored
from rkf.engine.columns import added, follow, squares, with_noise
from rkf.engine.joint import Joint, Moved
from rkf.engine.linear_filter import LinearFilter
from rkf.engine.nonlinear import NonlinearFilter
from rkf.engine.observed import FEW, observed, reversible
from rkf.engine.schedule import Schedule
from rkf.engine.step import Step, gap_of
from rkf.models import signals
from rkf.models.linear import Model, require_model
from rkf.models.signals import Series
from rkf.support import progress
from rkf.support.covariance import symmetric
from rkf.support.matrices import EPS, Array, HorizonError, dense, integer, numbers
from rkf.support.memory import require_memory
from rkf.support.stability import UnstableError, lyapunov

QUICK, PRACTICAL = 500, 2000  # states up to which n×n arrays are the first choice, and the second
MOST_TERMS = 200_000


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
    keep: Any = None,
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
        keep: The indices of the estimates whose errors are wanted, or a matrix L, (targets,
            estimates), dense or sparse, for the errors of L times them. The default is all.

    Returns:
        The `Errors`: arrays of (kept, kept), with a first axis of time if ``steps`` is given.
        The trace of one is the total mean-square error.

    Raises:
        UnstableError: If the error grows without bound.
        TooLargeError: If n×n arrays are needed, and would not fit in memory.
        ValueError: If the filter's gains depend on the readings, or a steady error is asked of a
            model that varies.

    Notes:
        Source: the truth and the filter form one linear system, whose covariance obeys a Lyapunov
        equation; see Anderson and Moore (1979).

        Cost: of the order of n³ for each step, or once for the steady error, with n states. But
        up to 20 targets need no n×n array if A and C are constant and have transposes. They take
        a few products with A' for each step that the error takes to be forgotten.

        Chapter: :doc:`/notebooks/innovations`.

    See Also:
        `LinearFilter.run` with ``covariances="true"``, for the variances of every state of a large
        model, and `simulate`, to measure the error on a nonlinear one.

    Example:
        The Kalman filter, and then no filter at all:

        >>> model = rkf.Model(A=0.8, C=1, Q=0.36, R=1)
        >>> rkf.exact_error(rkf.KalmanFilter(model)).forecast.round(6)
        array([[0.6]])
        >>> rkf.exact_error(rkf.FixedGainFilter(model)).forecast.round(6)
        array([[1.]])

        The mean of 3,600 cells, with no 3,600 × 3,600 array:

        >>> from rkf.systems import plume
        >>> f = rkf.BalancedFilter(plume.model(60, decay=0.2), order=5)
        >>> rkf.exact_error(f, keep=np.full((1, 3600), 1 / 3600)).analysis.round(4)
        array([[0.005]])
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
    count = None if steps is None else integer("steps", steps, 0)
    with np.errstate(over="ignore", invalid="ignore"):
        if count is not None:
            return _transient(Joint(f, truth, keep), count, u, missing)
        if missing is not None:
            raise ValueError("missing is given without steps; a steady error has no gaps")
        truth.require_constant("ABCDGQRS", "a steady error (give steps for any other)")
        u = numbers("u", 0.0 if u is None else u)
        if u.shape not in ((), (truth.n_inputs,)):
            raise ValueError(f"u has shape {u.shape}; expected ({truth.n_inputs},), held for ever")
        joint, u = Joint(f, truth, keep), np.broadcast_to(u, truth.n_inputs)
        few = truth.n_states > QUICK and joint.targets.count <= FEW and reversible(joint)
        found = _by_adjoint(joint, f.steady_step(), u) if few else None
        return found or _by_lyapunov(_on_arrays(joint, 0), f.steady_step(), u)


def _on_arrays(joint: Joint, steps: int) -> Joint:
    n, size = joint.truth.n_states, joint.targets.count
    advice = (
        f"Name up to {FEW} targets with keep, if A and C are constant and have transposes, or "
        'sample the variances with run(covariances="true").'
    )
    require_memory(30 * n**2 + 4 * steps * size**2, f"the exact error for {n} states", advice)
    joint.use_arrays()
    return joint


def _by_lyapunov(joint: Joint, step: Step, u: Array) -> Errors:
    """The steady errors, from the joint system's matrices.

    Where the readings are small differences of states, they take the place of some states, so
    that nothing cancels.
    """
    maps, size = joint.maps(0, step), joint.size
    turn = back = np.eye(size)
    if factored.cancels(joint.truth):
        others = np.eye(len(joint.z0))
        turn, back = (
            T if joint.alone else block_diag(T if joint.f.tracks(0) is None else others, T)
            for T in factored.readings_as_states(joint.truth)
        )
    moved, driven = with_noise(maps, back), maps.move(np.zeros((size, 1)), u=u)
    F, noise = np.hsplit(turn @ moved.following, [size])

    # Keep only the states that can reach an error: the others may be unstable without harm.
    needed = np.any([X[:, :size].any(axis=0) for X in moved[:2] if X is not None], axis=0)
    while (wider := needed | F[needed].any(axis=0)).sum() > needed.sum():
        needed = wider
    F, noise, push = F[np.ix_(needed, needed)], noise[needed], (turn @ driven.following)[needed]
    P = lyapunov(F, noise @ noise.T, "the filter's error", "It has no steady covariance.")
    mean = np.linalg.solve(np.eye(len(F)) - F, push)

    def moments(X: Array, direct: Array) -> tuple[Array, Array]:
        on_s, rest = X[:, :size][:, needed], X[:, size:]
        bias = on_s @ mean + direct
        return symmetric(on_s @ P @ on_s.T + rest @ rest.T + bias @ bias.T), bias[:, 0]

    forecast = moments(moved.forecast, driven.forecast)
    analysis = (None, None) if step.K is None else moments(moved.analysis, driven.analysis)
    return Errors(forecast[0], analysis[0], forecast[1], analysis[1])


def _by_adjoint(joint: Joint, step: Step, u: Array) -> Errors | None:
    """The steady errors, as sums over the past of what each step's noise and input add to them.

    None if the sums are slow to end, and the model is small enough for arrays.
    """
    maps, count = joint.maps(0, step), joint.targets.count
    driven = maps.move(np.zeros((joint.size, 1)), u=u)
    first = np.vstack([dense(M).T for M in (maps.out, maps.missed) if M is not None])
    on_e = np.zeros((len(step.root), 2 * count))  # the forecasts' columns, then the analyses'
    on_e[:, count:] = 0 if step.K is None else -(maps.out @ step.K).T
    weights, noise = maps.back(np.zeros((joint.size, 2 * count)), on_e)
    weights += np.tile(first, 2)
    total, bias, peak = noise.T @ noise, on_e.T @ driven.innovation, squares(weights.T)
    small = joint.truth.n_states <= PRACTICAL
    # A bias dies only as the weights do, and not as their squares.
    dead = 1e-6 * EPS if u.any() else EPS
    with progress.bar("Following the targets back in time") as advance:
        for _ in range(PRACTICAL if small else MOST_TERMS):
            bias += weights.T @ driven.following
            weights, noise = maps.back(weights)
            total += (term := noise.T @ noise)
            peak = np.maximum(peak, left := squares(weights.T))
            if not np.isfinite(total + peak).all():
                break
            if (left <= dead * peak).all() and (term.diagonal() <= EPS * total.diagonal()).all():
                total, before, after = total + bias @ bias.T, slice(count), slice(count, None)
                analysis = (None, None) if step.K is None else (total[after, after], bias[after, 0])
                return Errors(total[before, before], analysis[0], bias[before, 0], analysis[1])
            advance()
    if small:
        return None
    raise UnstableError(
        "the filter's error is unstable, or too close to instability for a steady covariance to "
        f"be summed in {MOST_TERMS:,} steps. Give steps for the error up to some step"
    )


def _transient(joint: Joint, steps: int, u: Any, missing: Any) -> Errors:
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

    gains = partial(_gains, f, truth, steps, steps not in lengths, u, missing)
    small = observed(joint, gains, steps + 1) if truth.n_states > QUICK else None
    found = map(added, follow(small or _on_arrays(joint, steps), gains, 0, _moments))
    series = ([M for M in parts if M is not None] for parts in zip(*found, strict=True))
    return Errors(*(signals.stack(rows) if rows else None for rows in series))


def _gains(
    f: Any, truth: Model, steps: int, whole: bool, u: Any, missing: Any
) -> Iterator[tuple[Any, ...]]:
    """The gains and inputs for k = 0..steps. The last may lack them, and must unless ``whole``."""
    schedule = Schedule(f)
    for k in range(steps + 1):
        if k == steps and (not whole or (schedule.step is not None and schedule.step.K is None)):
            break
        try:
            m = truth.at(k)
            step = schedule.next(k, None if missing is None else gap_of(missing[k] != 0))
        except (HorizonError, IndexError):  # the latter from a function that looks up a list
            if k < steps:
                raise
            break
        yield step, np.full(m.n_inputs, u or 0.0) if u is None or np.isscalar(u) else u[k]
    else:
        return
    yield None, None


def _moments(k: int, block: int, moved: Moved) -> list[Array | None]:
    """What a block of columns adds to each field of `Errors`. The first block is the mean."""
    errors = moved.forecast, moved.analysis
    means = [X if X is None else np.zeros(len(X)) if block else X[:, 0] for X in errors]
    return [X if X is None else X @ X.T for X in errors] + means
