"""Two filters that carry a few columns X in place of the covariance X X'."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator as operator

from rkf.engine.nonlinear import Analysis, NonlinearFilter, deviations
from rkf.engine.roots import shrinking
from rkf.engine.step import Gap, Root, Step, gain, gap_of, whiten
from rkf.engine.vague import warn_if_vague
from rkf.filters.tapers import LocalTransforms
from rkf.filters.tapers import gaspari_cohn as gaspari_cohn
from rkf.models.linear import Model
from rkf.models.noise import joint_factor, noise_input
from rkf.models.nonlinear import NonlinearModel
from rkf.models.signals import check_row, check_state_size
from rkf.models.step_matrices import Matrices
from rkf.support.covariance import factor, is_diagonal, symmetric
from rkf.support.matrices import (
    SMALL,
    Array,
    Matrix,
    choice,
    dense,
    integer,
    matrix,
    positive,
    side_by_side,
)
from rkf.support.memory import require_memory

MANY = 1000  # sensors; from here on, a sparse taper is used by local transforms
Pair = tuple[Array, Array]


class _SquareRootFilter(NonlinearFilter):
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
        Xa = X - cross.dot(shrinking(W, m.R, CX, gap))  # a smaller gain than K acts on X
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
        Xa = P.columns - cross.dot(shrinking(W, m.R, CX, gap))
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


class EnsembleFilter(_SquareRootFilter):
    """The square-root ensemble Kalman filter. A step runs the model once for each member.

    For a linear model the members' spread does not depend on the readings. So the gains are
    random, but fixed by the seed, and `exact_error` with ``steps`` applies.

    Args:
        model: A `Model` or a `NonlinearModel`.
        members: The size of the ensemble.
        inflation: The spread is multiplied by this after each forecast.
        localization: Weights from 0 to 1, (states, sensors), that limit the effect of each sensor
            on each state; see `sparse_taper` and `gaspari_cohn`.
        seed: For the initial ensemble and the process noise.
        analysis: How the weights are used. "gain" multiplies the sampled covariances by them and
            forms one gain, at a cost of sensors³. "local" gives each state an analysis of its
            own, at a cost in proportion to the number of weights; it needs a diagonal R, and its
            ``standardized`` and ``loglik`` take the innovations one at a time. The default is
            "gain", except for sparse weights with a diagonal R and 1000 sensors or more, and for
            weights with a ``measurement`` function. The attribute ``analysis`` says which it is.
    """

    analysis = "gain"

    def __init__(
        self,
        model: Any,
        members: int,
        *,
        inflation: float = 1.0,
        localization: Any = None,
        seed: int = 0,
        analysis: str | None = None,
    ) -> None:
        super().__init__(model)
        self.members, self.seed = integer("members", members, 2), integer("seed", seed, 0)
        n, p = self.model.n_states, self.model.n_sensors
        job = f"an ensemble of {members:,} members"
        require_memory(6 * self.members * (n + p), job, "Use fewer members.")
        self.inflation = positive("inflation", inflation)
        choice("analysis", analysis, None, "gain", "local")
        if localization is not None:
            self._localize(matrix("localization", localization, "column"), analysis)
        elif analysis == "local":
            raise ValueError("analysis is 'local', but no localization is given")
        if self.analysis == "gain":
            advice = "Give a localization from sparse_taper, and analysis='local'."
            warn_if_vague(self._require_gain(advice), type(self).__name__)

    def _localize(self, taper: Matrix, analysis: str | None) -> None:
        taper = taper if sparse.issparse(taper) else dense(taper)
        shape = self.model.n_states, self.model.n_sensors
        if taper.shape != shape or taper.min() < 0 or taper.max() > 1:
            raise ValueError(
                f"localization has shape {taper.shape} and runs from {taper.min():g} "
                f"to {taper.max():g}; expected shape {shape} and weights from 0 to 1"
            )
        m = self.model.compact(0)
        function = self.system is not None and self.system.measurement is not None
        if function and analysis == "gain":
            raise ValueError("a tapered gain needs a matrix C; with a measurement, use 'local'")
        large = sparse.issparse(taper) and shape[1] >= MANY and is_diagonal(m.R) and m.S is None
        self.analysis = analysis or ("local" if function or large else "gain")
        self.taper = dense(taper) if self.analysis == "gain" else taper
        if self.analysis == "local":
            self.system = NonlinearModel.of(self.model, "the local analysis")
            self._local = LocalTransforms(taper, self.members)
            self._local.variances(m.R, 0)

    def analyse(
        self, system: NonlinearModel, k: int, x: Array, P: Root, y: Array, u: Array | None
    ) -> Analysis:
        if self.taper is not None:
            check_row("y, which must fit the localization,", y, k, self.taper.shape[1])
        if self.analysis == "gain":
            return super().analyse(system, k, x, P, y, u)
        expected, CX = self._read(system, k, x, P, u)
        variances = self._local.variances(system.at(k).R, k)
        return self._local.analyse(k, x, P.columns, CX, y - expected, variances)

    def _measure(self, system: NonlinearModel, k: int, x: Array, P: Root, u: Any) -> Pair:
        return self._through(system.read, k, x, P, u)

    def _move(self, system: NonlinearModel, k: int, x: Array, P: Root, u: Any) -> Pair:
        return self._through(system.move, k, x, P, u)

    def _through(self, function: Any, k: int, x: Array, P: Root, u: Any) -> Pair:
        """The mean of a function of the members, and their scaled deviations from it."""
        scale = (self.members - 1) ** 0.5
        values = function(x[:, None] + scale * P.columns, u, k)
        mean = values.dot(np.ones(self.members)) / self.members
        values -= mean[:, None]
        values *= 1 / scale
        return mean, values

    def _draw(self, k: int, root: Matrix) -> Array:
        draws = np.random.default_rng([self.seed, k]).standard_normal((root.shape[1], self.members))
        return root @ ((draws - draws.mean(axis=1, keepdims=True)) / np.sqrt(self.members - 1))

    def initial_memory(self) -> Array:
        return self._draw(0, factor(self.model.P0))

    def _join(self, k: int, moved: Array, noise: Matrix) -> Array:
        return moved + self._draw(k + 1, noise)


class ReducedRankFilter(_SquareRootFilter):
    """The reduced-rank square-root filter of Verlaan and Heemink.

    After each forecast it keeps the ``rank`` leading eigenvectors of the covariance, and
    multiplies the spread by ``inflation``. If P0 or the noise has more than ``rank`` + 200
    directions, only that many leading ones are used. The filter suits noise with a few dominant
    patterns, and not Q = I.

    A `NonlinearModel` is linearized around each estimate, as in `ExtendedKalmanFilter`. Without
    a ``linearization``, a step runs the model 2 ``rank`` + 1 times.
    """

    def __init__(self, model: Any, rank: int, *, inflation: float = 1.0) -> None:
        super().__init__(model)
        self.rank, self.inflation = integer("rank", rank, 1), positive("inflation", inflation)
        size = 5 * (min(self.rank, self.model.n_states) + SMALL) * self.model.n_states
        require_memory(size, f"a covariance of rank {rank:,}", "Use a lower rank.")
        advice = "Use EnsembleFilter, with a localization from sparse_taper."
        warn_if_vague(self._require_gain(advice), type(self).__name__)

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


def _independent_part(m: Matrices, share: Array) -> Matrix:
    """A root of the covariance of G w - share v."""
    shared, own = joint_factor(m)
    through_w = operator(noise_input(m)) - operator(share) @ operator(shared)
    return side_by_side(through_w, share @ own)
