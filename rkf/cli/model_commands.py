"""``rkf filter``: a user's own model and readings, to estimates."""

from __future__ import annotations

import sys
import warnings
from argparse import Namespace
from itertools import chain
from typing import Any

import numpy as np

from rkf.cli import methods, model_options
from rkf.cli.reduce import reduce as reduce  # released under this module
from rkf.cli.tables import Tables, inputs
from rkf.io.arrays import write_arrays
from rkf.io.models import (
    FORMAT,
)
from rkf.io.table import Readings
from rkf.support.files import write_csv, write_rows


def filter_readings(args: Namespace) -> None:
    """``rkf filter``."""
    model_options.protect([args.output, args.plot], [args.model, args.data, args.u, args.z])
    model = model_options.load(args)
    tables = Tables(args)
    data = tables.read(args.data, model.n_sensors, args.columns, args.missing)
    u = inputs(args, model, tables)
    f = methods.build(model, args)
    names, found = _run(f, data.values, u, args, tables)
    _write(args, data, names, found)
    tables.tell()


def _write(args: Namespace, data: Readings, names: list[str], found: dict[str, Any]) -> None:
    times = data.times or range(len(data.values))
    estimate, variances = found["estimate"], found.get("variance")

    if args.plot:
        from rkf.cli import plots

        plots.save(
            plots.estimates(names, estimate, variances, found.get("standardized")), args.plot
        )
    if args.output and args.output.suffix.lower() in (".npz", ".mat"):
        labels = {"time": np.array(times), "names": np.array(names), "rkf_format": FORMAT}
        write_arrays(args.output, labels | found)
        return
    if args.std and variances is not None:
        names += [f"{name}_std" for name in names]
        estimate = np.hstack([estimate, np.sqrt(np.maximum(variances, 0))])
    body = ([time, *row.tolist()] for time, row in zip(times, estimate, strict=True))
    rows: Any = chain([[data.time_name, *names]], body)
    write_csv(args.output, rows) if args.output else write_rows(sys.stdout, rows)


def _run(
    f: Any, y: Any, u: Any, args: Namespace, tables: Tables
) -> tuple[list[str], dict[str, Any]]:
    """The names of the quantities estimated, and the results by name."""
    adaptive = args.method == "adaptive"
    target = f.target if adaptive else f.target_at(0)
    size = f.model.n_states if target is None else len(target)
    keep = None if args.keep is None else methods.index_list("--keep", args.keep, size)
    carries = args.method not in ("adaptive", "static", "none")
    if args.std and not carries:
        raise ValueError(f"--std does not apply to --method {args.method}, which has no covariance")
    spread = carries and bool(args.std or args.plot)
    if adaptive:
        z = tables.read(args.z, size, None, args.missing).values
        forecast = f.run(y, z, u, keep=[]).forecast
        found = {"forecast": forecast if keep is None else forecast[:, keep]}
    elif args.method == "smoother":
        smoothed = f.smooth(y, u, keep, covariances=spread)
        found = {"estimate": smoothed.mean, "loglik": smoothed.loglik}
        found |= {"variance": np.einsum("kii->ki", smoothed.cov)} if spread else {}
    else:
        est = f.run(y, u, keep, covariances="diagonal" if spread else False)
        found = {name: value for name, value in vars(est).items() if value is not None}
        variances = [found.pop(f"{stage}_cov", None) for stage in ("forecast", "analysis")]
        found |= {"variance": variances["analysis" in found]} if spread else {}
    if "estimate" not in found:
        if "analysis" not in found:
            warnings.warn("this estimator has no analysis; these are its forecasts", stacklevel=1)
        found["estimate"] = found.get("analysis", found["forecast"])
    letter = "x" if target is None else "z"
    return [f"{letter}{i}" for i in (range(size) if keep is None else keep)], found
