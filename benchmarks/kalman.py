"""The full filter, and a reduced one, against the peers."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

import rkf
from benchmarks.peers import PEERS, Problem
from benchmarks.timing import best, header, row
from rkf.matrices import Array, dense
from rkf.systems import plume


def random_problem(n: int, steps: int, *, varying: bool = False, gaps: float = 0) -> Problem:
    """A dense stable system with 2 sensors at n = 4, and 5 otherwise."""
    rng = np.random.default_rng(n)
    p = 2 if n == 4 else 5
    A = rng.standard_normal((n, n))
    A *= 0.95 / np.abs(np.linalg.eigvals(A)).max()
    if varying:
        A = A * rng.uniform(0.9, 1, (steps, 1, 1))
    y = rng.standard_normal((steps, p))
    y[rng.random(steps) < gaps] = np.nan
    return Problem(A, rng.standard_normal((p, n)), np.eye(n), np.eye(p), np.eye(n), y)


def ours(problem: Problem, **changes: Any) -> Array:
    """From the matrices to the analyses: validation is timed too."""
    parts = problem._asdict() | changes
    y = parts.pop("y")
    return rkf.KalmanFilter(rkf.Model(**parts)).run(y).analysis


def peer_time(name: str, problem: Problem, expected: Array) -> float:
    """The seconds that a peer takes, at the quickest setting that agrees with us to 1e-7."""
    runs = [best(partial(setting, problem)) for setting in PEERS[name]]
    limit = 1e-7 * np.abs(expected).max()
    right = [seconds for seconds, found in runs if np.abs(found - expected).max() <= limit]
    if not right:
        raise RuntimeError(f"{name} disagrees with rkf")
    return min(right)


def race(label: Any, problem: Problem, names: list[str], **changes: Any) -> None:
    """One row: our time a step, and each peer's time as a multiple of ours."""
    seconds, expected = best(partial(ours, problem, **changes))
    ratios = [peer_time(name, problem, expected) / seconds for name in names]
    row(label, 1e6 * seconds / len(problem.y), *ratios)


def constant() -> None:
    header("Constant model, 20,000 steps", "States", "rkf, µs a step", *PEERS)
    for n in (4, 25, 100):
        race(n, random_problem(n, 20_000), list(PEERS))


def unsettled() -> None:
    names = ["statsmodels", "filterpy"]
    header("A gain that never settles", "Case", "rkf, µs a step", *names)
    for kind, options in (("varying A", {"varying": True}), ("10% gaps", {"gaps": 0.1})):
        for n, steps in ((4, 5000), (25, 2000), (100, 1000), (400, 100)):
            race(f"{kind}, n = {n}", random_problem(n, steps, **options), names)  # type: ignore[arg-type]


def _plume(steps: int) -> tuple[rkf.Model, Problem]:
    model = plume.model(32).replace(P0=1.0)
    y = rkf.simulate(model, steps, seed=0).y
    return model, Problem(dense(model.A), dense(model.C), model.noise(), model.R, np.eye(1024), y)


def sparse() -> None:
    header("Sparse A, the first 30 steps", "States", "rkf, µs a step", *PEERS)
    model, problem = _plume(30)
    race(1024, problem, list(PEERS), A=model.A, C=model.C)


def reduced() -> None:
    model, problem = _plume(30)
    expected = ours(problem)
    fastest = min(peer_time(name, problem, expected) for name in PEERS) / 30
    steady = rkf.exact_error(rkf.KalmanFilter(model))
    y = rkf.simulate(model, 5000, seed=0).y
    calm = problem._replace(P0=steady.forecast, y=y[:300])
    settled = best(partial(PEERS["statsmodels"][1], calm))[0] / 300
    columns = "Fastest peer", "statsmodels once settled", "Error / Kalman error", "Set-up, s"
    header("Order 20 of 1024 states, 5000 steps", "Filter", "µs a step", *columns)
    for family in (rkf.ReducedModelFilter, rkf.BalancedFilter):
        setting_up, f = best(partial(family, model, 20))
        seconds = best(partial(f.run, y))[0] / len(y)
        loss = np.sqrt(np.trace(rkf.exact_error(f).analysis) / np.trace(steady.analysis))
        ratios = fastest / seconds, settled / seconds
        row(family.__name__, 1e6 * seconds, *ratios, f"{loss:.3f}", setting_up)
