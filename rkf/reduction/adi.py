"""Low-rank factors of the Gramians of a large sparse model in continuous time.

Each step of ADI (see `Shift`) moves a part of the Gramian from a remainder W into a factor Z,
and W W' is the residual of the Lyapunov equation. Steps may come in any order, so each shift is
factored once, used a few times for both Gramians, and dropped.

A random vector takes the same steps. No step can shrink its part in a mode that does not decay,
so its dying out shows that the model is stable, even where neither B nor C reaches.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy.linalg import rsf2csf, schur, solve_triangular
from scipy.linalg.lapack import dtrsyl

from rkf.models.pencil import Pencil, Resolvent, Shift, combine
from rkf.reduction import shifts
from rkf.support import progress
from rkf.support.matrices import Array
from rkf.support.memory import require_memory
from rkf.support.stability import ConvergenceError, UnstableError

DEAD = 1e-4  # the squared length at which a random vector of unit entries has died out
MOST_SHIFTS = 500  # factorizations
MOST_BLOCKS = 1500  # blocks of columns in a factor
WIDE = 32  # from this many columns on, a side is dearer to factor than to infer from the other
WIDEST = 100  # beyond this many columns, a side is not factored at all


class FullRankError(ConvergenceError):
    """Neither Gramian has a factor of few columns."""


def narrow_sides(n: int, inputs: int, outputs: int) -> tuple[bool, bool]:
    """Whether to factor the controllability Gramian, and the observability Gramian."""
    if min(inputs, outputs) > WIDEST:
        raise FullRankError(
            f"{inputs:,} sources drive the {n:,} states and {outputs:,} outputs see them; low-rank "
            f"ADI needs at most {WIDEST} of one or the other. Give the noise a G of a few "
            "patterns, or balance on fewer outputs and pass the result as basis"
        )
    return inputs < max(outputs, WIDE), outputs <= max(inputs, WIDE)


class _Side:
    """The remainder W and the factor Z of one Gramian."""

    def __init__(self, pencil: Pencil, start: Array, transposed: bool, whole: bool = True) -> None:
        self.W, self.transposed, self.whole = np.ascontiguousarray(start), transposed, whole
        self.E = None if transposed or not whole else pencil.E
        self.rows = np.empty((0, len(start)))  # Z', which can grow in place
        self.taken: list[Shift] = []
        self.first = self._sizes()
        self.residual = float(self.first.any())

    def _sizes(self) -> Array:
        """Squared lengths, column by column so that the units of none matter."""
        W = self.W if self.E is None else self.E @ self.W
        return np.einsum("ij,ij->j", W, W)

    @property
    def remainder(self) -> Array:
        """W, with each column relative to its start."""
        return self.W / np.sqrt(np.where(self.first > 0, self.first, 1))

    def step(self, shift: Shift, solve: Resolvent) -> None:
        blocks, self.W = shift.step(solve(self.W, self.transposed), self.W)
        self.taken.append(shift)
        self.residual = float((self._sizes() / np.where(self.first > 0, self.first, 1)).max())
        if not self.whole and len(self.rows) > 2 * shifts.RECENT:
            self.rows = self.rows[-shifts.RECENT :].copy()
        for block in blocks:
            n, width = block.shape
            job = f"a Gramian's factor of {len(self.rows) + width} columns"
            require_memory(3 * self.rows.size, job, "Use a larger accuracy, or a coarser model.")
            self.rows.resize((len(self.rows) + width, n), refcheck=False)
            self.rows[-width:] = block.T

    @property
    def full(self) -> bool:
        blocks = len(self.rows) // self.W.shape[1]
        return self.whole and (
            blocks >= MOST_BLOCKS or len(self.rows) >= max(4000, 100 * self.W.shape[1])
        )


def solve(pencil: Pencil, starts: dict[bool, Array], accuracy: float, advice: str) -> Factors:
    """Factor the Gramian of E⁻¹A from ``starts[False]``, and of its transpose from the other."""
    if not 1e-14 <= accuracy < 1:
        raise ValueError(f"accuracy is {accuracy}; expected a fraction from 1e-14 to 1")
    sides = [_Side(pencil, start, transposed) for transposed, start in starts.items()]
    probe = _Side(pencil, np.random.default_rng(0).standard_normal((pencil.n, 1)), False, False)

    def alive() -> bool:
        return probe.residual * probe.first[0] > DEAD

    def worst() -> float:
        return max(side.residual for side in sides)

    def lagging() -> _Side:
        return max(sides, key=lambda side: side.residual) if worst() > accuracy else probe

    def chosen() -> Iterator[tuple[complex, int]]:
        """Each shift, and how often to use it at the least."""
        yield from shifts.across_spectrum(pencil, accuracy, advice)
        while True:
            side = lagging()
            found = shifts.from_remainder(
                pencil, side.rows, side.remainder, side.transposed, advice
            )
            yield from ((q, 1) for q in found)

    budget = MOST_SHIFTS
    with progress.bar("Solving for the Gramians", unit="shift") as advance:
        for count, (q, least) in enumerate(chosen(), 1):
            shift, resolvent, leader = Shift(q), pencil.resolvent(q), lagging()
            if resolvent is None:
                raise shifts.unstable(q, advice)
            for use in range(1, least + 8):
                before = leader.residual
                # While the probe lives, a slow mode that barely shows in W may still matter.
                goal = accuracy * (1e-8 if alive() else 1)
                for side in (*sides, probe):
                    if side is probe or (side.residual > goal and not side.full):
                        side.step(shift, resolvent)
                if not max(probe.residual, worst()) < 1e60:
                    raise UnstableError(
                        f"A is unstable: a mode grows, near the rate {q:.3g}. {advice}"
                    )
                if use >= least and not leader.residual < 0.5 * before:
                    break
            del resolvent
            advance(note=f"residual {worst():.0e}")
            if worst() <= accuracy:
                budget = min(budget, 2 * count + 40)
                if not alive():
                    break
            if count >= budget or any(s.full and s.residual > accuracy for s in sides):
                break
    if worst() > accuracy:
        raise ConvergenceError(
            f"low-rank ADI did not converge: after {count} shifts its residual is {worst():.2g}, "
            f"and accuracy is {accuracy:g}. The model has very many barely damped modes, or some "
            'that do not decay. Add damping, or use a larger accuracy or method="dense"'
        )
    if alive():
        warnings.warn(
            "the Gramians converged, but A could not be shown to be stable: some modes that "
            "barely reach them are damped very lightly, or not at all",
            stacklevel=4,
        )
    factors = [side.rows.T if side.taken else np.zeros(side.W.shape) for side in sides]
    return Factors(factors, worst(), pencil, sides[0].taken or [Shift(1.0)], sides[0].transposed)


class Factors(NamedTuple):
    """What ADI found. The methods serve when only one Gramian, Z Z', has a factor.

    Say that it is the observability Gramian. Then s = Z' x holds all that the sensors can see, and
    but for the residual it obeys a small system of its own, whose matrix the shifts alone fix.
    """

    factors: list[Array]
    residual: float
    pencil: Pencil
    taken: list[Shift]  # by the first factor
    transposed: bool

    def _small(self) -> tuple[Array, Array]:
        """The real Schur form of T, where M Z = Z (T ⊗ I) for the matrix M of the steps."""
        gains = np.concatenate([[s.gain, 0][: len(s.weights)] for s in self.taken])
        T = -np.tril(np.outer(gains, gains), -1) - np.diag(gains**2 / 2)
        k = 0
        for shift in self.taken:
            if shift.q.imag:
                T[k, k + 1], T[k + 1, k] = abs(shift.q), -abs(shift.q)
            k += len(shift.weights)
        form, turn = schur(T[::-1, ::-1])  # nearly triangular already, so nothing is lost
        return form, turn[::-1]

    def hankel(self, drive: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The roots of the eigenvalues of Z' P Z, and its eigenvectors.

        P is the other Gramian, and ``drive`` multiplies by its equation's constant term.
        """
        Z, (form, turn) = self.factors[0], self._small()
        size = Z.shape[1]
        width = size // len(form)
        require_memory(6 * size**2, f"balancing a factor of {size} columns", "Use fewer of them.")
        P = np.hstack([Z.T @ drive(Z[:, j : j + 64]) for j in range(0, size, 64)])
        for i in range(width):
            for j in range(i + 1):
                block, scale, _ = dtrsyl(form, form, -turn.T @ P[i::width, j::width] @ turn, "T")
                P[i::width, j::width] = block = turn @ (block / scale) @ turn.T
                P[j::width, i::width] = block.T
        values, vectors = np.linalg.eigh(P)
        return np.sqrt(np.maximum(values[::-1], 0)), vectors[:, ::-1]

    def other_gramian(self, drive: Callable[[Array], Array], mix: Array) -> Array:
        """P Z mix, where P = Σ φ(M)' V φ(M) over the same steps, and φ(M) Z = Z φ(T)."""
        Z, (form, turn) = self.factors[0], rsf2csf(*self._small())
        if not mix.size:
            return Z @ mix
        require_memory(
            len(form) * mix.size + 6 * len(Z) * mix.shape[1],
            "the second basis",
            "Use a lower order.",
        )
        W, pieces = mix.reshape(len(form), -1), []
        for shift in self.taken:
            solved = solve_triangular(form - shift.q * np.eye(len(form)), turn.conj().T @ W)
            blocks, W = shift.step(turn @ solved, W)
            pieces += blocks

        def steps() -> Iterator[tuple[Shift, Resolvent]]:
            for shift, uses in groupby(reversed(self.taken)):
                resolvent = self.pencil.resolvent(shift.q)
                yield from ((shift, resolvent) for _ in uses if resolvent)

        loads = (drive(Z @ piece.reshape(mix.shape)) for piece in reversed(pieces))
        return combine(steps(), loads, not self.transposed)
