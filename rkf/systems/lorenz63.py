"""Lorenz's model of convection: three variables, and a butterfly.

Notes:
    Source: Lorenz (1963).

    Cost: four evaluations of `rate` for each Runge-Kutta step.

    Chapter: :doc:`/notebooks/chaos`.

See Also:
    `rkf.systems.lorenz96` and `rkf.ExtendedKalmanFilter`.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from rkf.models.nonlinear import NonlinearModel
from rkf.support.matrices import Array, integer, positive
from rkf.systems import runge_kutta


def rate(state: Array, sigma: float = 10.0, rho: float = 28.0, beta: float = 8 / 3) -> Array:
    """Give the time derivative of the state (x, y, z).

    Args:
        state: One state, (3,), or several, (3, members).
        sigma: The Prandtl number.
        rho: The Rayleigh number, relative to that at which convection starts.
        beta: A factor from the shape of the convection cells.

    Returns:
        The derivative, in the shape of ``state``.

    Example:
        >>> from rkf.systems import lorenz63
        >>> lorenz63.rate(np.array([1.0, 0.0, 0.0]))
        array([-10.,  28.,   0.])
    """
    x, y, z = state
    return np.array([sigma * (y - x), x * (rho - z) - y, x * y - beta * z])


def model(
    *,
    sigma: float = 10.0,
    rho: float = 28.0,
    beta: float = 8 / 3,
    dt: float = 0.01,
    substeps: int = 25,
) -> NonlinearModel:
    """Make the model in which each variable is read with variance 2.

    There is no process noise. x0 is on the standard attractor, and P0 is 2 I. For other sensors or
    noises, use ``replace``.

    Args:
        sigma: As for `rate`.
        rho: As for `rate`.
        beta: As for `rate`.
        dt: The length of a Runge-Kutta step.
        substeps: The number of those from one reading to the next.

    Returns:
        A `rkf.NonlinearModel`.

    Example:
        >>> from rkf.systems import lorenz63
        >>> lorenz63.model().replace(C=[[1, 0, 0]])
        NonlinearModel(3 states, 1 sensor)
    """
    sigma, rho, beta = positive("sigma", sigma), positive("rho", rho), positive("beta", beta)
    derivative = partial(rate, sigma=sigma, rho=rho, beta=beta)
    step = partial(
        runge_kutta.step, derivative, positive("dt", dt), integer("substeps", substeps, 1)
    )
    return NonlinearModel(step, C=np.eye(3), x0=[1.509, -1.531, 25.46], R=2, P0=2, vectorized=True)
