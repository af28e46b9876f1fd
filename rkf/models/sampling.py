"""Exact sampling of continuous-time systems."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm

from rkf.models.linear import Model
from rkf.models.pencil import Pencil
from rkf.models.stationary import Gramian
from rkf.support.covariance import covariance, factor, symmetric
from rkf.support.matrices import Array, dense, dense_matrix, positive
from rkf.support.stability import UnstableError, equilibrated

NO_CORRELATION = "S is given, but correlated noise has no meaning in continuous time here"
SIGN = "Check the sign of A: a stiffness matrix K enters as A = -K."
WORTHWHILE = 1000  # states are rescaled if that shrinks A this much; less costs too few digits


class Sampled(NamedTuple):
    """The matrices of x[k+1] = A x[k] + B u[k] + w[k], with cov(w) = Q."""

    A: Array
    B: Array | None
    Q: Array | None


def discretize(A: Any, dt: float, *, B: Any = None, intensity: Any = None) -> Sampled:
    """Sample dx/dt = A x + B u + noise exactly, with u held between samples.

    Args:
        A: The rates, (states, states).
        dt: The time between samples.
        B: The effect of the inputs, (states, inputs). By default there are none.
        intensity: The spectral density of the white noise on the states: (states, states), its
            diagonal or a number. By default there is none.

    Returns:
        A named tuple ``A, B, Q`` for x[k+1] = A x[k] + B u[k] + w[k] with cov(w) = Q. ``B`` is
        None without inputs, and ``Q`` without noise.

    Raises:
        UnstableError: If the state would overflow within one step.
        ValueError: If shapes disagree, or ``dt`` is not positive.

    Notes:
        Source: the block exponentials of Van Loan (1978). The states are rescaled first, so they
        may be in any units.

        Cost: of the order of n³, for n states.

        Chapter: :doc:`/notebooks/linear_systems`.

    See Also:
        `ContinuousModel`, which samples itself and may be large, and `multirate`.

    Example:
        In half a second, an integrator gathers half of its input and of its noise's intensity.

        >>> rkf.discretize(0, 0.5, B=2, intensity=3)
        Sampled(A=array([[1.]]), B=array([[1.]]), Q=array([[1.5]]))
    """
    A = dense_matrix("A", A)
    n = len(A)
    if A.shape != (n, n):
        raise ValueError(f"A has shape {A.shape}; expected a square matrix")
    # An exponential is accurate only relative to its norm, so the states' units must not set that.
    # The identity gives a state that has no rate of its own, such as an integrator, the rate 1/dt.
    sizes = np.abs(A) * positive("dt", dt) + np.eye(n)
    alike, units = equilibrated(sizes)
    units = units[:, None] if sizes.max() > WORTHWHILE * alike.max() else np.ones((n, 1))
    A = A / units * units.T
    with np.errstate(over="ignore", invalid="ignore"):
        step = expm(A * dt)
        if not np.isfinite(step * step).all():  # as a covariance would be
            raise UnstableError(f"A is so unstable that a step of dt = {dt:g} overflows. {SIGN}")
    held = noise = None
    if B is not None:
        B = dense_matrix("B", B, "column")
        if len(B) != n:
            raise ValueError(f"B has shape {B.shape}; expected {n} rows, one a state")
        scale = units * (np.abs(B / units).max() * dt or 1.0)
        block = np.block([[A, B / scale], [np.zeros((B.shape[1], n + B.shape[1]))]])
        held = expm(block * dt)[:n, n:] * scale
    if intensity is not None:
        W = covariance("intensity", intensity)
        W = W * np.eye(n) if isinstance(W, float) else dense(W)
        if W.shape != (n, n):
            raise ValueError(f"intensity has shape {W.shape}; expected {(n, n)}")
        noise = _integrated_noise(A, W / units / units.T, dt) * units * units.T
    return Sampled(step * units / units.T, held, noise)


def sampled(model: Model, dt: float | None) -> Model:
    """A model whose matrices are in continuous time, sampled every ``dt``; unchanged for None."""
    if dt is None:
        return model
    model.require_constant("ABGQ", "sampling a continuous model")
    if model.S is not None:
        raise ValueError(NO_CORRELATION)
    step = discretize(model.A, dt, B=model.B, intensity=model.noise())
    try:
        return model.replace(A=step.A, B=step.B, G=None, Q=step.Q)
    except ValueError:  # round-off has left a nearly singular Q indefinite
        if step.Q is None or not np.isfinite(step.Q).all():
            raise
        root = factor(step.Q)
        return model.replace(A=step.A, B=step.B, G=None, Q=root @ root.T)


class Multirate(NamedTuple):
    """What `rkf.multirate` returns: a system that is sampled whenever any of its sensors reports.

    See Also:
        `rkf.multirate`

    Example:
        >>> model, times, sensors = rkf.multirate(-1, [[1], [1]], [1, 2], 1, intensity=1, R=1)
        >>> times, sensors
        (array([0. , 0.5, 1. ]), [[0, 1], [1], [0, 1]])
        >>> model.at(1).C.shape
        (1, 1)
    """

    model: Model  #: step k has one row of C for each sensor that reports then
    times: Array  #: of the steps
    sensors: list[list[int]]  #: which sensors report at each step


def multirate(
    A: Any, C: Any, rates: Sequence[Any], duration: float, *, intensity: Any, R: Any, **start: Any
) -> Multirate:
    """Sample dx/dt = A x + noise for sensors that report at different rates.

    There is a step whenever any sensor reports. All report at time 0.

    Args:
        A: The rates of the state, (states, states).
        C: What the sensors read, (sensors, states).
        rates: How often each sensor reports in a unit of time, (sensors,).
        duration: The last step is at this time, or just before it.
        intensity: The spectral density of the white noise on the states, (states, states).
        R: The covariance of all the sensors together, (sensors, sensors).
        start: ``x0`` and ``P0``, as for `Model`.

    Returns:
        A `.Multirate`: the varying model, the time of each step, and the sensors that report then.
        Its readings are a list of vectors, with one entry for each sensor that reports.

    Raises:
        ValueError: If shapes disagree, a matrix varies, or a rate is not positive.

    Notes:
        Source: each interval is sampled as in Van Loan (1978).

        Cost: of the order of n³ for each distinct interval, for n states.

        Chapter: :doc:`/notebooks/beam`.

    See Also:
        `discretize`. If each rate divides the fastest, a constant `Model` with NaN for the absent
        readings is simpler.

    Example:
        >>> found = rkf.multirate(-1, [[1], [1]], [2, 3], 1, intensity=1, R=1)
        >>> found.times.round(2)
        array([0.  , 0.33, 0.5 , 0.67, 1.  ])
        >>> found.sensors
        [[0, 1], [1], [0], [1], [0, 1]]
    """
    whole = Model(A=A, C=C, Q=intensity, R=R, **start)
    whole.require_constant("ACQR", "multirate sampling")
    if len(rates) != whole.n_sensors:
        raise ValueError(f"rates has {len(rates)} entries; expected {whole.n_sensors}, as C has")

    def exact(name: str, value: Any) -> Fraction:
        """The simplest fraction that rounds to the value, so that 3 × 1/30 meets 5 × 1/50."""
        value = positive(name, float(value))
        simple = Fraction(value).limit_denominator(10**6)
        return simple if abs(simple - value) <= 1e-12 * value else Fraction(value)

    end = exact("duration", duration)
    reports: dict[Fraction, list[int]] = {}
    for sensor, given in enumerate(rates):
        rate = exact("a rate", given)
        for count in range(int(end * rate) + 2):  # one beyond the end gives the last interval
            reports.setdefault(count / rate, []).append(sensor)
    instants = sorted(reports)
    times = [t for t in instants if t <= end]
    sensors = [reports[t] for t in times]
    over = cache(lambda dt: discretize(whole.A, float(dt), intensity=whole.Q))
    steps = [over(later - t) for t, later in zip(times, instants[1:], strict=False)]
    rows = dense(whole.C)
    if whole.stationary:  # the sampled matrices vary, but leave this covariance as it is
        whole = whole.replace(P0=Gramian(whole, Pencil(whole.A)).array)
    model = whole.replace(
        A=[step.A for step in steps],
        Q=[step.Q for step in steps],
        C=[rows[now] for now in sensors],
        R=[whole.R[np.ix_(now, now)] for now in sensors],
    )
    return Multirate(model, np.array(times, dtype=float), sensors)


def _integrated_noise(A: Array, W: Array, dt: float, least: int = 0) -> Array:
    """Van Loan's integral over a step short enough for exp(-A h), then doubled up to dt.

    A variance that is tiny beside the others may come from a high power of A, which `expm` leaves
    out. The doublings restore it, so there are then at ``least`` 8.
    """
    n = len(A)
    doublings = int(np.ceil(np.log2(max(np.linalg.norm(A, 1) * dt, 2**least))))
    h = dt / 2**doublings
    scale = np.abs(W).max() * h or 1.0
    block = expm(np.block([[-A, W / scale], [np.zeros((n, n)), A.T]]) * h)
    F = block[n:, n:].T
    Q = F @ block[:n, n:] * scale
    for _ in range(doublings):
        Q, F = Q + F @ Q @ F.T, F @ F
    if doublings < 8 and (Q.diagonal()[Q.diagonal() != 0] < 1e-12 * Q.max()).any():
        return _integrated_noise(A, W, dt, 8)
    return symmetric(Q)
