"""The classical fourth-order Runge-Kutta method."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from rkf.support.matrices import Array


def step(rate: Callable[[Array], Array], dt: float, count: int, x: Array, u: Any, k: int) -> Array:
    """The state after ``count`` steps of length dt, where dx/dt = rate(x)."""
    for _ in range(count):
        a = rate(x)
        b = rate(x + dt / 2 * a)
        c = rate(x + dt / 2 * b)
        d = rate(x + dt * c)
        x = x + dt / 6 * (a + 2 * (b + c) + d)
    return x
