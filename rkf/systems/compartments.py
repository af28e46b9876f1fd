"""The chain of compartments of Kim et al. (2007): a small model that mixes and forgets.

Notes:
    Cost: A is a dense array, (cells, cells).

    Chapter: :doc:`/notebooks/compartments`.

See Also:
    `rkf.systems.plume`, for a sparse model of any size.
"""

from __future__ import annotations

import numpy as np

from rkf.models.linear import Model
from rkf.support.matrices import choice, integer


def model(
    n_cells: int = 25,
    n_sensors: int = 5,
    *,
    disturbance: str = "independent",
    sensor_variance: float = 3.0,
    exchange: float = 0.44,
    loss: float = 0.1,
    ends: str = "closed",
) -> Model:
    """Make a row of cells that trade material with their neighbours, measured at one end.

    Args:
        n_cells: The number of cells, and of states.
        n_sensors: The first this many cells are measured.
        disturbance: One "common" disturbance for all cells (the paper's Case 1), or an
            "independent" one for each (Case 2), of unit variance.
        sensor_variance: R is this multiple of I. The paper does not give it.
        exchange: The fraction of a cell's content that goes to each neighbour in a step.
        loss: The fraction that leaves the system.
        ends: "closed" ends keep what they have no neighbour to give to; "open" ends lose it.

    Returns:
        A `rkf.Model`.

    Raises:
        ValueError: If a cell would give away more than it holds.

    Example:
        >>> from rkf.systems import compartments
        >>> compartments.model(n_cells=3, n_sensors=1).A
        array([[0.46, 0.44, 0.  ],
               [0.44, 0.02, 0.44],
               [0.  , 0.44, 0.46]])
    """
    n = integer("n_cells", n_cells, 2)
    integer("n_sensors", n_sensors, 1, n)
    choice("disturbance", disturbance, "common", "independent")
    choice("ends", ends, "closed", "open")
    if not (exchange >= 0 and loss >= 0 and 2 * exchange + loss <= 1):
        raise ValueError(
            f"exchange is {exchange} and loss is {loss}; expected fractions that are not "
            "negative, with 2 exchange + loss at most 1"
        )
    A = (1 - loss - 2 * exchange) * np.eye(n) + exchange * (np.eye(n, k=1) + np.eye(n, k=-1))
    if ends == "closed":
        A[[0, -1], [0, -1]] += exchange
    G = np.ones((n, 1)) if disturbance == "common" else None
    return Model(A=A, C=np.eye(n_sensors, n), G=G, Q=1.0, R=sensor_variance)
