"""``python -m benchmarks [TABLE ...]`` prints the tables of the manual's page on performance."""

import sys

from benchmarks import chaos, continuous, downdate, error_bars, fit, kalman, scale

TABLES = {
    "scale": scale.scale,  # first, since a new process inherits its parent's peak memory
    "downdate": downdate.quick,
    "long-downdate": downdate.long,
    "true-variances": error_bars.table,
    "long-true-variances": error_bars.long_table,
    "rail": continuous.rail,
    "long-rail": continuous.long_rail,
    "plate": continuous.growth,
    "constant": kalman.constant,
    "sparse": kalman.sparse,
    "unsettled": kalman.unsettled,
    "reduced": kalman.reduced,
    "chain": scale.chain,
    "fit": fit.fit,
    "chaos-tuning": chaos.tuning,
    "chaos": chaos.scores,
    "dapper": chaos.dapper,
    "ring": chaos.growth,
}

if __name__ == "__main__":
    if set(sys.argv[1:]) - set(TABLES):
        sys.exit(f"the tables are {', '.join(TABLES)}")
    print("Under a peer's name is its time as a multiple of ours: above 1, rkf is quicker.")
    for name, table in TABLES.items():
        if name in (sys.argv[1:] or TABLES):
            table()
