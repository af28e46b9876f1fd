"""Choosing a model's noises, or any of its parameters, by maximum likelihood."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from math import inf
from typing import Any

import numpy as np

from rkf.support.matrices import Array, integer
from rkf.support.progress import run_bar
from rkf.tuning.likelihood.optimum import SHORT, Optimum, examine
from rkf.tuning.likelihood.problems import Built
from rkf.tuning.likelihood.search import Exhausted, Surface, finish, score
from rkf.tuning.likelihood.variances import Variances

ROUNDS = 4  # searches, each from where the last one stopped
BOLD, WARY = 1e4, 1e-3  # the standard errors by which a variance, or anything else, may step
RIVALS, RIVAL_STEPS = 3, 6  # other starts to try, and how far to follow each
# Along a profile: the most steps, the shortest in standard errors, and the fall that ends it.
STRIDES, STRIDE, VALLEY = 16, 0.3, 1.5
ASTRAY = 5  # standard deviations, which chance gives to one reading in a million


class FitWarning(UserWarning):
    """A fit has ended, but its parameters or their errors need care.

    A variance went to zero, the data cannot tell some parameters apart, the search did not
    converge, or the first reading contradicts x0 and P0. The text is also in `Fit.notes`.

    See Also:
        `fit`

    Example:
        These readings only jump about a constant, so the level has no noise of its own.

        >>> import warnings
        >>> model = rkf.Model(A=1, C=1, Q=1, R=1, diffuse=True)
        >>> with warnings.catch_warnings(action="ignore", category=rkf.FitWarning):
        ...     found = rkf.fit(model, [1, -1] * 20)
        >>> print(found.parameters[0], len(found.notes))
        0.0 1
    """


@dataclass(frozen=True)
class Fit:
    """What `fit` returns. Printing it gives a table.

    See Also:
        `fit`

    Example:
        >>> y = rkf.simulate(rkf.Model(A=0.9, C=1, Q=2, R=5), 500, seed=0).y
        >>> found = rkf.fit(rkf.Model(A=0.9, C=1, Q=1, R=1), y)
        >>> found.names, found.converged
        (('Q', 'R'), True)
        >>> rkf.KalmanFilter(found.model).run(y).analysis.shape
        (500, 1)
    """

    model: Any  #: the model with the fitted parameters
    loglik: float  #: its log-likelihood
    parameters: Array  #: the fitted values
    errors: Array  #: their standard errors; NaN at a bound, and infinite where nothing is known
    names: tuple[str, ...]  #: of the parameters
    covariance: Array  #: of the parameters, as the inverse of the log-likelihood's curvature
    converged: bool  #: whether the search reached a maximum
    evaluations: int  #: how many times the filter was run
    notes: tuple[str, ...]  #: the text of each `FitWarning`
    refusal: str  #: the last trial point that a building function or its model refused, and why

    def __str__(self) -> str:
        width = max(map(len, (*self.names, "parameter")))
        lines = [f"{'parameter':{width}}  {'value':>12}  standard error"]
        for name, value, error in zip(self.names, self.parameters, self.errors, strict=True):
            shown = "none" if np.isnan(error) else f"{float(f'{error:.3g}'):g}"
            lines.append(f"{name:{width}}  {value:12.5g}  {shown:>14}")
        ending = "" if self.converged else " (not converged)"
        lines.append(f"log-likelihood {self.loglik:.4f}{ending}")
        return "\n".join(lines + [f"On the way, {self.refusal}"] * bool(self.refusal))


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
    """Find the noises, or any other parameters, under which the readings are most likely.

    Args:
        model: A linear model whose Q and R are first guesses, or a function that builds a model
            from an array of parameters. The function may refuse a point by raising ValueError.
        y: The readings, (steps, sensors), with NaN for a gap.
        u: The inputs, (steps, inputs), if the model has any.
        Q: What to fit of Q: its "scale", each variance on its "diagonal", or None for nothing.
            Its zeros and its correlations are kept. The scale is reported as the variance if all
            the variances are equal and uncorrelated, and otherwise as a factor.
        R: The same for R.
        start: The function's first parameters, (parameters,). A function needs them.
        bounds: A pair (low, high) for each of them, or one for all. None is no bound.
        names: What to call them. By default they are numbered.
        order: Fit through a `ReducedModelFilter` of this order, which is balanced only once, with
            the sensors weighed by the first guess of R; a `FitWarning` says if that was far off.
            By default the fit is through the `KalmanFilter`.
        max_evaluations: The runs of the filter after which the search gives up. The default is
            about 300 for each parameter, and 300 more.
        options: ``basis``, ``inputs`` and the rest, for the reduced filter.

    Returns:
        A `Fit`: the fitted model, its parameters with their standard errors, and its
        log-likelihood.

    Raises:
        ValueError: If the readings do not fit the model, or arguments for a function and for a
            model are mixed.

    Warns:
        FitWarning: If the result needs care, as when a variance has gone to zero.

    Notes:
        Source: maximum likelihood from the innovations, as in Harvey (1989) and in Durbin and
        Koopman (2012).

        Cost: some tens of runs of the filter for each parameter. The standard errors take about
        the square of the number of parameters more. Each parameter that ends at zero or at a bound
        takes about ten more runs for every other, to look for a higher peak further in.

        Chapter: :doc:`/notebooks/tuning`. The manual has more in :doc:`/book/fitting`.

    See Also:
        `Fit`, and `LinearFilter.forecast` to use the result.

    Example:
        The record is drawn with Q = 2 and R = 5, and the search starts from 1 and 1.

        >>> y = rkf.simulate(rkf.Model(A=0.9, C=1, Q=2, R=5), 2000, seed=0).y
        >>> found = rkf.fit(rkf.Model(A=0.9, C=1, Q=1, R=1), y)
        >>> found.parameters.round(1), found.errors.round(1)
        (array([1.8, 5.1]), array([0.2, 0.2]))
    """
    if options and order is None and not {"basis", "tol"} & set(options):
        raise ValueError(f"{next(iter(options))} is given, but fit takes it only with an order")
    options |= {} if order is None else {"order": order}
    if callable(model):
        if (Q, R) != ("scale", "scale"):
            raise ValueError("Q or R is given, but the function's parameters say what is fitted")
        problem: Built | Variances = Built(model, start, bounds, names, y, u, options)
    else:
        for name, value in (("start", start), ("bounds", bounds), ("names", names)):
            if value is not None:
                raise ValueError(f"{name} is given, but is only for a function that builds a model")
        problem = Variances(model, Q, R, y, u, options)
    size, noises = len(problem.start), isinstance(problem, Variances)
    most = 300 * (size + 1) + ROUNDS * size**2
    if max_evaluations is not None:
        most = integer("max_evaluations", max_evaluations, 1)

    with np.errstate(all="ignore"), run_bar("Fitting", 0) as problem.advance:
        surface = Surface(problem, problem.first, most)
        optimum = _search(surface, noises)
    notes = _notes(optimum, surface, problem, most)
    if isinstance(problem, Variances) and options and "basis" not in options:
        moved = problem.R.stretch(optimum.point.p[len(problem.Q.names) :])
        if moved.max() > 10 * moved[moved > 0].min(initial=inf):
            notes.append(
                "the basis weighs the sensors by the first guess of R, whose proportions were far "
                "off, so these values may be biased; fit again, from the fitted model"
            )
    for note in notes:
        warnings.warn(note, FitWarning, stacklevel=2)
    p, errors = optimum.point.p, np.sqrt(optimum.covariance.diagonal())
    for array in (p, errors, optimum.covariance):
        array.flags.writeable = False
    return Fit(
        model=problem.build(p),
        loglik=float(optimum.point.loglik),
        parameters=p,
        errors=errors,
        names=tuple(problem.names),
        covariance=optimum.covariance,
        converged=optimum.converged,
        evaluations=surface.evaluations,
        notes=tuple(notes),
        refusal="" if noises else surface.refusal,
    )


def _search(surface: Surface, noises: bool) -> Optimum:
    movable = among = np.flatnonzero(surface.low < surface.high).tolist()
    most, trust = surface.most, BOLD if noises else WARY
    for _ in range(ROUNDS):
        before, surface.most = surface.best.loglik, most
        with suppress(Exhausted):
            if noises:
                _rescale(surface)
            finish(surface, score(surface, surface.best, among, trust))
        surface.most = inf
        optimum = examine(surface)
        looks = [partial(_look_along, i, trust) for i in optimum.edge]
        if noises and looks:
            zeros_first = np.argsort(optimum.point.p > 0, kind="stable")
            looks += [partial(_start_from_one, i) for i in zeros_first[:RIVALS]]
        if any(_finds_a_rival(surface, look, most) for look in looks):
            optimum, among = examine(surface)._replace(converged=False), movable
            continue
        stuck = surface.best.loglik < before + 1e-6 and among is not movable
        if optimum.converged or stuck or surface.evaluations >= most:
            break
        # Against a wall of refusals, the others can only move if those at the wall keep still.
        among = [i for i in movable if i not in optimum.edge] if among is movable else movable
    return optimum


def _finds_a_rival(surface: Surface, look: Callable[[Surface], None], most: float) -> bool:
    """Search on the side, within ``most`` runs in all, and move there if it ends higher."""
    rival = Surface(surface.problem, surface.best, most - surface.evaluations)
    rival.units = surface.units.copy()
    with suppress(Exhausted):
        look(rival)
    surface.evaluations += rival.evaluations - 1
    if higher := rival.best.loglik > surface.best.loglik + SHORT:
        surface.best, surface.units = rival.best, rival.units
    return higher


def _look_along(i: int, trust: float, surface: Surface) -> None:
    """Follow the profile likelihood of a parameter in from its edge, and climb where it rises.

    A variance of zero can be a small peak of its own, with a shallow dip before a higher one.
    """
    top = here = surface.best
    every, way = list(range(len(top.p))), 0.0
    for _ in range(STRIDES):
        fall = max(top.loglik - here.loglik, 0)
        if fall > VALLEY or not (on := surface.probe(here, i, STRIDE + fall, 2, way)):
            return
        surface.best, way = on.point, on.step
        score(surface, on.point, [j for j in every if j != i], trust)
        if surface.best.loglik > here.loglik + SHORT:
            return finish(surface, score(surface, surface.best, every, WARY))
        here = surface.best


def _start_from_one(i: int, surface: Surface) -> None:
    """Let one variance explain nearly everything, and climb a little if it was zero.

    A trend may be a level that wanders or a slope that does, with a deep valley between the two.
    """
    top, start = surface.best, surface.best.p.copy()
    start[i] = 1e12 * surface.units[i]
    if there := surface.at(start):
        surface.best, surface.units = there, np.where(start, start, 1.0)
        surface.most = min(surface.most, RIVAL_STEPS * (len(start) + 1))
        _rescale(surface)
        # A loss of 1 for each reading means innovations that are e times as large.
        if top.loglik - surface.best.loglik < (VALLEY if top.p[i] else surface.count):
            score(surface, surface.best, list(range(len(start))), BOLD)


def _rescale(surface: Surface) -> None:
    """Multiply all the variances by the innovations' mean square, for as long as that helps.

    After a diffuse start, one such step finds the best common factor exactly.
    """
    while True:
        here = surface.best
        factor = here.standardized.dot(here.standardized) / surface.count
        if 0.8 < factor < 1.25 or surface.at(here.p * factor) is not surface.best:
            return
        surface.units *= factor


def _notes(optimum: Optimum, surface: Surface, problem: Built | Variances, most: int) -> list[str]:
    """The text of each warning."""
    notes, p, names = [], optimum.point.p, problem.names
    aside = f". On the way, {surface.refusal}" if surface.refusal else ""
    if not optimum.converged:
        advice = "raise max_evaluations, or " * (surface.evaluations >= most)
        return [
            f"the fit has not converged after {surface.evaluations} runs of the filter, so its "
            f"values and errors are not to be trusted; {advice}try another start{aside}"
        ]

    def listed(chosen: Iterable[int]) -> str:
        *others, last = (names[i] for i in chosen)
        if len(others) > 8:
            others, last = others[:8], f"{len(others) - 7} more"
        return f"{', '.join(others)} and {last}" if others else last

    if isinstance(problem, Variances) and optimum.edge:
        verb, what = ("has", "this noise") if len(optimum.edge) == 1 else ("have", "these noises")
        notes.append(
            f"{listed(optimum.edge)} {verb} gone to zero, and so {verb} no standard error: the "
            f"readings show no sign of {what}"
        )
    for i, wall in optimum.edge.items() if isinstance(problem, Built) else ():
        where = f"{p[i]:.6g}" if p[i] else "zero"
        if p[i] in (surface.low[i], surface.high[i]):
            what = f"has gone to its bound, {where}"
        elif wall:
            what = f"has stopped at {where}, because {wall}"
        else:
            what = f"has gone to {where}, where it fades out, as a variance does at zero"
        notes.append(f"{names[i]} {what}. It has no standard error")
    if optimum.idle:
        notes.append(
            f"the data cannot tell the value of {listed(optimum.idle)}: no change that was tried "
            f"had any effect{aside}"
        )
    if optimum.tangled:
        notes.append(
            f"the data cannot tell {listed(optimum.tangled)} apart: a change in one can be made up "
            "for by the rest. Hold one fixed, or add readings that separate them"
        )
    if (surprise := np.abs(optimum.point.standardized[: problem.opening]).max(initial=0)) > ASTRAY:
        notes.append(
            f"the first reading is {surprise:.3g} standard deviations from what x0 and P0 lead "
            "one to expect, which distorts the fit; mend them, or use a diffuse start"
        )
    return notes
