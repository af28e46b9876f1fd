"""What the ensemble and reduced-rank filters share: a few columns X in place of P = X X'."""

from __future__ import annotations

from abc import abstractmethod
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import aslinearoperator as operator

from rkf.engine.nonlinear import Analysis, NonlinearFilter, deviations
from rkf.engine.square_root_update import andrews_weights
from rkf.engine.step import Gap, Root, Step, gain, gap_of, whiten
from rkf.models.linear import Model
from rkf.models.noise import joint_factor, noise_input
from rkf.models.nonlinear import NonlinearModel
from rkf.models.signals import check_state_size
from rkf.models.step_matrices import Matrices
from rkf.support import moved
from rkf.support.covariance import symmetric
from rkf.support.matrices import Array, Matrix, side_by_side
from rkf.support.memory import require_memory

__getattr__ = partial(moved.attribute, __name__)

Pair = tuple[Array, Array]


class SquareRootFilter(NonlinearFilter):
    """The analysis that the two share. They differ in how they move X, and add noise to it."""

    taper: Matrix | None = None
    inflation = 1.0
    _noise: tuple[Any, ...] = (None, None, None)

    def __getstate__(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if name != "_noise"}  # a cache

    @property
    def time_invariant(self) -> bool:
        return False  # X keeps turning even when X X' does not change

    def _covariances(self, X: Array, CX: Array, m: Matrices) -> Pair:
        """Of the state with the innovation, and of the innovation. The gain is cross W⁻¹."""
        cross = X.dot(CX.T)
        if self.taper is None:
            return cross, CX.dot(CX.T) + m.R
        cross *= self.taper
        return cross, symmetric(m.C.dot(cross)) + m.R

    def advance(self, k: int, X: Array, gap: Gap | None) -> tuple[Step, Array]:
        self.require_linear("a sequence of gains")
        m = self.model.at(k)
        check_state_size(k, len(X), m.A.shape[1])
        CX = m.C.dot(X)
        cross, W = self._covariances(X, CX, m)
        K, root = gain(cross.T, W, gap, k)
        Xa = X - cross.dot(andrews_weights(W, m.R, CX, gap))  # a smaller gain than K acts on X
        moved, J = m.A.dot(Xa), None
        if m.GS is None:
            noise = self._process_noise(m)
        else:  # w is partly a function of v = y - C x; what remains of it is independent
            share = gain(m.GS.T, m.R, gap, k)[0]
            moved, J = moved - share @ m.C.dot(Xa), share - share @ m.C.dot(K)
            noise = self._prepare(_independent_part(m, share))
        step = Step(m.A, m.B, m.C, m.D, K, J, root, Root(X), Root(Xa))
        return step, self._next(k, moved, noise)

    def initial_belief(self) -> Root:
        return Root(self.initial_memory())

    def analyse(
        self, system: NonlinearModel, k: int, x: Array, P: Root, y: Array, u: Array | None
    ) -> Analysis:
        expected, CX = self._read(system, k, x, P, u)
        m, gap, e = system.linear.at(k), gap_of(np.isnan(y)), y - expected
        known = e if gap is None else np.where(gap.missing, 0, e)
        cross, W = self._covariances(P.columns, CX, m)
        weights, root = gain(known[:, None], W, gap, k)  # W⁻¹ e
        Xa = P.columns - cross.dot(andrews_weights(W, m.R, CX, gap))
        xa = x + cross.dot(weights[0])
        return Analysis(xa, Root(Xa), e, whiten(root, known), root.diagonal())

    def expect(self, system: NonlinearModel, k: int, x: Array, P: Root, u: Any) -> Pair:
        expected, CX = self._read(system, k, x, P, u)
        return expected, np.square(CX).sum(axis=1)

    def predict(
        self, system: NonlinearModel, k: int, x: Array, P: Root, u: Array | None
    ) -> tuple[Array, Root]:
        following, moved = self._move(system, k, x, P, u)
        return following, Root(self._next(k, moved, self._process_noise(system.at(k))))

    def _next(self, k: int, moved: Array, noise: Matrix | None) -> Array:
        return self.inflation * (moved if noise is None else self._join(k, moved, noise))

    def _process_noise(self, m: Matrices) -> Matrix | None:
        """A root of G Q G', or None if Q is zero."""
        if self._noise[0] is not m.G or self._noise[1] is not m.Q:
            none = hasattr(m.Q, "diagonal") and not m.Q.diagonal().any()
            self._noise = m.G, m.Q, None if none else self._prepare(noise_input(m))
        return self._noise[2]

    def _prepare(self, noise: Matrix) -> Matrix:
        return noise

    def _require_gain(self, advice: str) -> Model:
        """Refuse a gain that is too large to hold. Returns the model's linear part."""
        n, p = self.model.n_states, self.model.n_sensors
        require_memory(8 * p * p + 3 * n * p, f"a gain for {n:,} states and {p:,} sensors", advice)
        return self.model if self.system is None else self.system.linear

    def _read(self, system: NonlinearModel, k: int, x: Array, P: Root, u: Any) -> Pair:
        """The expected reading, and C X."""
        if system.measurement is None:
            return system.read(x, u, k), system.at(k).C.dot(P.columns)
        return self._measure(system, k, x, P, u)

    def _measure(self, system: NonlinearModel, k: int, x: Array, P: Root, u: Any) -> Pair:
        return system.linearize_sensors(x, P.columns, u, k, deviations(P))

    def _move(self, system: NonlinearModel, k: int, x: Array, P: Root, u: Any) -> Pair:
        """The next state, and A X."""
        return system.linearize(x, P.columns, u, k, deviations(P))

    @abstractmethod
    def _join(self, k: int, moved: Array, noise: Matrix) -> Array:
        """Columns for the covariance moved moved' + noise noise'."""


def _independent_part(m: Matrices, share: Array) -> Matrix:
    """A root of the covariance of G w - share v."""
    shared, own = joint_factor(m)
    through_w = operator(noise_input(m)) - operator(share) @ operator(shared)
    return side_by_side(through_w, share @ own)
