"""The heated wire of Arif, Widodo, Salmah and Apriliani: a small model with a known input.

Notes:
    Cost: A is tridiagonal, and sparse above 200 states.

    Chapter: :doc:`/notebooks/wire`.

See Also:
    `rkf.ReducedModelFilter`, and `rkf.systems.stator` for heat in two dimensions.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from rkf.models.linear import Model
from rkf.support.matrices import DENSE_UP_TO, choice, integer, positive


def model(
    segments: int = 20,
    *,
    gamma: float = 0.4,
    left: str = "insulated",
    sensors: Sequence[float] = (0.25, 0.5, 0.75),
    process_variance: float = 0.01,
    sensor_variance: float = 0.01,
    initial_variance: float = 0.3,
) -> Model:
    """Make the model of the temperatures at the inner points. The input is the right end's.

    Args:
        segments: The paper's N. There is one state fewer.
        gamma: α² Δt / Δx², the fraction of a temperature difference that crosses in a step.
        left: The left end is "insulated", or held "cold" at zero. The paper has both.
        sensors: Their places, as fractions of the length; each reads the nearest point.
        process_variance: Q is this multiple of I.
        sensor_variance: R is this multiple of I.
        initial_variance: P0 is this multiple of I.

    Returns:
        A `rkf.Model`.

    Raises:
        ValueError: If ``gamma`` is above 0.5, where the explicit step is unstable.

    Example:
        >>> from rkf.systems import wire
        >>> wire.model(segments=20)
        Model(19 states, 3 sensors, 1 input)
    """
    n = integer("segments", segments, 3) - 1
    choice("left", left, "insulated", "cold")
    if positive("gamma", gamma) > 0.5:
        raise ValueError(
            f"gamma is {gamma}; expected at most 0.5. Above that the explicit step multiplies "
            "the finest ripples by nearly 1 - 4 gamma < -1, and they grow: shorten the time step"
        )
    if not len(sensors) or not all(0 < place < 1 for place in sensors):
        raise ValueError(f"sensors is {sensors}; expected fractions of the length, from 0 to 1")
    middle = np.full(n, 1 - 2 * gamma)
    middle[0] += gamma * (left == "insulated")
    A = sparse.diags_array([gamma, middle, gamma], offsets=[-1, 0, 1], shape=(n, n))
    points = np.clip(np.floor(np.multiply(sensors, segments) + 0.5).astype(int), 1, n)
    return Model(
        A=A.toarray() if n <= DENSE_UP_TO else A,
        B=gamma * np.eye(n, 1, 1 - n),
        C=np.vstack([np.eye(1, n, point - 1) for point in points]),
        Q=process_variance,
        R=sensor_variance,
        P0=initial_variance,
    )
