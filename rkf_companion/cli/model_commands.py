"""``rkf filter``: a user's own model and readings, to estimates."""

from __future__ import annotations

import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rkf.engine.observed import FEW
from rkf.io.arrays import write_arrays
from rkf.io.models import FORMAT
from rkf.support import progress
from rkf.support.files import write_rows
from rkf.support.matrices import integer
from rkf_companion.cli import methods, model_options
from rkf_companion.cli.reduce import reduce as reduce  # released under this module
from rkf_companion.cli.tables import Tables, inputs, sensor_names
from rkf_companion.tables import writing
from rkf_companion.tables.extrapolation import continued
from rkf_companion.tables.table import Readings


def filter_readings(args: Namespace) -> None:
    """``rkf filter``."""
    model_options.check_outputs(args, _check_name, [args.data, args.u, args.z])
    args.std |= args.believed_std
    model = model_options.load(args)
    tables = Tables(args)
    data = tables.read(args.data, model.n_sensors, args.columns, args.missing)
    u = inputs(args, model, tables)
    past = len(data.values) if args.ahead is None else _past(args, data, u)
    f = methods.build(model, args)
    names, keep = _kept(f, args)
    steps = past + (args.ahead or 0)
    if args.output:
        columns = (len(names) + model.n_sensors * bool(args.ahead)) * (1 + args.std)
        writing.check_size(args.output, steps + 1, columns + 1)
    found = _run(f, data.values[:past], u, keep, args, tables)
    times: Sequence[Any] = data.times or range(steps)
    if count := steps - len(times):
        times = [*times, *continued(data.times, past, count, data.time_name, args.date_order)]
    if args.plot:
        from rkf_companion.cli import plots

        plots.save(plots.results(names, found, data, times, args.believed_std), args.plot)
    _write(args, data, times, names, found)
    tables.tell()
    if "sampling_error" in found:
        progress.tell(
            f"rkf: the standard deviations are sampled, and good to about "
            f"{found['sampling_error']:.0%}; --keep with up to {FEW} states can give exact ones"
        )


def _holds_arrays(path: Path | None) -> bool:
    return path is not None and path.suffix.lower() in (".npz", ".mat")


def _check_name(path: Path) -> None:
    if not _holds_arrays(path):
        writing.check_name(path, ", .npz or .mat")


def _past(args: Namespace, data: Readings, u: Any) -> int:
    """The length of the record. Rows that end it with inputs but no readings may be the future."""
    rows, ahead = len(data.values), integer("--ahead", args.ahead, 1)
    if args.method == "adaptive":
        raise ValueError("--ahead does not apply to --method adaptive")
    if not np.ndim(u) or len(u) == rows + ahead:
        return rows
    if len(u) == rows > ahead and np.isnan(data.values[-ahead:]).all():
        return rows - ahead
    raise ValueError(
        f"the inputs have {len(u)} rows, and --ahead {ahead} needs the future inputs too; give "
        f"{rows + ahead} rows with --u FILE, or end both the inputs and the readings with {ahead} "
        "more rows, in which the readings are left empty"
    )


def _write(
    args: Namespace, data: Readings, times: Sequence[Any], names: list[str], found: dict[str, Any]
) -> None:
    sensors = sensor_names(data)
    if _holds_arrays(args.output):
        time = np.array(times) if data.times else np.arange(len(times))
        labels = {"time": time, "names": np.array(names), "rkf_format": FORMAT}
        labels |= {"sensor_names": np.array(sensors)} if args.ahead else {}
        write_arrays(args.output, labels | found)
        return
    groups = [(names, found["estimate"], found.get("variance"))]
    if args.ahead:
        forecasts = [f"{name}_forecast" for name in sensors]
        groups.append((forecasts, found["sensors"], found.get("sensors_variance")))
    heading, blocks = [data.time_name], []
    for names, values, variances in groups:
        heading += names
        blocks.append(values)
        if args.std and variances is not None:
            heading += [f"{name}_std" for name in names]
            blocks.append(np.sqrt(np.maximum(variances, 0)))
    table = np.full((len(times), len(heading) - 1), np.nan)
    for block, end in zip(blocks, np.cumsum([M.shape[1] for M in blocks]), strict=True):
        table[len(times) - len(block) :, end - block.shape[1] : end] = block
    if args.output:
        writing.write_table(args.output, heading, times, table)
    else:
        write_rows(sys.stdout, writing.labelled(heading, times, table))


def _kept(f: Any, args: Namespace) -> tuple[list[str], Any]:
    """The names of the quantities to estimate, and their indices if --keep gives them."""
    target = f.target if args.method == "adaptive" else f.target_at(0)
    size = f.model.n_states if target is None else len(target)
    keep = None if args.keep is None else methods.index_list("--keep", args.keep, size)
    letter = "x" if target is None else "z"
    return [f"{letter}{i}" for i in (range(size) if keep is None else keep)], keep


def _run(f: Any, y: Any, u: Any, keep: Any, args: Namespace, tables: Tables) -> dict[str, Any]:
    """The results by name."""
    if args.std and args.method == "adaptive":
        raise ValueError(
            "--std does not apply to --method adaptive, whose gains depend on the readings"
        )
    if args.believed_std and args.method in ("static", "none"):
        raise ValueError(
            f"--believed-std does not apply to --method {args.method}, which has no covariance; "
            "--std gives its true error"
        )
    spread = bool(args.std or args.plot) and ("diagonal" if args.believed_std else "true")
    whole, u = u, u[: len(y)] if args.ahead and np.ndim(u) else u
    if args.method == "adaptive":
        z = tables.read(args.z, len(f.target), None, args.missing).values
        forecast = f.run(y, z, u, keep=[]).forecast
        found = {"forecast": forecast if keep is None else forecast[:, keep]}
    elif args.method == "smoother":
        smoothed = f.smooth(y, u, keep, covariances=spread)
        found = {"estimate": smoothed.mean, "loglik": smoothed.loglik}
        found |= {"sampling_error": smoothed.sampling_error}
        found |= {"variance": smoothed.cov} if spread else {}
    else:
        est = f.run(y, u, keep, covariances=spread)
        found = {name: value for name, value in vars(est).items() if value is not None}
        variances = [found.pop(f"{stage}_cov", None) for stage in ("forecast", "analysis")]
        found |= {"variance": variances["analysis" in found]} if spread else {}
    if "estimate" not in found:
        if "analysis" not in found:
            warnings.warn("this estimator has no analysis; these are its forecasts", stacklevel=1)
        found["estimate"] = found.get("analysis", found["forecast"])
    if args.ahead:
        future = f.forecast(y, args.ahead, whole, keep, covariances=spread)
        found |= {"estimate": np.vstack([found["estimate"], future.states])}
        found |= {"sensors": future.sensors}
        if spread:
            found["variance"] = np.vstack([found["variance"], future.states_std**2])
            found["sensors_variance"] = future.sensors_std**2
            found["sampling_error"] = max(found["sampling_error"], future.sampling_error)
    if not found.get("sampling_error"):
        found.pop("sampling_error", None)
    return found
