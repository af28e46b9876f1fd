"""Roe's first-order finite-volume scheme for the one-dimensional Euler equations.

A row of ``cells`` holds density, momentum and total energy. The first and last rows are
boundary cells, which the caller sets and the scheme only reads. Messages count cells from 1.

Notes:
    Source: Roe (1981); see LeVeque (2002).

    Cost: a step is in proportion to the number of cells, and `factorization` to the square.

    Chapter: :doc:`/notebooks/flow`.

See Also:
    `rkf.systems.flow`, which makes a model of it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from rkf.support.matrices import Array, numbers, positive


def primitives(cells: Array, gamma: float) -> tuple[Array, Array, Array]:
    """Give the density, velocity and pressure of each cell.

    Args:
        cells: An array, (cells, 3).
        gamma: The gas's ratio of specific heats.

    Returns:
        Those three, each (cells,).

    Raises:
        ValueError: If a density or a pressure is not positive.

    Example:
        >>> from rkf.systems import euler
        >>> euler.primitives(np.array([[1.0, 2.0, 4.5]]), gamma=1.4)
        (array([1.]), array([2.]), array([1.]))
    """
    density, momentum, energy = cells.T
    _require_positive("density", density)
    velocity = momentum / density
    pressure = (gamma - 1) * (energy - momentum * velocity / 2)
    _require_positive("pressure", pressure)
    return density, velocity, pressure


def _require_positive(name: str, values: Array) -> None:
    if not values.min() > 0:
        row = int(np.argmin(values))
        raise ValueError(f"the {name} in cell {row + 1} is {values[row]:.3g}; it must be positive")


def flux(cells: Array, gamma: float) -> Array:
    """Give the flow of mass, momentum and energy in each cell.

    Args:
        cells: An array, (cells, 3).
        gamma: The gas's ratio of specific heats.

    Returns:
        An array, (cells, 3).

    Example:
        >>> from rkf.systems import euler
        >>> euler.flux(np.array([[1.0, 2.0, 4.5]]), gamma=1.4)
        array([[ 2.,  5., 11.]])
    """
    _, u, p = primitives(cells, gamma)
    return np.column_stack([cells[:, 1], cells[:, 1] * u + p, (cells[:, 2] + p) * u])


def step(cells: Any, ratio: float, gamma: float = 1.4, *, entropy_fix: bool = True) -> Array:
    """Advance the inner cells by one step.

    Args:
        cells: An array, (cells, 3), with the two boundary cells.
        ratio: Δt / Δx.
        gamma: The gas's ratio of specific heats.
        entropy_fix: Keep some dissipation where a rarefaction passes through zero speed, which
            would otherwise stay a false shock.

    Returns:
        The inner cells, (cells - 2, 3).

    Raises:
        ValueError: If a density or a pressure is not positive, or a wave would cross a whole cell.

    Example:
        A uniform flow stays as it is.

        >>> from rkf.systems import euler
        >>> euler.step([[1, 2, 4.5]] * 3, ratio=0.1)
        array([[1. , 2. , 4.5]])
    """
    cells = _checked(cells, ratio, gamma)
    backward = _backward(cells, ratio, gamma, entropy_fix)
    faces = flux(cells[:-1], gamma) + (backward @ np.diff(cells, axis=0)[..., None])[..., 0]
    return cells[1:-1] - ratio * np.diff(faces, axis=0)


def factorization(cells: Any, ratio: float, gamma: float = 1.4) -> Array:
    """Write the step as a matrix M, frozen at this state.

    ``step(cells).ravel()`` is exactly ``M @ cells.ravel()``, because the flux equals its Jacobian
    times the state. Where the flow is supersonic to the right, M is also the Jacobian of the step.

    Args:
        cells: An array, (cells, 3), with the two boundary cells.
        ratio: Δt / Δx.
        gamma: The gas's ratio of specific heats.

    Returns:
        M, (3 cells - 6, 3 cells).

    Example:
        >>> from rkf.systems import euler
        >>> cells = np.array([[1, 2, 4.5]] * 3)
        >>> euler.factorization(cells, ratio=0.1) @ cells.ravel()
        array([1. , 2. , 4.5])
    """
    cells = _checked(cells, ratio, gamma)
    density, u, p = primitives(cells[:-1], gamma)
    enthalpy, g = (cells[:-1, 2] + p) / density, gamma - 1
    jacobian = np.zeros((len(u), 3, 3))
    jacobian[:, 0, 1], jacobian[:, 1, 2] = 1, g
    jacobian[:, 1, 0], jacobian[:, 1, 1] = (g - 2) * u**2 / 2, (2 - g) * u
    jacobian[:, 2] = np.column_stack(
        [u * (g * u**2 / 2 - enthalpy), enthalpy - g * u**2, gamma * u]
    )
    from_right = ratio * _backward(cells, ratio, gamma, True)
    from_left = ratio * jacobian - from_right
    inner = np.arange(len(cells) - 2)
    M = np.zeros((len(inner), 3, len(cells), 3))
    M[inner, :, inner] = from_left[:-1]
    M[inner, :, inner + 1] = np.eye(3) + from_right[:-1] - from_left[1:]
    M[inner, :, inner + 2] = -from_right[1:]
    return M.reshape(3 * len(inner), -1)


def _checked(cells: Any, ratio: float, gamma: float) -> Array:
    cells = numbers("cells", cells)
    if cells.ndim != 2 or cells.shape[1] != 3 or len(cells) < 3:
        raise ValueError(f"cells has shape {cells.shape}; expected (at least 3, 3)")
    positive("ratio", ratio)
    if not gamma > 1:
        raise ValueError(f"gamma is {gamma}; expected a ratio of specific heats above 1")
    return cells


def _backward(cells: Array, ratio: float, gamma: float, entropy_fix: bool) -> Array:
    """At each face, the part of Roe's matrix whose waves run to the left."""
    density, velocity, pressure = primitives(cells, gamma)
    waves = np.array([-1.0, 0.0, 1.0])
    own = velocity[:, None] + np.sqrt(gamma * pressure / density)[:, None] * waves
    if (courant := ratio * np.abs(own).max()) > 1:
        raise ValueError(
            f"the CFL number is {courant:.3g} in cell {np.abs(own).max(axis=1).argmax() + 1}; "
            f"it must be at most 1, or a wave crosses a cell in one step. Use Δt/Δx below "
            f"{ratio / courant:.3g}"
        )
    weight = np.sqrt(density)
    u, enthalpy = (
        (weight[:-1] * value[:-1] + weight[1:] * value[1:]) / (weight[:-1] + weight[1:])
        for value in (velocity, (cells[:, 2] + pressure) / density)
    )
    sound = np.sqrt((gamma - 1) * (enthalpy - u**2 / 2))
    speeds = u[:, None] + sound[:, None] * waves
    vectors = np.ones((len(u), 3, 3))
    vectors[:, 1] = speeds
    vectors[:, 2] = enthalpy[:, None] + (u * sound)[:, None] * waves
    vectors[:, 2, 1] = u**2 / 2

    size = np.abs(speeds)
    if entropy_fix:  # Harten's: keep some dissipation where a rarefaction passes through zero speed
        width = 2 * np.diff(own, axis=0) * np.abs(waves)
        sonic = size < width
        size[sonic] = (size[sonic] ** 2 + width[sonic] ** 2) / (2 * width[sonic])
    scaled = vectors * ((speeds - size) / 2)[:, None]
    return np.linalg.solve(vectors.swapaxes(1, 2), scaled.swapaxes(1, 2)).swapaxes(1, 2)
