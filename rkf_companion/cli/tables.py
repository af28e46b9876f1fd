"""The tables of readings and inputs that a command's options name."""

from __future__ import annotations

import csv
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from rkf.models.linear import Model
from rkf.support import progress
from rkf_companion.tables.readings import read_readings
from rkf_companion.tables.table import Readings, Report

_LAYOUT = "time_column", "delimiter", "decimal", "encoding", "sheet", "skip_rows", "blank_rows"


class Tables:
    """Reads the tables of one command, which must run the same way, and says what it read."""

    def __init__(self, args: Namespace) -> None:
        self.args = args
        self.reports: list[tuple[Path, Report]] = []

    def read(
        self, path: Path, count: int, columns: str | None, missing: Any, untimed: bool = False
    ) -> Readings:
        if path.suffix.lower() in (".npy", ".npz", ".mat"):
            raise ValueError(f"{path} is not a table; expected readings as text or .xlsx")
        args = self.args
        layout = {name: getattr(args, name) for name in _LAYOUT} if path == args.data else {}
        found = read_readings(
            path,
            count,
            columns=None if columns is None else _names(columns),
            missing=missing,
            date_order=args.date_order,
            untimed=untimed,
            report=lambda report: self.reports.append((path, report)),
            **layout,
        )
        files = {report.direction: source for source, report in self.reports}
        if -1 in files and 0 in files:
            raise ValueError(
                f"{files[-1]} runs newest first, and {files[0]} has no times to show which way it "
                "runs; give it a time column, or put both oldest first"
            )
        return found

    def tell(self) -> None:
        for path, report in self.reports:
            progress.tell(f"rkf: read {path}: {report.summary}")


def _names(text: str) -> list[str]:
    """The names in a list. One that holds a comma stands in double quotes, as in CSV."""
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True)) or [""]]


def sensor_names(data: Readings) -> list[str]:
    """The headings of the readings, or y0, y1 and so on."""
    names = data.names or [""] * data.values.shape[1]
    return [name or f"y{j}" for j, name in enumerate(names)]


def inputs(args: Namespace, model: Model, tables: Tables) -> Any:
    """The known inputs: None, a number to hold, or a table."""
    if args.u is None and args.u_columns is None:
        if model.n_inputs:
            raise ValueError(
                f"the model has inputs ({model.n_inputs}); give them as --u FILE or --u-columns, "
                "or hold them at a value, such as --u 0"
            )
        return None
    try:
        return float(args.u)
    except (TypeError, ValueError):
        source = args.data if args.u is None else Path(args.u)
    missing = args.u_missing or args.missing
    future = bool(getattr(args, "ahead", None))  # whose times need not be written
    u = tables.read(source, model.n_inputs or 1, args.u_columns, missing, future).values
    if np.isnan(u).any():
        raise ValueError(
            f"{source} lacks an input at step {np.isnan(u).any(axis=1).argmax()}, and inputs can "
            "have no gaps; fill it in"
            + ", or say --u-missing none if --missing names a true input"
            * bool(args.missing)
        )
    return u
