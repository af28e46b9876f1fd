"""Climbing a filter's likelihood, from far away and in any units.

A parameter's size says little about how far it should move: a variance may start a million
times too small. So every distance here is measured by how much the whitened innovations change.
In that measure, which is Fisher's information, a standard error is about 1.
"""

from __future__ import annotations

from math import inf, sqrt
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear, minimize, nnls

from rkf.support.matrices import Array
from rkf.tuning.likelihood.problems import Fault, Point, Problem

NUDGE = 1e-4  # the distance over which a slope is measured
NEAR = 0.1  # the rise in log-likelihood below which scoring hands over to SciPy
RIDGE = 1e-7  # keeps a step finite along a direction that the data say nothing of


class Probe(NamedTuple):
    """The effect of moving one parameter."""

    step: float
    point: Point
    change: Array  #: a vector whose length is the distance moved
    distance: float


class Exhausted(Exception):
    """The search has used all the runs of the filter that it was allowed."""


class Surface:
    """The likelihood inside some bounds. A point that the model refuses gives None."""

    def __init__(self, problem: Problem, first: Point, most: float) -> None:
        self.problem = problem
        self.low, self.high, self.count = problem.low, problem.high, problem.count
        self.best, self.evaluations, self.most = first, 1, most
        self.units = np.where(first.p, np.abs(first.p), 1.0)  #: the steps that move a distance 1
        self.refusal = ""  #: the latest, in words

    def at(self, p: Array) -> Point | None:
        if self.evaluations >= self.most:
            raise Exhausted
        self.evaluations += 1
        self.problem.advance()
        try:
            point = self.problem.evaluate(p)
        except Fault:
            raise
        except (ValueError, ArithmeticError) as error:
            values = ", ".join(f"{value:.6g}" for value in p)
            self.refusal = f"[{values}] was refused ({type(error).__name__}: {error})"
            return None
        if point.loglik > self.best.loglik:
            self.best = point
        return point

    def move(self, here: Point, i: int, step: float) -> Probe | None:
        """Move parameter i, as far as its bounds allow."""
        p = here.p.copy()
        p[i] = min(max(p[i] + step, self.low[i]), self.high[i])
        if p[i] == here.p[i] or (there := self.at(p)) is None:
            return None
        change = np.empty(len(here.standardized) + 1)
        moved = np.subtract(there.standardized, here.standardized, change[:-1])
        squares = moved.dot(moved)
        # The rest of the change in the likelihood is that of the innovations' log-deviations.
        spread = here.loglik - there.loglik - moved.dot(here.standardized) - squares / 2
        change[-1] = spread = spread / sqrt(self.count)
        return Probe(p[i] - here.p[i], there, change, sqrt(squares + spread * spread))

    def probe(
        self, here: Point, i: int, distance: float, slack: float = 10, way: float = 0
    ) -> Probe | None:
        """Move parameter i by about this distance. None if it has no effect.

        It moves up or else down, unless the sign of ``way`` says which.
        """
        distance *= max(1, sqrt(here.standardized.dot(here.standardized) / self.count))
        size, closest, miss = abs(here.p[i]), None, 1e4
        least = 1e-13 * size
        for sign, bound in ((1, self.high[i]), (-1, self.low[i])):
            room, short, long = abs(bound - here.p[i]) if sign * way >= 0 else 0, 0.0, inf
            step = min(max(distance * self.units[i], least), room, size or inf)
            for _ in range(20 if room else 0):
                found = self.move(here, i, sign * step)
                ratio = inf if found is None else max(found.distance / distance, 1e-300)
                if found is not None and max(ratio, 1 / ratio) < miss:
                    closest, miss = found, max(ratio, 1 / ratio)
                if miss < slack or (step == room if ratio < 1 else step <= least):
                    break
                short, long = (step, long) if ratio < 1 else (short, step)
                # A logarithm would overflow soon after the step has outgrown its own size.
                pause = size if step < size else 4 * size if step < 4 * size else inf
                step = min(max(step / min(max(ratio, 1e-3), 1e3), least), room, pause)
                if short and long < inf:
                    step = sqrt(short) * sqrt(long)
            if miss < slack:
                break
        if closest is not None:
            self.units[i] = abs(closest.step) / closest.distance
        return closest

    def one_sided(self, here: Point, i: int, probe: Probe) -> Probe | None:
        """The opposite probe, or None if the parameter is at an edge.

        An edge is a bound, a refusal, or a place where a move back does not undo the move on,
        as for a variance of zero that is written as exp(p) or p².
        """
        back = self.move(here, i, -probe.step)
        if back is None or abs(back.step + probe.step) > 1e-3 * abs(probe.step):
            return None
        return back if 0.5 < -back.change.dot(probe.change) / probe.distance**2 < 2 else None


class Slopes(NamedTuple):
    """The log-likelihood near a point is about loglik + gradient·z - z·information·z / 2."""

    here: Point
    free: list[int]  #: the parameters that can move
    units: Array  #: z is their move divided by this
    gradient: Array
    information: Array


def slopes(surface: Surface, here: Point, among: list[int]) -> Slopes:
    """The gradient and the information, from one run of the filter for each parameter."""
    free, rises, changes = [], [], []
    nudge = min(max(NUDGE, sqrt(surface.problem.blur)), 0.03)
    for i in among:
        if (probe := surface.probe(here, i, nudge)) is None:
            continue
        room = min(here.p[i] - surface.low[i], surface.high[i] - here.p[i])
        doubtful = room > abs(probe.step) > 0.01 * abs(here.p[i])
        if doubtful and surface.one_sided(here, i, probe) is None:
            if probe.point.loglik > here.loglik + 1e-3 * probe.distance:  # it leaves the edge
                return slopes(surface, probe.point, among)
            continue
        signed = probe.distance if probe.step > 0 else -probe.distance
        free.append(i)
        rises.append((probe.point.loglik - here.loglik) / signed + signed / 2)
        changes.append(probe.change / signed)
    J = np.array(changes).reshape(len(free), len(here.standardized) + 1)
    return Slopes(here, free, surface.units[free], np.array(rises), J.dot(J.T))


def score(surface: Surface, here: Point, among: list[int], trust: float) -> Slopes:
    """Fisher's scoring, until the top is near. No step goes beyond a radius that has been earned.

    ``trust`` is the distance that any step may try.
    """
    radii, rise = np.abs(here.p), inf
    while True:
        here, free, units, gradient, information = last = slopes(surface, here, among)
        if not free or rise < NEAR:
            return last
        information = information + RIDGE * np.eye(len(free))
        p, radius = here.p[free], np.maximum(radii[free] / units, trust)
        low, high = (surface.low[free] - p) / units, (surface.high[free] - p) / units
        for attempt in range(30):
            z = _top(gradient, information, np.maximum(low, -radius), np.minimum(high, radius))
            hoped, held = z.dot(gradient - information.dot(z) / 2), np.abs(z) / radius
            if hoped < (NEAR if held.max() < 0.99 else 1e-7):
                return last
            trial = here.p.copy()
            trial[free] = p + z * units
            there = surface.at(_snapped(surface, trial))
            if there is not None and there.loglik - here.loglik > 0.1 * hoped:
                break
            bounded = attempt == 0 and ((z == low) | (z == high))[z != 0].any()
            radius *= held.max() * (0.9 if bounded else 0.3)
        else:
            return last
        growing = held > 0.99
        radii[free] = radius * units * np.where(growing, 4, 1)
        rise = inf if growing.any() and not attempt else there.loglik - here.loglik
        here = there


def _top(gradient: Array, information: Array, low: Array, high: Array) -> Array:
    """The highest point of the quadratic inside a box."""
    z = np.linalg.solve(information, gradient)
    if ((low <= z) & (z <= high)).all():
        return z
    root = np.linalg.cholesky(information).T
    above = low + nnls(root, root.dot(z - low))[0]  # far quicker, and usually enough
    if (above <= high).all():
        return above
    return lsq_linear(root, root.dot(z), (low, high), "bvls").x.clip(low, high)


def _snapped(surface: Surface, p: Array) -> Array:
    """Inside the bounds, and exactly on those that only round-off keeps it from."""
    slack = 1e-8 * surface.units
    p = np.where(p < surface.low + slack, surface.low, p)
    return np.where(p > surface.high - slack, surface.high, p)


def finish(surface: Surface, near: Slopes) -> None:
    """SciPy's quasi-Newton search, in coordinates in which the information is the identity.

    Scoring alone ends slowly, since the information is only the expected curvature.
    """
    here, free, units, gradient, information = near
    if not free:
        return
    whiten = np.linalg.inv(np.linalg.cholesky(information + 1e-4 * np.eye(len(free)))).T
    basis = np.zeros((len(here.p), len(free)))
    basis[free] = units[:, None] * whiten
    latest = [here]

    def cost(z: Array) -> float:
        there = surface.at(_snapped(surface, here.p + basis.dot(z))) if z.any() else here
        latest[0] = there or latest[0]
        return 1e3 if there is None else here.loglik - there.loglik

    def slope(z: Array) -> Array:
        if not z.any():
            return -gradient.dot(whiten)
        found = slopes(surface, latest[0], free)
        return -(found.gradient / found.units).dot(basis[found.free])

    rooms = np.append((here.p - surface.low)[free] / units, (surface.high - here.p)[free] / units)
    rooms, rows = rooms[np.isfinite(rooms)], np.vstack([whiten, -whiten])[np.isfinite(rooms)]
    inside = {"type": "ineq", "fun": lambda z: rooms + rows.dot(z), "jac": lambda z: rows}
    options, walls = {"ftol": 2e-5, "maxiter": 30 + 5 * len(free)}, [inside] if len(rows) else []
    minimize(cost, np.zeros(len(free)), (), "SLSQP", slope, constraints=walls, options=options)
