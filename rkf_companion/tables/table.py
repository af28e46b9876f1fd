"""Turning a table's data rows into readings: one row a step, oldest first."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from rkf.support.matrices import Array
from rkf_companion.tables import dates, headings, numerals, times
from rkf_companion.tables.cells import LayoutError
from rkf_companion.tables.columns import Columns
from rkf_companion.tables.data_rows import NUMBER, WORD, DataRows
from rkf_companion.tables.gaps import Gaps, Missing
from rkf_companion.tables.rows import Row, Rows

__all__ = ["LayoutError", "Readings", "Report", "Table"]

_DIGIT = re.compile(r"\d")


class Readings(NamedTuple):
    """What `read_readings` returns: a table's readings, oldest first, with their names and times.

    See Also:
        `rkf.LinearFilter.run`, which takes ``values`` as its ``y``.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("pond.csv").write_text("year,level\\n2020,4\\n2021,NaN\\n2022,9\\n")
        >>> data = rkf.io.read_readings("pond.csv")
        >>> data.names, data.time_name, data.times
        (['level'], 'year', ['2020', '2021', '2022'])
        >>> rkf.KalmanFilter(rkf.Model(A=1, C=1, Q=1, R=1)).run(data.values).analysis.ravel()
        array([2., 2., 7.])
    """

    values: Array  #: (steps, sensors), with NaN where a reading is missing
    names: list[str]  #: of the sensors' columns; empty without a header
    times: list[str] | None  #: the time column as it was written, if there is one
    time_name: str  #: its heading; "time" if it has none, and "step" if there is no such column


class Report(NamedTuple):
    """What was read."""

    summary: str  #: the rows, columns, gaps and lines skipped, in one line
    direction: int  #: 1 if the file ran forwards in time, -1 if backwards, 0 if it does not say


class Table:
    """A file's rows under one delimiter. `choose` its columns, and then `read` them."""

    def __init__(self, rows: Sequence[Row], skip_rows: int | None, missing: Missing = None) -> None:
        rows = rows if isinstance(rows, Rows) else Rows.of(rows)
        self._lines, self._told_start, self._gaps = rows, skip_rows is not None, Gaps(missing)
        self._data = DataRows(rows, skip_rows, self._gaps.marks)
        self.rows, self.width, self.notes = self._data.rows, self._data.width, self._data.notes

    def choose(self, sensors: int | None, columns: Sequence[str] | None, time: str | None) -> None:
        """Settle which columns hold the time, and which the readings."""
        self._columns = chosen = Columns(self._data, sensors, columns, time)
        self.header, self.columns, self.time = chosen.header, chosen.sensors, list(chosen.time)
        self.notes += chosen.notes

    def read(
        self,
        delimiter: str,
        decimal: str | None,
        blank_rows: str | None,
        date_order: str | None = None,
        untimed: bool = False,
    ) -> Readings:
        """Convert the chosen columns. `report` then says what was read."""
        rows = self._steps(blank_rows)
        self._check_shapes(rows, delimiter)
        decimal = decimal or self._decimal(rows, delimiter)
        values = np.column_stack([self._values(rows, j, decimal) for j in self.columns])
        if not self._told_start:
            self._check_top(rows, values)
        if self.time and not untimed:
            self._check_untimed(rows, values)
        stamps = list(map(" ".join, zip(*map(rows.column, self.time), strict=True))) or None
        direction, remark = self._direction(rows, stamps, date_order) if stamps else (0, "")
        self.report = Report(self._summary(rows, values, remark), direction)
        if stamps and direction < 0:
            values, stamps = values[::-1].copy(), stamps[::-1]
        names = [self.header[j] for j in self.columns] if self.header else []
        heading = " ".join(self.header[j] for j in self.time).strip() if self.header else ""
        return Readings(values, names, stamps, heading or ("time" if stamps else "step"))

    def check_commas(self, sensors: int | None, decimal: str | None, chosen: bool) -> None:
        """Name the doubt if two columns, parted by a comma, may be one with a decimal comma."""
        named = self.header and not re.match(r"[°%(\[]", self.header[-1])  # Temp, °C is one name
        if self.width != 2 or named or (chosen and 1 in self.columns):
            return
        rows = self.rows[self.rows.filled]
        for j, part in enumerate((r"[-+−]?\d+(\.\d{3})*", r"\d+([eE][-+]?\d+)?")):
            if not all(map(re.compile(part).fullmatch, rows.distinct(j)[0])):
                return
        doubt = (
            f"line {rows[0].line} has {','.join(rows[0].cells)}, and the commas may be decimal "
            "marks or part two columns; say --decimal , for one column, or --delimiter , for two"
        )
        if decimal == "," and sensors != 2:
            raise LayoutError(doubt)  # and the next delimiter leaves the commas in the numbers
        if not self.time:
            titled = self._data.above and len(self._data.above[-1].cells) == 1
            self.notes += [doubt] * bool(titled or sensors != 2)
            return
        first = numerals.values(rows.column(0), ".")
        steady = len(set(np.diff(first))) == 1
        years = len(first) > 2 and first.min() >= 1600 and first.max() <= 2200
        signs = first[0] in (0, 1), len(first) >= 10  # that the first column is a count
        if steady and (years or all(signs)):
            return
        if not (years or (steady and any(signs)) or len(first) >= 30):
            raise ValueError(doubt)
        self.notes.append(doubt)

    def _steps(self, blank_rows: str | None) -> Rows:
        """The rows that are steps."""
        rows = self.rows
        if not rows.filled.any():
            raise LayoutError("the file has only a header: no row holds numbers")
        if blank_rows == "missing":
            return rows
        end = len(rows) - int(rows.filled[::-1].argmax())
        rows, last = rows[:end], rows[end:][::-1]
        steps = rows.filled
        if blank_rows is None and not self.time:
            for line in last.lines[last.widths == self.width]:
                self.notes.append(f"line {line} is empty, and skipped; see --blank-rows")
            steps = steps | (rows.widths == self.width)
            spaced = (rows.filled[1:] != rows.filled[:-1]).all() and len(rows) > 4
            gaps = rows[steps & ~rows.filled]
            if self.width == 1 and not (steps.all() or spaced):
                raise ValueError(
                    f"line {rows.lines[rows.filled.argmin()]} is blank, which in a single column "
                    "may be a missing reading or just a blank line; say --blank-rows missing or "
                    "--blank-rows skip"
                )
            if gaps and self.width > 1:
                self.notes.append(
                    f"line {gaps[0].line} has only empty cells, and is read as a step with no "
                    "readings; see --blank-rows"
                )
        return rows[steps]

    def _check_shapes(self, rows: Rows, delimiter: str) -> None:
        for row in self._data.breaks[:1]:
            raise LayoutError(
                f"line {row.line} has {row.text!r} amid the readings; name a mark for no reading "
                "with --missing, start a remark with #, or pass over another table with --skip-rows"
            )
        needed = max(self.columns + self.time) + 1
        ragged: list[str] = []
        for row in rows[rows.filled & (rows.widths != self.width)]:
            more = [cell for cell in row.cells[self.width :] if cell]
            remark = not more or (self.width > 1 and self._data.kind(more[0]) == WORD)
            if len(row.cells) < needed or not remark:
                raise LayoutError(
                    f"line {row.line} has {len(row.cells)} cells, where others have {self.width}; "
                    "write NaN for a missing reading, or see --delimiter and --skip-rows"
                )
            if ragged:
                continue
            if more:
                ragged.append(f"line {row.line} ends in a remark, {more[0]!r}, which is not used")
            elif delimiter == " " and NUMBER in self._data.kinds[len(row.cells) :]:
                ragged.append(f"{row} lacks a cell, which is taken to be the last")
        self.notes += ragged
        for j in self.time[:1]:
            odd = rows[rows.where(j, lambda cell: cell and not _DIGIT.search(cell))]
            if odd and (self._data.kinds[j] != WORD or 2 * len(odd) < len(rows)):
                raise ValueError(
                    f"line {odd[0].line} has {odd[0].cells[j]!r} in the time column; remove the "
                    "line, or start it with #"
                )

    def _decimal(self, rows: Rows, delimiter: str) -> str:
        """The decimal mark. If no number shows it, 1.120 beside 963 may be a thousand and more."""
        columns = [rows.distinct(j)[0] for j in self.columns]
        mark = numerals.decimal_mark(chain(*columns), delimiter)
        others = (j for j, kind in enumerate(self._data.kinds) if kind == NUMBER)
        shown = chain(*columns, chain.from_iterable(rows.distinct(j)[0] for j in others))
        if any(map(numerals.shows_mark, shown)):
            return mark
        fills, marked, short = self._gaps.values(mark), [], []
        for cells in columns:
            whole = [c for c in cells if re.fullmatch(r"[-+]?\d+", c) and float(c) not in fills]
            short.append(bool(whole) and all(len(c.lstrip("+-")) < 4 for c in whole))
            marked.append([cell for cell in cells if mark in cell and numerals.is_number(cell)])
        mixed = [cell for cells, mix in zip(marked, short, strict=True) if mix for cell in cells]
        if delimiter in (",", ";", "workbook"):  # these go with one mark, but 1.120 is not 1.12
            doubtful = [cell for cell in mixed if cell.endswith("0")]
        elif mixed:
            raise ValueError(numerals.doubt(mixed[0]))
        else:
            doubtful = list(chain(*marked)) * any(short)
        self.notes += [numerals.doubt(cell) for cell in doubtful[:1]]
        return mark

    def _check_untimed(self, rows: Rows, values: Array) -> None:
        """A row with readings and no time may be a total, above all at an end of the table."""
        timed = np.flatnonzero(np.any([rows.where(j, bool) for j in self.time], axis=0))
        read: Array = np.any(~np.isnan(values), axis=1)
        read[timed] = False
        lacking = np.flatnonzero(read)
        if not (timed.size and lacking.size):
            return
        doubt = f"{rows[int(lacking[0])]} has readings but no time, and may be a total"
        if len(lacking) < len(timed) and not read[timed[0] : timed[-1]].any():
            raise ValueError(
                f"{doubt}; remove the line, or start it with #. If it is a step, give it a time, "
                "or say --time-column none"
            )
        self.notes.append(f"{doubt}; it is read as a step")

    def _values(self, rows: Rows, j: int, decimal: str) -> Array:
        cells, which = rows.distinct(j)
        if self._gaps.marks:
            cells = ["" if cell in self._gaps.marks else cell for cell in cells]
        try:
            values = numerals.values(cells, decimal)
        except numerals.NumeralError as error:
            line = rows.lines[np.argmax(which == error.index)]
            raise ValueError(
                f"line {line}, column {j + 1} has {cells[error.index]!r}; "
                f"expected a finite number with the decimal mark {decimal!r} (see --decimal), or "
                "NaN or a mark named with --missing for no reading"
            ) from None
        values[np.isin(values, self._gaps.values(decimal))] = np.nan
        values = values[which]
        label = self._columns.label(j)
        if (i := self._gaps.suspect(values)) is not None:
            cell = cells[which[i]]
            raise ValueError(
                f"line {rows[i].line}, column {label} has {cell}, a customary fill value that "
                f"is like no reading there; say --missing={cell} if it stands for no reading, "
                "or --missing none to keep it"
            )
        if np.isnan(values).all():
            self.notes.append(f"column {label} has no reading at all")
        elif re.search(rf"\d[{numerals.FLAGS}]", "\n".join(cells)):
            self.notes.append(f"column {label} has flagged numbers, which are read as any other")
        return values

    def _check_top(self, rows: Rows, values: Array) -> None:
        """Note where the header may have been read as a step, or a step as the header."""
        first, above = rows[0], list(self._data.above[-2:])
        if self._is_unlike(rows, values):
            self.notes.append(
                f"{first} is unlike the rest, but is read as data; if it is a header, say "
                f"--skip-rows {first.line}"
            )
        if not above or above[-1].cells[0].startswith(("#", "%")):
            return
        last = above[-1]
        named = self.header and {*self.header} - {""} <= {*last.cells}
        if named:  # a single column's header may be a spoilt reading under the real one
            stacked = self.width == 1 and [row.line for row in above[:-1]] == [last.line - 1]
            if stacked or any(re.match(r"[-+]?(\d{3}|\d*[.,]\d)", name) for name in self.header):
                self.notes.append(f"{last} is read as the header; see --skip-rows")
        elif self.header and WORD in map(self._data.kind, last.cells):
            if not headings.is_unit(last.cells[0]):
                self.notes.append(f"{last} is taken for units, and skipped; see --skip-rows")
        elif len(last.cells) == self.width and re.search(r"\d", last.text):
            self.notes.append(f"{last} is taken for a title, and skipped; see --skip-rows")

    def _is_unlike(self, rows: Rows, values: Array) -> bool:
        """Whether the first row is whole numbers above decimals, or far from all the others."""
        if not self.header and rows[0].cells == [str(j) for j in range(max(self.width, 2))]:
            return True
        given = ~np.isnan(values[0]) & (np.sum(~np.isnan(values[1:]), axis=0) > 0)
        if not given.any():
            return False
        first, rest = values[0, given], values[1:, given]
        low, high = np.nanmin(rest, axis=0), np.nanmax(rest, axis=0)
        outside = np.maximum(low - first, first - high)
        top = [row.cells + [""] * self.width for row in rows[:41]]
        whole = all(top[0][j].lstrip("+-").isdigit() for j in self.columns)
        decimals = any(
            4 * sum(cells[j].lstrip("+-").isdigit() for cells in top[1:]) < len(top) - 1
            for j in self.columns
        )
        if whole and decimals:
            return (len(first) > 1 and not self.header) or bool((outside > high - low).any())
        return len(rest) > 3 and bool(((outside > 10 * (high - low)) & (high > low)).all())

    def _direction(self, rows: Rows, stamps: list[str], order: str | None) -> tuple[int, str]:
        """Which way the rows run, and a remark for the summary."""
        columns = [(role, rows.column(j)) for j, role in self._columns.time.items()]
        lines = times.timelines(columns, order)
        if len(rows) == 1:
            return 0, ""
        if not any(line.steps.any() for line in lines):
            remark = "the order of the rows is not checked"
            if lines or re.search(r"\d{4}|\d\D+\d+\D+\d", stamps[0]):
                self.notes.append(f"times such as {stamps[0]!r} cannot be compared, so {remark}")
            return 0, remark
        directions = {line.direction for line in lines}
        if directions >= {1, -1}:
            raise ValueError(
                f"the dates, from {stamps[0]} to {stamps[-1]}, run forwards or backwards as the "
                "day or the month comes first; say --date-order dmy, mdy or ymd"
            )
        line = max(lines, key=lambda line: (abs(line.direction), -len(line.uneven)))
        uneven = line.check(lambda i: f"line {rows[i].line}", stamps, "see --time-column")
        how = dates.ORDERS.get(lines[line], "") if len(directions) > 1 else ""
        if line.direction < 0:
            self.notes.append(
                "the rows run newest first, and are turned round"
                + f"; the dates are read {how}, see --date-order" * bool(how)
            )
        for i in np.setdiff1d(np.arange(len(rows)), line.rows, assume_unique=True)[:1]:
            if stamps[i].strip():
                self.notes.append(f"line {rows[i].line} has {stamps[i]!r}, which is not a time")
        self.notes += uneven
        remarks = [how and f"read {how}", "turned round" * (line.direction < 0)]
        return line.direction, ", ".join(filter(None, remarks))

    def _summary(self, rows: Rows, values: Array, remark: str) -> str:
        label, every = self._columns.label, self._lines
        skipped = every.lines[every.filled & np.isin(every.lines, rows.lines, invert=True)].tolist()
        unused = [j for j in range(self.width) if j not in {*self.columns, *self.time}]
        sensors = _listed([label(j) for j in self.columns])
        parts = [
            f"{_count(len(rows), 'row')}, {_count(len(self.columns), 'column')} ({sensors}), "
            f"{_count(int(np.isnan(values).sum()), 'gap')}, {_count(len(skipped), 'line')} skipped"
            + f" ({_listed(_runs(skipped))})"
            * bool(skipped),
            f"time from {_listed([label(j) for j in self.time])}" * bool(self.time)
            + f" ({remark})" * bool(remark),
            f"not used: {_listed([label(j) for j in unused[:9]])}" * bool(unused),
        ]
        return "; ".join(filter(None, parts))


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _listed(items: list[str]) -> str:
    return ", ".join(items[:8]) + ", ..." * (len(items) > 8)


def _runs(numbers: list[int]) -> list[str]:
    """1, 2, 3, 7 as 1-3, 7."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1)[:9] + 1) if numbers else []
    return [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
