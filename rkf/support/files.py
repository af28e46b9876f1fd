"""Writing files so that nothing is lost, and text stays text."""

from __future__ import annotations

import csv
import os
import re
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

_PLAIN_NUMBER = re.compile(r"[+-]?[\d.,:]+([eE][+-]?\d+)?")


@contextmanager
def naming(path: Path | str) -> Iterator[None]:
    """Report a failure to write, such as a full disk, as one of this file."""
    try:
        yield
    except shutil.Error as error:  # from copytree, which gathers them
        raise OSError(None, error.args[0][0][2].split(": '")[0], str(path)) from None
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), str(path)) from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path, with the same suffix, that takes the place of ``path`` on success."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder; expected the name of a file")
    if path.exists() and not path.is_file():  # a device or a pipe cannot be replaced
        with naming(path):
            yield path
        return
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.stem}-{os.getpid()}{path.suffix}")
    try:
        with naming(path):
            yield scratch
            scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_rows(stream: TextIO, rows: Iterable[Sequence[Any]], delimiter: str = ",") -> None:
    """Write CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    writer = csv.writer(stream, delimiter=delimiter, lineterminator="\n")
    for row in rows:
        writer.writerow([_inert(cell) if isinstance(cell, str) else cell for cell in row])


def write_csv(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    """`write_rows` to a file, in UTF-8."""
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as stream:
        write_rows(stream, rows)


def _inert(text: str) -> str:
    risky = text.lstrip().startswith(("=", "+", "-", "@")) and not _PLAIN_NUMBER.fullmatch(text)
    return "'" + text if risky else text
