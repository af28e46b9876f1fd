"""Lorenz's model of the weather around a circle of latitude: chaos in any number of variables.

Notes:
    Source: Lorenz (1996).

    Cost: in proportion to the number of variables, for each step and member.

    Chapter: :doc:`/notebooks/chaos`.

See Also:
    `rkf.systems.lorenz63` and `rkf.EnsembleFilter`.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from rkf.filters.tapers import sparse_taper
from rkf.models.nonlinear import NonlinearModel
from rkf.support.covariance import diagonal
from rkf.support.matrices import Array, Matrix, indices, integer, positive
from rkf.support.memory import require_states
from rkf.systems import runge_kutta

SPIN_UP = 10.0  # the time that carries a rough start to the attractor


def rate(x: Array, forcing: float | Array = 8.0) -> Array:
    """Give dx[i]/dt = (x[i+1] - x[i-2]) x[i-1] - x[i] + forcing, with indices around the ring.

    Args:
        x: One state, (n,), or several, (n, members).
        forcing: The constant that drives each variable.

    Returns:
        The derivative, in the shape of x.

    Example:
        A ring that equals its forcing everywhere is at rest.

        >>> from rkf.systems import lorenz96
        >>> lorenz96.rate(np.full(4, 8.0))
        array([0., 0., 0., 0.])
    """
    ring = np.concatenate([x[-2:], x, x[:1]])
    return (ring[3:] - ring[:-3]) * ring[1:-2] - x + forcing


def model(
    n: int = 40, sensors: Any = None, *, forcing: float = 8.0, dt: float = 0.05, substeps: int = 1
) -> NonlinearModel:
    """Make the model of n variables on a ring, which are read with variance 1.

    There is no process noise. x0 is on the attractor, and P0 is 0.1 I. For other noises, use
    ``replace``.

    Args:
        n: The number of variables, at least 4.
        sensors: The indices of those that are read; all by default.
        forcing: As for `rate`.
        dt: The length of a Runge-Kutta step.
        substeps: The number of those from one reading to the next.

    Returns:
        A `rkf.NonlinearModel`.

    Example:
        >>> from rkf.systems import lorenz96
        >>> lorenz96.model(40, sensors=range(0, 40, 2))
        NonlinearModel(40 states, 20 sensors)
    """
    require_states(integer("n", n, 4), "a Lorenz-96 model")
    forcing, dt = positive("forcing", forcing, zero=True), positive("dt", dt)
    derivative = partial(rate, forcing=np.array(forcing))
    x0, short = np.random.default_rng(0).standard_normal(n), 0.4 / max(forcing, 8)
    x0 = runge_kutta.step(derivative, short, round(SPIN_UP / short), x0, None, 0)
    step = partial(runge_kutta.step, derivative, dt, integer("substeps", substeps, 1))
    C = diagonal(np.ones(n))[_read(n, sensors)]
    return NonlinearModel(step, C=C, x0=x0, R=1, P0=0.1, vectorized=True)


def taper(n: int, radius: float, sensors: Any = None) -> Matrix:
    """Give the ``localization`` for an ensemble filter of `model`.

    Args:
        n: The number of variables.
        radius: The weights reach zero this many places from a sensor.
        sensors: The indices of the variables that are read; all by default.

    Returns:
        A sparse array, (n, sensors).

    Example:
        >>> from rkf.systems import lorenz96
        >>> lorenz96.taper(6, radius=2, sensors=[0]).toarray().round(2).T
        array([[1.  , 0.21, 0.  , 0.  , 0.  , 0.21]])
    """
    return sparse_taper(np.arange(integer("n", n, 4)), _read(n, sensors), radius, period=n)


def _read(n: int, sensors: Any) -> Array:
    return np.arange(n) if sensors is None else indices("sensors", sensors, n)
