"""Timing contenders at their best."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from time import perf_counter, sleep
from typing import Any

from threadpoolctl import threadpool_limits

from rkf.engine.compiled import loader


def in_loop(compiled: bool, action: Callable[[], Any]) -> Callable[[], Any]:
    """An action that runs with the compiled loop, which is loaded beforehand, or without it."""
    if compiled and not find_spec("numba"):
        raise SystemExit("the benchmarks need Numba; install rkf-book[fast]")
    if compiled:
        loader.account.get(forced=True)

    def run() -> Any:
        before, os.environ["RKF_COMPILED"] = os.environ.get("RKF_COMPILED", ""), str(int(compiled))
        try:
            return action()
        finally:
            os.environ["RKF_COMPILED"] = before

    return run


def contest(actions: Sequence[Callable[[], Any]], budget: float = 1.5) -> list[tuple[float, Any]]:
    """Each action's least time, with all BLAS threads or with one, and its result.

    The actions take turns, so that a slow spell of the machine falls on all alike. Each
    repeats until it has used ``budget`` seconds.
    """
    times: list[list[float]] = [[] for _ in actions]
    results: list[Any] = [None] * len(actions)
    for threads, pause in ((None, 0.15), (1, 0.0)):
        spent = [0.0] * len(actions)
        with threadpool_limits(threads):
            while min(spent) < budget:
                i = spent.index(min(spent))
                sleep(pause)  # until the last contender's BLAS threads stop spinning
                start = perf_counter()
                results[i] = actions[i]()
                times[i].append(perf_counter() - start)
                spent[i] += pause + times[i][-1]
    return [(min(seconds), result) for seconds, result in zip(times, results, strict=True)]


def row(*cells: Any) -> None:
    """Print one row of a Markdown table."""
    shown = (f"{float(f'{c:.3g}'):g}" if isinstance(c, float) else str(c) for c in cells)
    print("| " + " | ".join(shown) + " |", flush=True)


def header(title: str, *cells: str) -> None:
    """Start a table."""
    print(f"\n{title}\n")
    row(*cells)
    row(*["---"] * len(cells))
