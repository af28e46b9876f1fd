"""Balanced truncation of large finite-element models, beside pyMOR.

``python -m benchmarks.continuous TABLE ...`` prints any of `rail`, `long_rail` and `growth`. The
last two take minutes. Each contender has a process of its own, so that its memory can be read.
"""

from __future__ import annotations

import os
import re
import resource
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from importlib.util import find_spec
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.io import loadmat
from threadpoolctl import threadpool_limits

from benchmarks.timing import header, row

ORDER = 20
RAIL = Path(os.environ.get("RKF_DATA", "")).expanduser() / "rail"


class Measured(NamedTuple):
    seconds: float
    gigabytes: float
    hsv: Any
    response: Any  # of the reduced model, at some frequencies


def steel_rail(states: int) -> dict[str, Any]:
    return {k: M for k, M in loadmat(RAIL / f"rail_{states}.mat").items() if k in "EABC"}


def plate(side: int) -> dict[str, Any]:
    """Heat in a square of side² nodes, from bilinear elements. Each edge is cooled by an input."""
    h, ends = 1 / (side - 1), np.eye(side)[[0, -1]]
    edge = sparse.diags_array(ends.sum(axis=0))
    band = {"offsets": [-1, 0, 1], "shape": (side, side)}
    M = (sparse.diags_array([1.0, 4, 1], **band) - 2 * edge) * h / 6
    K = (sparse.diags_array([-1.0, 2, -1], **band) - edge) / h + edge
    along = M @ np.ones(side)
    B = np.column_stack([np.kron(*pair) for end in ends for pair in ((end, along), (along, end))])
    places = np.array([[0.1, 0.2], [0.8, 0.1], [0.5, 0.5], [0.3, 0.9], [0.95, 0.7]])
    C = np.zeros((len(places), side**2))
    C[range(len(places)), np.round(places / h).astype(int) @ [side, 1]] = 1
    A, E = -sparse.kron(K, M) - sparse.kron(M, K), sparse.kron(M, M)
    return {"A": A.tocsc(), "E": E.tocsc(), "B": B, "C": C}


def _ours() -> Callable[..., Any]:
    from rkf import ContinuousModel, balance

    def reduce(**matrices: Any) -> Any:
        bal = balance(ContinuousModel(**matrices, Q=0, R=0), ORDER, inputs="B")
        return bal.hsv, bal.A, bal.B, bal.C, np.eye(ORDER)

    return reduce


def _pymor() -> Callable[..., Any]:
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import LTIModel
    from pymor.reductors.bt import BTReductor

    set_log_levels({"pymor": "ERROR"})

    def reduce(**matrices: Any) -> Any:
        full = LTIModel.from_matrices(**matrices)
        A, B, C, _, E = BTReductor(full).reduce(ORDER).to_matrices()
        return full.hsv(), A, B, C, np.eye(ORDER) if E is None else E

    return reduce


def _peak() -> float:
    """In GB. Linux's own figure leaves out what the parent process held."""
    with suppress(OSError, IndexError):
        return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 976562
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def _measure(contender: Any, make: Any, size: int, threads: Sequence[int | None]) -> Measured:
    reduce, matrices, times, peaks = contender(), make(size), [], []
    for limit in threads:
        with threadpool_limits(limit):
            start = perf_counter()
            hsv, A, B, C, E = reduce(**matrices)
            times.append(perf_counter() - start)
        peaks.append(_peak())
    response = [C @ np.linalg.solve(1j * w * E - A, B) for w in np.geomspace(1e-6, 1e3, 50)]
    return Measured(min(times), peaks[0], hsv[:ORDER], np.array(response))


def measure(contender: Any, make: Any, size: int, threads: Sequence[int | None] = (1,)) -> Measured:
    """The least time from the matrices to the reduced model, over these numbers of BLAS threads."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_measure, contender, make, size, threads).result()


def _contest(sizes: Sequence[int], threads: Sequence[int | None]) -> None:
    if not RAIL.exists() or find_spec("pymor") is None:
        lack = "pyMOR is not installed" if RAIL.exists() else "RKF_DATA names no folder rail"
        print(f"\nThe steel rail is skipped: {lack}.")
        return
    columns = "rkf, s", "pyMOR", "rkf, GB", "pyMOR, GB", "Gap in Hankel values", "Gap in response"
    header(f"The steel rail, reduced to order {ORDER}", "States", *columns)
    for size in sizes:
        ours, peer = (measure(each, steel_rail, size, threads) for each in (_ours, _pymor))
        gaps = [
            f"{np.abs(a - b).max() / peer.hsv[0]:.0e}"
            for a, b in zip(ours[2:], peer[2:], strict=True)
        ]
        ratio = peer.seconds / ours.seconds
        row(f"{size:,}", ours.seconds, ratio, ours.gigabytes, peer.gigabytes, *gaps)


def rail() -> None:
    _contest([1357, 5177], [1, None, 1])


def long_rail() -> None:
    _contest([79841], [1])


def growth(sides: Sequence[int] = (71, 224, 710)) -> None:
    columns = "States", "Seconds", "Peak memory, GB", "Largest Hankel value"
    header(f"A square plate with 4 inputs and 5 sensors, reduced to order {ORDER}", *columns)
    for side in sides:
        found = measure(_ours, plate, side)
        row(f"{side**2:,}", found.seconds, found.gigabytes, f"{found.hsv[0]:.5f}")


if __name__ == "__main__":
    tables: dict[str, Any] = {table.__name__: table for table in (rail, long_rail, growth)}
    if set(sys.argv[1:]) - set(tables):
        sys.exit(f"the tables are {', '.join(tables)}")
    for name in sys.argv[1:] or ["rail"]:
        tables[name]()
