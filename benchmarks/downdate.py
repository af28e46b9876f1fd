"""The downdate filter on the plume, which starts stationary and loses a tenth of its readings.

Times are CPU times with one BLAS thread. Each size has a process of its own, for its memory.
"""

from __future__ import annotations

import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from time import process_time
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import rkf
from benchmarks.timing import header, row
from rkf.support.matrices import Array
from rkf.systems import plume

RANK, STEPS, CELLS = 20, 150, 400
EXACT_UP_TO = 10_000  # states, for which there is time to keep a column for every reading


def _timed(action: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = process_time()
    result = action(*arguments)
    return process_time() - start, result


def _with_gaps(y: Array) -> Array:
    return np.where(np.random.default_rng(0).random(y.shape) < 0.1, np.nan, y)


def _bare(A: Any, width: int) -> float:
    """Seconds for the Gram matrix, the rotation and the product with A."""
    La = np.ones((A.shape[0], width))
    tries = range(1 if La.nbytes > 1e8 else 3)  # the first of a small size pays for fresh pages
    return min(_timed(lambda: A @ (La @ (La.T @ La)[:, :RANK]))[0] for _ in tries)


def cost(size: int) -> list[list[Any]]:
    """Seconds to set up, a step's milliseconds and its ratio to the bare work, and peak GB."""
    model = plume.model(size).replace(P0="stationary")
    setting_up, f = _timed(rkf.DowndateFilter, model, RANK)
    y = _with_gaps(np.zeros((30, model.n_sensors)))  # the readings' values cost nothing
    widths = RANK + np.isfinite(y[10:]).sum(axis=1)  # by step 10, L has all its columns
    times = []
    for _ in range(3 if size > 500 else 9):
        runs = [_timed(partial(f.run, y[:steps], keep=[0]))[0] for steps in (10, 30)]
        times.append(runs + [_bare(model.A, width) for width in widths])
    short, long, *least = np.min(times, axis=0)
    step, bare = (long - short) / 20, np.mean(least)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    return [[setting_up, 1000 * step, step / bare, peak]]


def _step(f: Any, y: Array) -> float:
    """The median milliseconds of a step."""
    stream = f.stream()
    return 1000 * float(np.median([_timed(stream.step, reading)[0] for reading in y[:25]][10:]))


def contest(size: int) -> list[list[Any]]:
    """Each filter's time, error and coverage, on one record and some cells chosen at random."""
    at_rest = plume.model(size)
    model = at_rest.replace(P0="stationary")
    keep = np.random.default_rng(0).choice(model.n_states, CELLS, replace=False)
    x, y = rkf.simulate(model, STEPS, seed=0, keep=keep)
    y, f = _with_gaps(y), rkf.DowndateFilter(model, RANK)
    allowed = _step(f, y)
    contenders: list[tuple[str, Any, Any]] = [(f"downdate, rank {RANK}", f, allowed)]
    near = rkf.gaspari_cohn(plume.distances(size), 0.4 * size)
    for name, taper in ("ensemble", None), ("localized ensemble", near):
        make = partial(rkf.EnsembleFilter, localization=taper)
        members = RANK  # a step costs the same from rest, which spares drawing the start
        for _ in range(2):
            members = max(round(members * allowed / _step(make(at_rest, members), y)), RANK)
        step = _step(make(at_rest, members), y)
        contenders.append((f"{name}, {members} members", make(model, members), step))
    if exact := model.n_states <= EXACT_UP_TO:  # if nothing is dropped, it is the Kalman filter
        contenders.append(("Kalman", rkf.DowndateFilter(model, y.size), "–"))

    runs = [g.run(y, keep=keep, covariances="diagonal") for _, g, _ in contenders]
    rows = []
    for (name, _, step), est in zip(contenders, runs, strict=True):
        squares = (est.analysis - x) ** 2
        # Its distance from the Kalman filter is independent of that filter's error.
        distance = np.mean((est.analysis - runs[-1].analysis) ** 2)
        ratio = f"{np.sqrt(1 + distance / runs[-1].analysis_cov.mean()):.4f}" if exact else "–"
        covered = f"{np.mean(squares <= 1.96**2 * est.analysis_cov):.1%}"
        rows.append([name, step, float(np.sqrt(squares.mean())), ratio, covered])
    return rows


def _one_thread(measure: Callable[[int], list[list[Any]]], size: int) -> list[list[Any]]:
    with threadpool_limits(1):
        return measure(size)


def _rows(measure: Callable[[int], list[list[Any]]], sizes: tuple[int, ...]) -> None:
    for size in sizes:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            for cells in pool.submit(_one_thread, measure, size).result():
                row(f"{size**2:,}", *cells)


def _tables(timed: tuple[int, ...], compared: tuple[int, ...]) -> None:
    columns = "Set-up, s", "Step, ms", "Step / bare work", "Peak memory, GB"
    header(f"The downdate filter of rank {RANK}", "States", *columns)
    _rows(cost, timed)
    columns = "Step, ms", "R.m.s. error", "Expected error / Kalman's", "Within the 95% bars"
    header(f"At equal time, over {STEPS} steps", "States", "Filter", *columns)
    _rows(contest, compared)


def quick() -> None:
    _tables((100, 316), (100,))


def long() -> None:
    _tables((1000,), (316, 1000))
