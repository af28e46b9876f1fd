"""Σ, the covariance to which a stable model settles without readings: Σ = A Σ A' + G Q G'.

A small or dense model's is an array. A large one's is an operator, Σ = sum of φ N N' φ', where
N = G Q^½. In discrete time the φ are the powers of A, and in continuous time, or if those
die out slowly, the steps of ADI.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import groupby
from typing import Any, cast

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from rkf.models import adi, gramians
from rkf.models.noise import noise_input
from rkf.models.pencil import LARGE, Cayley, Resolvent, Shift, combine
from rkf.support.covariance import factor
from rkf.support.matrices import DENSE_UP_TO, Array, Matrix, compress, dense
from rkf.support.memory import TooLargeError, require_memory
from rkf.support.stability import lyapunov, lyapunov_sum, require_stable

ACCURACY = 1e-14
MOST_COLUMNS = 500  # sources or states, for whose variances a large model is followed in time
NEEDED = 'P0="stationary" and DowndateFilter need a stable A, and KalmanFilter does not.'


class Gramian(LinearOperator):
    """Σ of a `Model`, whose matrices are rates if there is a ``pencil``. It is found as needed."""

    def __init__(self, model: Any, pencil: Any) -> None:
        super().__init__(float, (model.n_states,) * 2)
        self.model, self.pencil, self._last = model, pencil, cast(Any, (None,) * 3)
        self._either = partial(gramians.either_route, model.A, "auto")

    @cached_property
    def array(self) -> Array:
        """Σ itself, in n³ operations."""
        require_memory(12 * self.shape[0] ** 2, "the stationary covariance, as an array,")
        A, V = dense(self.model.A), self.model.noise()
        if self.pencil is None:
            return lyapunov(A, V, "A", NEEDED)
        require_stable(A, "A", NEEDED, continuous=True)
        q = np.exp(np.linalg.slogdet(A)[1] / len(A))  # the geometric mean of the rates
        T = np.linalg.solve(A - q * np.eye(len(A)), np.eye(len(A)))
        return lyapunov_sum(np.eye(len(A)) + 2 * q * T, 2 * q * T @ V @ T.T)  # Cayley's transform

    def _adjoint(self) -> Gramian:
        return self

    def _matmat(self, X: Array) -> Array:
        if X.shape[1] >= len(X):
            return self.array @ X
        return self._either(lambda: self.array @ X, partial(self._times, X))

    def _times(self, X: Array) -> Array:
        noise = self.model.noise_times
        if self.pencil is None:
            return gramians.times(self.model.A, noise, X, ACCURACY, "A", NEEDED)
        return combine(self._steps(-1), map(noise, reversed([*self._responses(X, True)])))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Independent states of covariance Σ, (states, count): noise drives the model from rest."""
        N = noise_input(self.model.compact(0))

        def noise(root: Matrix = N) -> Array:
            return root @ rng.standard_normal((root.shape[1], count))

        def driven() -> Array:
            if self._adi is not None:
                loads = (self._adi.source(noise()) for _ in 2 * self._shifts)
                return combine(self._steps(-1), loads)
            x = noise()
            for _ in self._responses(np.ones((len(x), 1))):  # until a start is forgotten
                x = self.model.A @ x + noise()
            return x

        return self._either(lambda: noise(factor(self.array)), driven)

    def of(self, T: Matrix, diagonal: bool) -> Array:
        """T Σ T', or its diagonal. The last answer is kept, since a run asks at every step."""
        if self._last[0] is not T or self._last[1] != diagonal:
            routes = lambda: part(self.array, T, diagonal), lambda: self._of(T, diagonal)
            self._last = T, diagonal, self._either(*routes)
        return self._last[2]

    def _of(self, T: Matrix, diagonal: bool) -> Any:
        """Each row of T is followed back in time, or each source forward: whichever are fewer."""
        (rows, n), sources = T.shape, self.model.Q.shape[0]
        if n <= LARGE and min(rows, sources if diagonal else rows) > n // 20:
            return part(self.array, T, diagonal)
        if diagonal and sources <= min(rows, MOST_COLUMNS):
            N = dense(noise_input(self.model.compact(0)))
            return sum(np.einsum("ij,ij->i", Z, Z) for Z in map(T.dot, self._responses(N)))
        if rows > MOST_COLUMNS:
            raise TooLargeError(
                f"the stationary variances of {rows:,} estimates, with {sources:,} sources of "
                f"noise, would take too long to find; expected at most {MOST_COLUMNS} in keep"
            )
        whole = compress(T.T, self, T.T)
        return whole.diagonal() if diagonal else whole

    def _responses(self, W: Array, transposed: bool = False) -> Iterator[Array]:
        """φ W for each φ in turn. Only those of continuous time are ever ``transposed``."""
        if self._adi is None:
            yield from gramians.powers_of(self.model.A, W, ACCURACY, "A", NEEDED)
            return
        W = self._adi.source(W)
        for shift, solve in self._steps(1):
            blocks, W = shift.step(solve(W, transposed), W)
            yield from blocks

    @cached_property
    def _adi(self) -> Any:
        """The pencil whose shifts give the φ; None if they are the powers of A."""
        return self.pencil or (Cayley(self.model.A) if gramians.is_slow(self.model.A) else None)

    @cached_property
    def _shifts(self) -> list[Shift]:
        """Shifts that make a random vector die out, and so any other."""
        side = adi.Side(np.random.default_rng(1).standard_normal((self.shape[0], 1)), False)
        adi.solve(self._adi, [side], ACCURACY, NEEDED)
        return side.taken

    def _steps(self, way: int) -> Iterator[tuple[Shift, Resolvent]]:
        for shift, uses in groupby(self._shifts[::way]):
            solve = self._adi.resolvent(shift.q)
            yield from ((shift, solve) for _ in uses)


def part(P: Matrix, T: Matrix, diagonal: bool) -> Array:
    """T P T', or its diagonal, for an array or a `Gramian`."""
    if isinstance(P, Gramian):
        return P.of(T, diagonal)
    return (T * (T @ P)).sum(axis=1) if diagonal else T @ (T @ P).T


def stationary_covariance(model: Any) -> Matrix:
    """Σ: a `Gramian` if A is large, and sparse or (in discrete time) an operator; else an array."""
    pencil = model._cache.get("pencil")  # only the rates of a ContinuousModel have one
    if hasattr(model, "continuous"):  # it is stepped by sparse solves
        model, pencil = model.continuous.rates, model.continuous.pencil
    whole = isinstance(model.A, np.ndarray) if pencil is None else not sparse.issparse(pencil.A)
    found = Gramian(model, pencil)
    if not whole and model.n_states > DENSE_UP_TO:
        return found
    found.array.flags.writeable = False
    return found.array
