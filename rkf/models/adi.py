"""Low-rank factors of the Gramians of a large sparse model, in continuous time or by `Cayley`.

Each step of ADI (see `Shift`) moves a part of the Gramian from a remainder W into a factor Z,
and W W' is the residual of the Lyapunov equation. Steps may come in any order, so each shift is
factored once, used a few times for both Gramians, and dropped.

A random vector takes the same steps. No step can shrink its part in a mode that does not decay,
so its dying out shows that the model is stable, even where neither B nor C reaches. It also shows
that no slow mode is left in W, which a residual cannot: an accelerometer's row of C may be 1e14
times larger in the fast modes than in the slow ones that make up the Gramian.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from itertools import groupby

import numpy as np

from rkf.models import shifts
from rkf.models.pencil import Cayley, Pencil, Resolvent, Shift
from rkf.support import progress
from rkf.support.matrices import Array
from rkf.support.memory import require_memory
from rkf.support.stability import ConvergenceError, UnstableError

DEAD = 1e-4  # the squared length at which a random vector of unit entries has died out
USUAL = 100  # steps, which are enough for most models
MOST_SHIFTS = 1000
PATIENCE = 300  # shifts within which the residual must fall tenfold
MOST_COLUMNS = 4000  # in a factor, or 100 for each column of its start if that is more
WIDE = 32  # from this many columns on, a side is dearer to factor than to infer from the other
WIDEST = 100  # beyond this many columns, a side is not factored at all


def narrow_sides(n: int, inputs: int, outputs: int) -> tuple[bool, bool]:
    """Whether to factor the controllability Gramian, and the observability Gramian."""
    if min(inputs, outputs) > WIDEST:
        raise ValueError(
            f"{inputs:,} sources drive the {n:,} states and {outputs:,} outputs see them; low-rank "
            f"ADI needs at most {WIDEST} of one or the other. Give the noise a G of a few "
            "patterns, or balance on fewer outputs and pass the result as basis"
        )
    return inputs < max(outputs, WIDE), outputs <= max(inputs, WIDE)


class Side:
    """The remainder W and the factor Z of a Gramian of E⁻¹A, or of its transpose.

    The residual is that of E W, the usual one, if ``E`` is given. Each column counts against its
    own start, so that the units of no input or sensor matter.
    """

    def __init__(self, start: Array, transposed: bool, E: Array | None = None) -> None:
        self.W, self.transposed, self.E = np.asfortranarray(start), transposed, E
        self._room = np.empty((0, len(start)))
        self.rows = self._room  # Z'
        self.taken: list[Shift] = []
        sizes = self._sizes()
        self.first = np.where(sizes > 0, sizes, 1)
        self.residual = 1.0

    def _sizes(self) -> Array:
        W = self.W if self.E is None else self.E @ self.W
        return np.einsum("ij,ij->j", W, W)

    @property
    def factor(self) -> Array:
        """Z."""
        return self.rows.T

    @property
    def full(self) -> bool:
        """Whether the factor may grow no further."""
        return len(self.rows) >= max(MOST_COLUMNS, 100 * self.W.shape[1])

    def step(self, shift: Shift, resolvent: Resolvent) -> None:
        """Take one step, or two for a complex shift."""
        blocks, self.W = shift.step(resolvent(self.W, self.transposed), self.W)
        self.taken.append(shift)
        self.residual = float((self._sizes() / self.first).max())
        (n, width), used = self.W.shape, len(self.rows)
        needed = used + width * len(blocks)
        job = f"a Gramian's factor of {needed} columns"
        require_memory(3 * needed * n, job, "Use a coarser model.")
        if needed > len(self._room):  # room that is never written to takes no memory
            self._room = np.empty((max(2 * needed, USUAL * width), n))
            self._room[:used] = self.rows
        self.rows = self._room[:needed]
        np.concatenate([block.T for block in blocks], out=self.rows[used:])

    def backwards(self, pencil: Pencil) -> Iterator[tuple[Shift, Resolvent]]:
        """The steps that were taken, from the last to the first, each shift factored anew."""
        with progress.bar("Applying the other Gramian", len(self.taken)) as advance:
            for shift, uses in groupby(reversed(self.taken)):
                resolvent = pencil.resolvent(shift.q)
                for _ in uses:
                    yield shift, resolvent
                    advance()

    def forget(self, most: int) -> None:
        """Keep only the latest columns of Z."""
        if len(self.rows) > 2 * most:
            self.rows = self._room = self.rows[-most:].copy()


class _Iteration:
    """The sides and the random probe, which take their steps together."""

    def __init__(self, pencil: Pencil, sides: list[Side], accuracy: float) -> None:
        self.pencil, self.sides, self.accuracy = pencil, sides, accuracy
        self.probe = Side(np.random.default_rng(0).standard_normal((pencil.n, 1)), False)

    @property
    def residual(self) -> float:
        return max(side.residual for side in self.sides)

    @property
    def proven_stable(self) -> bool:
        return bool(self.probe.residual * self.probe.first[0] <= DEAD)

    @property
    def lagging(self) -> Side:
        if self.residual <= self.accuracy:
            return self.probe
        return max(self.sides, key=lambda side: side.residual)

    def chosen(self) -> Iterator[tuple[complex, int | None]]:
        """Each shift, and how often to use it, if that is known."""
        yield from shifts.across_spectrum(self.pencil, self.accuracy)
        inverse = self.pencil.resolvent(0.0)
        while True:
            side = self.lagging
            W = side.W / np.sqrt(side.first)
            for q in shifts.from_remainder(self.pencil, inverse, side.rows, W, side.transposed):
                yield q, None

    def use(self, q: complex, uses: int | None) -> None:
        """Step with one shift: ``uses`` times, or else for as long as that halves the residual."""
        shift, resolvent, leader = Shift(q), self.pencil.resolvent(q), self.lagging
        for _ in range(uses or 8):
            before = leader.residual
            # While the probe lives, a slow mode that barely shows in W may still matter.
            goal = self.accuracy if self.proven_stable else 1e-60
            for side in self.sides:
                if side.residual > goal and not side.full:
                    side.step(shift, resolvent)
            self.probe.step(shift, resolvent)
            if not max(self.probe.residual, self.residual) < 1e60:
                raise self.pencil.unstable(q)
            if uses is None and not leader.residual < 0.5 * before:
                break
        self.probe.forget(shifts.recent(self.pencil.n))

    def run(self) -> int:
        """Go on until all is done, or hopeless. It returns the number of shifts."""
        budget, history = MOST_SHIFTS, []
        with progress.bar("Solving for the Gramians", unit="shift") as advance:
            for q, uses in self.chosen():
                self.use(q, uses)
                history.append(self.residual)
                advance(note=f"residual {self.residual:.0e}")
                if self.residual <= self.accuracy:
                    budget = 0 if self.proven_stable else min(budget, 2 * len(history) + 100)
                elif self.lagging.full or self.residual > 0.1 * min(
                    history[:-PATIENCE], default=np.inf
                ):
                    break
                if len(history) >= budget:
                    break
        return len(history)


def solve(pencil: Pencil, sides: list[Side], accuracy: float, advice: str) -> float:
    """Bring the residual of each side down to ``accuracy``, and return the largest."""
    if not 1e-14 <= accuracy < 1:
        raise ValueError(f"accuracy is {accuracy}; expected a fraction from 1e-14 to 1")
    iteration = _Iteration(pencil, sides, accuracy)
    try:
        count = iteration.run()
    except UnstableError as error:
        raise UnstableError(f"{error} {advice}") from None
    if iteration.residual > accuracy:
        raise ConvergenceError(
            f"low-rank ADI did not converge: after {count} shifts its residual is "
            f"{iteration.residual:.2g}, and accuracy is {accuracy:g}. The model has very many "
            'modes with little or no damping. Add some, or use method="dense"'
        )
    if not iteration.proven_stable and isinstance(pencil, Cayley):
        raise ConvergenceError("low-rank ADI could not show that every mode of A decays")
    if not iteration.proven_stable:
        warnings.warn(
            "the Gramians converged, but A could not be shown to be stable: some modes that "
            "barely reach them are damped very lightly, or not at all. If they matter, the Hankel "
            "values are too small",
            stacklevel=6,
        )
    return iteration.residual
