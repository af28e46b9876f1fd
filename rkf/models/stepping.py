"""Advancing a large stiff model from one reading to the next, with sparse solves alone.

The state takes equal substeps of the (5, 6) Padé approximant of the exponential, which is
L-stable: it damps the fast modes that it cannot follow. The noise that a step gathers is
P - F P F', where P is the Gramian and F the step. That is just what ADI yields when the product
of its factors (M + q)(M - q)⁻¹ is F. So the noise comes from shifts whose product imitates the
exponential: the poles of the (6, 6) approximant, and real shifts up to the fastest rate.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, cached_property, partial
from math import comb, perm
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from rkf.models.pencil import Pencil, Resolvent, Shift, combine, growth, operator
from rkf.models.sampling import SIGN
from rkf.support.matrices import Array, Matrix, dense
from rkf.support.memory import require_memory
from rkf.support.stability import ConvergenceError

TOLERANCE = 1e-6  # the error of a step, as a fraction of the state that it starts from
SUBSTEPS = (4, 8, 16, 32, 64, 128, 256, 512, 1024)
NARROW = 32  # noise from up to this many sources gets a factor that is an array


@cache
def _pade(top: int, bottom: int) -> tuple[Array, Array]:
    """The poles above the real axis of an approximant of exp, and their residues."""

    def side(degree: int, sign: int) -> Polynomial:
        terms = range(degree + 1)
        return Polynomial([sign**j * comb(degree, j) / perm(top + bottom, j) for j in terms])

    poles = side(bottom, -1).roots()
    poles = poles[poles.imag > 0]
    return poles, side(top, 1)(poles) / side(bottom, -1).deriv()(poles)


class _Substeps:
    """exp(M dt) as ``count`` equal substeps, which share three factorizations."""

    def __init__(self, pencil: Pencil, dt: float, count: int) -> None:
        self.count = count
        self.terms = [
            (pole * count / dt, 2 * residue * count / dt, pencil.resolvent(pole * count / dt))
            for pole, residue in zip(*_pade(5, 6), strict=True)
        ]

    def __call__(self, X: Any, transposed: bool = False, held: Any = None) -> Array:
        """The state after dt, from X, while ``held`` is added to its rate of change."""
        for _ in range(self.count):
            X = sum(
                (weight * solve(X if held is None else X + held / q, transposed)).real
                for q, weight, solve in self.terms
            )
        return X


class Stepper:
    """The step of one pencil over one interval. Nothing is factored until it is needed."""

    def __init__(self, pencil: Pencil, dt: float) -> None:
        self.pencil, self.dt = pencil, dt

    def __getstate__(self) -> dict[str, Any]:
        return {"pencil": self.pencil, "dt": self.dt}

    def __call__(self, X: Array, transposed: bool = False) -> Array:
        return self.advance(X, transposed)

    def held(self, B: Matrix) -> Array:
        """The state after dt, from zero, while each column of B is added to its rate of change."""
        return self.advance(np.zeros(B.shape), held=dense(B))

    @cached_property
    def advance(self) -> _Substeps:
        """The fewest substeps that agree with twice as many.

        Both would wipe out an oscillation that is far too fast for them. The noise's shifts
        never do, and so they must agree too.
        """
        fine = _Substeps(self.pencil, self.dt, SUBSTEPS[0])
        for count in SUBSTEPS:
            coarse = fine
            fine = _Substeps(self.pencil, self.dt, 2 * count)
            if self._gap(coarse, fine) <= TOLERANCE:
                del fine
                if self._gap(coarse, partial(self._all_pass, self._steps(count)), 2) <= 0.02:
                    return coarse
                fine = _Substeps(self.pencil, self.dt, 2 * count)
        raise ConvergenceError(
            f"the full state cannot be advanced by dt = {self.dt:g} in {count} substeps: it has "
            f"modes that grow or are barely damped, at rates of up to {self.pencil.fastest:.3g}. "
            f"{SIGN} Otherwise damp the fastest modes or shorten dt; or use ReducedModelFilter, "
            "which does not advance it"
        )

    def _gap(self, one: Callable[..., Array], other: Callable[..., Array], skip: int = 0) -> float:
        """About the norm of the difference; without the first products, its spectral radius.

        Unequal units of the states inflate the first product, of the step as of the difference.
        So each product is compared with the same product of the step.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            gaps = growth(lambda x: one(x) - other(x), self.pencil.n, 2 + skip)
            return float((gaps / np.maximum(growth(one, self.pencil.n, 2 + skip), 1))[skip:].max())

    def _steps(self, count: int) -> list[tuple[Shift, Resolvent]]:
        """The noise's shifts. A real q stands for a time 2/q, and the times add up to dt."""
        rates = [25 * count**2 / self.dt]
        while rates[-1] < self.pencil.fastest:
            rates.append(4 * rates[-1])
        rest = self.dt - sum(4 / q for q in rates)
        pairs, real = (
            [(Shift(q), self.pencil.resolvent(q)) for q in shifts]
            for shifts in (_pade(6, 6)[0] * count / rest, rates)
        )
        return count * pairs + 2 * real

    @staticmethod
    def _all_pass(steps: list[tuple[Shift, Resolvent]], W: Array) -> Array:
        for shift, solve in steps:
            W = shift.step(solve(W, False), W)[1]
        return W

    def noise_root(self, source: Matrix) -> Matrix:
        """A factor of the covariance that ``source`` times unit white noise adds over a step."""
        steps, (n, d) = self._steps(self.advance.count), source.shape
        count = sum(len(shift.weights) for shift, _ in steps)

        def blocks(W: Array, transposed: bool) -> Iterator[Array]:
            for shift, solve in steps:
                found, W = shift.step(solve(W, transposed), W)
                yield from found

        def forth(X: Array) -> Array:
            return combine(steps[::-1], (source @ part for part in np.split(X, count)[::-1]))

        def back(X: Array) -> Array:
            require_memory(2 * count * d * X.size / n, "the noise of a step", "Give a narrow G.")
            return np.concatenate([source.T @ block for block in blocks(X, True)])

        if d <= NARROW and count * d <= 2000:
            require_memory(2 * count * d * n, "the noise of a step", "Give G fewer columns.")
            return np.hstack(list(blocks(dense(source), False)))
        return operator((n, count * d), forth, back)
