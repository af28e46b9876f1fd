"""What true error bars cost on a large model, each size in a process of its own."""

from __future__ import annotations

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from time import process_time

import numpy as np
from threadpoolctl import threadpool_limits

import rkf
from benchmarks.timing import header, row
from rkf.systems import plume

STEPS = 200


@threadpool_limits.wrap(limits=1)
def measure(size: int) -> tuple[float, ...]:
    """One row of the table. The times are the processor's, on one thread."""
    model, n = plume.model(size), size**2
    y = rkf.simulate(model, STEPS, seed=0, keep=[]).y
    y[np.random.default_rng(0).random(y.shape) < 0.1] = np.nan
    here, there = plume.cells(size, [(0.3, 0.3), (0.6, 0.5)])
    targets = np.vstack(
        [np.full(n, 1 / n), np.eye(1, n, here), np.eye(1, n, there) - np.eye(1, n, here)]
    )

    start = process_time()
    f = rkf.BalancedFilter(model, 20)
    setting_up, start = process_time() - start, process_time()
    exact = f.run(y, keep=targets, covariances="true")
    few, start = process_time() - start, process_time()
    if exact.sampling_error:
        raise RuntimeError("the variances of the targets were sampled")
    # At a million states the four histories of the whole field would take 6.4 GB by themselves.
    every = 1 if n <= 100_000 else 10
    field = f.run(y, keep=None if every == 1 else range(here % every, n, every), covariances="true")
    whole = process_time() - start
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    off = np.sqrt(field.analysis_cov[1:, here // every] / exact.analysis_cov[1:, 1]) - 1
    return (
        setting_up,
        few / setting_up,
        whole,
        whole / setting_up,
        peak,
        100 * np.mean(off**2) ** 0.5,
    )


def table(sizes: tuple[int, ...] = (100, 316)) -> None:
    times = "Set-up, s", "Three targets / set-up", "Whole field, s", "Whole field / set-up"
    title = f"True variances of the balanced filter of order 20, for {STEPS} steps with 10% gaps"
    header(title, "States", *times, "Peak memory, GB", "One cell's sampled deviation is off by, %")
    for size in sizes:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            row(f"{size**2:,}", *pool.submit(measure, size).result())


def long_table() -> None:
    table((1000,))
