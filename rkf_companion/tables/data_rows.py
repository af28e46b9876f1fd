"""Finding a table's data rows among the lines of a file.

They are the longest stretch of rows that hold numbers where most rows do. What stands above
them is a preamble that ends in the header, and what stands below them is a footer.

A row that is only partly like the others belongs to them if it touches them, so that it is
refused and not lost. Whatever is left out and might have been a reading is named in a note.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import lru_cache
from itertools import islice, pairwise

import numpy as np

from rkf.support.matrices import Array, integer
from rkf_companion.tables import dates, headings, numerals, times
from rkf_companion.tables.cells import LayoutError
from rkf_companion.tables.rows import Rows

NUMBER, TIME, WORD, GAP = "number", "time", "word", "gap"  # the kinds of cell, and of column

_SAMPLE = 300  # rows from each end of the file that show what most rows are like
_ASIDE = 5  # rows that another table may have, and still be only a remark on this one
_DIGIT = re.compile(r"\d")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0_]+[!?]|#{4,}")


@lru_cache(4096)
def _kind(form: str) -> str:
    if numerals.is_missing(form):
        return GAP
    return NUMBER if numerals.is_number(form) else TIME if dates.is_time(form) else WORD


class DataRows:
    """The rows of readings in a file, the kind of each column, and the header."""

    def __init__(self, lines: Rows, skip_rows: int | None, marks: frozenset[str]) -> None:
        self._lines, self._marks = lines, marks
        self.notes: list[str] = []
        floor = 0
        if skip_rows is not None:
            integer("--skip-rows", skip_rows, 0)
            floor = int(np.count_nonzero(lines.lines <= skip_rows))
        usual = self._usual_rows(lines[floor:])
        self.kinds = [self._usual_kind(cells) for cells in zip(*usual, strict=True)]
        # Labels such as "plot 7", or dates in an unknown language, begin a row as a number does.
        serial = sum(bool(_DIGIT.search(cells[0])) for cells in usual)
        self._serial = self.kinds[0] == WORD and 2 * serial > len(usual)
        self.width = len(self.kinds)
        self._valued = [j for j, kind in enumerate(self.kinds) if kind in (NUMBER, TIME)]
        if not self._valued:
            raise LayoutError("no column holds numbers; see --skip-rows and --delimiter")

        blocks = self._blocks(floor)
        main = max(reversed(blocks), key=len)
        if self.kinds[0] == WORD and len(main) <= _ASIDE:  # mere settings, if a header follows
            for row in lines[blocks[-1].stop :]:
                if len(row.cells) > 1 and headings.role(row.cells[0]) not in ("", "counter"):
                    raise LayoutError(f"the file has only a header, {row}: no row holds numbers")
        while skip_rows is None and self._is_aside(blocks[0], blocks[:2], main):
            del blocks[0]
        while self._is_aside(blocks[-1], blocks[-2:], main):
            del blocks[-1]
        start = self._top(blocks[0].start) if skip_rows is None else floor
        stop = self._bottom(blocks[-1].stop)

        self.headers = self._headers(start)  #: the lines that may name the columns, best first
        repeats = {i for a, b in pairwise(blocks) for i in self._repeat(a.stop, b.start, start)}
        kept = ~self._are_comments(lines[start:stop])
        kept[[i - start for i in repeats if start <= i < stop]] = False
        self.rows = lines[start:stop][kept]
        between = [range(start, blocks[0].start)]
        between += [range(a.stop, b.start) for a, b in pairwise(blocks)]
        #: lines of words amid the rows
        self.breaks = [
            lines[i] for gap in between for i in gap if i not in repeats and self._is_prose(i)
        ]
        self.above = lines[floor:start][lines.filled[floor:start]]
        self._account(lines[stop:], touching=any(lines[stop - 1].cells))

    def kind(self, cell: str) -> str:
        """What a cell holds."""
        return GAP if cell in self._marks else _kind(cell.translate(dates.NINES))

    def _usual_rows(self, lines: Rows) -> list[list[str]]:
        """A sample of the rows, of the shape that holds the most numbers."""
        sample: dict[int, list[str]] = {}
        for rows in (lines, lines[::-1]):
            valued = (row for row in rows if {NUMBER, TIME} & set(map(self.kind, row.cells)))
            sample.update(islice((r for r in valued if not self._is_comment(r.cells)), _SAMPLE))
        if not any({NUMBER, GAP} & set(map(self.kind, cells)) for cells in sample.values()):
            raise LayoutError(_why_no_numbers(lines))
        shapes = defaultdict(list)
        for _, cells in sorted(sample.items(), reverse=True):
            setting = self.kind(cells[0]) == WORD  # as "Channels 2" is; there may be many
            shapes[len(cells), setting].append(cells)

        def weight(shape: tuple[int, bool]) -> tuple[bool, float]:
            count = sum(self.kind(cell) != WORD for cells in shapes[shape] for cell in cells)
            return len(shapes[shape]) > 1, count / 10 if shape[1] else count

        return shapes[max(shapes, key=weight)]

    def _usual_kind(self, cells: tuple[str, ...]) -> str:
        counts = Counter(map(self.kind, cells))
        return max((NUMBER, TIME, WORD), key=counts.__getitem__) if set(counts) - {GAP} else GAP

    def _is_comment(self, cells: list[str]) -> bool:
        if not cells or not cells[0].startswith(("#", "%")):
            return False
        return self.kind(cells[0]) != GAP and not _SPREADSHEET_ERROR.fullmatch(cells[0])

    def _are_comments(self, rows: Rows) -> Array:
        return rows.where(0, lambda cell: self._is_comment([cell]))

    def _found(self, cells: list[str]) -> list[str]:
        """What a row holds where most rows hold a number or a time."""
        return [self.kind(cells[j]) for j in self._valued if j < len(cells)]

    def _is_usual(self, cells: list[str]) -> bool:
        """Whether a row is as long as most rows, and begins as they do."""
        if len(cells) <= self._valued[-1] or self._is_comment(cells):
            return False
        if any(more := cells[self.width :]):  # a remark may follow the readings
            remark = self.width > 1 and self.kind(next(filter(None, more))) == WORD
            if not remark or WORD in self._found(cells):
                return False
        if self._serial and not _DIGIT.search(cells[0]):
            return False
        lead = self._valued[0]
        kind = self.kind(cells[lead])
        if kind == GAP and self.kinds[lead] == NUMBER:
            written = any(cells[j] for j in self._valued) and any(c.strip("-") for c in cells)
            return written and set(self._found(cells)) <= {NUMBER, GAP}
        return kind == self.kinds[lead]

    def _is_partly_usual(self, cells: list[str]) -> bool:
        """Whether a row may be a step all the same: spoilt, cut short, or without readings."""
        if not any(cells) or self._is_comment(cells):
            return False
        found = self._found(cells)
        if NUMBER in found and len(cells) == self.width:
            return True
        if all(re.fullmatch(r"-{4,}|", cell) for cell in cells):  # a rule across the page
            return False
        words = [j for j, cell in enumerate(cells) if self.kind(cell) == WORD]
        in_place = all(self.kinds[j : j + 1] == [WORD] for j in words)
        labelled = len(cells) == self.width and " " not in cells[0]
        return in_place and (labelled or any(cells[j] for j in self._valued if j < len(cells)))

    def _is_prose(self, i: int) -> bool:
        if not self._lines.filled[i]:
            return False
        cells = self._lines[i].cells
        worded = any(self.kind(cell) == WORD for cell in cells)
        return worded and not (self._is_comment(cells) or self._is_partly_usual(cells))

    def _blocks(self, floor: int) -> list[range]:
        """The stretches of usual rows that no line of words interrupts."""
        usual = self._are_usual(self._lines[floor:])
        edges = floor + np.flatnonzero(np.diff(usual, prepend=False, append=False))
        if not edges.size:
            raise LayoutError("no row looks like readings; see --skip-rows and --delimiter")
        blocks, first = [], int(edges[0])
        for stop, start in zip(edges[1:-1:2], edges[2::2], strict=True):
            if any(map(self._is_prose, range(stop, start))):
                blocks.append(range(first, stop))
                first = int(start)
        return [*blocks, range(first, edges[-1])]

    def _are_usual(self, rows: Rows) -> Array:
        """`_is_usual` for each row. Most are settled by their width and their first cells."""
        lead = self._valued[0]
        usual = rows.widths == self.width
        usual &= rows.where(lead, lambda cell: self.kind(cell) == self.kinds[lead])
        usual &= ~self._are_comments(rows)
        if self._serial:
            usual &= rows.where(0, _DIGIT.search)
        rest = ~usual & rows.filled
        usual[rest] = np.fromiter((self._is_usual(row.cells) for row in rows[rest]), bool)
        return usual

    def _is_aside(self, block: range, pair: list[range], main: range) -> bool:
        """Whether a block is a small table of its own, and not the rest of its neighbour."""
        if block is main or len(block) > min(_ASIDE, len(main) / 2):
            return False
        upper, lower = pair
        between = self._lines[upper.stop : lower.start]
        own, names = (
            self._headers(i, floor) for i, floor in ((upper[0], 0), (lower[0], upper.stop))
        )
        if not names or names[0] in own or len(set(names[0])) < len(set(self._valued)):
            return False
        if self.width == 1:
            return not all(row.cells for row in between)
        seam = [self._lines[i].cells for i in (*upper[-2:], *lower[:2])]
        return not times.run_on([row[self._valued[0]] for row in seam if self._is_usual(row)])

    def _top(self, i: int) -> int:
        """Where the data start, given their first usual row."""
        numbering = [str(j) for j in range(self.width)]
        if self._lines[i].cells == ["", *numbering[:-1]]:  # as pandas heads its columns
            return i + 1
        while i:
            line, cells = self._lines[i - 1]
            if i > 1 and set(cells) - {""} in ({"-"}, {"---"}):
                self.notes.append(f"line {line} is taken for units; see --skip-rows")
                break
            bare = i > 1 and cells and not any(cells)
            if not (bare or self._is_partly_usual(cells)) or self._is_numbered_header(i - 1):
                break
            i -= 1
        return i

    def _is_numbered_header(self, i: int) -> bool:
        """Whether a row with numbers names the columns, as time,10,20 does."""
        cells = self._lines[i].cells
        numbers = [cell for cell in cells if self.kind(cell) == NUMBER]
        if not numbers or len(numbers) == len(cells):
            return False
        counting = numbers in ([str(j + s) for j in range(len(numbers))] for s in (0, 1))
        alone = all(map(str.isdigit, numbers)) and not self._headers(i)
        named = any(map(headings.role, cells))
        return len(cells) == self.width and (named or alone or (counting and len(numbers) > 1))

    def _bottom(self, i: int) -> int:
        """Where the data stop, given the end of their usual rows."""
        while i < len(self._lines) and self._is_partly_usual(self._lines[i].cells):
            i += 1
        if all(not any(row.cells) or self._is_comment(row.cells) for row in self._lines[i:]):
            return len(self._lines)
        rest = (row.cells for row in self._lines[i:] if any(row.cells))
        if self.width == 1 and all(map(self._is_partly_usual, rest)):
            return len(self._lines)
        return i

    def _headers(self, i: int, floor: int = 0) -> list[list[str]]:
        """The lines just above row i that have a name for each column, likeliest first."""
        found: list[tuple[tuple[int, ...], list[str]]] = []
        above = (self._lines[k].cells for k in range(i - 1, floor - 1, -1))
        for cells in islice((cells for cells in above if found or any(cells)), 5):
            names = self._names(cells)
            numbers = NUMBER in map(self.kind, names)
            if (found and (numbers or not names)) or (self._is_usual(cells) and cells[0]):
                break
            if names:  # they stand above their units, and below a title
                timed = any(map(headings.role, names))
                plain = not self._is_comment(cells)
                top = self.width > 1 or (len(found) == 1 and headings.is_unit(found[0][1][0]))
                height = len(found) if top else -len(found)
                found.append(((timed, sum(map(bool, names)), plain, height), names))
        return [names for _, names in sorted(found, reverse=True)]

    def _names(self, cells: list[str]) -> list[str]:
        """A line as a name for each column, if it can be that."""
        if cells[:1] in (["#"], ["%"]) and len(cells) > self.width:
            cells = cells[1:]
        if self.kinds[:2] == [TIME, TIME] and len(cells) == self.width - 1:
            cells = [cells[0], "", *cells[1:]]  # one name over a date and its hour
        names = [cell.lstrip("#% ") or cell for cell in cells[: self.width]]
        if len(names) < self.width or not re.search(r"\w", "".join(names[self.width > 1 :])):
            return []
        # LabVIEW names a column of comments that no row need have.
        fits = not any(cells[self.width :]) or (self.width > 1 and headings.role(names[0]))
        return names if fits else []

    def _repeat(self, first: int, stop: int, start: int) -> range:
        """The lines between two blocks, if they bring the header again."""
        if not self.headers or self.headers[0] not in self._headers(stop, first):
            return range(0)
        known = [row.cells for row in self._lines[:start]]
        while self._lines[first].cells not in known and not self._is_prose(first):
            first += 1
        while self._lines[stop - 1].cells not in known and not self._is_prose(stop - 1):
            stop -= 1
        for row in self._lines[first:stop]:
            if any(row.cells) and row.cells not in known:
                self.notes.append(f"{row} is skipped with the header, which comes again")
                break
        return range(first, stop)

    def _account(self, below: Rows, touching: bool) -> None:
        """Name what was left out, if it might have been readings."""
        below = below[~self._are_comments(below)]
        first = self.rows[0].line if self.rows else 0
        for rows, remedy in (
            (self.above, f"; if the readings start at line {first}, say --skip-rows {first - 1}"),
            (below, "; remove them, or choose the later ones with --skip-rows"),
        ):
            numeric = _those(rows, self._is_numeric)
            if len(numeric) > max(_ASIDE, len(self.rows) / 10):
                raise LayoutError(
                    f"lines {numeric[0].line} to {numeric[-1].line} hold a second table of "
                    f"numbers, where one is expected{remedy}"
                )
            if rows is below:
                numeric = _those(rows, self._is_partly_usual) or numeric
            if numeric:
                more = f", with {len(numeric) - 1} more like it" * (len(numeric) > 1)
                self.notes.append(
                    f"{numeric[0]} stands apart from the table and is skipped{more}; "
                    "see --skip-rows"
                )
            elif rows is below and touching and below and any(below[0].cells):
                self.notes.append(f"line {below[0].line} is taken for a footnote: {below[0].text}")

    def _is_numeric(self, cells: list[str]) -> bool:
        kinds = set(map(self.kind, cells))
        heading = cells in self.headers
        return not heading and (self._is_usual(cells) or (NUMBER in kinds and WORD not in kinds))


def _those(rows: Rows, test: Callable[[list[str]], bool]) -> Rows:
    return rows[np.fromiter((test(row.cells) for row in rows), bool, len(rows))]


def _why_no_numbers(lines: Rows) -> str:
    filled = lines[lines.filled]
    if not filled:
        return "the file is empty, or all of it is skipped: no row holds numbers"
    if not any(re.search(r"\d[.,;|]\d|^\W*\d", row.text) for row in filled):
        return f"the file has only a header, which ends with {filled[-1]}: no row holds numbers"
    return f"no row holds numbers, not even {filled[-1]}; see --delimiter and --decimal"
