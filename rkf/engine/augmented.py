"""A step of the augmented filter of de Jong (1991), in square-root form.

A covariance cannot hold 1e18 + 1, so the 1 that the readings leave would be lost. The state is
instead written in terms of independent unknowns::

    x = a + S ε + X θ + Y δ

Here ε has mean 0 and variance 1, θ has mean b and variance 1, and nothing is known of δ. So S is
the ordinary part of the error, X the huge part, and Y the infinite part. A reading is one linear
equation in the unknowns. They are rotated until it holds only one, which it then fixes. No
variance is ever subtracted. When X and Y have no column left, the ordinary filter takes over.

Three things keep the digits:

- The estimate is held as a and b. While the readings barely tell the states apart it is enormous,
  but a and b are not, so its round-off is never carried forward.
- A column of X is mixed only with those that cannot swamp it, and Y is made triangular when gaps
  would let its columns fall together. So a small column is never the difference of large ones.
- Y carries samples of its own round-off. A sensor sees a column of Y only if it sees far more of it
  than of these, which is a test without units.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqrf

from rkf.engine.step import Gap, Step, singular
from rkf.models.step_matrices import Matrices
from rkf.support.matrices import EPS, Array, dense

# A variance is ordinary up to these multiples of the least that the sensors notice. The ordinary
# filter loses about as many digits as the multiple has, and the ordinary smoother twice as many.
FILTERING, SMOOTHING = 1e5, 1e3
BESIDE = 100  # up to this multiple of what the noise gives a state, its variance will not fall far
# The multiples of its round-off above which an entry of Y is not zero, and is seen by a sensor.
NONZERO, SEEN = 1e2, 1e4
# A sum this far below its terms is zero: for a pattern of infinities, and for the estimates.
CANCELLED, ROUNDED = 1e-11, 1e-13
DRIFT = 1e3  # the factor by which a column of Y may grow or shrink before it is scaled back
# How far a reading's terms may cancel before the results are in doubt. The second holds
# while Y is left, and after a sensor has seen something of Y too faintly for that to count.
RESOLVED, UNRESOLVED = 1e11, 1e8


class Parts(NamedTuple):
    """The covariance S S' + X X' + ∞ Y Y'."""

    S: Array
    X: Array
    Y: Array  #: (3, states, columns): Y, and then two samples of its round-off
    logs: Array  #: of a factor on each column of Y, which could itself overflow
    reach: Array  #: the most that a unit of each state moves a reading, in units of its noise
    floor: float  #: the least reach to allow for, where the matrices to come are not known
    smoothing: bool = False  #: whether to keep what the smoother needs
    noise: Any = None  #: a square root of the joint covariance of v and G w
    faint: bool = False  #: whether a sensor has ever seen Y, but too faintly to count
    doubtful: bool = False  #: whether round-off may have decided what the last reading told

    def total(self) -> Array:
        """The covariance as one array."""
        return spread(*self.roots())

    def roots(self) -> Roots:
        return Roots(np.hstack([self.S, self.X]), weighted(self.Y, self.logs))

    def idle(self, A: Array, C: Array) -> int:
        """For how many of these C, with time first, X and Y stay unseen and as they are.

        The ordinary filter can take those steps from S alone.
        """
        columns = np.hstack([self.X, nonzero(self.Y)])
        seen = np.abs(C @ columns) > ROUNDED * (np.abs(C) @ np.abs(columns))
        if self.doubtful or seen[0].any():
            return 0
        moved = _exact(A).dot(columns)
        kept = [(_less(moved, sign * columns) == 0).all(axis=0) for sign in (1, -1)]
        return int(np.append(seen.any(axis=(1, 2)), True).argmax()) if np.any(kept, 0).all() else 0


class Mean(NamedTuple):
    """The estimate a + X b, for the X of ``parts``."""

    a: Array
    b: Array
    parts: Parts
    data: Array  #: what the step before it was given; see `DiffuseStep`


class Roots(NamedTuple):
    """The square roots of the finite and of the infinite part of a covariance."""

    finite: Array
    infinite: Array

    def of(self, T: Array) -> Array:
        """The covariance of T x, which is finite wherever T cancels the infinite part."""
        return spread(T @ self.finite, product(T, self.infinite))


class DiffuseStep(Step):
    """A `Step` that can also move a `Mean`, which keeps more digits than its gains do.

    Its maps act on the data, which are y - C a - D u, b, a and A a + B u, stacked.
    """

    before: Parts
    after: Parts
    roots: tuple[Roots, Roots]  #: of Pf and Pa
    pinning: Array  #: the sensors whose innovation has infinite variance
    log_factor: float  #: what the log-determinant of ``root`` leaves out
    forward: tuple[Array, ...]  #: the maps to the whitened innovation, the analysis, a and b
    #: The state and then this step's unknowns, in terms of the data, of the next step's unknowns,
    #: and of the finite and the infinite ones on which no later step depends.
    backward: tuple[Array, ...]

    def _replace(self, **changes: Any) -> Any:
        return Step(*self)._replace(**changes)

    def move(self, z: Array, mean: Mean | None, y: Array, drift: Any) -> tuple[Array, Array, Mean]:
        """The whitened innovation, the analysis and the next mean, from y - D u and B u."""
        a, b = z, np.zeros((self.before.X.shape[1], *z.shape[1:]))
        if mean is not None and mean.parts is self.before:
            a, b = mean.a, mean.b
        data = np.concatenate([y - self.H @ a, b, a, self.F @ a + drift])
        whitened, analysis, a, b = (M.dot(data) for M in self.forward)
        whitened[self.pinning] = np.nan
        return whitened, analysis, Mean(a, b, self.after, data)


def advance(k: int, m: Matrices, parts: Parts, Pf: Array, gap: Gap | None) -> DiffuseStep:
    """Step k, from a forecast whose covariance Pf has these parts."""
    work, p = _Work(m, parts), len(m.R)
    seen = range(p) if gap is None else np.flatnonzero(~gap.missing).tolist()
    for i in seen:
        work.read(k, i)
    means = work.offset + work.finite.dot(work.mean)
    analysis, J = means[work.now].copy(), None
    K = analysis[:, :p].copy()
    if m.GS is not None:
        J = means[work.next, :p] - m.A @ K
    left = Roots(work.finite[work.now].copy(), weighted(work.Y[:, work.now], work.logs))
    root = work.root if gap is None else work.root * gap.both_seen + gap.filler
    step = DiffuseStep(m.A, m.B, m.C, m.D, K, J, root, Pf, spread(*left))
    step.roots = parts.roots(), left
    step.before, step.pinning, step.log_factor = parts, work.pinning, work.log_factor
    doubtful = work.is_doubtful() if seen else parts.doubtful
    lost = work.Y[:, :, :0] if work.pinning.any() or not work.logs.size else work.triangulate()
    S, X, spent, b = work.merge()
    step.after = parts._replace(
        S=S[work.next].copy(),
        X=X[work.next].copy(),
        Y=work.Y[:, work.next].copy(),
        logs=work.logs,
        reach=work.next_reach,
        faint=parts.faint or work.faint,
        doubtful=doubtful,
    )
    step.forward = work.whitened, analysis, work.offset[work.next].copy(), b
    if parts.smoothing:
        rows = np.r_[work.now, work.next.stop : len(S)]
        blocks = work.offset, np.hstack([S, X, work.Y[0]]), nonzero(work.Y), spent, nonzero(lost)
        step.backward = tuple(block[rows] for block in blocks)
    return step


class Smooth(NamedTuple):
    """A smoothed estimate, with the square roots of its finite and its infinite covariance."""

    mean: Array
    finite: Array
    infinite: Array


def last_unknowns(mean: Mean, r: Array, N: Array) -> Smooth:
    """The unknowns that the last diffuse step leaves, given the ordinary smoother's r and N."""
    S, X, _, logs = mean.parts[:4]
    root = np.hstack([S, X])
    values, vectors = np.linalg.eigh(np.eye(root.shape[1]) - root.T @ N @ root)
    sizes = np.exp(np.maximum(logs - logs.max(initial=-np.inf), -200))
    found = np.append(np.zeros(S.shape[1]), mean.b) + root.T @ r
    return Smooth(
        np.pad(found, (0, len(logs))),
        np.pad(vectors * np.sqrt(np.maximum(values, 0)), ((0, len(logs)), (0, 0))),
        np.diag(sizes),
    )


def smooth(step: DiffuseStep, mean: Mean, later: Smooth, spreads: bool) -> tuple[Smooth, Smooth]:
    """The state of a step and its unknowns, from the next step's. Roots only with ``spreads``."""
    offset, link, Y, finite, infinite = step.backward
    found, n = offset.dot(mean.data) + link.dot(later.mean), len(step.Pf)
    if spreads:
        finite = np.hstack([product(link, later.finite, ROUNDED), finite])
        infinite = np.hstack([product(Y, later.infinite), infinite])
    state = Smooth(found[:n], finite[:n], infinite[:n])
    unknown = infinite[len(infinite) - len(step.before.logs) :]  # ε and θ are never infinite
    return state, Smooth(found[n:], triangular(finite[n:]) if spreads else finite, unknown)


class _Work:
    """Some rows as ``offset @ data + finite @ unknowns + Y[0] @ δ``.

    The rows are the readings' errors, which each reading makes zero; the state; the next state;
    and, for the smoother, the unknowns that the step began with. The finite unknowns have the
    means ``mean @ data``, and the last ``large`` of them are θ.
    """

    def __init__(self, m: Matrices, parts: Parts) -> None:
        (following, n), p, self.parts, noise = m.A.shape, len(m.R), parts, parts.noise
        self.now, self.next = slice(p, p + n), slice(p + n, p + n + following)
        self.C, self.large, self.logs = dense(m.C), parts.X.shape[1], parts.logs.copy()
        A, finite = dense(m.A), np.hstack([parts.S, parts.X])
        rows = np.vstack([self.C, np.eye(n), A])
        (count, unknown), width = (finite.shape[1], len(self.logs)), noise.shape[1]
        own = np.eye(count + unknown)[: parts.smoothing * (count + unknown)]

        self.finite = np.zeros((len(rows) + len(own), width + count))
        self.finite[:p, :width], self.finite[self.next, :width] = noise[:p], noise[p:]
        self.finite[:, width:] = np.vstack([rows.dot(finite), own[:, :count]])
        if self.large:
            self.finite[: len(rows), -self.large :] = product(rows, parts.X, ROUNDED)
        self.Y = np.zeros((3, len(self.finite), unknown))
        if unknown:
            exact = np.vstack([rows[: p + n], _exact(A)])
            self.Y[:, : len(rows)], self.Y[0, len(rows) :] = exact @ parts.Y, own[:, count:]
            terms = np.vstack([np.abs(exact).dot(np.abs(parts.Y[0])), own[:, count:]])
            self.Y[1:] += terms * _round_off(terms.shape)

        data = np.eye(p + self.large + n + following)
        self.offset = np.zeros((len(self.finite), len(data)))
        self.offset[:p], self.offset[p : len(rows)] = -data[:p], data[p + self.large :]
        self.mean = np.zeros((width + count, len(data)))
        self.mean[len(self.mean) - self.large :] = data[p : p + self.large]
        self.whitened, self.root = np.zeros((p, len(data))), np.zeros((p, p))
        self.pinning, self.log_factor = np.zeros(p, dtype=bool), 0.0
        self.deviations, self.faint = np.full(p, np.inf), False
        self.next_reach = parts.reach if following == n else np.zeros(following)
        self.reach = np.concatenate([parts.reach, self.next_reach])
        # What round-off could leave of each reading's deviation, without θ and with it.
        terms = 1e-13 * np.abs(self.C).dot(np.abs(finite))
        self.blur = 1e-7 * np.sqrt(m.R.diagonal()) + terms[:, : count - self.large].sum(axis=1)
        self.whole_blur = self.blur + terms[:, count - self.large :].sum(axis=1)

    def _size(self, columns: Array) -> Array:
        """How much the sensors could make of each column, if none of its terms cancelled."""
        return self.reach.dot(np.abs(columns[self.now.start : self.next.stop]))

    def read(self, k: int, i: int) -> None:
        """Take in the reading of sensor i."""
        small, p = self.finite.shape[1] - self.large, len(self.root)
        row, gain = self.finite[i].copy(), np.zeros(len(self.finite))
        noise, deviation = np.hypot.reduce(row[:small], initial=0), np.hypot.reduce(row, initial=0)
        seen = np.flatnonzero(nonzero(self.Y[:, i], SEEN))
        if deviation > 0:
            gain = self.finite.dot(row / deviation) / deviation
            self.deviations[i] = noise or deviation
        if seen.size:
            gain = self._pin(i, seen)
        elif noise <= self.blur[i] and deviation <= self.whole_blur[i]:
            raise singular(k, i)
        else:
            self.root[i, i:] = gain[i:p] * deviation
            self.whitened[i] = -(self.offset[i] + row.dot(self.mean)) / deviation
            self.faint |= bool(nonzero(self.Y[:, i]).any())
        self._eliminate(i, gain)
        self.whole_blur += np.abs(gain[:p]) * self.whole_blur[i]

        # The reading is put down to the noise, where that moves a less than the gain would.
        if noise > 0:
            direction = self.finite[:, :small].dot(row[:small] / noise) / noise
            if self._size(direction) < self._size(gain):
                self.mean[:small] += np.outer(row[:small] / noise, self.offset[i] / noise)
                self.offset -= np.outer(direction, self.offset[i])
        self.offset -= np.outer(gain, self.offset[i])
        if deviation > 0:
            self._spend(i, small, noise, gain if seen.size else None)

    def _spend(self, i: int, small: int, noise: float, pinned: Array | None) -> None:
        """Rotate the finite unknowns so that reading i holds only one, which it then fixes.

        If the reading has ``pinned`` a δ with that gain, the one unknown is δ's error, and stays.
        """
        both, height = np.vstack([self.finite, self.mean.T]), len(self.finite)

        def by_gain() -> Array:
            """The columns of X that the sensor sees. In this order none swamps a later one."""
            seen = small + np.flatnonzero(both[i, small:])
            return seen[np.argsort(self._size(both[:, seen] / both[i, seen]))]

        # Columns that dwarf the noise go first, so that what they hide from the sensor stays pure.
        large = by_gain() if self.large else np.arange(0)
        if len(strong := large[np.abs(both[i, large]) > SEEN * noise]) > 1:
            both[:, strong] = _gathered(both[:, strong], both[i, strong])
            both[i, strong[1:]] = 0
            large = by_gain()
        columns = np.concatenate([np.flatnonzero(both[i, :small]), large])
        both[:, columns], first = _gathered(both[:, columns], both[i, columns]), columns[0]
        order = np.flatnonzero(np.arange(both.shape[1]) != first)
        self.large -= bool(first >= small)
        if pinned is not None:
            both[:height, first] = _less(both[:height, first], pinned * both[i, first])
            order, self.large = np.append(order, first), self.large + 1
        self.finite, self.mean = both[:height, order], both[height:, order].T

    def _pin(self, i: int, seen: Array) -> Array:
        """Spend the reading on one column of Y, and return its gain."""
        best = self.Y[0][:, seen] / self.Y[0, i, seen]
        j, sizes = self._isolate(i, seen), self._size(best)
        gain, deviation = self.Y[0, :, j] / self.Y[0, i, j], abs(self.Y[0, i, j])
        if self._size(gain) > DRIFT * sizes.min():  # they differ only along what stays unknown
            gain = best[:, sizes.argmin()]
        self.root[i, i:] = gain[i : len(self.root)] * deviation
        self.pinning[i], self.log_factor = True, self.log_factor + float(self.logs[j])
        others = np.arange(len(self.logs)) != j
        self.Y, self.logs = self.Y[:, :, others], self.logs[others]
        return gain

    def _isolate(self, i: int, columns: Array) -> int:
        """Rotate some columns of Y so that row i holds only one of them, and return that one."""
        if len(columns) > 1:
            sizes = np.log(np.abs(self.Y[0, i, columns])) + self.logs[columns]
            columns = columns[np.argsort(-sizes)]
            weights = np.exp(self.logs[columns] - self.logs[columns[0]])
            self.Y[:, :, columns] = _gathered(self.Y[:, :, columns], self.Y[0, i, columns], weights)
        return int(columns[0])

    def _eliminate(self, i: int, gain: Array, spared: Any = False) -> None:
        """Clear row i of Y with multiples of the gain. A spared column loses only its round-off."""
        if self.logs.size:
            taken = gain[:, None] * self.Y[:, i, None]
            taken[0] *= np.logical_not(spared)
            self.Y -= taken
            self.Y[1:] += np.abs(taken).sum(axis=0) * _round_off(taken.shape[1:])

    def is_doubtful(self) -> bool:
        """Whether the readings are the small differences of terms whose round-off matters."""
        if not self.large:
            return self.faint
        X = self.finite[self.now, -self.large :]
        cancelled = np.abs(self.C).dot(np.abs(X)).max(axis=1, initial=0) / self.deviations
        limit = UNRESOLVED if self.logs.size or self.parts.faint else RESOLVED
        return self.faint or cancelled.max() > limit

    def triangulate(self) -> Array:
        """Make the next state's Y triangular, unless it is well conditioned.

        Returns the columns of which A has left nothing.
        """
        reach, free = self.next_reach, np.ones(len(self.logs), bool)
        if free.size <= len(reach):
            sizes = np.linalg.svd(reach[:, None] * self.Y[0, self.next], compute_uv=False)
            if (np.abs(np.log(sizes + 1e-300)) < np.log(DRIFT) / 2).all():
                return self.Y[:, :, :0]
        pivots: list[tuple[int, Array]] = []
        grown = False
        while free.any() and (entries := nonzero(self.Y[:, self.next]) * free).any():
            with np.errstate(divide="ignore"):  # a state that no sensor reaches is the last choice
                sizes = np.log(np.abs(entries)) + self.logs + np.log(reach + 1e-300)[:, None]
            state = sizes.max(axis=1).argmax()
            i = self.next.start + state
            j = self._isolate(i, np.flatnonzero(entries[state]))
            gain, free[j] = self.Y[0, :, j] / self.Y[0, i, j], False
            self._eliminate(i, gain, spared=~free & (nonzero(self.Y[:, i]) != 0))
            size = abs(self.Y[0, i, j]) * (reach[state] or 1.0)
            pivots.append((i, gain))
            grown |= bool(size > DRIFT)
            if not 1 / DRIFT < size <= DRIFT:
                self.Y[:, :, j] /= size
                self.logs[j] += np.log(size)
        for i, gain in pivots if grown else ():  # what is finite grew too, and δ can take that up
            self.finite -= np.outer(gain, self.finite[i])
            self.offset -= np.outer(gain, self.offset[i])
        lost, self.Y, self.logs = self.Y[:, :, free], self.Y[:, :, ~free], self.logs[~free]
        return lost

    def merge(self) -> tuple[Array, Array, Array, Array]:
        """The next S and X, the columns that the next state does not hold, and the map to b."""
        small, rows = self.finite.shape[1] - self.large, self.next
        squares = np.square(self.finite[rows])
        reach = np.maximum(self.next_reach, self.parts.floor)
        sizes = (squares * np.square(reach[:, None])).max(axis=0, initial=0)
        sizes[:small] = 0
        joining = sizes <= FILTERING
        self.offset += self.finite[:, joining].dot(self.mean[joining])
        self.mean[joining] = 0
        order = np.arange(rows.start, rows.stop)
        if self.parts.smoothing:  # the ordinary smoother loses a variance that shrinks much more
            beside = squares <= BESIDE * squares[:, :small].sum(axis=1, keepdims=True)
            joining = beside.all(axis=0) & (sizes <= SMOOTHING)
            order = np.r_[order, self.now, rows.stop : len(self.finite)]
        S = np.zeros((len(self.finite), min(len(order), int(joining.sum()))))
        S[order] = triangular(self.finite[order][:, joining])
        return S[:, : len(reach)], self.finite[:, ~joining], S[:, len(reach) :], self.mean[~joining]


def triangular(root: Array) -> Array:
    """A lower triangular matrix with the same product by its own transpose."""
    return np.triu(dgeqrf(root.T)[0][: len(root)]).T if root.size else root[:, :0]


def nonzero(Y: Array, margin: float = NONZERO) -> Array:
    """The entries of Y that stand out from their round-off, with zeros for the rest."""
    return np.where(np.abs(Y[0]) > margin * np.hypot(Y[1], Y[2]), Y[0], 0.0)


def weighted(Y: Array, logs: Array) -> Array:
    """Y with its columns in proportion to their true sizes, as far as the numbers can hold."""
    return nonzero(Y) * np.exp(np.maximum(logs - logs.max(), -200)) if logs.size else Y[0]


def spread(finite: Array, infinite: Array) -> Array:
    """The covariance that has these square roots of its finite and its infinite part."""
    total = finite.dot(finite.T)
    if not infinite.size:
        return total
    pattern = product(infinite, infinite.T)
    return np.where(pattern == 0, total, np.copysign(np.inf, pattern))


def product(M: Array, Y: Array, cancelled: float = CANCELLED) -> Array:
    """M Y, with exact zeros where it cancels."""
    total = M.dot(Y)
    return np.where(np.abs(total) < cancelled * np.abs(M).dot(np.abs(Y)), 0.0, total)


def _gathered(block: Array, row: Array, weights: Any = 1.0) -> Array:
    """Columns rotated so that, of a row with these entries, only the first entry is left.

    These are Givens rotations, all at once, and each later column is mixed only with those before
    it. The rotation is that of the columns times their ``weights``, of which the first is 1.
    """
    row = row / np.abs(row * weights).max()
    lengths = np.hypot.accumulate(np.abs(row * weights))
    sums = np.cumsum(block * (row * weights * weights), axis=-1) / lengths
    rest = _less(block[..., 1:] * lengths[:-1], sums[..., :-1] * row[1:]) / lengths[1:]
    return np.concatenate([sums[..., -1:], rest], axis=-1)


def _less(a: Array, b: Array) -> Array:
    """a - b, with an exact zero where they differ only in their last digits."""
    difference = a - b
    difference[np.abs(difference) < ROUNDED * np.abs(a)] = 0
    return difference


def _exact(A: Array) -> Array:
    """A, with zero for the 1e-16 that stands for the cosine or the sine of a quarter turn."""
    if A.shape[0] != A.shape[1] or not (opposed := A * A.T < 0).any():
        return A
    i, j = np.nonzero(opposed)
    alone = np.count_nonzero(A, axis=1) == 2
    cos, sin = np.abs(A[i, i]), np.sqrt(-A[i, j] * A[j, i])
    turn, A = alone[i] & alone[j], A.copy()
    A[i, i] *= ~(turn & (cos < 1e-14 * sin))
    A[i, j] *= ~(turn & (sin < 1e-14 * np.minimum(cos, np.abs(A[j, j]))))
    return A


@lru_cache(maxsize=8)
def _round_off(shape: tuple[int, ...]) -> Array:
    """Two samples of the relative error in each entry of an array."""
    return EPS * np.random.default_rng(0).standard_normal((2, *shape))
