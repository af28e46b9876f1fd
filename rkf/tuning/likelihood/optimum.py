"""What the likelihood looks like where a search has stopped: is it a maximum, and how sharp?"""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np

from rkf.support.matrices import Array
from rkf.tuning.likelihood.problems import Point
from rkf.tuning.likelihood.search import Probe, Surface

REACH = 5e-3  # the distance over which curvature is measured, in standard errors
SHORT = 1e-3  # a search has converged if the log-likelihood could rise by less than this
FLAT = 1e-7  # a direction with less information than this, beside each parameter's own, has none
TANGLED = 25  # the factor by which ignorance of the others may raise a parameter's variance


class Optimum(NamedTuple):
    """The parameters are given by their indices."""

    point: Point
    covariance: Array  #: NaN for a parameter at an edge, and infinite for one that is unknowable
    converged: bool
    edge: dict[int, str]  #: those that can move only one way, with any refusal that stops them
    idle: list[int]  #: those that have no effect
    tangled: list[int]  #: those that can stand in for one another


def examine(surface: Surface) -> Optimum:
    """Measure the curvature at the best point, and take the last Newton step that it allows."""
    here, size = surface.best, len(surface.best.p)
    reach = min(max(REACH, 15 * surface.problem.blur**0.5), 0.3)
    probes, backs, edge, changes = {}, {}, {}, {}
    for i in range(size):
        if on := surface.probe(here, i, reach, 3):
            probes[i], earlier = on, surface.refusal
            if back := surface.one_sided(here, i, on):
                backs[i] = back
            else:
                edge[i] = "" if surface.refusal is earlier else surface.refusal
            changes[i] = (on.change - back.change) / 2 if back else on.change
    free = list(backs)
    idle = [i for i in range(size) if i not in probes and surface.low[i] < surface.high[i]]

    # Each parameter is counted in steps of its probe, scaled to a distance of 1.
    lengths = {i: np.linalg.norm(change) for i, change in changes.items()}
    rows = [changes[i] / lengths[i] for i in [*free, *edge]]
    J = np.reshape(rows, (-1, len(here.standardized) + 1))
    information, scale = J.dot(J.T), np.array([lengths[i] for i in free])
    gradient, curvature = _differences(surface, here, probes, backs)
    gradient, curvature = gradient / scale, curvature / np.outer(scale, scale)

    expected = information[: len(free), : len(free)]
    values, vectors = np.linalg.eigh(expected)
    known, unknown = vectors[:, values > FLAT], vectors[:, values <= FLAT]
    curvature = np.where(np.isnan(curvature), expected, curvature)
    observed, turn = np.linalg.eigh(known.T.dot(curvature).dot(known))
    if observed.min(initial=1) > 0:
        inverse = (known.dot(turn) / observed).dot(known.dot(turn).T)
    else:
        inverse = (known / values[values > FLAT]).dot(known.T)
    newton = inverse.dot(gradient)
    leaving = [(probes[i].point.loglik - here.loglik) / lengths[i] + lengths[i] / 2 for i in edge]
    spread = max(1, here.standardized.dot(here.standardized) / surface.count) ** 0.5
    rough = any(on.distance > 10 * reach * spread for on in probes.values())  # the likelihood jumps
    converged = (
        newton.dot(gradient) / 2 < SHORT
        and observed.min(initial=1) > -SHORT
        and max(leaving, default=0) < 0.03
        and not rough
    )

    units = np.array([probes[i].step for i in free]) / scale
    last = here.p.copy()
    last[free] += newton * units
    surface.at(last.clip(surface.low, surface.high))
    for i in edge:  # it may have stopped just short of the edge
        if surface.low[i] < (before := surface.best).p[i] < surface.high[i]:
            surface.move(before, i, -10 * probes[i].step)
            if surface.best.loglik < before.loglik + 1e-8:
                surface.best = before
            surface.move(surface.best, i, -surface.best.p[i])

    covariance = np.full((size, size), np.nan)
    covariance[np.ix_(free, free)] = inverse * np.outer(units, units)
    lost = idle + [i for i, row in zip(free, unknown, strict=True) if row.dot(row) > 1e-4]
    covariance[lost], covariance[:, lost] = np.nan, np.nan
    covariance[lost, lost] = np.inf
    bends = [np.linalg.norm(probes[i].change + backs[i].change) / lengths[i] ** 2 for i in free]
    # A parameter that the data press firmly against its edge stands in for no other.
    pressure = -np.append(np.zeros(len(free)), leaving)
    inflation = _inflation(information)
    leeway = np.minimum(np.sqrt(inflation), 1 / max([*bends, FLAT]))
    loose = np.flatnonzero((pressure * leeway < 2) | (inflation > 10 * TANGLED))
    among = _tangled(information[np.ix_(loose, loose)], np.array(bends))
    tangled = sorted([*free, *edge][j] for j in loose[among])
    return Optimum(surface.best, covariance, bool(converged), edge, idle, tangled)


def _differences(
    surface: Surface, here: Point, probes: dict[int, Probe], backs: dict[int, Probe]
) -> tuple[Array, Array]:
    """Central first differences of the log-likelihood, and minus its second differences."""
    free = list(backs)
    on, back = (np.array([side[i].point.loglik for i in free]) for side in (probes, backs))
    drops = 2 * here.loglik - on - back
    curvature = np.diag(drops)
    for (a, i), (b, j) in combinations(enumerate(free), 2):
        drop = 2 * here.loglik
        for side in (probes, backs):
            corner = side[i].point.p.copy()
            corner[j] = side[j].point.p[j]
            drop -= np.nan if (there := surface.at(corner)) is None else there.loglik
        curvature[a, b] = curvature[b, a] = (drop - drops[a] - drops[b]) / 2
    return (on - back) / 2, curvature


def _inflation(information: Array) -> Array:
    """The factor by which each parameter's variance grows because the others are unknown."""
    values, vectors = np.linalg.eigh(information)
    return np.square(vectors).dot(1 / np.maximum(values, 1e-4 * FLAT))


def _tangled(information: Array, bends: Array) -> list[int]:
    """The parameters whose effects are alike, and whose errors are large because of it.

    Being correlated is not enough, since a long record can still fix both. An error is large if
    the parameter's effect bends within it, as it does when a variance could as well be zero.
    """
    inflation = _inflation(information)
    suspects = inflation > TANGLED
    uncertain = np.sqrt(inflation[: len(bends)]) * bends > 0.5
    if inflation.max(initial=1) > 0.5 / FLAT or (uncertain & suspects[: len(bends)]).any():
        found = np.flatnonzero(inflation > max(TANGLED / 5, 1e-4 * inflation.max())).tolist()
        return found if len(found) > 1 else []
    return []
