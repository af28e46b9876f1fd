"""Up to a million states, each size in a process of its own so that its memory can be read."""

from __future__ import annotations

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from time import perf_counter

import numpy as np
from scipy import sparse

import rkf
from benchmarks.timing import contest, header, in_loop, row
from rkf.support.matrices import Array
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


def chain() -> None:
    """A whole run from its first step, without Numba, against the products that no filter avoids.

    Five point sensors give a basis that is zero far from them. Five that each read a pattern
    along the whole chain give one with no zeros, and their C costs as much as the gain.
    """
    n, rng = 100_000, np.random.default_rng(0)
    A = sparse.diags_array([0.3, 0.35, 0.3], offsets=[-1, 0, 1], shape=(n, n))
    points = sparse.eye_array(n, format="csr")[n // 10 :: n // 5]
    patterns = np.cos(np.outer(np.linspace(0.1, 0.5, 5), np.arange(n))) / np.sqrt(n / 2)
    y = rng.standard_normal((400, 5))
    gappy = np.where(rng.random(y.shape) < 0.1, np.nan, y)
    columns = "Bare work, s", "Whole run / bare work", "The same with 10% gaps"
    header("Order 10 on a chain of 100,000 states, 400 steps", "Sensors", *columns)
    for name, C in (("at points", points), ("along the chain, with C x as bare work", patterns)):
        f = rkf.BalancedFilter(rkf.Model(A=A, C=C, Q=1, R=1), 10)
        matrices = [f.model.A, np.asarray(f.steady_step().K), *[f.model.C] * (C is patterns)]
        runs = [in_loop(False, partial(f.run, readings, keep=[0])) for readings in (y, gappy)]
        bare, *whole = (seconds for seconds, _ in contest([partial(_bare, matrices), *runs]))
        row(name, bare, *(seconds / bare for seconds in whole))


def _bare(matrices: list[Array]) -> None:
    vectors = [np.ones(M.shape[1]) for M in matrices]
    for _ in range(400):
        for M, x in zip(matrices, vectors, strict=True):
            M.dot(x)
