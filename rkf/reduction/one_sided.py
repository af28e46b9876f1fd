"""Balancing when only one Gramian, Z Z', has a factor of few columns.

Say that it is the observability Gramian, and that noise enters every state. Then s = Z' x holds
all that the sensors can see. But for ADI's residual it obeys a small system of its own, whose
matrix T the shifts alone fix. That system gives the Hankel values and the left basis. The right
basis is the other Gramian times the left one, and takes one more pass over the shifts.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import rsf2csf, schur, solve_triangular
from scipy.linalg.lapack import dtrsyl

from rkf.models.adi import Side
from rkf.models.pencil import Pencil, Shift, combine
from rkf.support.matrices import Array
from rkf.support.memory import require_memory


def _small(taken: list[Shift]) -> tuple[Array, Array]:
    """The real Schur form of T, where M Z = Z (T ⊗ I) for the matrix M of the steps."""
    gains = np.concatenate([[shift.gain, 0][: len(shift.weights)] for shift in taken])
    T = -np.tril(np.outer(gains, gains), -1) - np.diag(gains**2 / 2)
    k = 0
    for shift in taken:
        if shift.q.imag:
            T[k, k + 1], T[k + 1, k] = abs(shift.q), -abs(shift.q)
        k += len(shift.weights)
    form, turn = schur(T[::-1, ::-1])  # nearly triangular already, so nothing is lost
    return form, turn[::-1]


def hankel(side: Side, drive: Callable[[Array], Array]) -> tuple[Array, Array]:
    """The roots of the eigenvalues of Z' P Z, and its eigenvectors.

    P is the other Gramian, and ``drive`` multiplies by the constant term V of its equation.
    """
    Z, (form, turn) = side.factor, _small(side.taken)
    size, width = Z.shape[1], side.W.shape[1]
    require_memory(6 * size**2, f"balancing a factor of {size} columns", "Use fewer sensors.")
    P = np.hstack([Z.T @ drive(Z[:, j : j + 64]) for j in range(0, size, 64)])
    for i in range(width):
        for j in range(i + 1):
            block, scale, _ = dtrsyl(form, form, -turn.T @ P[i::width, j::width] @ turn, "T")
            P[i::width, j::width] = block = turn @ (block / scale) @ turn.T
            P[j::width, i::width] = block.T
    values, vectors = np.linalg.eigh(P)
    return np.sqrt(np.maximum(values[::-1], 0)), vectors[:, ::-1]


def other_gramian(pencil: Pencil, side: Side, drive: Callable[[Array], Array], mix: Array) -> Array:
    """P Z mix, where P = Σ φ(M)' V φ(M) over the same steps, and φ(M) Z = Z φ(T)."""
    Z, (form, turn) = side.factor, rsf2csf(*_small(side.taken))
    if not mix.size:
        return Z @ mix
    held = len(form) * mix.size + 8 * len(Z) * mix.shape[1]
    require_memory(held + Z.size, "the second basis", "Use a lower order.")
    turn = sparse.csr_array(turn)  # of 2 × 2 blocks
    back, poles = turn.conj().T, form.diagonal().copy()
    W, pieces = mix.reshape(len(form), -1), []
    for shift in side.taken:
        np.fill_diagonal(form, poles - shift.q)
        blocks, W = shift.step(turn @ solve_triangular(form, back @ W, check_finite=False), W)
        pieces += blocks

    loads = (drive(Z @ piece.reshape(mix.shape)) for piece in reversed(pieces))
    return combine(side.backwards(pencil), loads, not side.transposed)
