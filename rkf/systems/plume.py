"""A substance that drifts, spreads and decays on a square grid: a sparse model of any size.

Notes:
    Cost: A has five entries for each cell.

    Chapters: :doc:`/notebooks/matrix_free` and :doc:`/notebooks/which_filter`.

See Also:
    `rkf.BalancedFilter` and `rkf.EnsembleFilter`.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from rkf.models.linear import Model
from rkf.support.matrices import Array, Indices, integer, positive

SENSORS = ((0.25, 0.25), (0.25, 0.7), (0.5, 0.5), (0.75, 0.3), (0.7, 0.75))


def model(
    size: int = 40,
    *,
    sources: int | None = 6,
    sensors: Sequence[Sequence[float]] = SENSORS,
    wind: Sequence[float] = (0.25, 0.1),
    diffusion: float = 0.1,
    decay: float = 0.02,
    sensor_variance: float = 0.1,
) -> Model:
    """Make the model of explicit upwind advection and diffusion on size × size cells.

    The edges are open. The state lists the cells row by row, and starts at zero.

    Args:
        size: The number of cells along a side.
        sources: The noise is interpolated from this many independent sources a side. With None,
            each cell has its own noise, and Q is a multiple of I.
        sensors: Their places (x, y), as fractions of the side, (sensors, 2). The default is five
            that are spread over the square.
        wind: The cells moved in a step along x and y.
        diffusion: The fraction of a cell's content that goes to each neighbour in a step.
        decay: The fraction that is lost in a step.
        sensor_variance: Of each sensor.

    Returns:
        A `rkf.Model`, with sparse matrices.

    Raises:
        ValueError: If a cell would give away more than it holds.

    Example:
        >>> from rkf.systems import plume
        >>> plume.model(size=100)
        Model(10000 states, 5 sensors)
    """
    integer("size", size, 3)
    leaving = 4 * positive("diffusion", diffusion, zero=True) + np.abs(wind).sum()
    if leaving > 1 or not 0 <= decay < 1:
        raise ValueError(
            f"4 diffusion + |wind| is {leaving:g} and decay is {decay}; expected fractions of at "
            "most 1, or the explicit step gives away more than a cell holds"
        )

    def along(speed: float) -> sparse.sparray:
        shares = [diffusion + max(speed, 0), -2 * diffusion - abs(speed), diffusion - min(speed, 0)]
        return sparse.diags_array(shares, offsets=[-1, 0, 1], shape=(size, size), dtype=float)

    n, G = size**2, None
    A = (1 - decay) * (sparse.eye_array(n) + sparse.kronsum(along(wind[0]), along(wind[1])))
    if sources is not None:
        knots = np.linspace(0, size - 1, integer("sources", sources, 2, size))
        hats = sparse.csr_array([np.interp(np.arange(size), knots, e) for e in np.eye(sources)])
        G = sparse.kron(hats.T, hats.T, format="csr")
    read = cells(size, sensors)
    C = sparse.csr_array((np.ones(len(read)), (np.arange(len(read)), read)), shape=(len(read), n))
    return Model(A=A, C=C, G=G, Q=0.1, R=sensor_variance, P0=0)


def cells(size: int, sensors: Sequence[Sequence[float]] = SENSORS) -> Indices:
    """Give the state that each sensor reads.

    Args:
        size: The number of cells along a side.
        sensors: Their places, (sensors, 2), as for `model`.

    Returns:
        The indices, (sensors,).

    Example:
        >>> from rkf.systems import plume
        >>> plume.cells(10, [(0.25, 0.7)])
        array([72])
    """
    places = np.asarray(sensors, dtype=float)
    if places.ndim != 2 or places.shape[1] != 2 or not ((places >= 0) & (places < 1)).all():
        raise ValueError(f"sensors is {sensors}; expected pairs (x, y) of fractions from 0 to 1")
    return (places * size).astype(int) @ np.array([1, size])


def distances(size: int, sensors: Sequence[Sequence[float]] = SENSORS) -> Array:
    """Give the distance from each cell to each sensor, in cells.

    Args:
        size: The number of cells along a side.
        sensors: Their places, (sensors, 2), as for `model`.

    Returns:
        An array, (size², sensors).

    Example:
        >>> from rkf.systems import plume
        >>> plume.distances(3, [(0.5, 0.5)]).reshape(3, 3).round(1)
        array([[1.4, 1. , 1.4],
               [1. , 0. , 1. ],
               [1.4, 1. , 1.4]])
    """
    (y, x), (down, across) = (
        divmod(np.arange(size**2)[:, None], size),
        divmod(cells(size, sensors), size),
    )
    return np.hypot(x - across, y - down)


def near(size: int, radius: float, sensors: Sequence[Sequence[float]] = SENSORS) -> Indices:
    """Give the cells near the sensors: a choice of ``local`` for `rkf.LocalizedFilter`.

    Args:
        size: The number of cells along a side.
        radius: The greatest distance from a sensor, in cells.
        sensors: Their places, (sensors, 2), as for `model`.

    Returns:
        The indices of those cells, in order.

    Example:
        >>> from rkf.systems import plume
        >>> plume.near(3, 1, [(0.5, 0.5)])
        array([1, 3, 4, 5, 7])
    """
    return np.flatnonzero(distances(size, sensors).min(axis=1) <= radius)
