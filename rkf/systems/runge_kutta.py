"""The classical fourth-order Runge-Kutta method."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from rkf.support.matrices import Array


def step(rate: Callable[[Array], Array], dt: float, count: int, x: Array, u: Any, k: int) -> Array:
    """The state after ``count`` steps of length dt, where dx/dt = rate(x)."""
    # Arrays of no dimensions are quicker to multiply by than Python's numbers.
    half, whole, sixth = np.array(dt / 2), np.array(dt), np.array(dt / 6)
    for _ in range(count):
        a = rate(x)
        b = rate(x + half * a)
        c = rate(x + half * b)
        d = rate(x + whole * c)
        middle = b + c
        x = x + sixth * (a + (middle + middle) + d)
    return x
