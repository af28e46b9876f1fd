"""The part of a large truth on which a few targets and the sensors depend.

Whatever the gains and the gaps, the state x reaches the targets and the readings only through the
rows [C; L] Aʲ. A few hundred directions span those to round-off, however many states there are.
So the truth can be replaced by a small one that gives the same errors.
"""

from __future__ import annotations

from itertools import chain
from typing import Any

import numpy as np

from rkf.engine.columns import Steps, follow, squares
from rkf.engine.joint import Joint, Moved
from rkf.engine.step import Step
from rkf.support import memory
from rkf.support.matrices import Array, Matrix, dense, require_transpose
from rkf.support.targets import identity

FEW, MOST_ROWS, MOST_DIRECTIONS = 20, 100, 1500  # targets; with the sensors; in the small truth
NEGLIGIBLE, FAITHFUL = 1e-10, 1e-7  # of a row: what is dropped, and how well it must be rebuilt
GROWTH = 100  # of the rows in the record's second half, beyond which the first ones are lost


class Observed(Joint):
    """The joint system with ``left @ x`` in place of x."""

    def __init__(self, large: Joint, left: Array, A: Array, rows: Array) -> None:
        vars(self).update(vars(large))
        self.use_arrays()
        self.left = left
        C, self.L = np.split(rows, [large.truth.n_sensors])
        self.truth = large.truth.project(left.T, left.T, A).replace(C=C)
        self.z0 = left @ large.z0 if self.alone else large.z0

    def follows(self, k: int, order: int, n: int) -> Matrix:
        return np.zeros((order, n))

    def outputs(self, k: int, order: int, n: int) -> tuple[Matrix, Matrix]:
        if self.alone:
            return self.L, None
        return self.kept("out", self.f.readout(k), order), self.L

    def applied(self, k: int, step: Step) -> Step:
        step = super().applied(k, step)
        if self.alone:
            parts = {"K": step.K, "J": step.J}
            small = {name: self.left @ M for name, M in parts.items() if M is not None}
            B = None if step.B is None else self._once("B", lambda B: self.left @ dense(B), step.B)
            step = step._replace(F=self.truth.A, B=B, **small)
        return step


def observed(joint: Joint, steps: Steps, count: int) -> Observed | None:
    """The small joint system for ``count`` steps; None if there is none to be had."""
    f, truth, n, targets = joint.f, joint.truth, joint.truth.n_states, joint.targets
    few = targets.count <= min(FEW, MOST_ROWS - truth.n_sensors) and f.target_at(0) is None
    if not few or {"A", "C"} & set(truth.varying) or joint.size >= 2 * n or not reversible(joint):
        return None

    def carried(k: int, block: int, moved: Moved) -> list[Any]:
        """The errors, and the truth itself if the joint system holds it."""
        following = None if joint.alone or moved.following is None else moved.following[-n:]
        return [moved.forecast, moved.analysis, following]

    # Each state is measured against a rough size of those, so that its unit does not matter.
    rough = follow(Joint(f, truth, None), steps, 2, carried)
    sizes = np.sqrt(sum(squares(X) for step in rough for X in chain(*step) if X is not None))
    sizes = sizes if joint.alone else np.hypot(sizes, truth.x0)
    first = np.vstack([dense(truth.C), dense(targets(identity(n)))])
    if (found := _spanned(truth.A, first, sizes, count)) is None:
        return None

    # The rows are U S basis. Moving on a step shifts U by one block, which gives the small A.
    rows, basis, peaks = found
    U, S, mix = np.linalg.svd(rows, full_matrices=False)
    q, rank = len(first), np.count_nonzero(S > NEGLIGIBLE)
    U, S, mix = U[:, :rank], S[:rank], mix[:rank]
    A, rebuilt = np.linalg.lstsq(U[:-q], U[q:])[0], U[:q]
    for block in np.split(U, len(U) // q)[:count]:
        if not (rank and np.abs((rebuilt - block) * S).max() <= FAITHFUL):
            return None
        rebuilt = rebuilt @ A
    left = (S[:, None] * mix) @ basis
    del basis, found
    left /= np.where(sizes > 0, sizes, np.inf)
    return Observed(joint, left, A, peaks[:, None] * U[:q])


def reversible(joint: Joint) -> bool:
    """Whether the truth's matrices have transposes, which an operator may lack."""
    try:
        for name in "ACG":
            require_transpose(name, getattr(joint.truth.at(0), name))
    except ValueError:
        return False
    return True


def _spanned(A: Matrix, first: Array, sizes: Array, count: int) -> tuple[Array, ...] | None:
    """The rows first Aʲ sizes, over their peaks, in an orthonormal basis; the basis; the peaks."""
    (q, n), power, back = first.shape, first.T.copy(), A.T
    basis, pieces, peaks = np.empty((0, n)), [], np.zeros(q)
    lengths: list[float] = []
    most = min(MOST_DIRECTIONS, memory.available() / (24 * n))
    while len(lengths) <= count:
        rows = np.empty((max(2, 48 // q), q, n))
        for row in rows:
            row[:], power = power.T * sizes, back @ power
            lengths.append(np.einsum("ij,ij", power, power))
        norms = np.sqrt(np.einsum("kij,kij->ki", rows, rows))
        if not lengths[-1] <= GROWTH**2 * max(lengths[: len(lengths) // 2]) or len(basis) > most:
            return None
        peaks = np.maximum(peaks, norms.max(axis=0))
        units = np.where(peaks > 0, peaks, 1)[:, None]
        rest = np.divide(rows, units, out=rows).reshape(-1, n)
        known = rest @ basis.T
        rest -= known @ basis
        _, values, vectors = np.linalg.svd(np.linalg.qr(rest.T, mode="r"))
        new = vectors[values > NEGLIGIBLE] @ rest / values[values > NEGLIGIBLE, None]
        new -= (new @ basis.T) @ basis  # again, for round-off
        new = np.linalg.inv(np.linalg.cholesky(new @ new.T)) @ new  # small, nearly diagonal
        pieces.append(np.hstack([known, rest @ new.T]).reshape(len(rows), q, -1) * units)
        basis.resize((len(basis) + len(new), n), refcheck=False)  # in place: it can take gigabytes
        basis[len(basis) - len(new) :] = new
        if (norms[-1] <= NEGLIGIBLE * peaks).all():
            break
    padded = [np.pad(M, ((0, 0), (0, 0), (0, len(basis) - M.shape[2]))) / units for M in pieces]
    return np.concatenate(padded).reshape(len(lengths) * q, -1), basis, peaks
