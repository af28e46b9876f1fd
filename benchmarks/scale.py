"""Up to a million states, each size in a process of its own so that its memory can be read."""

from __future__ import annotations

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from time import perf_counter

import numpy as np

import rkf
from benchmarks.timing import best, header, row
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
    short, long = (best(lambda T=T: steady.run(y[:T], keep=keep))[0] for T in (20, 200))  # type: ignore[misc]
    bare = best(lambda: [(model.A @ x, K @ reading) and None for reading in y[:60]])[0] / 60
    return setting_up, running, peak, (long - short) / 180 / bare


def scale() -> None:
    columns = "Set-up, s", "200 steps, s", "Peak memory, GB", "Settled step / bare work"
    header("Five sensors, and Q a multiple of I", "Filter", "States", *columns)
    for kind in ("balanced", "closed-loop localized"):
        for size in (100, 316, 1000):
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                row(kind, f"{size**2:,}", *pool.submit(measure, kind, size).result())
