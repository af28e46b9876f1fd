"""A text file or a workbook as rows of text cells."""

from __future__ import annotations

import codecs
import csv
import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rkf_companion.tables.rows import Row as Row
from rkf_companion.tables.rows import Rows

MOST_BYTES = 100_000_000  # of a text file, or of a workbook once unpacked
MOST_CELLS = 20_000_000
DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}


class LayoutError(ValueError):
    """The rows do not have the shape expected."""


def splittings(
    path: Path, delimiter: str | None, encoding: str | None, sheet: str | None
) -> Iterator[tuple[str, Rows]]:
    """The file's rows under each delimiter that is plausible, likeliest first."""
    if path.is_file():
        _check_size(path, path.stat().st_size)
    with path.open("rb") as stream:
        content = stream.read(-1 if path.is_file() else MOST_BYTES + 1)  # a pipe has no size
    _check_size(path, len(content))
    if content.startswith(b"PK\x03\x04"):
        yield "workbook", Rows.of(_workbook(path, content, sheet))
        return
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or encrypted workbook; save it as .xlsx or CSV")
    if sheet is not None:
        raise ValueError(f"--sheet is given, but {path} is not a workbook")
    text = _decoded(path, content, encoding).rstrip("\x1a")
    del content
    if declared := re.match(r'"?sep=(.)"?[\r\n]', text):
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    if delimiter is not None:
        candidates = [DELIMITERS.get(delimiter, delimiter)]
        if len(candidates[0]) != 1:
            raise ValueError(f"--delimiter is {delimiter!r}; expected one character, tab or space")
    else:
        candidates = _delimiters(text)
    for candidate in candidates:
        yield candidate, _split(path, text, candidate)


def _delimiters(text: str) -> list[str]:
    """Those that half of the last lines hold, counted by their digits or else one by one."""
    lines = [line for line in text[-200_000:].splitlines() if line.lstrip()[:1] not in "#%"][-300:]
    digits = [min(sum(map(str.isdigit, line)), 8) for line in lines]

    def most(pattern: str, votes: list[int]) -> bool:
        held = (vote for line, vote in zip(lines, votes, strict=True) if re.search(pattern, line))
        return 2 * sum(held) >= max(sum(votes), 1)

    found = [c for votes in (digits, [1] * len(lines)) for c in ";\t|," if most(f"[{c}]", votes)]
    found = list(dict.fromkeys(found))
    # Commas that all stand inside numbers, with something else between those, are decimal marks.
    inside = not most(r"\D,|,\D|,$|,\d+,|\.\d+,\d+\.", digits)
    spaced = most(r"^\s*([-+\d][^\s,]*\s+)+[-+]?\d+,\d", digits)
    headed = any(re.search(r'[^\W\d]"?,"?[^\W\d]', line) for line in lines)
    if "," in found and inside and (len(found) > 1 or (spaced and not headed)):
        found.remove(",")
    return found + [" "] * (";" not in found)  # tabs may only align columns


def _check_size(path: Path, size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"{path} holds more than {MOST_BYTES // 10**6} MB, the limit for readings; split it, "
            "or pass an array to run() in Python"
        )


def _decoded(path: Path, content: bytes, encoding: str | None) -> str:
    """Code pages differ only in letters, never in digits, so a wrong guess changes no number."""
    marks = {
        "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
        "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    }
    names = [name for name, boms in marks.items() if content.startswith(boms)][:1]
    if not names and content[:400].count(0) > len(content[:400]) / 4:
        names = [
            "utf-16-le" if content[1:400:2].count(0) > content[:400:2].count(0) else "utf-16-be"
        ]
    for name in [encoding] if encoding else names or ["utf-8", "cp1252", "latin-1"]:
        try:
            text = content.decode(name).removeprefix("\ufeff")
        except LookupError:
            raise ValueError(f"--encoding is {name!r}, which is unknown; try cp1252") from None
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text
    raise ValueError(f"{path} is not text in a known encoding; name it with --encoding")


def _split(path: Path, text: str, delimiter: str) -> Rows:
    if delimiter == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+(?=\r|$)", "", text).replace("\t", " ")
    # A StringIO would take four bytes for each character.
    stream = io.TextIOWrapper(io.BytesIO(text.encode(errors="replace")), "utf-8", newline="")
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
    try:
        return Rows.of(((reader.line_num, cells) for cells in reader), " \t\xa0\u200b")
    except csv.Error as error:
        raise ValueError(f"{path}, line {reader.line_num}: {error}") from None


def _workbook(path: Path, content: bytes, sheet: str | None) -> list[Row]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        _check_size(path, unpacked)
        books = [openpyxl.load_workbook(io.BytesIO(content), True, data_only=d) for d in (1, 0)]
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise ValueError(f"{path} cannot be read as an .xlsx workbook: {error}") from None
    names = [page.title for page in books[0].worksheets]
    if sheet is not None and sheet not in names:
        raise ValueError(f"--sheet is {sheet!r}; {path} has {', '.join(names)}")
    found = {
        name: _sheet(path, *(b[name] for b in books)) for name in ([sheet] if sheet else names)
    }
    numeric = [name for name, rows in found.items() if _has_numbers(rows)] or list(found)[:1]
    if len(numeric) > 1:
        raise ValueError(f"{path} has numbers on {', '.join(numeric)}; choose one with --sheet")
    return found[numeric[0]]


def _has_numbers(rows: list[Row]) -> bool:
    return any(re.fullmatch(r"-?\d[\d.,e+-]*", cell) for row in rows for cell in row.cells)


def _sheet(path: Path, values: Any, formulas: Any) -> list[Row]:
    rows, count = [], 0
    for page in (values, formulas):
        page.reset_dimensions()  # files often state a wrong size
    pairs = zip(*(page.iter_rows(values_only=True) for page in (values, formulas)), strict=True)
    for line, (cells, sources) in enumerate(pairs, 1):
        count += len(cells) + 1
        if count > MOST_CELLS:
            raise ValueError(f"{path} has more than {MOST_CELLS:,} cells, the limit for readings")
        if any(c is None and s and '""' not in str(s) for c, s in zip(cells, sources, strict=True)):
            raise ValueError(
                f"{path}, row {line}: a formula has no stored value; open the workbook and save it"
            )
        rows.append(Row(line, [_text(cell) for cell in cells]))
    width = max((i + 1 for row in rows for i, cell in enumerate(row.cells) if cell), default=0)
    if width * len(rows) > MOST_CELLS:
        raise ValueError(f"{path} has more than {MOST_CELLS:,} cells, the limit for readings")
    return [Row(line, (cells + [""] * width)[:width]) for line, cells in rows]


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return "" if cell is None else str(cell).strip()
