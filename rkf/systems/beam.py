"""The simply supported beam of Kim et al. (2009), with sensors that report at different rates.

Notes:
    Cost: there are two states for each mode, and one set of matrices for each step.

    Chapter: :doc:`/notebooks/beam`.

See Also:
    `rkf.multirate` and `rkf.SubspaceFilter`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag, solve_continuous_lyapunov

from rkf.models.sampling import Multirate, multirate
from rkf.support.matrices import Array, integer, positive


def deflection(place: float, n_modes: int = 5) -> Array:
    """Give the row that reads the deflection at one place from the state.

    The state is (amplitude 1, its rate, amplitude 2, ...).

    Args:
        place: A fraction of the length, between 0 and 1.
        n_modes: The number of modes.

    Returns:
        An array, (1, 2 n_modes).

    Example:
        The second mode does not move the middle.

        >>> from rkf.systems import beam
        >>> beam.deflection(0.5, n_modes=2).round(3)
        array([[1., 0., 0., 0.]])
    """
    if not 0 < place < 1:
        raise ValueError(f"the place {place} is not on the beam; expected a fraction from 0 to 1")
    shapes = np.sin(np.arange(1, integer("n_modes", n_modes, 1) + 1) * np.pi * place)
    return np.kron(shapes, [[1, 0]])


def sampled(
    rates: Sequence[float] = (50, 30),
    duration: float = 10.0,
    *,
    n_modes: int = 5,
    damping: float = 0.005,
    sensors: Sequence[float] = (0.55, 0.65),
    force: float = 0.45,
    sensor_variance: float = 0.01,
    P0: Any = None,
) -> Multirate:
    """Make a beam that is shaken by white noise, and read by deflection sensors.

    Args:
        rates: How often each sensor reports in a second, (sensors,).
        duration: The length of the record, in seconds.
        n_modes: The number of modes. Mode r has the angular frequency r².
        damping: The damping ratio of each.
        sensors: Their places, as fractions of the length, (sensors,).
        force: The place of the noise.
        sensor_variance: Of each sensor.
        P0: The first covariance, (2 n_modes, 2 n_modes). By default the beam starts in its
            stationary motion.

    Returns:
        A `.Multirate`.

    Raises:
        ValueError: If a place is not on the beam.

    Example:
        >>> from rkf.systems import beam
        >>> beam.sampled(duration=0.1).sensors
        [[0, 1], [0], [1], [0], [0], [1], [0], [0, 1]]
    """
    push = np.roll(deflection(force, n_modes), 1)  # a force acts on the rates
    ratio, frequencies = positive("damping", damping), np.arange(1.0, n_modes + 1) ** 2
    A = block_diag(*([[0, 1], [-(w**2), -2 * ratio * w]] for w in frequencies))
    C = np.vstack([deflection(place, n_modes) for place in sensors])
    P0 = solve_continuous_lyapunov(A, -push.T @ push) if P0 is None else P0
    return multirate(A, C, rates, duration, intensity=push.T @ push, R=sensor_variance, P0=P0)
