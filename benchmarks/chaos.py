"""Filtering Lorenz-96: the scores, a race with DAPPER, and the growth of the cost with size."""

from __future__ import annotations

import json
import os
import subprocess
import tracemalloc
import warnings
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import rkf
from benchmarks.timing import header, row
from rkf.systems import lorenz96

BURN_IN = 400  # steps that are left out of a score
TUNING_SEEDS, SCORING_SEEDS = range(3), range(100, 110)


def ensemble(members: int, analysis: Any, model: Any, seed: int, *tuned: float) -> Any:
    inflation, *radius = tuned
    taper = lorenz96.taper(model.n_states, *radius) if radius else None
    options: dict[str, Any] = {"inflation": inflation, "localization": taper, "analysis": analysis}
    return rkf.EnsembleFilter(model, members, seed=seed, **options)


def extended(model: Any, seed: int, inflation: float) -> Any:
    return rkf.ExtendedKalmanFilter(model, inflation=inflation)


def reduced(model: Any, seed: int, inflation: float) -> Any:
    return rkf.ReducedRankFilter(model, 20, inflation=inflation)


FULL, GAIN, LOCAL = "24 members", "7 members, tapered gain", "7 members, local transforms"
EXTENDED, REDUCED = "extended Kalman", "reduced rank 20"
LOCALIZED = [(inflation, radius) for inflation in (1.03, 1.045, 1.06) for radius in (11, 14)]
# How to make each filter, its inflation and radius, and those that `tuning` tries. The choice is
# the best mean; but where that is a tie or is next to a failure, it is the next larger inflation.
FILTERS: dict[str, tuple[Any, tuple[float, ...], list[Any]]] = {
    FULL: (partial(ensemble, 24, None), (1.02,), [(1.01,), (1.015,), (1.02,), (1.03,)]),
    GAIN: (partial(ensemble, 7, "gain"), (1.03, 14), LOCALIZED),
    LOCAL: (partial(ensemble, 7, "local"), (1.045, 14), LOCALIZED),
    EXTENDED: (extended, (1.06,), [(1.03,), (1.045,), (1.06,)]),
    REDUCED: (reduced, (1.06,), [(1.03,), (1.045,), (1.06,)]),
}
# DAPPER's listed settings, but for its ensemble's inflation of 1.013, which loses one truth from our
# wider prior. That ensemble is also raced without its random rotation, which is quicker.
PEERS: list[tuple[str, str, dict[str, Any]]] = [
    (FULL, "EnKF", {"upd_a": "Sqrt", "N": 24, "infl": 1.02, "rot": True}),
    (FULL, "EnKF", {"upd_a": "Sqrt", "N": 24, "infl": 1.02, "rot": False}),
    (LOCAL, "LETKF", {"N": 7, "infl": 1.04, "loc_rad": 4, "rot": True}),
    (EXTENDED, "ExtKF", {"infl": 10}),
]


def score(estimates: Any, truth: Any, burn_in: int = BURN_IN) -> float:
    """The time mean of the r.m.s. error."""
    return float(np.sqrt(np.square(estimates - truth).mean(axis=1))[burn_in:].mean())


def _scores(make: Any, tuned: tuple[float, ...], records: dict[int, Any]) -> list[float]:
    model = lorenz96.model()
    with warnings.catch_warnings(action="ignore", category=rkf.DivergenceWarning):
        return [
            score(make(model, seed, *tuned).run(y).analysis, x) for seed, (x, y) in records.items()
        ]


def _records(seeds: range, steps: int) -> dict[int, Any]:
    return {seed: rkf.simulate(lorenz96.model(), steps, seed=seed) for seed in seeds}


def tuning() -> None:
    title = "Lorenz-96: the settings that were tried, on three truths of 2000 steps"
    header(title, "Filter", "Inflation, radius", "Mean score", "Worst")
    records = _records(TUNING_SEEDS, 2000)
    for name, (make, _, tried) in FILTERS.items():
        for tuned in tried:
            found = _scores(make, tuned, records)
            row(name, ", ".join(map(str, tuned)), float(np.mean(found)), max(found))


def scores() -> None:
    title = "Lorenz-96: r.m.s. analysis error on ten other truths of 3000 steps"
    header(title, "Filter", "Inflation, radius", "Mean score", "Best", "Worst")
    records = _records(SCORING_SEEDS, 3000)
    for name, (make, tuned, _) in FILTERS.items():
        found = _scores(make, tuned, records)
        figures = (f"{value:.4f}" for value in (np.mean(found), min(found), max(found)))
        row(name, ", ".join(map(str, tuned)), *figures)


def dapper() -> None:
    """Both filter the same readings from the same prior, in turns, on one thread."""
    if not (python := os.environ.get("RKF_DAPPER_PYTHON")):
        print(
            "\nDAPPER is skipped: set RKF_DAPPER_PYTHON, as in benchmarks/requirements-dapper.txt."
        )
        return
    model, found = lorenz96.model(), np.empty((len(PEERS), 3, 4))
    command = [os.path.abspath(python), "-I", Path(__file__).with_name("dapper_side.py").resolve()]
    single = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}
    options: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        TemporaryDirectory() as folder,
        subprocess.Popen(command, cwd=folder, env=os.environ | single, **options) as peer,
        threadpool_limits(1),
    ):
        for j, (seed, (x, y)) in enumerate(_records(SCORING_SEEDS[:3], 2000).items()):
            y[0] = np.nan  # DAPPER's first reading comes after its first step
            np.savez(Path(folder, "record.npz"), x0=model.x0, P0=model.P0, y=y)
            for i, (name, method, settings) in enumerate(PEERS):
                make, tuned, _ = FILTERS[name]
                start = process_time()
                ours = make(model, seed, *tuned).run(y).analysis
                found[i, j, :2] = score(ours, x), process_time() - start
                print(json.dumps([method, settings, seed]), file=peer.stdin, flush=True)
                done = next((line for line in peer.stdout or () if line.startswith("done")), None)
                if done is None:
                    raise SystemExit(f"DAPPER did not run under {python}; see its message above")
                with np.load(Path(folder, "answer.npz")) as answer:
                    found[i, j, 2:] = score(answer["analysis"], x), answer["seconds"]
    title = f"Lorenz-96 beside DAPPER {done and done.split()[1]}, on three truths of 2000 steps"
    header(title, "Filter", "Score", "A step, ms", "DAPPER's method", "Its score", "DAPPER")
    for (name, method, settings), runs in zip(PEERS, found, strict=True):
        means, least = runs.mean(axis=0).tolist(), runs.min(axis=0).tolist()
        peer_name = method + ", rotated" * settings.get("rot", False)
        row(name, means[0], least[1] / 2, peer_name, means[2], least[3] / least[1])


def growth() -> None:
    """Memory is the peak of all that the model, the taper, the filter and a step allocate."""
    columns = "Score, steps 20 to 39", "A step, ms", "Per variable, µs", "Peak memory, MB"
    header(
        "Lorenz-96 with every variable read, 7 members and local transforms", "Variables", *columns
    )
    make, tuned, _ = FILTERS[LOCAL]
    for n in (400, 4_000, 40_000):
        x, y = rkf.simulate(lorenz96.model(n), 40, seed=SCORING_SEEDS[0])
        tracemalloc.start()
        f = make(lorenz96.model(n), 0, *tuned)
        f.run(y[:2], keep=[])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        with threadpool_limits(1):
            start = process_time()
            analysis = f.run(y).analysis
            step = (process_time() - start) / len(y)
        row(f"{n:,}", score(analysis, x, 20), 1e3 * step, 1e6 * step / n, peak / 1e6)
