"""The Kalman filter on a factor of its covariance, for readings that are small differences.

An accelerometer on a fine mesh reads a sum of terms that are 1e8 times the result. Round-off in
P then spoils C P C' by 1e16 ε, but round-off in a factor X spoils C X by only 1e8 ε.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import qr

from rkf.engine.step import Gap, Root, Step, gain
from rkf.models.linear import Model
from rkf.models.noise import noise_input
from rkf.support.covariance import factor
from rkf.support.matrices import Array, dense

CANCELS = 1e5  # the ratio of the terms of C G Q G' C' to their sum, from which a factor is needed


def cancels(model: Model) -> bool:
    """Whether a reading of one step's noise is far smaller than the terms that make it up."""
    m, V = model.at(0), model.noise()
    if len(V) != model.n_states:
        return False
    C = dense(m.C)
    terms = np.abs(C).dot(np.sqrt(np.abs(V.diagonal()))) ** 2
    return bool((terms > CANCELS * ((C.dot(V) * C).sum(axis=1) + m.R.diagonal())).any())


def readings_as_states(model: Model) -> tuple[Array, Array]:
    """T and its inverse, such that T x is x with one entry replaced by each independent reading."""
    C = dense(model.at(0).C)
    terms = C * np.sqrt(np.abs(model.noise().diagonal()))
    terms /= np.linalg.norm(terms, axis=1, keepdims=True) + np.finfo(float).tiny
    triangle, rows = qr(terms.T, mode="r", pivoting=True)
    rows = rows[: np.count_nonzero(np.abs(triangle.diagonal()) > 1e-9)]
    replaced = qr(terms[rows], mode="r", pivoting=True)[1][: len(rows)]
    T, back, others = np.eye(model.n_states), np.eye(model.n_states), -C[rows]
    others[:, replaced] = np.eye(len(rows))
    T[replaced], back[replaced] = C[rows], np.linalg.solve(C[np.ix_(rows, replaced)], others)
    return T, back


def start(model: Model) -> Root | None:
    """A factor of P0, if the model needs one and `advance` can take it."""
    needed = not model.diffuse and model.S is None and cancels(model)
    return Root(dense(factor(model.P0))) if needed else None


def advance(model: Model, k: int, P: Root, gap: Gap | None) -> tuple[Step, Root]:
    """One step, with Joseph's form of the analysis."""
    m, X = model.at(k), P.columns
    CX = m.C @ X
    K, root = gain(CX @ X.T, CX @ CX.T + m.R, gap, k)
    Xa = np.hstack([X - K @ CX, K @ factor(m.R)])
    following = qr(np.hstack([m.A @ Xa, dense(noise_input(m))]).T, mode="raw")[1].T
    return Step(m.A, m.B, m.C, m.D, K, None, root, X @ X.T, Xa @ Xa.T), Root(following)
