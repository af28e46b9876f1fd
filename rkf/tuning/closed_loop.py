"""Bases for a varying model, from the Gramians of its filter's closed loop.

Under a predictor gain Λ the forecast error obeys d ← F d + noise, where F = A - Λ C and the noise
G w - Λ v has covariance N. With W the innovation's covariance, and η white::

    backward    a ← F' a + C' W^-½ η       Ω = Σ a a' / ‖a‖²
    forward     b ← F b + N a / ‖a‖        Π = Σ b b' / ‖b‖²

So a is a pattern of error that the sensors will notice, and b, up to the scaling, is the error's
covariance with what they notice, of which gains are made. The new bases balance Π and Ω.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from math import isqrt
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from rkf.engine.step import whitener
from rkf.filters.balanced import BalancedFilter, reduced_model
from rkf.filters.kalman import KalmanFilter
from rkf.models.linear import Model, ToSample, require_model
from rkf.reduction.balancing import Balancing, square_root_method
from rkf.support.matrices import EPS, Array, integer, require_transpose
from rkf.support.memory import require_memory
from rkf.support.stability import UnstableError

STEPS = 300  # the default length of a record that has no end of its own
SPIN_UP = 30  # the most steps that are left out at each end of a record
DRAWS = 8  # the fewest columns in a and b
SNAPSHOTS = 100  # short records get more columns, to reach this many for each basis vector


def closed_loop_basis(
    models: Iterable[Model] | Model,
    basis: tuple[Any, Any] | Balancing,
    passes: int = 2,
    seed: int = 0,
    *,
    steps: int | None = None,
) -> tuple[Array, Array]:
    """Learn fixed bases for `BalancedFilter` on a varying model, from examples of that model.

    Each pass finds the reduced filter's gains on every training model, samples the Gramians of its
    closed loop, and balances them. No readings are needed, and the models may be unstable. The
    method is a heuristic: judge its bases on models that it has not seen.

    Args:
        models: The training models, all with the same states. An operator needs ``rmatvec``.
        basis: The first pair (left, right), each (states, order), or a `Balancing`, such as the
            mean operator's.
        passes: How many times to replace the bases.
        seed: Of the random vectors that sample the Gramians.
        steps: How many steps of each model to use. By default, all that its sequences cover, or
            300 if its matrices are constant or functions of k.

    Returns:
        The bases (left, right), of the first pair's shape, with left' right = I and the most
        important columns first. Where the closed loop has fewer directions than that, the first
        pair supplies the rest.

    Raises:
        ValueError: If the models' sizes disagree with each other or with the bases.
        TooLargeError: If the sampled vectors would not fit in memory.

    Notes:
        Source: our own, for the storm track of Farrell and Ioannou.

        Cost: in each pass, products of A and of A' with a few columns for every step of every
        model. No n×n array is formed.

        Chapters: :doc:`/notebooks/storm_track` and :doc:`/notebooks/bases`.

    See Also:
        `BalancedFilter` and `balance_gramians`.

    Example:
        The first pair misses the second state, which grows. The learnt pair holds it in check.

        >>> model = rkf.Model(A=[[0.5, 0], [0.3, 1.1]], C=[[1, 1]], Q=1, R=1)
        >>> basis = rkf.closed_loop_basis([model], (np.eye(2, 1), np.eye(2, 1)))
        >>> f = rkf.BalancedFilter(model, basis=basis)
        >>> print(rkf.exact_error(f).forecast.trace().round())
        3.0
    """
    records = _records(models, steps)
    left, right = _first_pair(records[0][0], basis)
    integer("passes", passes, 1)
    rng = np.random.default_rng(integer("seed", seed, 0))
    n, order = right.shape
    rank = 4 * order + 4 * DRAWS
    draws = min(max(SNAPSHOTS * order // sum(count for _, count in records), DRAWS), rank)
    held = 6 * rank + 2 * draws * isqrt(max(count for _, count in records))
    require_memory(n * held, f"a closed-loop basis of order {order}", "Use a lower order.")

    for _ in range(passes):
        Pi, Omega = _Gramian(n, rank), _Gramian(n, rank)
        for model, count in records:
            skip = min(SPIN_UP, count // 10)
            with np.errstate(over="ignore", invalid="ignore"):
                for k, (a, b) in enumerate(_Loop(model, left, right, count, draws, rng).sweep()):
                    if skip <= k < count - skip:
                        Omega.add(a)
                        Pi.add(b)
        left, right = _completed(*_balanced(Pi.factor(), Omega.factor(), order), left, right)
    return left, right


class _Scaled(NamedTuple):
    """Columns times a factor that keeps an unstable loop from overflowing."""

    columns: Array
    factor: float

    def shrunk(self) -> _Scaled:
        size = max(float(np.abs(self.columns).max()), 1.0)
        return _Scaled(self.columns / size, self.factor / size)


class _Loop:
    """The closed loop of the reduced filter on one model. It stores only reduced gains."""

    def __init__(
        self, model: Model, left: Array, right: Array, count: int, draws: int, rng: Generator
    ) -> None:
        small = KalmanFilter(reduced_model(model, left, right))
        model = require_model("model", model)
        self.model, self.right, self.draws = model, right, draws
        self.K, self.J, self.eta = [], [], []  # Λ = A right K + right J, and W^-½ η
        P = small.initial_memory()
        for k in range(count):
            _require_step(model, k)
            step, P = small.advance(k, P, None)
            self.K.append(np.asarray(step.K))
            self.J.append(np.zeros_like(step.K) if step.J is None else step.J)
            self.eta.append(whitener(step.root) @ rng.standard_normal((len(step.root), draws)))

    def sweep(self) -> Iterator[tuple[Array, Array]]:
        """a and b at steps 0, 1, 2, ..., each up to a factor."""
        sensitivities = map(_unit, self._sensitivities())
        a = next(sensitivities)
        b = _Scaled(self.model.P0 @ a, 1.0)
        yield a, b.columns
        for k, a in enumerate(sensitivities):
            b = self._forward(k, b.shrunk(), a)
            yield a, b.columns

    def _backward(self, k: int, later: _Scaled) -> _Scaled:
        """a[k] = (A - Λ C)' a[k+1] + C' W^-½ η."""
        a, factor = later.shrunk()
        At_a, Lambda_t_a = self._transposes(k, a)
        return _Scaled(At_a + self.model.at(k).C.T @ (factor * self.eta[k] - Lambda_t_a), factor)

    def _forward(self, k: int, earlier: _Scaled, a: Array) -> _Scaled:
        """b[k+1] = (A - Λ C) b[k] + N a[k+1]."""
        m, (b, factor) = self.model.at(k), earlier
        on_w, on_v = factor * a, -factor * self._transposes(k, a)[1]
        on_w = on_w if m.G is None else m.G.T @ on_w
        w, v = m.Q @ on_w, m.R @ on_v  # the noises' covariances with a' (G w - Λ v)
        if m.S is not None:
            w, v = w + m.S @ on_v, v + m.S.T @ on_w
        e = m.C @ b + v
        b = m.A @ (b - self.right @ (self.K[k] @ e)) - self.right @ (self.J[k] @ e)
        return _Scaled(b + (w if m.G is None else m.G @ w), factor)

    def _transposes(self, k: int, a: Array) -> tuple[Array, Array]:
        """A' a and Λ' a."""
        At_a = self.model.at(k).A.T @ a
        return At_a, self.K[k].T @ (self.right.T @ At_a) + self.J[k].T @ (self.right.T @ a)

    def _sensitivities(self) -> Iterator[Array]:
        """a[0], a[1], ...: only a few are kept on the way back, and the rest are made again."""
        count = len(self.K)
        stride = isqrt(count)
        marks = {count: _Scaled(np.zeros((len(self.right), self.draws)), 1.0)}
        a = marks[count]
        for k in reversed(range(stride, count)):
            a = self._backward(k, a)
            if k % stride == 0:
                marks[k] = a
        for start in range(0, count, stride):
            end = min(start + stride, count)
            stretch = [marks.pop(end)]
            for k in reversed(range(start, end)):
                stretch.append(self._backward(k, stretch[-1]))
            yield from (a.columns for a in stretch[:0:-1])


def _unit(X: Array) -> Array:
    """X / ‖X‖, or zero."""
    largest = np.abs(X).max()
    if not np.isfinite(largest):
        raise UnstableError("the filter's closed loop overflowed; try another first pair")
    return X / largest / np.linalg.norm(X / largest) if largest else X


class _Gramian:
    """Σ X X' / ‖X‖² over snapshots X, held as a factor that is cut back to ``rank`` columns."""

    def __init__(self, n: int, rank: int) -> None:
        self.columns, self.used, self.rank = np.empty((n, 2 * rank), order="F"), 0, rank

    def add(self, X: Array) -> None:
        if self.used + X.shape[1] > 2 * self.rank:
            self._compress()
        self.columns[:, self.used : self.used + X.shape[1]] = _unit(X)
        self.used += X.shape[1]

    def factor(self) -> Array:
        self._compress()
        return self.columns[:, : self.used]

    def _compress(self) -> None:
        Z = self.columns[:, : self.used]
        if len(Z) <= self.rank:  # a small model loses nothing
            Z = np.linalg.qr(Z.T).R.T
        else:
            Z = Z @ np.linalg.eigh(Z.T @ Z)[1][:, -self.rank :]
        self.used = Z.shape[1]
        self.columns[:, : self.used] = Z


def _balanced(reach: Array, sight: Array, order: int) -> tuple[Array, Array]:
    """Square-root balancing: up to ``order`` pairs, whose Hankel values are above round-off."""

    def count(hsv: Array) -> int:
        return int((hsv[:order] > np.sqrt(EPS) * hsv.max(initial=0)).sum())

    return square_root_method(reach, sight, count)[1:]


def _completed(left: Array, right: Array, old_left: Array, old_right: Array) -> tuple[Array, Array]:
    """Dual bases as wide as the old ones, filled up with what those have and the new lack."""
    if lacking := old_right.shape[1] - right.shape[1]:
        more_left, more_right = _balanced(
            old_right - right @ (left.T @ old_right),
            old_left - left @ (right.T @ old_left),
            lacking,
        )
        left, right = np.hstack([left, more_left]), np.hstack([right, more_right])
    return left, np.linalg.solve(right.T @ left, right.T).T  # left' right = I to round-off


def _records(models: Any, steps: int | None) -> list[tuple[Model, int]]:
    """Each model, with the number of its steps to use."""
    if not isinstance(models, Model | ToSample | Iterable):
        raise ValueError(f"models is a {type(models).__name__}; expected a list of rkf.Model")
    models = [models] if isinstance(models, Model | ToSample) else list(models)
    if not models:
        raise ValueError("models is empty; expected at least one rkf.Model")
    records = []
    for i, given in enumerate(models):
        model = require_model(f"models[{i}]", given)
        if model.n_states != models[0].n_states:
            raise ValueError(
                f"models[{i}] has {model.n_states} states; expected {models[0].n_states}, "
                "like models[0]"
            )
        count = (model.horizon or STEPS) if steps is None else steps
        records.append((given, integer("steps", count, 1, model.horizon)))
        _require_step(model, 0)
    return records


def _first_pair(model: Model, basis: Any) -> tuple[Array, Array]:
    pair = isinstance(basis, tuple | list) and len(basis) == 2
    if not (pair or isinstance(basis, Balancing)):
        raise ValueError(
            f"basis is a {type(basis).__name__}; expected a pair (left, right) or a Balancing"
        )
    checked = BalancedFilter(model, basis=basis)
    return checked.left, checked.right


def _require_step(model: Model, k: int) -> None:
    try:
        m = model.at(k)
    except IndexError as error:  # from a function of k that looks up a list
        raise ValueError(f"a model has no step {k} ({error}); give steps={k} or fewer") from error
    if m.A.shape != (model.n_states,) * 2:
        raise ValueError(
            f"A at step {k} has shape {m.A.shape}; expected {(model.n_states,) * 2}, because "
            "fixed bases need a state of fixed size"
        )
    for name, M in (("A", m.A), ("C", m.C), ("G", m.G)):
        require_transpose(name, M)
