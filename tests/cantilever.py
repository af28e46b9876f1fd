"""A steel cantilever in SI units, shaken by an unknown force, in two sets of coordinates.

Two accelerometers and a strain gauge are read every millisecond. Each function gives the model,
and the row that gives the strain at the clamp.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse.linalg import splu

import rkf

NOISES = {"Q": 16_000, "R": [0.05**2, 0.05**2, 2e-6**2], "P0": 0, "dt": 1e-3}


def _mesh(elements):
    """M, K, and the rows of the force, of the accelerometers' nodes, and of the two strains."""
    h, size = 2 / elements, 2 * elements
    lengths = np.outer([1, h, 1, h], [1, h, 1, h])
    mass = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    stiffness = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    nodes = 2 * np.arange(elements)[:, None] + np.arange(4)
    places = np.repeat(nodes, 4, axis=1).ravel(), np.tile(nodes, 4).ravel()
    M, K = (
        sparse.csr_array((np.tile((part * lengths).ravel(), elements), places))[2:, 2:]
        for part in (7.85 * h / 420 * np.array(mass), 7000 / h**3 * np.array(stiffness))
    )
    at = np.vstack([np.eye(1, size, 2 * round(place * elements) - 2) for place in (0.7, 1, 0.4)])
    strains = np.zeros((2, size + 2))
    strains[0, nodes[elements // 2]] = strains[1, :4] = 0.01 * np.array([-6 / h, -4, 6 / h, -2]) / h
    return M, K, at[:1], at[1:], strains[:, 2:]


def nodal(elements):
    """The state is (q, q', force), with the mass matrix."""
    M, K, force, sensors, strains = _mesh(elements)
    n, unit = 4 * elements + 1, sparse.eye_array(2 * elements)
    blocks = [[None, unit, None], [-K, -0.5 * M - 1e-5 * K, force.T], [None, None, -20 * np.eye(1)]]
    A, E = sparse.block_array(blocks, format="csr"), sparse.block_diag([unit, M, np.eye(1)])
    accelerations = splu(M.tocsc()).solve(sensors.T).T @ A[2 * elements : -1]
    gauge, clamp = np.pad(strains, ((0, 0), (0, 2 * elements + 1)))
    C = np.vstack([accelerations, gauge])
    return rkf.ContinuousModel(A=A, E=E, G=np.eye(n, 1, 1 - n), C=C, **NOISES), clamp


def modal(elements, modes=40):
    """The state is (ω q, q', force) for the lowest modes, in which nothing cancels."""
    M, K, force, sensors, strains = _mesh(elements)
    values, shapes = eigh(M.toarray(), K.toarray())
    omega = values[-modes:] ** -0.5
    shapes, r = shapes[:, -modes:] * omega, len(omega)
    A = np.zeros((2 * r + 1, 2 * r + 1))
    A[:r, r:-1], A[-1, -1] = np.diag(omega), -20
    A[r:-1] = np.hstack([-np.diag(omega), -np.diag(0.5 + 1e-5 * omega**2), (force @ shapes).T])
    gauge, clamp = np.pad(strains @ shapes / omega, ((0, 0), (0, r + 1)))
    C = np.vstack([sensors @ shapes @ A[r:-1], gauge])
    return rkf.ContinuousModel(A=A, G=np.eye(2 * r + 1)[:, -1], C=C, **NOISES), clamp
