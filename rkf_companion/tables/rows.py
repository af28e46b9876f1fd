"""The rows of a table, held so that millions of them fit in memory."""

from __future__ import annotations

from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Any, NamedTuple, overload

import numpy as np

from rkf.support.matrices import Array

_RECENT = 200_000  # distinct cells among which a repeat is looked for
_BATCH = 1000  # rows that are made at a time


class Row(NamedTuple):
    """One line of a table. A blank line has no cells; a line of bare delimiters has empty ones."""

    line: int
    cells: list[str]

    @property
    def text(self) -> str:
        """The start of the line, to show in a message."""
        text = " ".join(filter(None, self.cells))
        return text if len(text) <= 50 else f"{text[:47]}..."

    def __str__(self) -> str:
        return f"line {self.line} ({self.text!r})"


@dataclass(frozen=True, eq=False)
class Rows(Sequence[Row]):
    """A sequence of `Row`, which a slice or a mask selects from.

    A row of Python objects takes some 200 bytes. So each text is stored once, a cell is the number
    of its text, and a `Row` is made only when it is asked for. Long tables are read by column.
    """

    texts: Array  #: of strings; the first is empty
    codes: Array  #: for each cell of the file in turn, its place in ``texts``
    lines: Array  #: for each row, its line in the file,
    starts: Array  #: its first cell's place in ``codes``,
    widths: Array  #: its number of cells,
    filled: Array  #: and whether any of them holds anything

    @classmethod
    def of(cls, rows: Iterable[tuple[int, list[str]]], padding: str = "") -> Rows:
        """From each row's line and cells. The characters of ``padding`` are stripped."""
        codes, lines, widths = array("i"), array("i"), array("i")
        texts = [""]
        recent: dict[str, int] = defaultdict(count(1).__next__)
        for line, cells in rows:
            codes.extend(map(recent.__getitem__, cells))
            lines.append(line)
            widths.append(len(cells))
            if len(recent) > _RECENT:
                texts += (text.strip(padding) for text in recent)
                recent.clear()
        texts += (text.strip(padding) for text in recent)
        codes.append(0)  # where a blank last line starts
        code, line_of, width = (np.frombuffer(a, np.intc) for a in (codes, lines, widths))
        starts = np.cumsum(width, dtype=np.intc) - width
        held = np.array(texts, dtype=object)
        filled = np.logical_or.reduceat(held.astype(bool)[code], starts) & (width > 0)
        return cls(held, code, line_of, starts, width, filled)

    def __len__(self) -> int:
        return len(self.lines)

    @overload
    def __getitem__(self, which: int) -> Row: ...
    @overload
    def __getitem__(self, which: slice | Array) -> Rows: ...
    def __getitem__(self, which: Any) -> Row | Rows:
        if isinstance(which, slice | np.ndarray):
            if isinstance(which, np.ndarray) and which.dtype == bool and which.all():
                return self
            each = "lines", "starts", "widths", "filled"
            return replace(self, **{name: getattr(self, name)[which] for name in each})
        return self._row(self.lines.item(which), self.starts.item(which), self.widths.item(which))

    def __iter__(self) -> Iterator[Row]:
        for first in range(0, len(self), _BATCH):
            parts = (
                a[first : first + _BATCH].tolist() for a in (self.lines, self.starts, self.widths)
            )
            yield from map(self._row, *parts)

    def _row(self, line: int, start: int, width: int) -> Row:
        return Row(line, self.texts[self.codes[start : start + width]].tolist())

    def _codes(self, j: int) -> Array:
        return np.where(j < self.widths, self.codes.take(self.starts + j, mode="clip"), 0)

    def column(self, j: int) -> list[str]:
        """Cell j of each row, or an empty one if the row is shorter."""
        return self.texts[self._codes(j)].tolist()

    def distinct(self, j: int) -> tuple[list[str], Array]:
        """The texts of a column, with few repeats or none, and which of them each row has."""
        codes = self._codes(j)
        if 20 * len(codes) < len(self.texts):  # one of many columns
            used, which = np.unique(codes, return_inverse=True)
            return self.texts[used].tolist(), which
        used = np.zeros(len(self.texts), bool)
        used[codes] = True
        return self.texts[used].tolist(), (np.cumsum(used, dtype=np.intc) - 1)[codes]

    def where(self, j: int, test: Callable[[str], Any]) -> Array:
        """For each row, whether its cell j passes a test."""
        texts, which = self.distinct(j)
        return np.fromiter(map(bool, map(test, texts)), bool, len(texts))[which]
