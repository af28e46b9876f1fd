"""Sparse systems in continuous time, for the tests of ADI and of stepping."""

import numpy as np
from scipy import sparse

import rkf


def rod(n):
    """A and E of heat in a rod with cold ends, from linear elements of uneven length."""
    h = np.linspace(0.5, 1.5, n + 1) / (n + 1)
    E = sparse.diags_array([h[1:-1], 2 * (h[1:] + h[:-1]), h[1:-1]], offsets=[-1, 0, 1]) / 6
    k = 1 / h
    return {
        "A": sparse.diags_array([k[1:-1], -k[1:] - k[:-1], k[1:-1]], offsets=[-1, 0, 1]),
        "E": E,
    }


def stream(n, speed=300):
    """The rod, carried along. Its mass matrix leans upstream, so that neither is symmetric."""
    parts, drift = rod(n), sparse.eye_array(n, k=-1) - sparse.eye_array(n, k=1)
    return {"A": parts["A"] + speed / 2 * drift, "E": parts["E"] + drift / (20 * n)}


def string(n, drag=0.2, friction=1e-4):
    """A string of n / 2 masses, whose modes have a percent or so of critical damping."""
    parts = rod(n // 2)
    K, M, unit = -parts["A"], parts["E"], sparse.eye_array(n // 2)
    A = sparse.block_array([[None, unit], [-K, -drag * M - friction * K]])
    return {"A": A, "E": sparse.block_diag([unit, M])}


def model(parts, **changes):
    """With two sources of noise, one input and three sensors."""
    n = parts["A"].shape[0]

    def at(*places):
        return np.vstack([np.eye(1, n, int(n * place)) for place in places])

    usual = {"G": at(0.52, 0.7).T, "B": at(0.6).T, "C": at(0.3, 0.65, 0.9), "Q": [1, 2], "R": 1e-3}
    return rkf.ContinuousModel(**usual | {"dt": 0.01} | parts | changes)
