"""Writing a table in the format that its name says."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from importlib import import_module
from itertools import chain
from pathlib import Path
from typing import IO, Any

from rkf.support.files import replacing, write_rows
from rkf.support.matrices import Array

SHEET = 1_048_576, 16_384  # the rows and columns that a workbook can hold

_DELIMITERS = dict.fromkeys((".csv", ".txt", ".text", ".dat", ".asc", ".out", ".log", ".tmp"), ",")
_DELIMITERS |= {".tsv": "\t", ".tab": "\t"}
_PACKERS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}
_EXTENSION = re.compile(r"\.([a-z][a-z\d]{0,8}|7z)")  # and not the end of a name such as run_0.5
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")  # which XML cannot hold
_BATCH = 100_000  # numbers that are turned into Python's at a time


def is_workbook(path: Path) -> bool:
    """Whether a name is that of an Excel workbook."""
    return path.suffix.lower() == ".xlsx"


def check_name(path: Path, others: str = "") -> None:
    """Refuse a name for a format that is not written. The caller may write ``others`` itself."""
    if is_workbook(path):
        import_module("openpyxl")
    elif _delimiter(path) is None:
        raise ValueError(
            f"{path} names a format that is not written; expected a name ending in .csv, .tsv, "
            f".xlsx{others}, or in .csv or .tsv and then {', '.join(_PACKERS)}"
        )


def check_size(path: Path, rows: int, columns: int) -> None:
    """Refuse a table, with its headings, that its format cannot hold."""
    if is_workbook(path) and (rows > SHEET[0] or columns > SHEET[1]):
        raise ValueError(
            f"{path} would have {rows:,} rows and {columns:,} columns, and a workbook holds "
            f"{SHEET[0]:,} and {SHEET[1]:,}; write .csv or .npz, or fewer states with --keep"
        )


def _delimiter(path: Path) -> str | None:
    suffix = (Path(path.stem) if path.suffix.lower() in _PACKERS else path).suffix.lower()
    return _DELIMITERS.get(suffix) if _EXTENSION.fullmatch(suffix) else ","


def labelled(heading: list[str], labels: Iterable[Any], values: Array) -> Iterator[list[Any]]:
    """The heading, and then each row of values after its label."""
    step = _BATCH // (values.shape[1] + 1) + 1
    rows = chain.from_iterable(values[i : i + step].tolist() for i in range(0, len(values), step))
    return chain([heading], ([label, *row] for label, row in zip(labels, rows, strict=True)))


def write_table(path: Path, heading: list[str], labels: Sequence[Any], values: Array) -> None:
    """Write numbers under a heading, with a label before each row. Text stays text."""
    check_name(path)
    check_size(path, len(values) + 1, len(heading))
    with replacing(path) as scratch, ExitStack() as opened:
        stream: Any = opened.enter_context(scratch.open("wb"))
        if is_workbook(path):
            _write_workbook(stream, labelled(heading, _numbers(labels), values))
            return
        if packer := _PACKERS.get(path.suffix.lower()):
            module = import_module(packer)
            if packer == "gzip":  # it stores a name and a time: not those of the scratch file
                stream = opened.enter_context(module.GzipFile(path.stem, "wb", 6, stream, 0))
            else:
                stream = opened.enter_context(module.open(stream, "wb"))
        text = opened.enter_context(io.TextIOWrapper(stream, "utf-8", newline=""))
        write_rows(text, labelled(heading, labels, values), _delimiter(path) or ",")


def _numbers(labels: Sequence[Any]) -> Sequence[Any]:
    """Labels as numbers, if a spreadsheet would show them all as they are written: not 007."""
    with suppress(ValueError):
        if all(f"{float(label):.15g}" == str(label).removesuffix(".0") for label in labels):
            return [float(label) for label in labels]
    return labels


def _write_workbook(stream: IO[bytes], rows: Iterable[list[Any]]) -> None:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    def cell(value: Any) -> Any:
        if not isinstance(value, str) and not math.isinf(value):
            return None if math.isnan(value) else value
        found = WriteOnlyCell(sheet, _CONTROL.sub(lambda c: f"_x{ord(c[0]):04X}_", str(value)))
        found.data_type = "s"  # or =1+1 would be a formula, and #N/A an error
        found.number_format = "@"  # and it stays text when it is edited
        return found

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("estimates")
    sheet.freeze_panes = "B2"
    for row in rows:
        sheet.append([cell(value) for value in row])
    book.save(stream)
