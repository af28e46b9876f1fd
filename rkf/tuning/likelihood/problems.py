"""A record's likelihood as a function of parameters, such as those of a model's builder."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from math import inf, isfinite
from typing import Any, NamedTuple

import numpy as np

from rkf.engine.record import Estimates
from rkf.filters.balanced import ReducedModelFilter
from rkf.filters.kalman import KalmanFilter
from rkf.models import signals
from rkf.models.continuous import ContinuousModel
from rkf.models.linear import Model
from rkf.support.matrices import EPS, Array, numbers


class Point(NamedTuple):
    """Some parameters, and what the filter found with them."""

    p: Array
    loglik: float
    standardized: Array  #: the whitened innovations, flat, with zero for those that do not count


class Fault(ValueError):
    """A mistake in what is being fitted, which is not to be taken for a refusal."""


class Problem:
    """A record, and its likelihood as a function of some parameters."""

    y: signals.Series
    u: signals.Series
    start: Array
    low: Array
    high: Array
    count: int  #: of the readings that have a whitened innovation
    blur: float  #: about the round-off in the log-likelihood
    advance: Callable[..., None]  #: tells of progress

    def _run(self, p: Array) -> Estimates:
        raise NotImplementedError

    def _begin(self, model: Any, run: Estimates) -> None:
        """Check the run from the first parameters, in which no error is taken for a refusal."""
        readings = signals.flat(self.y)
        counted = ~np.isnan(signals.flat(run.standardized))
        if (count := np.count_nonzero(counted)) < len(self.start):
            raise ValueError(
                f"y has {count} reading(s), apart from any that a diffuse start uses up; expected "
                f"at least one for each of the {len(self.start)} parameters"
            )
        innovations, sizes = np.abs(signals.flat(run.innovations)), np.abs(readings)
        if innovations[counted].max() <= 1e-14 * sizes[counted].max():
            raise ValueError(
                "the model predicts every reading exactly, so the likelihood has no maximum; "
                "expected readings with some noise in them"
            )
        # How many entries there are up to the end of the first step that has a reading.
        self.opening = (int(np.isnan(readings).argmin()) // model.n_sensors + 1) * model.n_sensors
        self.count = int(count)
        # Round-off in a reading is a share of its innovation, and these add up at random.
        shares = sizes[counted & (innovations > 0)] / innovations[counted & (innovations > 0)]
        self.blur = EPS * count**0.5 * float(np.sort(shares)[len(shares) * 3 // 4]) / 2
        self.first = self._point(self.start, run)

    def evaluate(self, p: Array) -> Point:
        return self._point(p, self._run(p))

    def _point(self, p: Array, run: Estimates) -> Point:
        loglik, standardized = run.loglik, signals.flat(run.standardized)
        if not isfinite(loglik):
            raise ValueError(f"the log-likelihood is {loglik} for the parameters {p.tolist()}")
        return Point(p, loglik, np.where(np.isnan(standardized), 0.0, standardized))


class Built(Problem):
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
        self.y, self.u = signals.record(model, y, u)
        self._begin(model, self._run(self.start))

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
