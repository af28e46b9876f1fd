"""A model's noise covariances as functions of a few variances."""

from __future__ import annotations

from functools import partial
from math import inf, isfinite
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from rkf.engine.compiled import rerun
from rkf.engine.record import Estimates
from rkf.filters.balanced import ReducedModelFilter
from rkf.filters.kalman import KalmanFilter
from rkf.models import signals
from rkf.models.continuous import ContinuousModel, in_continuous_time, with_arrays
from rkf.models.linear import Model, require_model
from rkf.support.matrices import Array, Matrix, choice, dense, derive, product
from rkf.tuning.likelihood.problems import Fault, Point, Problem

MOST = 200  # variances in one covariance; each costs a run of the filter for every slope


class Noise:
    """The parameters of one covariance: none, its scale, or the variances on its diagonal."""

    def __init__(self, name: str, model: Model, how: str | None) -> None:
        choice(name, how, "scale", "diagonal", None)
        self.how = how
        self.names: list[str] = []
        self.start = np.empty(0)
        self.linear = True  #: whether the covariance is linear in its parameters
        if how is None:
            return
        first, varies = getattr(model.at(0), name), name in model.varying
        if isinstance(first, LinearOperator):
            if how == "diagonal":
                raise ValueError(f'{name} is an operator, with no diagonal to fit; use "scale"')
            variances, plain = np.ones(1), False
        else:
            variances = first.diagonal()
            plain = not varies and (first != 0).sum() == np.count_nonzero(variances)
        if varies:
            variances = np.ones(len(variances))
        if not variances.any():
            raise ValueError(
                f"{name} is zero, so it has no {how} to fit; start from a positive {name}, or keep "
                f"it at zero with {name}=None or --fit-{name} none"
            )
        self.size, self.entries = len(variances), np.flatnonzero(variances)
        if how == "scale":
            uniform = plain and np.ptp(variances[self.entries]) == 0
            self.start = variances[self.entries[:1]] if uniform else np.ones(1)
            self.names = [name if uniform else f"{name} factor"]
        elif len(self.entries) > MOST:
            raise ValueError(
                f"{name} has {len(self.entries):,} variances; expected at most {MOST} to fit one "
                'by one. Fit its "scale", or let a few noises drive the state through G'
            )
        else:
            self.start, self.linear = variances[self.entries], plain
            labels = [f"{name}[{i}]" for i in self.entries] if self.size > 1 else [name]
            self.names = [label + " factor" * varies for label in labels]

    def stretch(self, p: Array) -> Array:
        """The factor on each standard deviation, or one for all."""
        if self.how != "diagonal":
            return np.sqrt(p / self.start) if self.how else np.ones(1)
        factors = np.ones(self.size)
        factors[self.entries] = np.sqrt(p / self.start)
        return factors


def stretched(rows: Array, columns: Array, M: Matrix) -> Matrix:
    """M with its rows and its columns multiplied by factors from `Noise.stretch`."""
    if len(rows) == len(columns) == 1:
        return M * float(rows[0] * columns[0])
    if isinstance(M, float):  # a multiple of I, in a covariance that varies
        return M * rows * columns
    if not all(
        len(factors) in (1, size) for factors, size in zip((rows, columns), M.shape, strict=True)
    ):
        raise Fault('a covariance changes size, so it has no one diagonal to fit; use "scale"')
    if sparse.issparse(M):
        return sparse.diags_array(rows) @ M @ sparse.diags_array(columns)
    return dense(M) * np.outer(rows, columns)


class Variances(Problem):
    """The parameters of Q and then those of R. Zeros and correlations stay as they are."""

    def __init__(
        self, model: Any, Q: str | None, R: str | None, y: Any, u: Any, reduction: dict[str, Any]
    ) -> None:
        model = in_continuous_time(model) or require_model("model", model)
        self.given = given = model.rates if isinstance(model, ContinuousModel) else model
        self.model, self.Q, self.R = model, Noise("Q", given, Q), Noise("R", given, R)
        self.names, self.start = self.Q.names + self.R.names, np.append(self.Q.start, self.R.start)
        if not self.names:
            raise ValueError('Q and R are both None; expected "scale" or "diagonal" for one')
        self.low, self.high = np.zeros(len(self.start)), np.full(len(self.start), inf)
        self.filtered = self._reduced(reduction) if reduction else model
        if Q != "diagonal":  # a factor on an intensity is the same factor on its sampled noise
            self.filtered = with_arrays(self.filtered, "a fit without an order")
        self.y, self.u = signals.record(model, y, u)
        small, self.rerun, first = self.filtered, None, None
        linear = isinstance(small, Model) and self.Q.linear and self.R.linear
        if linear and not small.stationary and rerun.suits(small, len(self.y)):  # it holds P0 fixed
            self.rerun = rerun.Rerun(small, self.y, self.u)
            self.fixed = self._noises(0 * self.start)
            self.terms = np.array([self._noises(p) - self.fixed for p in np.eye(len(self.start))])
            first = self.rerun.as_given()
        self._begin(model, first or self._run(self.start))

    def _noises(self, p: Array) -> Array:
        """G Q G' and R, flat."""
        m, (q, r) = self.filtered.at(0), self._stretches(p)
        V = dense(stretched(q, q, m.Q))
        return np.append(V if m.G is None else m.G @ (m.G @ V).T, stretched(r, r, m.R))

    def _stretches(self, p: Array) -> tuple[Array, Array]:
        split = len(self.Q.names)
        return self.Q.stretch(p[:split]), self.R.stretch(p[split:])

    def evaluate(self, p: Array) -> Point:
        if self.rerun is not None:
            np.add(self.fixed, p.dot(self.terms), self.rerun.noises)
            found = self.rerun(lambda: self.build(p, self.filtered))
            if found and isfinite(found[0]):
                return Point(p, *found)
        return super().evaluate(p)

    def _reduced(self, options: dict[str, Any]) -> Any:
        """A small model that has the same noises."""
        f, model = ReducedModelFilter(self.model, **options), self.model
        start = {"P0": "stationary"} if self.given.stationary else {}  # so that it follows Q
        if self.Q.how != "diagonal":
            return f.reduced.replace(**start) if start else f.reduced
        G = self.given.G
        reach = derive("G", lambda G: f.left.T if G is None else product(G.T, f.left).T, G)
        noises = {"S": model.S} if isinstance(model, Model) else {}
        small = model.project(f.left, f.right, options.get("reduced_A"))
        return small.replace(G=reach, Q=model.Q, **noises, **start)

    def build(self, p: Array, model: Any = None) -> Any:
        """The model with these parameters."""
        model, (q, r) = model or self.model, self._stretches(p)
        wanted = {"Q": (q, q, self.Q.how), "R": (r, r, self.R.how), "S": (q, r, True)}
        parts = getattr(model, "rates", model)._parts  # in which a multiple of I has no size yet
        changes = {
            name: derive(name, partial(stretched, rows, columns), M)
            for name, (rows, columns, how) in wanted.items()
            if how and (M := parts[name]) is not None
        }
        return model.replace(**changes)

    def _run(self, p: Array) -> Estimates:
        as_given = p is self.start and not self.filtered.varying  # else its sizes need checking
        model = self.filtered if as_given else self.build(p, self.filtered)
        return KalmanFilter(model).run(self.y, self.u, keep=[])
