"""Telling the columns of a table apart: the times, the sensors, and those that are neither."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rkf.support.timeline import Timeline
from rkf_companion.tables import dates, headings, numerals, times
from rkf_companion.tables.cells import LayoutError
from rkf_companion.tables.data_rows import GAP, NUMBER, TIME, WORD, DataRows
from rkf_companion.tables.headings import PARTS

_RANGES = {"year": (1600, 2200), "month": (1, 12), "day": (1, 31), "hour": (0, 24)}
_RANGES |= {"minute": (0, 59), "second": (0, 60)}
_LETTERS = {"y": "year", "m": "month", "d": "day"}


class Columns:
    """A column is a sensor's unless its heading or its cells show it to be something else."""

    def __init__(
        self, data: DataRows, sensors: int | None, chosen: Sequence[str] | None, time: str | None
    ) -> None:
        self._data, self._rows = data, data.rows[data.rows.filled]
        self.notes: list[str] = []
        wanted = {*(chosen or ()), time}
        self.header = max(data.headers, key=lambda h: len(wanted.intersection(h)), default=[])
        self.sensors = [self._find("--columns", name) for name in chosen or ()]
        self._free = [j for j in range(data.width) if j not in self.sensors]
        self._wanted, self._counted = 0 if chosen else sensors or 1, bool(sensors or chosen)
        for end in (-1, 0):  # a delimiter that ends each line, or a table that is set in
            while (
                self._spare() and self._is_void(self._free[end]) and not self._name(self._free[end])
            ):
                self._free.pop(end)

        self.time: dict[int, str] = {}  #: the role of each column that tells the time
        if time is None:
            self._find_time()
        elif time != "none":
            names = [time] if time in self.header else str(time).split(",")
            found = [self._find("--time-column", name.strip()) for name in names]
            self._name_parts(found, insist=True)
            for j in found:
                self._take(j, self.time.get(j, "time" if len(found) == 1 else "date"))
        self.time = dict(sorted(self.time.items()))
        if not chosen:
            self._find_sensors(sensors, time)
        if sensors not in (None, len(self.sensors)) or not self.sensors:
            raise LayoutError(
                f"the columns of readings are ({', '.join(map(self.label, self.sensors[:12]))}), "
                f"but the model has {sensors or 'some'} sensor(s); choose them with --columns or "
                "--time-column" + "; see also --missing" * (WORD in data.kinds)
            )

    def label(self, j: int) -> str:
        """A column's heading, or its number."""
        return self._name(j) or str(j + 1)

    def cells(self, j: int) -> list[str]:
        """What a column holds."""
        return self._rows.column(j)

    def _texts(self, j: int) -> list[str]:
        """The same with few repeats, and in no order."""
        return self._rows.distinct(j)[0]

    def _name(self, j: int) -> str:
        return self.header[j] if self.header else ""

    def _find(self, option: str, name: str) -> int:
        matches = [j for j, heading in enumerate(self.header) if heading == name]
        if len(matches) == 1:
            return matches[0]
        if not matches and str(name).isdigit() and 1 <= int(name) <= self._data.width:
            return int(name) - 1
        known = f"one of {', '.join(self.header)}, or " if self.header else ""
        raise LayoutError(
            f"{option} names {name!r}; expected {known}a number up to {self._data.width}"
        )

    def _numeric(self) -> list[int]:
        return [j for j in self._free if self._data.kinds[j] in (NUMBER, GAP)]

    def _spare(self) -> bool:
        """Whether more columns of numbers are left than there are sensors to find."""
        return len(self._numeric()) > self._wanted

    def _take(self, j: int, role: str) -> None:
        self.time[j] = role
        self._free = [k for k in self._free if k != j]

    def _is_void(self, j: int) -> bool:
        return self._data.kinds[j] == GAP and not any(self._texts(j))

    def _fits(self, j: int, part: str) -> bool:
        """Whether a column holds whole numbers that this part of a date could be."""
        low, high = _RANGES[part]
        fit = (c.isdecimal() and low <= int(c) <= high for c in self._texts(j))
        return j in self._free and all(fit)

    def _timeline(self, roles: dict[int, str]) -> Timeline | None:
        found = times.timelines([(role, self.cells(j)) for j, role in roles.items()])
        return max(found, key=lambda line: abs(line.direction), default=None)

    def _find_time(self) -> None:
        for j in self._free:
            kind = self._data.kinds[j]
            if kind == TIME or (kind == WORD and all(map(dates.is_word, self._texts(j)))):
                self._take(j, "time")
        self._name_parts(self._numeric())
        if not any(self._data.kinds[j] == NUMBER for j in self.time):
            self._unnamed_parts()
        if self.time or not self._free:
            return
        labels = [j for j in self._free if self._data.kinds[j] == WORD]
        first = self._free[0]
        named = [j for j in labels if headings.role(self._name(j)) not in ("", "counter")]
        if named or first in labels:
            self._take([*named, first][0], "time")
        elif self._counted and (not self._wanted or len(self._numeric()) == self._wanted + 1):
            self._unnamed_count(first)

    def _name_parts(self, among: list[int], insist: bool = False) -> None:
        """Take the columns whose headings name the time, or a part of it."""
        roles = {j: headings.role(self._name(j)) for j in among}
        for j in among:  # alone, none of these letters would say so
            trio = {k: _LETTERS.get(self._name(k).lower(), "") for k in among if j <= k < j + 3}
            if set(trio.values()) == set(PARTS[:3]) and all(
                self._fits(k, p) for k, p in trio.items() if p != "year"
            ):
                roles |= trio
        dated = any(dates.has_year(self._rows[:1].column(j)[0]) for j in self.time)
        for j in sorted(among, key=lambda j: roles[j] == "step"):
            name, taken = self._name(j), {*self.time.values(), *(PARTS[:3] if dated else ())}
            role = roles[j]
            if name.lower() in ("mm", "mn"):
                role = roles[j] = "minute" if "hour" in taken else "month"
            if role in ("", "counter") or (role in PARTS and role in taken) or self._is_void(j):
                continue
            sure = insist or (headings.is_certain(name) and not self.time)
            if sure or (self._spare() and self._is_likely(j, role, roles)):
                self._take(j, role if role in PARTS else "time")

    def _is_likely(self, j: int, role: str, roles: dict[int, str]) -> bool:
        """Whether cells and neighbours bear a heading out: min may be a minimum, and mm rain."""
        name, beside = self._name(j), {roles.get(j - 1), roles.get(j + 1)}
        top = self._rows[:200]
        written = filter(None, top.column(j))  # a total has no time
        if top.widths.min() <= j or any(self._data.kind(cell) != NUMBER for cell in written):
            return False
        if role in ("month", "minute", "second") and not headings.is_certain(name):
            before = PARTS[PARTS.index(role) - 1]
            if before in self.time.values() or (role == "month" and beside & {"day", "year"}):
                return self._fits(j, role)
        if self.time:  # a finer or a coarser part of it
            whole = all(map(str.isdecimal, self._texts(j)))
            if role in PARTS[:4] and (
                headings.is_certain(name) or (whole and beside & {*PARTS[:3]})
            ):
                return True
            return role in ("hour", "time") and len(name) > 1 and self._is_tied(self.time)
        if role in PARTS[:3] and beside & {*PARTS[:3]}:
            return True
        if role in ("month", "minute") and len(name) < 4 or (len(name) < 2 and not self._counted):
            return False
        line = self._timeline({j: role if role in PARTS else "time"})
        steady = line and len(line.steps) > 1 and not line.uneven.size
        first = j == self._free[0]
        rival = None if first or steady else self._timeline({self._free[0]: "time"})
        lone = len(name) == 1 and not (rival and rival.direction)  # or T is a body that cools
        ordered = bool(line and line.direction and (steady or lone))
        if not self._counted:
            return first and ordered
        return first or (ordered and not name.endswith("s"))  # hours may be of sunshine

    def _is_tied(self, roles: dict[int, str]) -> bool:
        """Whether these columns give two neighbouring rows the same time."""
        line = self._timeline(roles) if roles else None
        return line is not None and bool((line.steps == 0).any())

    def _unnamed_parts(self) -> None:
        """Take a date that is known by its numbers: 2021 3 1 23 00, 1 3 2021 or 1 Mar 2021."""
        if not self._counted:
            return
        for j in [j for j in self.time if self._data.kinds[j] == WORD]:
            for k in (j - 1, j + 1, j + 2, j + 3):
                if k in self._free and self._spare() and self._is_date_part(k):
                    self._take(k, "date")
        year = next((j for j in self._numeric()[:4] if self._fits(j, "year")), None)
        if self.time or year is None or not self._spare():
            return
        before = [j for j in (year - 2, year - 1) if j >= 0 and self._fits(j, "day")]
        found = dict.fromkeys([*before, year], "date") if len(before) == 2 else {year: "year"}
        room = len(self._numeric()) - self._wanted
        for j, part in enumerate(PARTS[len(found) :], year + 1):
            if len(found) >= room or not self._fits(j, part):
                break
            if self._is_tied(found) or len(set(self._texts(j))) == 1:
                found[j] = part
        spacing = np.diff(np.sort(np.fromiter(map(int, self.cells(year)), int)))
        years = spacing.size and spacing.min() and np.median(spacing) in (1, 5, 10)
        if len(found) <= room and (len(found) > 1 or years):
            for j, role in found.items():
                self._take(j, role)

    def _is_date_part(self, j: int) -> bool:
        short = all(cell.rstrip(".,").isdecimal() for cell in self._texts(j))
        return short and (self._fits(j, "day") or self._fits(j, "year") or not self.header)

    def _unnamed_count(self, j: int) -> None:
        """Take a first column that rises. One that falls may be a time or may not."""
        line = self._timeline({j: "time"})
        if line is None or len(line.rows) < len(self._rows) - 1:
            return
        if (line.steps > 0).all():
            self._take(j, "time")
        elif (line.steps < 0).all() and len(line.steps) > (3 if line.uneven.size else 1):
            doubt = (
                f"column {self.label(j)} counts down; if it is the time, say --time-column {j + 1} "
                "and the rows are turned round, and otherwise say --time-column none"
            )
            if not (self.header or line.uneven.size) or (line.steps == -1).all():
                raise LayoutError(doubt)
            self.notes.append(doubt)

    def _find_sensors(self, sensors: int | None, time: str | None) -> None:
        for j in self._numeric():
            counter = headings.role(self._name(j)) == "counter"
            if counter and all(map(str.isdecimal, filter(None, self._texts(j)))):
                self._free.remove(j)
        if sensors:  # with too many columns, those give way that cannot be a sensor's
            rest = self._numeric()
            idle = [j for j in rest if len(rest) > sensors and self._is_idle(j)]
            if len(rest) - len(idle) == sensors:
                self._free = [j for j in self._free if j not in idle]
                self.notes += [
                    f"column {self.label(j)} is empty, and is not used; see --columns"
                    for j in idle
                    if self._is_void(j)
                ][:1]
        self.sensors = self._numeric()
        if time != "none":
            self._check_text()
        if unused := [j + 1 for j in self._free if j not in self.sensors]:
            self.notes.append(f"column {unused[0]} holds text, and is not used")
        if not (self.time or time) and len(self.sensors) > 1 and self._counts(self.sensors[0], 9):
            self.notes.append("the first column counts up or down, but is read as a sensor")

    def _check_text(self) -> None:
        """Refuse to read what looks like the time, while the readings may be those in a text."""
        for k, kind in enumerate(self._data.kinds):
            if kind != WORD or (k in self.time and headings.role(self._name(k))):
                continue
            cells = [c for c in self._rows[:200].column(k) if self._data.kind(c) != GAP]
            units = 2 * sum(map(numerals.has_unit, cells)) > len(cells)
            if not cells or (self.time and not units):
                continue
            for j in (j for j in self.sensors if self._may_be_time(j, units)):
                raise ValueError(
                    f"column {self.label(j)} looks like the time, and column {self.label(k)} "
                    f"holds text such as {cells[0]!r}; write the readings as plain numbers, or "
                    "name their columns with --columns"
                )

    def _may_be_time(self, j: int, suspected: bool) -> bool:
        """Whether a column runs in even steps. If it is ``suspected``, a weaker sign will do."""
        named = headings.role(self._name(j))
        if suspected and named and not self.time and self._name(j) not in ("T", "K"):
            return True
        line = self._timeline({j: "time"})
        if line is None or not line.direction or not line.steps.all():
            return False
        steady = not line.uneven.size and len(line.steps) > (0 if named else 1)
        return steady or (suspected and (bool(named) or j == 0))

    def _is_idle(self, j: int) -> bool:
        name = self._name(j)
        timed = headings.role(name) in ("time", "step") and len(name) > 1
        return self._is_void(j) or (bool(self.time) and (timed or self._counts(j, 3)))

    def _counts(self, j: int, least: int) -> bool:
        cells = self._rows[:least].column(j)
        if len(self._rows) <= least or not all(map(numerals.is_number, cells)):
            return False
        line = self._timeline({j: "time"})
        return line is not None and np.unique(line.steps).tolist() in ([1], [-1])
