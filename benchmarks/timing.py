"""Timing a contender at its best."""

from __future__ import annotations

from collections.abc import Callable
from time import perf_counter
from typing import Any

from threadpoolctl import threadpool_limits


def best(action: Callable[[], Any], budget: float = 0.5) -> tuple[float, Any]:
    """The least time over repeats, with one BLAS thread and with all, and the result."""
    times = []
    for threads in (1, None):
        with threadpool_limits(threads):
            began = perf_counter()
            while True:
                start = perf_counter()
                result = action()
                times.append(perf_counter() - start)
                if perf_counter() > began + budget:
                    break
    return min(times), result


def row(*cells: Any) -> None:
    """Print one row of a Markdown table."""
    shown = (f"{float(f'{c:.3g}'):g}" if isinstance(c, float) else str(c) for c in cells)
    print("| " + " | ".join(shown) + " |", flush=True)


def header(title: str, *cells: str) -> None:
    """Start a table."""
    print(f"\n{title}\n")
    row(*cells)
    row(*["---"] * len(cells))
