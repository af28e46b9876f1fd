"""Choosing a model's noises, or any of its parameters, by maximum likelihood."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from math import inf, isfinite
from typing import Any

import numpy as np

from rkf.engine.record import Estimates
from rkf.filters.balanced import ReducedModelFilter
from rkf.filters.kalman import KalmanFilter
from rkf.models.linear import Model, ToSample
from rkf.support.matrices import Array, integer, numbers
from rkf.tuning.fit_noise import Variances
from rkf.tuning.fit_search import Exhausted, Point, Surface, finish, score
from rkf.tuning.fit_summit import Summit, survey

ROUNDS = 4  # searches, each from where the last one stopped


class FitWarning(UserWarning):
    """A fit has ended, but its parameters or their errors need care."""


@dataclass(frozen=True)
class Fit:
    """What `fit` found. Printing it gives a table."""

    model: Any  #: the model with the fitted parameters
    loglik: float  #: its log-likelihood
    parameters: Array  #: the fitted values
    errors: Array  #: their standard errors: NaN at a bound, and infinite where nothing is known
    names: tuple[str, ...]  #: of the parameters
    covariance: Array  #: of the parameters: the inverse of the log-likelihood's curvature
    converged: bool  #: whether the search reached a maximum
    evaluations: int  #: how many times the filter was run
    notes: tuple[str, ...]  #: the text of each `FitWarning`

    def __str__(self) -> str:
        width = max(map(len, (*self.names, "parameter")))
        lines = [f"{'parameter':{width}}  {'value':>12}  standard error"]
        for name, value, error in zip(self.names, self.parameters, self.errors, strict=True):
            shown = "none" if np.isnan(error) else f"{float(f'{error:.3g}'):g}"
            lines.append(f"{name:{width}}  {value:12.5g}  {shown:>14}")
        ending = "" if self.converged else " (not converged)"
        return "\n".join([*lines, f"log-likelihood {self.loglik:.4f}{ending}"])


def fit(
    model: Any,
    y: Any,
    u: Any = None,
    *,
    Q: str | None = "scale",
    R: str | None = "scale",
    start: Any = None,
    bounds: Any = None,
    names: Sequence[str] | None = None,
    order: int | None = None,
    max_evaluations: int | None = None,
    **options: Any,
) -> Fit:
    """Find the parameters under which the readings are most likely.

    A `FitWarning` says that a variance went to zero, that the data cannot tell some parameters
    apart, or that the search did not converge.

    Args:
        model: A model whose Q and R are first guesses, or a function that builds a model from
            an array of parameters. The function may refuse a point by raising ValueError.
        y: The readings, with NaN for a gap.
        u: The inputs.
        Q: What to fit of Q: its "scale", each variance on its "diagonal", or None for nothing.
            Its zeros and its correlations are kept. The scale is reported as the variance if
            all the variances are equal and uncorrelated, and otherwise as a factor.
        R: The same for R.
        start: The function's first parameters.
        bounds: A pair (low, high) for each of them, or one for all; None is no bound.
        names: What to call them.
        order: Fit through a `ReducedModelFilter` of this order, which is balanced only once.
        max_evaluations: The runs of the filter after which the search gives up.
        options: ``basis``, ``inputs`` and the rest, for that filter.

    >>> import rkf
    >>> y = rkf.simulate(rkf.Model(A=0.9, C=1, Q=2, R=5), 2000, seed=0).y
    >>> found = fit(rkf.Model(A=0.9, C=1, Q=1, R=1), y)
    >>> bool((abs(found.parameters - [2, 5]) < 2 * found.errors).all())
    True
    """
    if options and order is None and not {"basis", "tol"} & set(options):
        raise ValueError(f"{next(iter(options))} is given, but fit takes it only with an order")
    reduce = (
        partial(ReducedModelFilter, order=order, **options)
        if order is not None or options
        else None
    )
    noises = isinstance(model, Model | ToSample)
    if noises:
        for name, value in (("start", start), ("bounds", bounds), ("names", names)):
            if value is not None:
                raise ValueError(
                    f"{name} is given, but it is only for a function that builds a model"
                )
        variances = Variances(model, Q, R)
        build, start, names = partial(variances.applied, model), variances.start, variances.names
        bounds = 0, None
    elif callable(model):
        if (Q, R) != ("scale", "scale"):
            raise ValueError("Q or R is given, but the function's parameters say what is fitted")
        build, (start, names) = partial(_built, model), _named(start, names)
    else:
        raise ValueError(
            f"model is a {type(model).__name__}; expected an rkf.Model, an rkf.ContinuousModel, or "
            "a function that builds one"
        )
    low, high = _bounds(bounds, start, names)
    usual = 300 * (len(start) + 1) + ROUNDS * len(start) ** 2
    most = usual if max_evaluations is None else integer("max_evaluations", max_evaluations, 1)

    make: Any = KalmanFilter
    if reduce is not None:
        reduced = reduce(build(start))
        make = partial(ReducedModelFilter, basis=reduced.balancing or (reduced.left, reduced.right))

    def run(p: Array) -> Estimates:
        return make(build(p)).run(y, u, keep=[])

    with np.errstate(all="ignore"):
        first = run(start)
        _require_news(first, y, len(start))
        surface = Surface(lambda p: _point(p, run(p)), _point(start, first), low, high, most)
        summit = _search(surface, noises)
    p, fitted = summit.point.p, build(summit.point.p)
    notes = _notes(summit, surface, names, noises, most)
    for note in notes:
        warnings.warn(note, FitWarning, stacklevel=2)
    errors = np.sqrt(summit.covariance.diagonal())
    for array in (p, errors, summit.covariance):
        array.flags.writeable = False
    return Fit(
        fitted,
        summit.point.loglik,
        p,
        errors,
        tuple(names),
        summit.covariance,
        summit.converged,
        surface.evaluations,
        tuple(notes),
    )


def _built(function: Callable[[Array], Any], p: Array) -> Any:
    try:
        model = function(p.copy())
    except Exception as error:
        error.add_note(f"The function that builds the model raised this for {p.tolist()}.")
        if not isinstance(error, ValueError | ArithmeticError):
            error.add_note("To refuse a point and let the fit go on, raise ValueError.")
        raise
    if not isinstance(model, Model | ToSample):
        raise _NotAModel(
            f"the function gave a {type(model).__name__} for {p.tolist()}; expected an rkf.Model"
        )
    return model


def _named(start: Any, names: Sequence[str] | None) -> tuple[Array, list[str]]:
    if start is None:
        raise ValueError("start is missing; expected the first parameters to give the function")
    start = np.atleast_1d(numbers("start", start))
    if start.ndim != 1 or not start.size:
        raise ValueError(f"start has shape {start.shape}; expected one number for each parameter")
    if names is None:
        return start, [f"p[{i}]" for i in range(len(start))]
    if isinstance(names, str) or len(names) != len(start):
        raise ValueError(f"names is {names!r}; expected a list of {len(start)}, like start")
    return start, list(map(str, names))


def _bounds(bounds: Any, start: Array, names: Sequence[str]) -> tuple[Array, Array]:
    if hasattr(bounds, "lb"):  # SciPy's Bounds
        bounds = np.column_stack([bounds.lb, bounds.ub])
    try:
        given = np.array((None, None) if bounds is None else bounds, dtype=float)
        if given.shape[-1:] != (2,):
            raise ValueError
        low, high = np.where(
            np.isnan(given), [-inf, inf], np.broadcast_to(given, (len(start), 2))
        ).T
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds is {bounds!r}; expected a pair (low, high) for each of the {len(start)} "
            "parameters, with None for no bound"
        ) from None
    for name, value, least, most in zip(names, start, low, high, strict=True):
        if not least <= value <= most:
            raise ValueError(f"{name} starts at {value:g}; expected from {least:g} to {most:g}")
    return low, high


def _point(p: Array, run: Estimates) -> Point:
    if not isfinite(run.loglik):
        raise ValueError(f"the log-likelihood is {run.loglik} for the parameters {p.tolist()}")
    white = _flat(run.standardized)
    return Point(p, run.loglik, np.where(np.isnan(white), 0.0, white))


def _flat(series: Any) -> Array:
    return np.concatenate(series) if isinstance(series, list) else series.ravel()


def _require_news(first: Estimates, y: Any, size: int) -> None:
    counted = ~np.isnan(_flat(first.standardized))
    if (count := counted.sum()) < size:
        raise ValueError(
            f"y has {count} readings, apart from any that a diffuse start uses up; expected more "
            f"than the {size} parameters"
        )


def _search(surface: Surface, noises: bool) -> Summit:
    movable = among = np.flatnonzero(surface.low < surface.high).tolist()
    most = surface.most
    for _ in range(ROUNDS):
        before, surface.most = surface.best.loglik, most
        with suppress(Exhausted):
            if noises:
                _rescale(surface)
            finish(surface, score(surface, surface.best, among, 1e4 if noises else 1e-3))
        surface.most = inf
        summit = survey(surface)
        stuck = surface.best.loglik < before + 1e-6 and among is not movable
        if summit.converged or stuck or surface.evaluations >= most:
            break
        # Against a wall of refusals, the others can only move if those at the wall keep still.
        among = [i for i in movable if i not in summit.edge] if among is movable else movable
    return summit


def _rescale(surface: Surface) -> None:
    """Multiply all the variances by the innovations' mean square, for as long as that helps.

    After a diffuse start, one such step finds the best common factor exactly.
    """
    while True:
        here = surface.best
        factor = here.white.dot(here.white) / surface.count
        if 0.8 < factor < 1.25 or surface.at(here.p * factor) is not surface.best:
            return
        surface.units *= factor


def _notes(
    summit: Summit, surface: Surface, names: Sequence[str], noises: bool, most: int
) -> list[str]:
    notes, p = [], summit.point.p
    refusal = ""
    if surface.refusal is not None:
        where, error = surface.refusal
        refusal = f"the parameters {where.tolist()} were refused ({type(error).__name__}: {error})"
    if not summit.converged:
        cause = "raise max_evaluations, or " * (surface.evaluations >= most)
        notes.append(
            f"the fit has not converged after {surface.evaluations} runs of the filter, so its "
            f"values and errors are not to be trusted; {cause}try another start"
            + f". On the way, {refusal}"
            * bool(refusal)
        )
        return notes
    for i in summit.edge:
        if noises:
            what = "has gone to zero: the readings show no sign of this noise"
        elif p[i] in (surface.low[i], surface.high[i]):
            what = (
                "has gone to zero, its bound" if p[i] == 0 else f"has gone to its bound, {p[i]:g}"
            )
        else:
            what = f"has stopped at {p[i]:.6g}, where going on changes nothing, as when a variance has gone to zero"
        notes.append(f"{names[i]} {what}. It has no standard error")
    for i in summit.idle:
        if surface.low[i] < surface.high[i]:
            notes.append(
                f"{names[i]} has no effect on the likelihood, so the data cannot tell its value"
            )
    if summit.tangled:
        *others, last = (names[i] for i in summit.tangled)
        notes.append(
            f"the data cannot tell {', '.join(others)} and {last} apart: a change in one can be "
            "made up for by the rest. Hold one fixed, or add readings that separate them"
        )
    return notes


class _NotAModel(TypeError):
    """A fault of the building function, which the search must not take for a refusal."""
