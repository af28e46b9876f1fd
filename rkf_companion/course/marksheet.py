"""The table of marks, read back in whatever form a spreadsheet has saved it."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from rkf_companion.tables.cells import Row, splittings

COLUMNS = (
    *("student", "assignment", "question", "mark", "out_of", "by_hand", "hand_mark"),
    *("note", "warning", "file", "assignment_out_of"),
)
_NEEDED = "student", "assignment", "out_of", "hand_mark"


@dataclass
class Line:
    """One row of a table of marks. A column that the table lacks reads as empty."""

    table: Path
    number: int
    cells: dict[str, str]

    def __getitem__(self, column: str) -> str:
        return self.cells.get(column, "")

    def __str__(self) -> str:
        about = ", ".join(filter(None, (self["student"], self["assignment"], self["question"])))
        return f"{self.table}, row {self.number}" + f" ({about})" * bool(about)

    def figure(self, column: str, most: float | None = None) -> float | None:
        """The number in a column, with a decimal point or comma, or None if the cell is empty."""
        if not (words := self[column]):
            return None
        if re.fullmatch(r"\d*[.,]?\d+", words):
            value = float(words.replace(",", "."))
            if most is None or value <= most:
                return value
        limit = "up" if most is None else f"to {most:g}"
        raise ValueError(f"{self}: {column} is {words!r}; expected a number from 0 {limit}")


def read(path: Path) -> list[Line]:
    """The rows that hold anything. The headings may have been sorted in among them."""
    rows, headings = table(path, *_NEEDED)
    if twice := [name for name in COLUMNS if headings.count(name) > 1]:
        raise ValueError(f"{path} has two columns headed {twice[0]}; expected one")
    lines = []
    for number, cells in rows:
        line = Line(path, number, dict(zip(headings, map(plain, cells), strict=False)))
        if any(cells[len(headings) :]):
            raise ValueError(f"{line} has more cells than headings; is a decimal comma unquoted?")
        if any(cells) and cells != headings:
            lines.append(line)
    return lines


def table(path: Path, *needed: str) -> tuple[list[Row], list[str]]:
    """The rows and the headings, under the delimiter that brings out the needed columns."""
    expected = f"expected CSV or .xlsx with the columns {', '.join(needed)}"
    for delimiter in ",;\t":
        try:
            _, rows = next(splittings(path, delimiter, None, None))
        except ValueError as error:  # its advice is about the options of another command
            raise ValueError(f"{str(error).partition(';')[0]}; {expected}") from None
        for row in rows:
            if set(needed) <= set(row.cells):
                return list(rows), row.cells
    raise ValueError(f"{path} is not a table of marks; {expected}")


def plain(cell: str) -> str:
    """Text as it compares: with one spelling of each accent, and no guard against formulas."""
    return unicodedata.normalize("NFC", re.sub(r"^'(?=\s*[-=+@])", "", cell).strip())


def check_name(output: Path) -> None:
    """Refuse a name under which CSV text would be taken for something else."""
    if output.is_dir():
        raise ValueError(f"{output} is a folder; expected the name of a file")
    if output.suffix.lower() not in ("", ".csv", ".txt"):
        raise ValueError(f"{output} would hold CSV text; expected a name that ends in .csv")
