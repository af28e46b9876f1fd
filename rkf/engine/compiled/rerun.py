"""One short record, filtered again and again under other noises, as a fit needs.

On a short record the compiled loop takes less time than checking a model and making room for a
run. Here both are done once, and so are the steps of a diffuse start, which it cannot take.
"""

from __future__ import annotations

from collections.abc import Callable
from math import frexp, isfinite
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs

from rkf.engine import diffuse, factored
from rkf.engine.augmented import DiffuseStep
from rkf.engine.compiled import loader
from rkf.engine.compiled.batches import Call, first_matrices
from rkf.engine.record import Estimates
from rkf.engine.step import LOG_2PI, gap_of
from rkf.models.linear import Model
from rkf.support.matrices import Array, dense

SHORT = 3e8  # multiplications in a run, above which its setting up does not matter
LONGEST = 600  # readings in an `Opening`, above which it is quicker to take its steps each time


def suits(model: Model, steps: int) -> bool:
    """Whether `Rerun` can take this model, and would be worth it."""
    size = model.n_states + model.n_sensors
    short = not model.varying and model.S is None and steps * (size + 15) ** 3 < SHORT
    return short and not factored.cancels(model)


class Opening(NamedTuple):
    """The steps of a diffuse start, under any noises.

    Take the gains for one set of noises. Under any other, the whitened innovations and the error
    that is left still do not depend on the diffuse states, and their joint covariance is linear in
    the noises. Conditioning on the innovations then gives what the right gains would have.
    """

    counted: Array  #: the places of the readings that have a whitened innovation, in y, flat
    steps: int
    values: Array  #: the whitened innovations that count, and then the forecast that follows
    log_det: float  #: of the roots that whitened them
    effects: Array  #: on those innovations and that forecast's error, of each step's G w and v
    fixed: Array  #: the covariance that P0 gives them

    def condition(self, noise: Array, M: Array) -> tuple[Array, float] | None:
        """The whitened innovations and their log-determinant. M becomes P over z."""
        flat = self.effects.reshape(len(self.values), self.steps * len(noise))
        count = len(self.counted)
        joint = self.effects.dot(noise).reshape(flat.shape).dot(flat.T) + self.fixed
        M[:-1], M[-1] = joint[count:, count:], self.values[count:]
        if not count:
            return self.values[:0], self.log_det
        root, failed = dpotrf(joint[:count, :count], lower=1)
        if failed:
            return None
        solved = dtrtrs(root, np.column_stack([joint[:count, count:], self.values[:count]]), 1)[0]
        M[:-1] -= solved[:, :-1].T.dot(solved[:, :-1])
        M[-1] += solved[:, -1].dot(solved[:, :-1])
        return solved[:, -1], self.log_det + float(np.log(root.diagonal()).sum())


def _opening(model: Model, y: Array, u: Array | None) -> Opening | None:
    """The steps up to the last that needs more than a covariance; None if they do not suit."""
    memory, end, m = diffuse.start(model), 0, model.at(0)
    steps: list[DiffuseStep] = []
    while diffuse.parts_of(memory) and len(steps) < len(y):
        step, memory = diffuse.advance(model, len(steps), memory, gap_of(np.isnan(y[len(steps)])))
        steps.append(step)
        if step.pinning.any() or step.before.X.size:  # what no reading sees can be left out
            end = len(steps)
        if end * y.shape[1] > LONGEST:
            return None
    if steps and steps[-1].after.X.size:
        return None

    # The first column is the record. Each other is the response to one first state or noise.
    (p, n), log_det, mean, rows, counts = m.C.shape, 0.0, None, [], ~np.isnan(y[:end])
    x = np.eye(n, 1 + n + end * (n + p), 1)
    z = np.zeros_like(x)
    z[:, 0] = model.x0
    for k, step in enumerate(steps[:end]):
        unit = np.eye(n + p, x.shape[1], 1 + n + k * (n + p))
        readings, drift = m.C @ x + unit[n:], np.zeros_like(x)
        direct = 0 if m.D is None or u is None else m.D @ u[k]
        readings[:, 0] = np.where(counts[k], y[k], 0) - direct
        drift[:, 0] = 0 if m.B is None or u is None else m.B @ u[k]
        whitened, _, mean = step.move(z, mean, readings, drift)
        x, z, counts[k] = m.A @ x + unit[:n], mean.a, counts[k] & ~step.pinning
        rows.append(whitened[counts[k]])
        log_det += step.log_factor + float(np.log(step.root.diagonal()).sum())
    whole = np.vstack([*rows, x - z])
    values, first = np.append(whole[:-n, 0], z[:, 0]), whole[:, 1 : 1 + n]
    effects, fixed = whole[:, 1 + n :].reshape(-1, n + p), first @ dense(model.P0) @ first.T
    opening = Opening(np.flatnonzero(counts), end, values, log_det, effects, fixed)
    # Where x grows, x - z is lost to round-off, and does not even give these steps' own result.
    variances = np.square(steps[end - 1].after.S).sum(axis=1) if end else fixed.diagonal()
    noise, M = np.zeros((n + p, n + p)), np.empty((n + 1, n))
    noise[:n, :n], noise[n:, n:] = model.noise(), m.R
    found = opening.condition(noise, M)
    faithful = found and (np.abs(M.diagonal() - variances) <= 1e-9 * variances).all()
    return opening if faithful else None


class Rerun:
    """The Kalman filter's likelihood, for the noises that the caller writes into ``noises``."""

    def __init__(self, model: Model, y: Array, u: Array | None) -> None:
        self._y, self._u, self._matrices = y, u, first_matrices(model)
        (_, p), n = y.shape, model.n_states
        self.noises = np.append(model.noise(), model.at(0).R)  #: G Q G' and then R, flat
        self._V, self._R = self.noises[: n * n].reshape(n, n), self.noises[n * n :].reshape(p, p)
        self._matrices[4:6] = self._V[None], self._R[None]
        self._joint, self._unknown = np.zeros((n + p, n + p)), len(model.diffuse) == n
        self._constant = -LOG_2PI / 2 * np.count_nonzero(~np.isnan(y))
        self._allowed, self._model = loader.setting() is not False, model
        self._starts: dict[tuple[int | None, ...], Any] = {}

    def __call__(self, model: Callable[[], Model]) -> tuple[float, Array] | None:
        """The log-likelihood, and the whitened innovations with zero for those that do not count.

        None leaves the run to `KalmanFilter`. ``model`` gives the model that has these noises.
        """
        if not (self._allowed and (loop := loader.account.loop)):
            return None
        n = len(self._V)
        self._joint[:n, :n], self._joint[n:, n:] = self._V, self._R
        opening, call, E = self._start(model)
        if opening is None or not (found := opening.condition(self._joint, call.M)):
            return None
        if loop(*call.arguments)[0] < len(self._y) - opening.steps:
            return None
        standardized = E[1].flatten()
        standardized[opening.counted] = found[0]
        squares = standardized.dot(standardized)
        loglik = float(self._constant - found[1] - squares / 2 - np.log(E[2]).sum())
        return (loglik, standardized) if isfinite(sum(call.M[-1].tolist())) else None

    def as_given(self) -> Estimates | None:
        """The run under the model's own noises, without the states or the opening's innovations."""
        if not (found := self(lambda: self._model)):
            return None
        opening, _, E = self._start(lambda: self._model)
        if 2 * opening.steps > len(self._y):
            return None
        counted = ~np.isnan(self._y)
        counted[: opening.steps], counted.flat[opening.counted] = False, True
        standardized = np.where(counted, found[1].reshape(counted.shape), np.nan)
        return Estimates(None, None, E[0].copy(), standardized, found[0])

    def _start(self, model: Callable[[], Model]) -> Any:
        """An `Opening`, and the call for the steps after it.

        Whether a finite P0 counts as huge depends on the noises' orders of magnitude.
        """
        sizes = [] if self._unknown else [*self._R.diagonal().tolist(), self._V.max()]
        key = tuple(frexp(size)[1] // 8 if size else None for size in sizes)
        if key not in self._starts:
            with np.errstate(over="ignore", invalid="ignore"):
                opening = _opening(self._model if self._unknown else model(), self._y, self._u)
            y, u, k = self._y, self._u, opening.steps if opening else 0
            E, states = np.zeros((3, *y.shape)), np.empty((2, len(y), len(self._V)))
            E[2], missing = 1, np.isnan(y[k:])
            given = np.where(missing, 0.0, y[k:]), None if u is None else u[k:], missing
            call = Call(self._matrices, given, len(y) + 1, [*states, *E[:, k:]])
            self._starts[key] = opening, call, E
        return self._starts[key]
