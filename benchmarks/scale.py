"""Up to a million states, each size in a process of its own so that its memory can be read."""

from __future__ import annotations

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from time import perf_counter

import numpy as np

import rkf
from benchmarks.timing import contest, header, row
from rkf.systems import plume


def measure(kind: str, size: int) -> tuple[float, ...]:
    """Seconds to set up and to run 200 steps, peak GB, and a settled step over the bare work."""
    start = perf_counter()
    model, keep = plume.model(size, sources=None), plume.cells(size)
    if kind == "balanced":
        f: rkf.LinearFilter = rkf.BalancedFilter(model, 20)
    else:
        f = rkf.LocalizedFilter(model, plume.near(size, 2), "closed-loop")
    setting_up = perf_counter() - start
    y = rkf.simulate(model, 200, seed=0, keep=[]).y
    start = perf_counter()
    f.run(y, keep=keep)
    running = perf_counter() - start
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9

    steady = f.steady()
    K, x = np.asarray(steady.steady_step().K), np.ones(model.n_states)

    def bare_work() -> None:
        for reading in y[:60]:
            model.A.dot(x), K.dot(reading)

    runs = [partial(steady.run, y[:steps], keep=keep) for steps in (20, 200)]
    short, long, bare = (seconds for seconds, _ in contest([*runs, bare_work]))
    return setting_up, running, peak, (long - short) / 180 / (bare / 60)


def scale() -> None:
    columns = "Set-up, s", "200 steps, s", "Peak memory, GB", "Settled step / bare work"
    header("Five sensors, and Q a multiple of I", "Filter", "States", *columns)
    for kind in ("balanced", "closed-loop localized"):
        for size in (100, 316, 1000):
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                row(kind, f"{size**2:,}", *pool.submit(measure, kind, size).result())
