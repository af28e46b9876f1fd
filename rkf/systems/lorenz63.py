"""Lorenz's 1963 model of convection: three variables, and a butterfly."""

from __future__ import annotations

from functools import partial

import numpy as np

from rkf.models.nonlinear import NonlinearModel
from rkf.support.matrices import Array, integer, positive
from rkf.systems import runge_kutta


def rate(state: Array, sigma: float = 10.0, rho: float = 28.0, beta: float = 8 / 3) -> Array:
    """The time derivative of (x, y, z), for one state or for each column."""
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
    """Each variable is read with variance 2, after ``substeps`` Runge-Kutta steps of ``dt``.

    There is no process noise. x0 is on the standard attractor, and P0 is 2 I. For other sensors
    or noises, use ``replace``.
    """
    sigma, rho, beta = positive("sigma", sigma), positive("rho", rho), positive("beta", beta)
    derivative = partial(rate, sigma=sigma, rho=rho, beta=beta)
    step = partial(
        runge_kutta.step, derivative, positive("dt", dt), integer("substeps", substeps, 1)
    )
    return NonlinearModel(step, C=np.eye(3), x0=[1.509, -1.531, 25.46], R=2, P0=2, vectorized=True)
