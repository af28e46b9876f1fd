"""Two filters that carry a few columns X in place of the covariance X X'."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np
from scipy.sparse.linalg import aslinearoperator as operator

from rkf.engine.linear_filter import LinearFilter
from rkf.engine.step import Gap, Root, Step, gain
from rkf.engine.vague import warn_if_vague
from rkf.models.linear import Model
from rkf.models.noise import joint_factor, noise_input
from rkf.models.signals import check_state_size
from rkf.models.step_matrices import Matrices
from rkf.support.covariance import factor, symmetric
from rkf.support.matrices import (
    SMALL,
    Array,
    Matrix,
    dense,
    integer,
    matrix,
    numbers,
    positive,
    side_by_side,
)
from rkf.support.memory import require_memory


class _SquareRootFilter(LinearFilter):
    """The analysis that the two share. They differ in how the process noise joins X."""

    taper: Array | None = None
    _noise: tuple[Any, ...] = (None, None, None)

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        warn_if_vague(self.model, type(self).__name__)

    @property
    def time_invariant(self) -> bool:
        return False  # X keeps turning even when X X' does not change

    def advance(self, k: int, X: Array, gap: Gap | None) -> tuple[Step, Array]:
        m = self.model.at(k)
        check_state_size(k, len(X), m.A.shape[1])
        CX = m.C.dot(X)
        cross = X @ CX.T
        if self.taper is not None:
            cross *= self.taper
        W = symmetric(m.C.dot(cross)) + m.R
        K, root = gain(cross.T, W, gap, k)

        # A smaller gain K S (S + R^½)⁻¹, with S S' = W, shrinks X to the analysis covariance.
        R = m.R if gap is None else m.R * gap.both_seen
        W = W if gap is None else W * gap.both_seen + gap.filler
        units = np.sqrt(W.diagonal())
        S, Rs = _square_root(W, units), _square_root(R, units)
        Xa = X - K @ (S @ np.linalg.solve(S + Rs, CX))

        moved, J = m.A.dot(Xa), None
        if m.GS is None:
            if self._noise[0] is not m.G or self._noise[1] is not m.Q:
                self._noise = m.G, m.Q, self._prepare(noise_input(m))
            noise = self._noise[2]
        else:  # w is partly a function of v = y - C x; what remains of it is independent
            share = gain(m.GS.T, m.R, gap, k)[0]
            moved, J = moved - share @ m.C.dot(Xa), share - share @ m.C.dot(K)
            noise = self._prepare(_independent_part(m, share))
        step = Step(m.A, m.B, m.C, m.D, K, J, root, Root(X), Root(Xa))
        return step, self._join(k, moved, noise)

    def _prepare(self, noise: Matrix) -> Matrix:
        return noise

    @abstractmethod
    def _join(self, k: int, moved: Array, noise: Matrix) -> Array:
        """Columns for the covariance moved moved' + noise noise'."""


class EnsembleFilter(_SquareRootFilter):
    """The square-root ensemble Kalman filter. A step runs the model once for each member.

    For a linear model the members' spread does not depend on the readings. So the gains are
    random, but fixed by the seed, and `exact_error` with ``steps`` applies.

    Args:
        model: The system.
        members: The size of the ensemble.
        inflation: The spread is multiplied by this after each forecast.
        localization: Weights from 0 to 1, (states, sensors), that damp the sampled covariance
            of each state with each sensor; see `gaspari_cohn`.
        seed: For the initial ensemble and the process noise.
    """

    def __init__(
        self,
        model: Model,
        members: int,
        *,
        inflation: float = 1.0,
        localization: Any = None,
        seed: int = 0,
    ) -> None:
        super().__init__(model)
        self.members, self.seed = integer("members", members, 2), integer("seed", seed, 0)
        size = 6 * self.members * (model.n_states + model.n_sensors)
        require_memory(size, f"an ensemble of {members:,} members", "Use fewer members.")
        self.inflation = positive("inflation", inflation)
        if localization is not None:
            self.taper = dense(matrix("localization", localization, "column"))
            shape = model.n_states, model.n_sensors
            if self.taper.shape != shape or self.taper.min() < 0 or self.taper.max() > 1:
                raise ValueError(
                    f"localization has shape {self.taper.shape} and runs from {self.taper.min():g} "
                    f"to {self.taper.max():g}; expected shape {shape} and weights from 0 to 1"
                )

    def _draw(self, k: int, root: Matrix) -> Array:
        draws = np.random.default_rng([self.seed, k]).standard_normal((root.shape[1], self.members))
        return root @ ((draws - draws.mean(axis=1, keepdims=True)) / np.sqrt(self.members - 1))

    def initial_memory(self) -> Array:
        return self._draw(0, factor(self.model.P0))

    def _join(self, k: int, moved: Array, noise: Matrix) -> Array:
        return self.inflation * (moved + self._draw(k + 1, noise))


class ReducedRankFilter(_SquareRootFilter):
    """The reduced-rank square-root filter of Verlaan and Heemink.

    After each forecast it keeps the ``rank`` leading eigenvectors of the covariance. If P0 or
    the noise has more than ``rank`` + 200 directions, only that many leading ones are used.
    The filter suits noise with a few dominant patterns, and not Q = I.
    """

    def __init__(self, model: Model, rank: int) -> None:
        super().__init__(model)
        self.rank = integer("rank", rank, 1)
        size = 5 * (min(self.rank, model.n_states) + SMALL) * model.n_states
        require_memory(size, f"a covariance of rank {rank:,}", "Use a lower rank.")

    def _prepare(self, noise: Matrix) -> Array:
        count = self.rank + SMALL
        if noise.shape[1] <= count:
            return dense(noise)
        mix = np.random.default_rng(0).standard_normal((noise.shape[1], count))
        for _ in range(4):  # subspace iteration
            mix = np.linalg.qr(noise.T @ (noise @ mix))[0]
        return noise @ mix

    def initial_memory(self) -> Array:
        return self._leading(self._prepare(factor(self.model.P0)))

    def _join(self, k: int, moved: Array, noise: Array) -> Array:
        return self._leading(np.hstack([moved, noise]))

    def _leading(self, columns: Array) -> Array:
        if columns.shape[1] <= self.rank or not np.isfinite(columns).all():
            return columns
        return columns @ np.linalg.eigh(columns.T @ columns)[1][:, -self.rank :]


def gaspari_cohn(distance: Any, radius: float) -> Array:
    """A bell-shaped weight that is 1 at distance 0 and exactly 0 from ``radius`` on.

    >>> gaspari_cohn([0, 5, 10], radius=10).round(3)
    array([1.   , 0.208, 0.   ])
    """
    r = 2 * np.abs(numbers("distance", distance)) / positive("radius", radius)
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], r) - 2 / (3 * np.maximum(r, 1))
    return np.clip(np.where(r <= 1, near, np.where(r < 2, far, 0)), 0, 1)


def _square_root(cov: Array, units: Array) -> Array:
    values, vectors = np.linalg.eigh(cov / np.outer(units, units))
    return units[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def _independent_part(m: Matrices, share: Array) -> Matrix:
    """A root of the covariance of G w - share v."""
    shared, own = joint_factor(m)
    through_w = operator(noise_input(m)) - operator(share) @ operator(shared)
    return side_by_side(through_w, share @ own)
