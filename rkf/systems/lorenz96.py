"""Lorenz's 1996 model of the weather around a circle of latitude."""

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
    """dx[i]/dt = (x[i+1] - x[i-2]) x[i-1] - x[i] + forcing, for one state or for each column."""
    ring = np.concatenate([x[-2:], x, x[:1]])
    return (ring[3:] - ring[:-3]) * ring[1:-2] - x + forcing


def model(
    n: int = 40, sensors: Any = None, *, forcing: float = 8.0, dt: float = 0.05, substeps: int = 1
) -> NonlinearModel:
    """n variables on a ring, read with variance 1 after ``substeps`` Runge-Kutta steps of ``dt``.

    ``sensors`` lists the variables that are read; all by default. There is no process noise. x0
    is on the attractor, and P0 is 0.1 I. For other noises, use ``replace``.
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
    """The sparse ``localization`` for `model`: weights that reach zero ``radius`` places away."""
    return sparse_taper(np.arange(integer("n", n, 4)), _read(n, sensors), radius, period=n)


def _read(n: int, sensors: Any) -> Array:
    return np.arange(n) if sensors is None else indices("sensors", sensors, n)
