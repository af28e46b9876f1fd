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
# DAPPER's listed settings, except that its ensemble's inflation of 1.013 loses one truth from our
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
        print("\nDAPPER is skipped: see benchmarks/requirements-dapper.txt for RKF_DAPPER_PYTHON.")
        return
    title = "Lorenz-96 beside DAPPER: scores on three truths, and the best of 15 turns of 200 steps"
    header(title, "Filter", "Score", "A step, ms", "DAPPER's method", "Its score", "DAPPER")
    command = [
        os.path.abspath(python),
        "-I",
        str(Path(__file__).with_name("dapper_side.py").resolve()),
    ]
    single = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}
    options: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    records = _records(SCORING_SEEDS[:3], 1500)
    with (
        TemporaryDirectory() as folder,
        subprocess.Popen(command, cwd=folder, env=os.environ | single, **options) as peer,
        threadpool_limits(1),
    ):
        for contest in PEERS:
            race = partial(_race, peer, folder, *contest)
            found = [
                [score(run, x) for run in race(seed, y)[0]] for seed, (x, y) in records.items()
            ]
            ours, theirs = np.mean(found, axis=0).tolist()
            times = [race(1, records[SCORING_SEEDS[0]].y[:200])[1] for _ in range(15)]
            our_time, their_time = np.min(times, axis=0).tolist()
            method = contest[1] + ", rotated" * contest[2].get("rot", False)
            row(contest[0], ours, our_time / 200 * 1e3, method, theirs, their_time / our_time)


def _race(
    peer: Any, folder: str, name: str, method: str, settings: Any, seed: int, y: Any
) -> tuple[Any, Any]:
    """Our analyses and DAPPER's, and then our seconds and DAPPER's."""
    model, (make, tuned, _) = lorenz96.model(), FILTERS[name]
    y = np.vstack([np.nan * y[0], y[1:]])  # DAPPER's first reading comes after its first step
    np.savez(Path(folder, "record.npz"), x0=model.x0, P0=model.P0, y=y)
    f, start = make(model, seed, *tuned), process_time()
    ours, seconds = f.run(y).analysis, process_time() - start
    print(json.dumps([method, settings, seed]), file=peer.stdin, flush=True)
    if "done\n" not in iter(peer.stdout.readline, ""):
        raise SystemExit(f"DAPPER did not run under {peer.args[0]}; its message is above")
    with np.load(Path(folder, "answer.npz")) as answer:
        return (ours, answer["analysis"]), (seconds, float(answer["seconds"]))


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
