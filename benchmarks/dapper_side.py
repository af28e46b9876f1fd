"""DAPPER's side of `benchmarks.chaos.dapper`. Its own Python runs it, and it never imports rkf.

Each line of input names a method and its arguments. It filters record.npz in the working folder,
and the answer is answer.npz.
"""

import json
import sys
from collections import defaultdict
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np


class Estimates:
    """Stands in for DAPPER's statistics, which cost more than its filters. It only keeps notes."""

    def __init__(self) -> None:
        self.analyses: list[Any] = []
        self.trHK: dict[int, float] = defaultdict(float)

    def assess(self, k: int, ko: Any = None, when: Any = None, **found: Any) -> None:
        if when != "f":
            self.analyses.append(found["E"] if "E" in found else found["mu"][None])

    def new_series(self, *_: Any) -> None:
        pass

    write = new_series


def serve() -> None:
    Path("dpr_config.yaml").write_text('data_root: "$cwd"\nliveplotting: no\n')
    import dapper
    from dapper import da_methods, mods
    from dapper.mods.Lorenz96.sakov2008 import HMM
    from dapper.tools import progressbar

    progressbar.disable_progbar = True
    for line in sys.stdin:
        name, options, seed = json.loads(line)
        with np.load("record.npz") as record:
            x0, P0, y = record["x0"], record["P0"], record["y"]
        HMM.tseq = mods.Chronology(0.05, dko=1, Ko=len(y) - 2, BurnIn=0)
        HMM.X0 = mods.GaussRV(mu=x0, C=P0)
        dapper.set_seed(seed)
        method = getattr(da_methods, name)(**options)
        method.stats = Estimates()
        start = process_time()
        method.assimilate.__wrapped__(method, HMM, None, y[1:])  # the filter's bare loop
        seconds = process_time() - start
        means = [members.mean(axis=0) for members in method.stats.analyses]
        np.savez("answer.npz", analysis=means, seconds=seconds)
        print("done", flush=True)


if __name__ == "__main__":
    serve()
