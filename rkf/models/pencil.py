"""E⁻¹A without E's inverse: sparse solves, and the step of ADI that is built on them."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

from rkf.support.matrices import DENSE_UP_TO, Array, Matrix, dense
from rkf.support.stability import MARGIN, UnstableError

LARGE = 2000  # above this size, a sparse model in continuous time is not turned into arrays
ROUGH = 1e-7  # the error of a test solve, above which solves are refined

Resolvent = Callable[[Array, bool], Array]  # (X, transposed) gives (E⁻¹A - q)⁻¹ X, or its transpose


def factorize(M: Matrix) -> tuple[Any, float]:
    """SuperLU's factors of M, and the error of a test solve; infinite if M is singular.

    Pivots on the diagonal, in an order for symmetric patterns, halve the fill of a mesh's matrix.
    They are kept only if they solve the test to round-off.
    """
    M = sparse.csc_array(M)
    probe = np.random.default_rng(0).standard_normal(M.shape[0])
    load = M @ probe
    if M.shape[0] > LARGE and M.diagonal().all():
        with suppress(RuntimeError), np.errstate(all="ignore"):
            lu = splu(M, "MMD_AT_PLUS_A", 0, relax=1, panel_size=4, options={"SymmetricMode": True})
            found = lu.solve(load)
            if (np.abs(M @ found - load) <= 1e-11 * (abs(M) @ np.abs(probe))).all():
                return lu, float(np.abs(found - probe).max())
    try:
        lu = splu(M)
    except RuntimeError:
        return None, np.inf
    return lu, float(np.nan_to_num(np.abs(lu.solve(load) - probe).max(), nan=np.inf))


def operator(shape: tuple[int, int], forth: Any, back: Any) -> LinearOperator:
    """The operator whose products, with vectors or matrices, are ``forth`` and ``back``."""
    return LinearOperator(shape, forth, back, forth, float, back)


def growth(apply: Callable[[Array], Array], n: int, steps: int) -> Array:
    """The factor by which each of several applications lengthens a random vector."""
    x, factors = np.random.default_rng(0).standard_normal(n), np.zeros(steps)
    x /= np.linalg.norm(x)
    for k in range(steps):
        x = apply(x)
        factors[k] = np.linalg.norm(x)
        if not 0 < factors[k] < np.inf:
            break
        x /= factors[k]
    return factors


class Pencil:
    """A square A, and an invertible E or None for I."""

    margin = 0.0  #: a rate below this, or above its reciprocal, does not count as a decay

    def __init__(self, A: Matrix, E: Matrix | None = None) -> None:
        self.A, self.n = A, A.shape[0]
        if E is not None and E.shape != (self.n, self.n):
            raise ValueError(f"E has shape {E.shape}; expected {(self.n, self.n)}, like A")
        if isinstance(E, LinearOperator):
            E = dense(E)
        self.E = None if E is None else sparse.csr_array(E)
        if E is not None and not self._mass[1] < 1e-5:
            raise ValueError(
                "E is singular, or so nearly that round-off spoils a solve with it; eliminate "
                "the algebraic constraints, such as fixed nodes, from the model first"
            )

    def __getstate__(self) -> dict[str, Any]:
        return {"A": self.A, "E": self.E, "n": self.n}  # factorizations cannot be pickled

    def unstable(self, value: complex) -> UnstableError:
        """The error for an eigenvalue that was found outside the left half plane."""
        cause = ", as when a part is insulated or not held in place" if value == 0 else ""
        return UnstableError(
            f"A is unstable: it has an eigenvalue near {value:.3g}{cause}, and all must have real "
            "parts that are negative by more than round-off."
        )

    def source(self, X: Array, transposed: bool = False) -> Array:
        """The inputs X of the system, or its transposed outputs, as those of E⁻¹A."""
        return X

    @cached_property
    def _mass(self) -> tuple[Any, float]:
        return factorize(self.E)

    def _solve(self, X: Array) -> Array:
        return self._mass[0].solve(X)

    def _solve_transposed(self, X: Array) -> Array:
        return self._mass[0].solve(X, "T")

    def divide(self, name: str, M: Matrix) -> Matrix:
        """E⁻¹ M: an operator if M is wide and not an array."""
        if M.shape[0] != self.n:
            raise ValueError(f"{name} has shape {M.shape}; expected {self.n} rows, one a state")
        if self.E is None:
            return M
        if isinstance(M, np.ndarray) or M.shape[1] <= DENSE_UP_TO:
            return self._solve(dense(M))
        return operator(self.E.shape, self._solve, self._solve_transposed) @ aslinearoperator(M)

    @cached_property
    def rate(self) -> Matrix:
        """E⁻¹A."""
        return self.divide("A", self.A)

    @cached_property
    def fastest(self) -> float:
        """About the largest modulus of an eigenvalue."""
        factors = growth(self.rate.dot, self.n, 12)[-4:]  # their mean does not depend on the units
        return float(np.prod(factors**0.25))

    @cached_property
    def _symmetric(self) -> bool:
        parts = [sparse.csr_array(M) for M in (self.A, self.E) if M is not None]
        return not any((M != M.T).nnz for M in parts)

    def resolvent(self, q: complex) -> Resolvent:
        """Factor A - q E.

        On a fine mesh of a structure, q E is lost in the rounding of A, and the slow modes with
        it. Such solves are refined, with residuals in extended precision where the machine has it.
        """
        E = sparse.eye_array(self.n, format="csr") if self.E is None else self.E
        q = q if q.imag else q.real
        lu, error = factorize(sparse.csr_array(self.A) - q * E)
        if error == np.inf:
            raise self.unstable(q)
        how = "N" if self._symmetric else "T"  # the first is quicker

        def solve(X: Array, transposed: bool) -> Array:
            load, side = (X, how) if transposed else (E @ X, "N")
            found = lu.solve(load, side)
            for _ in range(2 if error > ROUGH else 0):
                A, mass = (self.A.T, E.T) if transposed else (self.A, E)
                wide = found.astype(np.result_type(found, np.longdouble))
                found += lu.solve((load - A @ wide + q * (mass @ wide)).astype(found.dtype), side)
            return E.T @ found if transposed else found

        return solve


class Cayley(Pencil):
    """The pencil (F - I, F + I), which has the Gramians of a step F in discrete time.

    P = F P F' + V says just what A P E' + E P A' + 2 V = 0 does. An eigenvalue λ becomes
    (λ - 1) / (λ + 1), so one near 1 is a slow rate and one near -1 a fast one.
    """

    margin = MARGIN / 2

    def __init__(self, F: Matrix, what: str = "A") -> None:
        identity, self.what = sparse.eye_array(F.shape[0]), what
        try:
            super().__init__(sparse.csr_array(F) - identity, F + identity)
        except ValueError:  # F + I is singular
            raise self.unstable(1 / MARGIN) from None

    def unstable(self, value: complex) -> UnstableError:
        return UnstableError(
            f"{self.what} is unstable: it has an eigenvalue near {(1 + value) / (1 - value):.6g}, "
            "and all must have moduli that are below 1 by more than round-off."
        )

    def source(self, X: Array, transposed: bool = False) -> Array:
        return np.sqrt(2) * self._mass[0].solve(X, "T" if transposed else "N")


class Shift:
    """One step of ADI, for a shift q in the right half plane, together with q̄ if it is complex.

    With M = E⁻¹A and a real q, the step turns W into W⁺ = (M + q)(M - q)⁻¹ W, and yields the
    columns Z = √(2q) (M - q)⁻¹ W. Then M Z Z' + Z Z' M' = W⁺ W⁺' - W W', so that Z Z' is the part
    of the Gramian that the step takes out of W. A pair does the same with two real blocks Z.
    """

    def __init__(self, q: complex) -> None:
        self.q = q
        self.gain = np.sqrt((4 if q.imag else 2) * q.real)  #: W⁺ = W + gain Z[0]
        #: each block is the real part of its weight times (M - q)⁻¹ W
        self.weights = [self.gain]
        if q.imag:
            self.weights = [-1j * self.gain * top / q.imag for top in (q, abs(q))]

    def step(self, solved: Array, W: Array) -> tuple[list[Array], Array]:
        """The blocks Z and W⁺, given (M - q)⁻¹ W."""
        blocks = [(weight * solved).real for weight in self.weights]
        return blocks, W + self.gain * blocks[0]


def combine(
    steps: Iterable[tuple[Shift, Resolvent]], pieces: Iterable[Array], transposed: bool = False
) -> Array:
    """Σ φₖ(M) Xₖ by Horner's rule, where ADI's k-th block is φₖ(M) W.

    Both the steps and the pieces Xₖ come in reverse, from the last to the first.
    """
    total: Any = 0.0
    pieces = iter(pieces)
    for shift, solve in steps:
        load = shift.gain * shift.weights[0] * total
        for weight in reversed(shift.weights):
            load = load + weight * next(pieces)
        total = total + solve(load, transposed).real
    return total
