"""The full filter, and a reduced one, against the peers."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

import rkf
from benchmarks.peers import PEERS, Peers, Problem
from benchmarks.timing import contest, header, in_loop, row
from rkf.support.matrices import Array, dense
from rkf.systems import plume

OURS = "rkf, µs a step", "rkf without Numba"


def random_problem(n: int, steps: int, varying: bool = False, gaps: float = 0) -> Problem:
    """A dense stable system with 2 sensors at n = 4, and 5 otherwise."""
    rng = np.random.default_rng(n)
    p = 2 if n == 4 else 5
    A = rng.standard_normal((n, n))
    A *= 0.95 / np.abs(np.linalg.eigvals(A)).max()
    if varying:
        A = A * rng.uniform(0.9, 1, (steps, 1, 1))
        A.flags.writeable = False  # so that we need not copy it
    y = rng.standard_normal((steps, p))
    y[rng.random(steps) < gaps] = np.nan
    return Problem(A, rng.standard_normal((p, n)), np.eye(n), np.eye(p), np.eye(n), y)


def ours(problem: Problem, **changes: Any) -> Array:
    """From the matrices to the analyses: validation is timed too."""
    parts = problem._asdict() | changes
    y = parts.pop("y")
    return rkf.KalmanFilter(rkf.Model(**parts)).run(y).analysis


def times(problem: Problem, peers: Peers, budget: float = 1.5, **changes: Any) -> list[float]:
    """Seconds a step: ours with Numba and without, then each peer's.

    A peer counts at its quickest setting that agrees with us to 1e-7.
    """
    own = [in_loop(compiled, partial(ours, problem, **changes)) for compiled in (True, False)]
    entries = [(name, partial(setting, problem)) for name in peers for setting in peers[name]]
    (fast, expected), (plain, _), *runs = contest([*own, *(e[1] for e in entries)], budget)
    right: dict[str, list[float]] = {name: [] for name in peers}
    for (name, _), (seconds, found) in zip(entries, runs, strict=True):
        if np.abs(found - expected).max() <= 1e-7 * np.abs(expected).max():
            right[name].append(seconds)
    if not all(right.values()):
        raise RuntimeError(f"a peer disagrees with rkf: {right}")
    return [seconds / len(problem.y) for seconds in (fast, plain, *map(min, right.values()))]


def race(label: Any, problem: Problem, peers: Peers, budget: float, **changes: Any) -> None:
    """One row: our time a step, and each other time as a multiple of it."""
    own, *others = times(problem, peers, budget, **changes)
    row(label, 1e6 * own, *(seconds / own for seconds in others))


def constant() -> None:
    header("Constant model, 20,000 steps", "States", *OURS, *PEERS)
    for n in (4, 25, 100):
        race(n, random_problem(n, 20_000), PEERS, 0.6)


def unsettled() -> None:
    # Of statsmodels' tolerances, only the looser could help it here.
    peers = {"statsmodels": PEERS["statsmodels"][1::2], "filterpy": PEERS["filterpy"]}
    header("A gain that never settles", "Case", *OURS, *peers)
    for kind, options in (("varying A", (True, 0.0)), ("10% gaps", (False, 0.1))):
        for n, steps in ((4, 5000), (10, 5000), (25, 2000), (100, 500), (400, 40)):
            race(f"{kind}, n = {n}", random_problem(n, steps, *options), peers, 0.6)


def _plume(steps: int) -> tuple[rkf.Model, Problem]:
    """The first 25 rows of a 40 × 40 plume: 1000 states, 5 sensors."""
    whole = plume.model(40, sensors=np.multiply(plume.SENSORS, [1, 25 / 40]).tolist())
    model = whole.replace(A=whole.A[:1000, :1000], C=whole.C[:, :1000], G=whole.G[:1000], P0=1.0)
    y = rkf.simulate(model, steps, seed=0).y
    return model, Problem(dense(model.A), dense(model.C), model.noise(), model.R, np.eye(1000), y)


def sparse() -> None:
    header("Sparse A, the first 30 steps", "States", *OURS, *PEERS)
    model, problem = _plume(30)
    race(1000, problem, PEERS, 1.5, A=model.A, C=model.C)


def reduced() -> None:
    model, problem = _plume(30)
    fastest = min(times(problem, PEERS)[2:])
    steady = rkf.exact_error(rkf.KalmanFilter(model))
    y = rkf.simulate(model, 5000, seed=0).y
    calm = problem._replace(P0=steady.forecast, y=y[:300])
    settled = contest([partial(PEERS["statsmodels"][1], calm)])[0][0] / 300
    columns = "Fastest peer", "statsmodels once settled", "Error / Kalman error", "Set-up, s"
    header("Order 20 of 1000 states, 5000 steps", "Filter", "µs a step", *columns)
    for family in (rkf.ReducedModelFilter, rkf.BalancedFilter):
        setting_up, f = contest([partial(family, model, 20)])[0]
        seconds = contest([in_loop(True, partial(f.run, y))])[0][0] / len(y)
        loss = np.sqrt(np.trace(rkf.exact_error(f).analysis) / np.trace(steady.analysis))
        ratios = fastest / seconds, settled / seconds
        row(family.__name__, 1e6 * seconds, *ratios, f"{loss:.3f}", setting_up)
