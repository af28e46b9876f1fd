"""A chain of masses joined by springs and dampers, from two of the papers.

Notes:
    Source: Kim et al. (2009), and Bernstein, Jaganath and Ridley.

    Cost: there are two states for each mass, in dense arrays.

    Chapters: :doc:`/notebooks/optimal_projection` and :doc:`/notebooks/masses`.

See Also:
    `rkf.OptimalProjectionFilter` and `rkf.AdaptiveEstimator`.
"""

from __future__ import annotations

import numpy as np

from rkf.models.linear import Model
from rkf.models.sampling import discretize
from rkf.support.matrices import Array, choice, integer, positive


def chain(
    n_masses: int = 10,
    *,
    mass: float = 1.0,
    stiffness: float = 1.0,
    damping: float = 0.05,
    left: str = "fixed",
    right: str = "fixed",
) -> tuple[Array, Array]:
    """Give the equations dx/dt = A x + B f, with one force for each mass.

    The state is (position 1, velocity 1, position 2, ...).

    Args:
        n_masses: The number of masses.
        mass: Of each.
        stiffness: Of each spring.
        damping: Of each damper.
        left: The left end is "fixed" to a wall by one more spring and damper, or "free".
        right: The same for the right end.

    Returns:
        A, (2 n_masses, 2 n_masses), and B, (2 n_masses, n_masses).

    Raises:
        ValueError: If the mass or the stiffness is not positive, or the damping is negative.

    Example:
        >>> from rkf.systems import masses
        >>> A, B = masses.chain(1, right="free")
        >>> A
        array([[ 0.  ,  1.  ],
               [-1.  , -0.05]])
    """
    n = integer("n_masses", n_masses, 1)
    choice("left", left, "fixed", "free")
    choice("right", right, "fixed", "free")
    if not (mass > 0 and stiffness > 0 and damping >= 0):
        raise ValueError(
            f"mass, stiffness and damping are {mass}, {stiffness} and {damping}; expected "
            "the first two positive and the last not negative"
        )
    links = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    links[0, 0] -= left == "free"
    links[-1, -1] -= right == "free"
    A = np.kron(np.eye(n), [[0, 1], [0, 0]]) - np.kron(links, [[0, 0], [stiffness, damping]]) / mass
    return A, np.kron(np.eye(n), [[0], [1 / mass]])


def modes(n_masses: int = 10, ends: str = "fixed") -> Array:
    """Give the chain's modes of vibration, slowest first.

    Args:
        n_masses: The number of masses.
        ends: Both are "fixed", or both "free". The first mode of a free chain is rigid motion.

    Returns:
        The orthogonal T, (2 n_masses, 2 n_masses), with
        state = T (modal position 1, modal velocity 1, ...).

    Example:
        Two masses move together, or against each other.

        >>> from rkf.systems import masses
        >>> masses.modes(2)[::2, ::2].round(2)
        array([[ 0.71,  0.71],
               [ 0.71, -0.71]])
    """
    choice("ends", ends, "fixed", "free")
    i = np.arange(1, integer("n_masses", n_masses, 1) + 1)
    if ends == "fixed":
        shapes = np.sin(np.outer(i, i) * np.pi / (n_masses + 1))
    else:
        shapes = np.cos(np.outer(i - 0.5, i - 1) * np.pi / n_masses)
    return np.kron(shapes / np.linalg.norm(shapes, axis=0), np.eye(2))


def model(
    n_masses: int = 10,
    n_sensors: int = 8,
    *,
    ends: str = "fixed",
    dt: float = 0.5,
    damping: float = 0.05,
    modal: bool = False,
) -> Model:
    """Make the chain of Kim et al. (2009), with Q = R = I and P0 = 100 I.

    Args:
        n_masses: The number of masses.
        n_sensors: The first this many physical states are measured.
        ends: Both are "fixed", or both "free".
        dt: The time between readings.
        damping: Of each damper.
        modal: True puts the state in the coordinates of `modes`.

    Returns:
        A `rkf.Model`.

    Example:
        >>> from rkf.systems import masses
        >>> masses.model()
        Model(20 states, 8 sensors)
    """
    A = discretize(chain(n_masses, damping=damping, left=ends, right=ends)[0], dt).A
    C = np.eye(integer("n_sensors", n_sensors, 1, len(A)), len(A))
    if modal:
        T = modes(n_masses, ends)
        A, C = T.T @ A @ T * np.kron(np.eye(n_masses), np.ones((2, 2))), C @ T
    return Model(A=A, C=C, Q=1, R=1, P0=100)


def target(rows: int, n_states: int = 20) -> Array:
    """Give the target L of Kim et al. (2009): 1 on the diagonal, and 0.05 elsewhere.

    Args:
        rows: The number of quantities to estimate.
        n_states: The number of states.

    Returns:
        An array, (rows, n_states).

    Example:
        >>> from rkf.systems import masses
        >>> masses.target(1, n_states=4)
        array([[1.  , 0.05, 0.05, 0.05]])
    """
    return 0.05 + 0.95 * np.eye(integer("rows", rows, 1, n_states), n_states)


def forced(
    n_masses: int = 10, *, dt: float = 0.5, damping: float = 0.5, right: str = "fixed"
) -> tuple[Model, Array]:
    """Make the chain of Bernstein, Jaganath and Ridley, which starts at rest.

    Known forces act on masses 1 and 3, and unit noise on 2 and 4. y holds the positions of masses
    5 and 6, and the target z those of 7 and 8.

    Args:
        n_masses: The number of masses, at least 8.
        dt: The time between readings.
        damping: Of each damper.
        right: The right end is "fixed" or "free".

    Returns:
        A `rkf.Model`, and the matrix that gives z from x, (2, 2 n_masses).

    Example:
        >>> from rkf.systems import masses
        >>> model, target = masses.forced()
        >>> model
        Model(20 states, 2 sensors, 2 inputs)
    """
    A, forces = chain(integer("n_masses", n_masses, 8), damping=damping, right=right)
    A, held, _ = discretize(A, dt, B=forces)
    held, positions = np.asarray(held), np.eye(len(A))[::2]
    parts = {"B": held[:, [0, 2]], "G": held[:, [1, 3]], "C": positions[4:6]}
    return Model(A=A, Q=1, R=1, P0=0, **parts), positions[6:8]


def tones(steps: int, dt: float = 0.5, amplitude: float = 10.0) -> Array:
    """Give our choice of known forces for `forced`: two slow tones on each of the two masses.

    Args:
        steps: The length of the record.
        dt: The time between readings.
        amplitude: Of each tone.

    Returns:
        The inputs, (steps, 2).

    Example:
        >>> from rkf.systems import masses
        >>> masses.tones(2).round(1)
        array([[0. , 0. ],
               [1. , 1.5]])
    """
    t = positive("dt", dt) * np.arange(integer("steps", steps, 1))[:, None]
    return amplitude * (np.sin(t * [0.05, 0.1]) + np.sin(t * [0.15, 0.2]))
