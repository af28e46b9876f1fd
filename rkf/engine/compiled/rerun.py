"""One short record, filtered again and again under other noises, as a fit needs.

On a short record the compiled loop takes less time than checking a model and making room for a
run. Here both are done once.
"""

from __future__ import annotations

from collections.abc import Callable
from math import frexp, isfinite
from typing import Any

import numpy as np

from rkf.engine import diffuse
from rkf.engine.compiled import loader
from rkf.engine.compiled.batches import Call, first_matrices
from rkf.engine.step import LOG_2PI
from rkf.models.linear import Model
from rkf.support.matrices import Array

SHORT = 3e8  # multiplications in a run, above which its setting up does not matter


def suits(model: Model, steps: int) -> bool:
    """Whether `Rerun` can take this model, and would be worth it."""
    size = model.n_states + model.n_sensors
    return not model.varying and model.S is None and steps * (size + 15) ** 3 < SHORT


class Rerun:
    """The Kalman filter's likelihood, for the noises that the caller writes into ``noises``."""

    def __init__(self, model: Model, y: Array, u: Array | None) -> None:
        (steps, p), n, m = y.shape, model.n_states, model.at(0)
        self.noises = np.append(model.noise(), m.R)  #: G Q G' and then R, flat
        self._V, self._R = self.noises[: n * n], self.noises[n * n :]
        self._x0, self._unknown, self._missing = model.x0, len(model.diffuse) == n, np.isnan(y)
        A, B, C, D, _, _, GS = first_matrices(model)
        matrices = A, B, C, D, self._V.reshape(1, n, n), self._R.reshape(1, p, p), GS
        given = np.where(self._missing, 0.0, y), u, self._missing
        self._E = np.empty((3, steps, p))
        self._call = Call(matrices, given, steps + 1, [*np.empty((2, steps, n)), *self._E])
        self._M = self._call.M
        self._constant = -LOG_2PI / 2 * (y.size - np.count_nonzero(self._missing))
        self._variances = np.append(np.arange(n) * (n + 1), n * n + np.arange(p) * (p + 1))
        self._allowed = loader.setting() is not False
        self._starts: dict[tuple[int | None, ...], tuple[Any, ...]] = {}
        self._start(lambda: model)

    def __call__(self, model: Callable[[], Model]) -> tuple[float, Array] | None:
        """The log-likelihood, and the whitened innovations with zero for those that do not count.

        None leaves the run to `KalmanFilter`. ``model`` gives the model that has these noises.
        """
        if not (self._allowed and (loop := loader.account.loop)):
            return None
        taken = loop(*self._call.given, *self._start(model), *self._call.found)[0]
        if taken < len(self._missing) or not isfinite(sum(self._M[-1].tolist())):
            return None
        standardized = self._E[1].flatten()
        standardized[np.isnan(standardized)] = 0
        return self._constant - float(
            standardized.dot(standardized) / 2 + np.log(self._E[2]).sum()
        ), standardized

    def _start(self, model: Callable[[], Model]) -> tuple[Any, ...]:
        """A fresh copy of the first state, as the loop takes it.

        How a diffuse start is split depends only on the noises' orders of magnitude. If every
        state is diffuse, the split is moreover in proportion to them.
        """
        n, variances = len(self._x0), self.noises[self._variances].tolist()
        sizes = variances[n:] + [max(variances[:n])] * (min(variances[n:]) == 0)
        unit = (self._unknown and max(sizes)) or 1.0
        key = tuple(frexp(size / unit)[1] // 8 if size else None for size in sizes)
        if key not in self._starts:
            memory = diffuse.start(model())
            empty = diffuse.Parts(memory, np.empty((n, 0)), np.empty(0, dtype=bool), 0.0)
            P, X, infinite, ordinary = diffuse.parts_of(memory) or empty
            unknowns = np.hstack([np.zeros((len(infinite), len(variances) - n)), X.T])
            self._starts[key] = (ordinary or 0) / unit, unknowns, infinite, P / unit
        ordinary, unknowns, infinite, P = self._starts[key]
        np.multiply(P, unit, self._M[:n])
        self._M[n] = self._x0
        return ordinary * unit, unknowns.copy(), infinite.copy()
