"""The two kinds of thing that can be fitted: a model's variances, and a function's parameters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from math import inf, isfinite
from typing import Any

import numpy as np

from rkf.engine.compiled import rerun
from rkf.engine.record import Estimates
from rkf.filters.balanced import ReducedModelFilter
from rkf.filters.kalman import KalmanFilter
from rkf.models import signals
from rkf.models.continuous import ContinuousModel, in_continuous_time, with_arrays
from rkf.models.linear import Model, require_model
from rkf.support.matrices import EPS, Array, dense, derive, numbers, product
from rkf.tuning.fit_noise import Noise, stretched
from rkf.tuning.fit_search import Fault, Point


class _Problem:
    """A record, and its likelihood as a function of some parameters."""

    start: Array
    low: Array
    high: Array
    count: int
    blur: float
    advance: Callable[..., None]

    def _run(self, p: Array) -> Estimates:
        raise NotImplementedError

    def _begin(self, model: Any, y: Any, u: Any) -> None:
        """Check the record. Here, at the start, no error is taken for a refusal."""
        self.y = signals.readings(model, y)
        self.u = signals.inputs(model, u, len(self.y))
        run, readings = self._run(self.start), _flat(self.y)
        counted = ~np.isnan(_flat(run.standardized))
        if (count := np.count_nonzero(counted)) < len(self.start):
            raise ValueError(
                f"y has {count} reading(s), apart from any that a diffuse start uses up; expected "
                f"at least one for each of the {len(self.start)} parameters"
            )
        news, sizes = np.abs(_flat(run.innovations)), np.abs(readings)
        if news[counted].max() <= 1e-14 * sizes[counted].max():
            raise ValueError(
                "the model predicts every reading exactly, so the likelihood has no maximum; "
                "expected readings with some noise in them"
            )
        # How many entries there are up to the end of the first step that has a reading.
        self.opening = (int(np.isnan(readings).argmin()) // model.n_sensors + 1) * model.n_sensors
        self.count = int(count)
        # Round-off in a reading is a share of its innovation, and these add up at random.
        shares = sizes[counted & (news > 0)] / news[counted & (news > 0)]
        self.blur = EPS * count**0.5 * float(np.sort(shares)[len(shares) * 3 // 4]) / 2
        self.first = self._point(self.start, run.loglik, _flat(run.standardized))

    def evaluate(self, p: Array) -> Point:
        run = self._run(p)
        return self._point(p, run.loglik, _flat(run.standardized))

    def _point(self, p: Array, loglik: float, white: Array) -> Point:
        if not isfinite(loglik):
            raise ValueError(f"the log-likelihood is {loglik} for the parameters {p.tolist()}")
        return Point(p, loglik, np.where(np.isnan(white), 0.0, white))


def _flat(series: Any) -> Array:
    return np.concatenate(series) if isinstance(series, list) else series.ravel()


class Variances(_Problem):
    """The parameters of Q and then those of R. Zeros and correlations stay as they are."""

    def __init__(
        self, model: Any, Q: str | None, R: str | None, y: Any, u: Any, reduction: dict[str, Any]
    ) -> None:
        if not isinstance(model, ContinuousModel):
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
        self._begin(model, y, u)
        small, self.rerun = self.filtered, None
        linear = isinstance(small, Model) and self.Q.linear and self.R.linear
        if linear and rerun.suits(small, len(self.y)):
            self.rerun = rerun.Rerun(small, self.y, self.u)
            self.fixed = self._noises(0 * self.start)
            self.terms = np.array([self._noises(p) - self.fixed for p in np.eye(len(self.start))])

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
        if self.Q.how != "diagonal":
            return f.reduced
        G = self.given.G
        reach = derive("G", lambda G: f.left.T if G is None else product(G.T, f.left).T, G)
        noises = {"S": model.S} if isinstance(model, Model) else {}
        small = model.project(f.left, f.right, options.get("reduced_A"))
        return small.replace(G=reach, Q=model.Q, **noises)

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


class Built(_Problem):
    """The parameters of a function that builds a model."""

    def __init__(
        self,
        function: Callable[[Array], Any],
        start: Any,
        bounds: Any,
        names: Sequence[str] | None,
        y: Any,
        u: Any,
        reduction: dict[str, Any],
    ) -> None:
        if start is None:
            raise ValueError("start is missing; expected the first parameters to give the function")
        self.function, self.start = function, np.atleast_1d(numbers("start", start))
        size = self.start.size
        if self.start.ndim != 1 or not size:
            raise ValueError(f"start has shape {self.start.shape}; expected a list of numbers")
        if names is not None and (isinstance(names, str) or len(names) != size):
            raise ValueError(f"names is {names!r}; expected a list of {size}, like start")
        self.names = [f"p[{i}]" for i in range(size)] if names is None else list(map(str, names))
        self.low, self.high = _bounds(bounds, size)
        for name, value, low, high in zip(self.names, self.start, self.low, self.high, strict=True):
            if not low <= value <= high:
                raise ValueError(f"{name} starts at {value:g}; expected from {low:g} to {high:g}")
        model = self.build(self.start)
        self.filter: Callable[[Any], Any] = KalmanFilter
        if reduction:
            f = ReducedModelFilter(model, **reduction)
            self.filter = partial(ReducedModelFilter, basis=(f.left, f.right))
        self._begin(model, y, u)

    def build(self, p: Array) -> Any:
        """The model with these parameters."""
        try:
            model = self.function(p.copy())
        except Exception as error:
            error.add_note(f"The function that builds the model raised this for {p.tolist()}.")
            if not isinstance(error, ValueError | ArithmeticError):
                error.add_note("To refuse a point and let the fit go on, raise ValueError.")
            raise
        if not isinstance(model, Model | ContinuousModel):
            raise Fault(
                f"the function gave a {type(model).__name__} for {p.tolist()}; expected an "
                "rkf.Model or an rkf.ContinuousModel"
            )
        return model

    def _run(self, p: Array) -> Estimates:
        return self.filter(self.build(p)).run(self.y, self.u, keep=[])


def _bounds(bounds: Any, size: int) -> Array:
    if hasattr(bounds, "lb"):  # SciPy's Bounds
        bounds = np.column_stack([bounds.lb, bounds.ub])
    with suppress(TypeError, ValueError):
        given = np.array((None, None) if bounds is None else bounds, dtype=float)
        if given.shape[-1:] == (2,):
            return np.where(np.isnan(given), [-inf, inf], np.broadcast_to(given, (size, 2))).T
    raise ValueError(
        f"bounds is {bounds!r}; expected a pair (low, high) for each of the {size} parameters, "
        "with None for no bound"
    )
