"""The supersonic duct of Bernstein, Jaganath and Ridley. Cells are numbered from 1, as there.

Notes:
    Cost: a step is in proportion to the number of cells, and its linearization to the square.

    Chapter: :doc:`/notebooks/flow`.

See Also:
    `rkf.systems.euler`, which holds its scheme, and `rkf.AdaptiveEstimator`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from rkf.models.nonlinear import NonlinearModel
from rkf.support.matrices import Array, integer, positive
from rkf.systems import euler


def inflow(steps: int) -> Array:
    """Give the known part of the first cell's density, momentum and energy at each step.

    Args:
        steps: The length of the record.

    Returns:
        The model's inputs, (steps, 3).

    Example:
        >>> from rkf.systems import flow
        >>> flow.inflow(1)
        array([[ 1., 12., 87.]])
    """
    momentum = 12 + np.sin(20 * np.arange(integer("steps", steps, 1)))
    return np.column_stack([np.ones(steps), momentum, 15 + momentum**2 / 2])


def rows(cells: Sequence[int], n_cells: int = 20) -> Array:
    """Give the matrix that reads the three quantities of some inner cells from the state.

    Args:
        cells: Their numbers, from 2 to ``n_cells`` - 1.
        n_cells: The number of cells, with the two at the ends.

    Returns:
        An array with three rows for each of ``cells``, and a column for each state.

    Example:
        >>> from rkf.systems import flow
        >>> flow.rows([15]).shape
        (3, 54)
    """
    chosen = [integer("a cell", cell, 2, n_cells - 1) - 2 for cell in cells]
    return np.kron(np.eye(n_cells - 2)[chosen], np.eye(3))


def model(
    n_cells: int = 20,
    sensors: Sequence[int] = (5, 10),
    *,
    ratio: float = 0.05,
    gamma: float = 5 / 3,
) -> NonlinearModel:
    """Make the model of the inner cells.

    The first cell is the input, and the last is a copy of its neighbour.

    Args:
        n_cells: The number of cells, with the two at the ends.
        sensors: The cells whose three quantities are read.
        ratio: Δt / Δx.
        gamma: The gas's ratio of specific heats.

    Returns:
        A `rkf.NonlinearModel`, with a linearization and without noises.

    Example:
        >>> from rkf.systems import flow
        >>> flow.model()
        NonlinearModel(54 states, 6 sensors, 3 inputs)
    """
    integer("n_cells", n_cells, 3)

    def padded(x: Array, u: Array) -> Array:
        return np.concatenate([u, x, x[-3:]]).reshape(-1, 3)

    def step(x: Array, u: Array, k: int) -> Array:
        return euler.step(padded(x, u), ratio, gamma).ravel()

    def linearization(x: Array, u: Array, k: int) -> Array:
        M = euler.factorization(padded(x, u), ratio, gamma)
        M[:, -6:-3] += M[:, -3:]
        return M[:, 3:-3]

    start = np.tile(inflow(1)[0], n_cells - 2)
    return NonlinearModel(step, linearization, C=rows(sensors, n_cells), x0=start, n_inputs=3)


def simulate(model: NonlinearModel, steps: int, deviation: float = 0.03, seed: Any = None) -> Array:
    """Draw the states of the duct when noise is added to each quantity of the inflow.

    Args:
        model: What `model` gave.
        steps: The length of the record.
        deviation: The standard deviation of that noise.
        seed: The same seed gives the same record. By default each call gives a new one.

    Returns:
        The states, (steps, states).

    Raises:
        ValueError: If the noise drives a density or a pressure below zero, or a wave across a whole
            cell in one step.

    Example:
        >>> from rkf.systems import flow
        >>> flow.simulate(flow.model(), 10, seed=0).shape
        (10, 54)
    """
    noise = np.random.default_rng(seed).standard_normal((steps, 3))
    driven = inflow(steps) + positive("deviation", deviation, zero=True) * noise
    states = [model.x0]
    for k in range(steps - 1):
        try:
            states.append(model.step(states[-1], driven[k], k))
        except ValueError as error:
            raise ValueError(f"the flow fails at step {k}: {error}") from None
    return np.array(states)
