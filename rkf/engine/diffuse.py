"""A Kalman filter's first steps, when next to nothing is known of the first state.

A covariance cannot hold 1e18 + 1, so the 1 that the readings leave would be lost. Here the
error is instead ε + X δ. The part ε has an ordinary covariance P, which the ordinary filter
moves on. The large part is a regression on unknowns δ, each of variance 1 or, for a diffuse
start, infinite. A reading only turns and shrinks the columns of X, and subtracts no variances.
Once a column is of ordinary size it joins P, and when all have, the ordinary filter is alone.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf
from scipy.sparse.linalg import LinearOperator

from rkf.engine.observability import CANCELLED, warn_if_ill_conditioned
from rkf.engine.step import Gap, Step, whitener
from rkf.models.linear import Model
from rkf.support.covariance import factor
from rkf.support.matrices import Array, Matrix, dense

# The multiples of `_level` up to which a variance is ordinary. The filter loses about as many
# digits as the multiple has, and the smoother twice as many.
FILTERING, SMOOTHING, HARMFUL = 1e5, 1e3, 1e10
BESIDE = 100  # a variance is also ordinary up to this multiple of what the noise gives that state
SPENT = 1e-26  # the smoother drops X once its variances are this fraction of P's


class Parts(NamedTuple):
    """The covariance P + X X', in which some columns of X stand for infinite ones."""

    P: Array
    X: Array
    infinite: Array  # one boolean a column
    ordinary: float | None  # the variance at which a column joins P; the smoother's never do

    def total(self) -> Array:
        return spread(self.P, self.X, self.infinite)


class DiffuseCovariance(np.ndarray):
    """A covariance that also knows its `Parts`. One that is computed from it does not."""

    parts: Parts | None = None
    made = b""  # its entries when it was made from them


class DiffuseStep(Step):
    """A `Step` of the regression. Its unknowns before are δ = mean e + turn δ⁺."""

    base: Step  # the ordinary filter's step
    pinning: Array  # the sensors whose innovation has infinite variance
    mean: Array
    turn: Array
    residual: Array  # the ordinary filter's innovation is residual e - seen δ⁺
    seen: Array
    after: Parts  # the analysis error, in terms of δ⁺


def spread(P: Array, X: Array, infinite: Array) -> Array:
    """P + X X', with infinity wherever an infinite column reaches."""
    finite, total = X[:, ~infinite], P
    if finite.size:
        total = P + finite @ finite.T
    if not infinite.any():
        return total
    reach = product(X[:, infinite], X[:, infinite].T)
    return np.where(reach == 0, total, np.copysign(np.inf, reach))


def product(M: Matrix, X: Array) -> Array:
    """M X, with exact zeros where it cancels: what a sensor cannot see must stay unseen."""
    M = dense(M) if isinstance(M, LinearOperator) else M
    return _cleaned(M @ X, abs(M) @ np.abs(X))


def _cleaned(total: Array, terms: Array) -> Array:
    return np.where(np.abs(total) < CANCELLED * terms, 0.0, total)


def _level(model: Model) -> float:
    """About the least variance of a state that the sensors notice within a few steps.

    It errs on the low side, which costs a few slower steps and no accuracy.
    """
    m, n = model.at(0), model.n_states
    probes = [np.exp(1j * np.arange(n) ** 2.0).view(float).reshape(n, 2)]  # cosines and sines
    for _ in range(min(n, 8) - 1 if m.A.shape[0] == n else 0):
        probes.append(m.A @ probes[-1])
    probe, levels, unknown = np.concatenate(probes, axis=1), [], False
    floor = "A" in model.varying or "C" in model.varying
    for C, R in _sensors(model):
        squares = np.square(C @ probe)
        signals = (squares[:, ::2] + squares[:, 1::2]).max(axis=1, initial=floor).tolist()
        pairs = zip(R.diagonal().tolist(), signals, strict=True)
        seen = [noise / signal for noise, signal in pairs if noise > 0 and signal > 0]
        levels += seen
        unknown |= len(seen) < len(R)
    if (unknown or "R" in model.varying) and (stirred := _stirred(model).max()) > 0:
        levels.append(stirred)
    return float(min(levels) if levels else _variances(model.P0).max() or 1.0)


def _sensors(model: Model) -> list[tuple[Matrix, Array]]:
    """C and R at a few steps. A function of k is never called before its time."""
    steps = {0}
    stored = all(getattr(model, name).length for name in model.varying)
    if {"C", "R"} & set(model.varying) and stored:
        steps = set(np.geomspace(1, model.horizon or 1, 8).round().astype(int) - 1)
    found = (model.at(int(k)) for k in sorted(steps))
    return [(m.C, m.R) for m in found if m.C.shape[1] == model.n_states]


def _variances(cov: Matrix) -> Array:
    """The diagonal; for an operator, an estimate that is exact if it is diagonal."""
    return (
        np.abs(cov @ np.ones(cov.shape[0])) if isinstance(cov, LinearOperator) else cov.diagonal()
    )


def _stirred(model: Model) -> Array:
    """About the variance that one step's noise gives each state; zero where it is not known."""
    m = model.at(0)
    if m.A.shape[0] != model.n_states or isinstance(m.G, LinearOperator):
        return np.zeros(model.n_states)
    return _variances(m.Q) if m.G is None else (m.G * m.G) @ _variances(m.Q)


def is_nearly_diffuse(model: Model, multiple: float = FILTERING) -> bool:
    """Whether P0 is too large for a recursion on covariances."""
    beyond = _beyond(model)
    return bool(beyond) and beyond > multiple * _level(model)


def _beyond(model: Model) -> float:
    """The largest variance in P0 that dwarfs what the noise gives its state; 0 if none does."""
    first = _variances(model.P0)
    return float(first.max(where=first > BESIDE * _stirred(model), initial=0))


def warn_if_nearly_diffuse(model: Model, name: str) -> None:
    """For a filter that has only a recursion on covariances."""
    if is_nearly_diffuse(model, HARMFUL):
        warnings.warn(
            f"P0 is so large beside the noises that {name} may lose its first steps to round-off; "
            "use a smaller P0, or KalmanFilter, which takes a far larger one",
            stacklevel=3,
        )


def start(model: Model, *, smoothing: bool = False) -> Array:
    """P0 as a filter's memory: `DiffuseCovariance` if it is very large or the start is diffuse."""
    multiple = SMOOTHING if smoothing else FILTERING
    P0, n = dense(model.P0), model.n_states
    beyond = np.inf if model.diffuse else _beyond(model)
    if not beyond or beyond <= multiple * (level := _level(model)):
        return P0
    ordinary = None if smoothing else multiple * level
    # P takes a share of every column, so that an exact sensor still meets a variance. Without
    # such a sensor the share can be tiny, and the smoother then does not rely on `_level`.
    least = level * (1 if dpotrf(model.at(0).R)[1] else 1e-12)
    if len(model.diffuse) == n:  # what follows, for X = I
        identity = np.eye(n)
        parts = Parts(least * identity, identity, np.ones(n, dtype=bool), ordinary)
        warn_if_ill_conditioned(model, parts.X, parts.infinite)
        return as_memory(parts, np.where(identity, np.inf, 0.0))
    # Triangular from the largest variance down, so that a small one is no difference of columns.
    order = np.argsort(-P0.diagonal())
    if np.count_nonzero(P0) == np.count_nonzero(P0.diagonal()):
        finite = np.sqrt(P0[:, order])
    else:
        finite = factor(P0)
        finite[order] = np.linalg.qr(finite[order].T).R.T
    X = np.concatenate([finite, np.eye(n)[:, list(model.diffuse)]], axis=1)
    infinite = np.arange(X.shape[1]) >= finite.shape[1]
    sizes = np.square(X).max(axis=0)
    large = infinite | (sizes > 2 * least)
    share = np.divide(least, sizes, out=np.ones_like(sizes), where=large)
    P, X = (X * share) @ X.T, X * np.sqrt(np.where(infinite, 1, 1 - share))
    warn_if_ill_conditioned(model, X[:, large], infinite[large])
    return as_memory(Parts(P, X[:, large], infinite[large], ordinary))


def as_memory(parts: Parts, total: Array | None = None) -> Array:
    """The whole covariance: `DiffuseCovariance` while X has a column left."""
    if not parts.X.size:
        return parts.P
    memory = np.array(parts.total() if total is None else total).view(DiffuseCovariance)
    memory.parts, memory.made = parts, memory.tobytes()
    return memory


def parts_of(memory: Array) -> Parts | None:
    """The parts of a `DiffuseCovariance`, unless a subclass has changed it since."""
    return (
        memory.parts
        if isinstance(memory, DiffuseCovariance) and memory.tobytes() == memory.made
        else None
    )


def advance(
    ordinary: Callable[[int, Array, Gap | None], tuple[Step, Array]],
    k: int,
    memory: DiffuseCovariance,
    gap: Gap | None,
) -> tuple[Step, Array]:
    """One step from a diffuse forecast, given the Kalman filter's ``ordinary`` one."""
    before, Pf = parts_of(memory), np.asarray(memory)
    if before is None:
        return ordinary(k, Pf, gap)
    base, P = ordinary(k, before.P, gap)
    (n, m), p = before.X.shape, len(base.root)
    colour, whiten = np.triu(base.root).T, whitener(base.root).T
    seen = product(whiten if gap is None else whiten * gap.seen.T, product(base.H, before.X))
    rows, infinite = np.vstack([seen, before.X, np.eye(m)]), before.infinite.copy()
    gains, lower, pinning = _regress(rows, infinite, p)

    # Whatever the regression leaves of the innovation goes to the ordinary filter.
    residual, seen = colour @ (np.eye(p) - gains[:p]) @ whiten, colour @ rows[:p]
    plain = np.asarray(base.K)
    K = gains[p : p + n] @ whiten + plain @ residual
    after = before._replace(P=base.Pa, X=rows[p : p + n] - plain @ seen, infinite=infinite)
    X, J = product(base.F, after.X), None
    if base.J is not None:
        X, J = X - base.J @ seen, base.J @ residual

    step = DiffuseStep(*base[:4], K, J, (colour @ lower).T, Pf, after.total())
    step.base, step.pinning, step.after = base, pinning, after
    step.mean, step.turn = gains[p + n :] @ whiten, rows[p + n :]
    step.residual, step.seen = residual, seen
    return step, as_memory(_merged(after._replace(P=P, X=X)))


def _regress(rows: Array, infinite: Array, p: int) -> tuple[Array, Array, Array]:
    """Read the first p entries of ``rows`` δ, one at a time, each with noise of variance 1.

    ``rows`` and ``infinite`` become those of the unknowns that remain. Returns the gains for all
    the rows, the Cholesky factor of the readings' covariance, and which had an infinite one.
    """
    gains, lower, pinning = np.zeros((len(rows), p)), np.eye(p), np.zeros(p, dtype=bool)
    for i in range(p):
        seen = rows[i] != 0
        if not seen.any():
            continue
        pinning[i] = (seen & infinite).any()
        j = _gather(rows, i, np.flatnonzero(seen & (infinite == pinning[i])))
        size = rows[i, j]
        if pinning[i]:  # the reading fixes this unknown, but for its noise and the finite ones
            deviation, gain = abs(size), rows[:, j] / size
            taken = np.outer(gain, rows[i])
            rows[:] = _cleaned(rows - taken, np.abs(taken))
            rows[:, j], infinite[j] = gain, False
        else:
            deviation = np.hypot(1, size)
            rows[:, j] /= deviation
            gain = rows[:, j] * (size / deviation)
        lower[i, i], lower[i + 1 :, i] = deviation, gain[i + 1 : p] * deviation
        gains += np.outer(gain, np.eye(1, p, i) - gains[i])
    return gains, lower, pinning


def _gather(rows: Array, i: int, columns: Array) -> int:
    """Turn some columns so that row i sees only one of them, and return that one.

    These are Givens rotations, all at once. The column that row i sees most takes in the others
    in order of size, so that no trace of a small column is left in a large one.
    """
    columns = columns[np.argsort(-np.abs(rows[i, columns]))]
    block = rows[:, columns]
    seen = block[i] / abs(block[i, 0])
    lengths = np.sqrt(np.cumsum(seen**2))
    gathered, terms = (np.cumsum(M, axis=1) / lengths for M in (block * seen, np.abs(block * seen)))
    cos, sin = lengths[:-1] / lengths[1:], seen[1:] / lengths[1:]
    rest = cos * block[:, 1:] - sin * gathered[:, :-1]
    rows[:, columns[1:]] = _cleaned(rest, np.abs(sin) * terms[:, :-1])
    rows[:, columns[0]] = _cleaned(gathered[:, -1], terms[:, -1])
    return int(columns[0])


def _merged(parts: Parts) -> Parts:
    """Move the columns of ordinary size into P."""
    P, X, infinite, ordinary = parts
    if ordinary is None:
        spent = not infinite.any() and (SPENT * P.diagonal() >= np.square(X).T).all()
        return parts._replace(X=X[:, :0]) if spent else parts
    small = (np.maximum(ordinary, BESIDE * P.diagonal()) >= np.square(X).T).all(axis=1)
    joining = np.where(infinite, ~X.any(axis=0), small)
    return Parts(P + X[:, joining] @ X[:, joining].T, X[:, ~joining], infinite[~joining], ordinary)
