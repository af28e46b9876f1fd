"""Many steps of a Kalman filter in one call of the compiled loop."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from rkf.engine.compiled import loader
from rkf.engine.diffuse import DiffuseCovariance, as_memory, parts_of
from rkf.engine.record import Recorder
from rkf.engine.schedule import Schedule
from rkf.engine.step import Step, gap_of
from rkf.models.linear import Model
from rkf.models.step_matrices import Matrices
from rkf.support.covariance import factor
from rkf.support.matrices import DENSE_UP_TO, Array, dense

NUMBERS = 1 << 15  # in the arrays of one batch, which then stay in the processor's cache
WORK = 2e9  # multiplications in one batch: between batches the bar moves and Ctrl-C is heard
FEWEST = 32  # steps in a batch, whatever those limits say
PAUSE = 16  # steps that are left to Python after one that the compiled loop declines
SHARED, LONG = 60, 2000  # states above which BLAS uses threads; steps that outlast the settling

# The seconds that a compiled step saves: on any step, and for each n³.
SAVED, CUBIC = 25e-6, 2e-11


class Batch(NamedTuple):
    """The results of some steps, with time first or, where there are pairs, second."""

    steps: int
    z: Array  #: the next forecast
    Z: Array | None  #: the forecasts and the analyses; None if they are in the record already
    stacked: Step  #: the gains, roots and covariances that were asked for; None for the rest

    def each(self) -> Iterator[Step]:
        """The gains and covariances of each step, without the model's matrices."""
        parts = ([None] * self.steps if part is None else part for part in self.stacked)
        return map(Step, *parts)


class Call:
    """The arguments of `kernel.steps`, and the arrays that it fills.

    ``matrices`` are A, B, C, D, G Q G', R and G S with time first, and empty for zero. The loop
    writes the forecasts and analyses into ``results``, and then the innovations, the same
    whitened, and the diagonals of their roots.
    """

    def __init__(
        self,
        matrices: Sequence[Array],
        given: tuple[Array, Array | None, Array],
        patience: int,
        results: Sequence[Array],
        covariances: bool = False,
        gains: bool = False,
    ) -> None:
        (A, B, C, D, V, R, GS), (y, u, missing) = matrices, given
        (count, p), n = y.shape, A.shape[1]
        y = y - _applied(D, u) if len(D) and u is not None else np.ascontiguousarray(y)
        drift = _applied(B, u) if len(B) and u is not None else np.empty((0, n))
        sparse = n > 24 and bool(np.count_nonzero(A[0]) < n * n / 10)  # skip the zeros of A
        self.M = np.empty((n + 1, n))  #: P over z, before the steps and then after them
        self.P = np.empty((2 * covariances, count, n, n))
        self.gains = np.empty((gains * (2 if len(GS) else 1), count, n, p))
        self.roots = np.empty((count * gains, p, p))
        room = map(np.zeros, [(4, n + 1, n), (6, n + 1, p), (p, n), (5, p, p), (n,)])
        inputs = A, C, V, R, GS, y, drift, np.ascontiguousarray(missing), sparse, patience
        self.arguments = *inputs, self.M, *results, self.P, self.gains, self.roots, *room

    def stacked(self, taken: int) -> Step:
        """What the first steps gave, with time first."""
        K, J = [*self.gains[:, :taken], None, None][:2]
        return Step(None, None, None, None, K, J, self.roots[:taken], *self.P[:, :taken])


class Batches:
    """Takes over from the `Schedule` of a `KalmanFilter` wherever it can, and hands back.

    ``given`` is y, u and which readings are missing. ``found`` is filled with the innovations,
    the same whitened, and the diagonals of their roots. With ``gains`` the caller wants each
    step's gains, and moves a state of its own.
    """

    def __init__(
        self,
        model: Model,
        schedule: Schedule,
        record: Recorder,
        given: tuple[Array, Array | None, Array],
        found: tuple[Array, Array, Array],
        gains: bool,
    ) -> None:
        self.model, self.schedule, self.record, self.found = model, schedule, record, found
        self.y, self.u, self.missing = given
        self.covariances, self.gains = bool(record.covariances), gains
        n, p, forced = model.n_states, model.n_sensors, loader.setting()
        self.forced, self.expected = bool(forced), -1.0
        A = model.at(0).A
        # Python's sparse products are quicker on a large A, and LAPACK's solves on many sensors.
        large = n > DENSE_UP_TO and not isinstance(A, np.ndarray)
        unsuited = large or p * p * (n + p) > 60_000 + n**3 / 20 or self.y.shape[1] != p
        # A long run that settles is mostly NumPy's products, which SciPy's threads would slow.
        long = n > SHARED and len(self.y) > LONG
        unsuited |= long and schedule.may_settle and not self._changes()
        # The caller will ask for each step's matrices too, and a function may hold only its last.
        unsuited |= gains and any(getattr(model, name).length is None for name in model.varying)
        self.resume = len(self.y) if unsuited or forced is False else 0  #: the next step to try

    def take(self, k: int, z: Array) -> Batch | None:
        """Some steps from k on, after which the schedule is ready for the next; or None."""
        memory, n = self.schedule.memory, self.model.n_states
        if (parts := parts_of(memory)) or isinstance(memory, DiffuseCovariance):
            m, plain = (
                self.model.at(k),
                not (self.covariances or self.gains or "A" in self.model.varying),
            )
            if not (parts and plain and parts.idle(dense(m.A), dense(m.C)[None])):
                return None
        loop = loader.account.loop or self._paid_for(k, SAVED + CUBIC * n**3)
        if loop is None:
            self.resume = len(self.y) if loader.account.fault else k
            return None
        # The compiled loop checks no index, so every size must be that of step 0.
        regular = np.shape(memory) == (n, n) and self.record.forecast.shape is not None
        matrices = self._matrices(k) if regular and (self.gains or z.shape == (n,)) else None
        if matrices is None:
            self.resume = len(self.y)
            return None
        count, stacks = matrices
        if parts and len(stacks[2]) > 1:
            count = parts.idle(stacks[0][0], stacks[2])
            stacks = [M[:count] for M in stacks]
        patience = 0 if parts else self._patience()
        u = None if self.u is None or self.gains else self.u[k : k + count]
        given = self.y[k : k + count], u, self.missing[k:]
        direct, record = self.record.plain and not self.gains, self.record
        Z = np.empty((2, 0 if direct else count, n))
        states = (record.forecast.values[k:], record.analysis.values[k:]) if direct else Z
        results = [*states, *(rows[k:] for rows in self.found)]
        call = Call(stacks, given, patience, results, self.covariances, self.gains)
        M = call.M
        M[:n], M[n] = parts.S @ parts.S.T if parts else memory, 0 if self.gains else z
        taken, settled = loop(*call.arguments)
        if taken < count or settled:
            self.resume = k + taken + (1 if settled else PAUSE)
        if not taken:
            return None
        self.schedule.restart(as_memory(parts._replace(S=factor(M[:n]))) if parts else M[:n])
        if settled:
            self.schedule.hold(k + taken, gap_of(self.missing[k + taken]))
        return Batch(taken, M[n], None if direct else Z[:, :taken], call.stacked(taken))

    def _paid_for(self, k: int, saving: float) -> Any:
        """Enter one step in the account, with those that are sure to follow it unsettled."""
        if self.expected < 0:
            ahead = len(self.y) - k
            if self.schedule.may_settle:
                ahead = min(ahead, 8 * self._changes() // self.model.n_sensors)
            self.expected = ahead * (SAVED + CUBIC * self.model.n_states**3)
        self.expected = max(self.expected - saving, 0.0)
        loader.account.lost += saving
        return loader.account.get(self.forced, self.expected)

    def _changes(self) -> int:
        """How many times a sensor drops out or comes back."""
        return int(np.count_nonzero(self.missing[1:] != self.missing[:-1]))

    def _patience(self) -> int:
        """The length from which a settled stretch is quicker in `rkf.engine.loop`."""
        if not self.schedule.may_settle:
            return 0
        n = self.model.n_states
        return FEWEST if self.gains else max(4 * n, 1_000_000 // (n * n + 100))

    def _matrices(self, k: int) -> tuple[int, list[Array]] | None:
        """A number of steps from k, and their A, B, C, D, V, R and G S with time first."""
        model, first = self.model, self.model.at(0)
        n, p = model.n_states, model.n_sensors
        # A matrix that was given as one array needs no copy, unless it is part of V or G S.
        whole = {name: _whole(getattr(model, name)) for name in model.varying}
        stored = all(name in "ABCD" and M is not None for name, M in whole.items())
        width = 1 + n * (self.u is not None or not self.record.plain)
        width += self.gains * (n + p) * p + (self.covariances or not stored) * (n + p) ** 2
        count = min(len(self.y) - k, max(FEWEST, int(min(NUMBERS / width, WORK / n**3))))
        if first.A.shape != (n, n):
            return None
        stacks = first_matrices(model)
        if stored:
            for name, M in whole.items():
                stacks["ABCD".index(name)] = M[k : k + count]
            return count, stacks
        changing = [i for i, names in enumerate(_SOURCES) if set(names) & set(whole)]
        shapes, rows = [getattr(first, name).shape for name in whole], []
        for m in map(model.at, range(k, k + count)):
            if [getattr(m, name).shape for name in whole] != shapes:
                break
            rows.append(_needed(model, m))
        for i in changing if rows else ():
            stacks[i] = _stack([row[i] for row in rows])
        return (len(rows), stacks) if rows else None


_SOURCES = "A", "B", "C", "D", "GQ", "R", "GS"  # of each matrix that is `_needed`


def first_matrices(model: Model) -> list[Array]:
    """Those of step 0, as `Call` takes them."""
    return [_stack([M]) for M in _needed(model, model.at(0))]


def _needed(model: Model, m: Matrices) -> tuple[Any, ...]:
    return m.A, m.B, m.C, m.D, model.noise_of(m), m.R, m.GS


def _whole(varying: Any) -> Any:
    """The array, with time first, that a varying matrix was given as; None if there is none."""
    source = getattr(varying.get, "__self__", None)
    return source if isinstance(source, np.ndarray) else None


def _stack(matrices: list[Any]) -> Array:
    if matrices[0] is None:
        return np.empty((0, 0, 0))
    if len(matrices) == 1:
        return np.ascontiguousarray(dense(matrices[0]), dtype=float)[None]
    return np.array([dense(M) for M in matrices], dtype=float, order="C")


def _applied(M: Array, u: Array) -> Array:
    """Each row of u, multiplied by its own matrix or by the only one."""
    return np.ascontiguousarray(u @ M[0].T if len(M) == 1 else np.einsum("kij,kj->ki", M, u))
