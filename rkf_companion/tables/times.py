"""Times as people write them, read only to learn the order and the spacing of the rows."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
from dateutil import parser

from rkf.support.matrices import Array
from rkf_companion.tables import numerals
from rkf_companion.tables.headings import PARTS

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

_DAY = 86400.0
_SECONDS = {"day": _DAY, "hour": 3600.0, "minute": 60.0, "second": 1.0}
_CLOCK = re.compile(
    r"(?:T|(?<=\d{4}):|(?<![\d:]))(\d\d?)(?::(\d\d?)(?::(\d\d?(?:[.,]\d+)?))?|(?= ?[AaPp]\.?[Mm]))"
    r" ?(?:([AaPp])\.?[Mm]\.?)? ?(?:[A-Z]{1,5}\b|Uhr)? ?(?:([+-]\d\d):?(\d\d)?)?"
)


class _Words(parser.parserinfo):
    """The months in English, German, French, Spanish, Italian and Dutch."""

    JUMP = [*parser.parserinfo.JUMP, "de", "er"]
    MONTHS = [
        (*english, *others.split())
        for english, others in zip(
            parser.parserinfo.MONTHS,
            (
                "januar jän janv janvier ene enero gen gennaio januari",
                "februar févr fév février febrero febbraio februari",
                "mär mrz märz mars marzo mrt maart",
                "avr avril abr abril aprile",
                "mai mayo mag maggio mei",
                "juni juin junio giu giugno",
                "juli juil juillet julio lug luglio",
                "août ago agosto augustus",
                "septembre septiembre set settembre",
                "okt oktober octobre octubre ott ottobre",
                "novembre noviembre",
                "dez dezember déc décembre dic diciembre dicembre",
            ),
            strict=True,
        )
    ]


_WORDS = _Words()
_PARSER = parser.parser(_WORDS)


class Timeline(NamedTuple):
    """One way to read the times."""

    rows: Array  #: those whose time can be read
    steps: Array  #: from each of them to the next
    order: str = ""  #: of the day, month and year, if they are all numbers

    @property
    def direction(self) -> int:
        """1 if time runs forwards, -1 if backwards, and 0 if both ways."""
        return 1 if (self.steps >= 0).all() else -1 if (self.steps <= 0).all() else 0

    @property
    def uneven(self) -> Array:
        """The rows that follow a step of unusual length."""
        usual = np.median(self.steps) if len(self.steps) else 0
        return self.rows[1:][np.abs(self.steps - usual) > 0.4 * abs(usual)]


def is_time(cell: str) -> bool:
    """Whether a cell is written as a date or a time of day is."""
    rest, clocks = _CLOCK.subn(" ", cell)
    words = re.findall(r"[^\W\d_]+", rest)
    months = [word for word in words if _WORDS.month(word)]
    if len(months) + sum(map(_is_filler, words)) < len(words) or not re.search(r"\d", cell):
        return False
    return bool(clocks or months or re.search(r"\d([-/.]|-?[QMWT]| Q)\d|^Q\d\W\d", rest))


def _is_filler(word: str) -> bool:
    return _WORDS.jump(word) or _WORDS.weekday(word) is not None or word in "QMWTZ年月日"


def is_word(cell: str) -> bool:
    """Whether a cell is a word of a date: a month, AM or PM."""
    return bool(_WORDS.month(cell.rstrip(".,"))) or cell.upper() in ("AM", "PM")


def has_year(cell: str) -> bool:
    """Whether a time is a whole date, and not only a month, a day or an hour."""
    return len(re.findall(r"\d+|[^\W\d_]+", _split(cell)[0])) > 2


def run_on(cells: Sequence[str]) -> bool:
    """Whether a few cells follow one another as the times of one record would."""
    for line in timelines([("time", list(cells))]):
        sizes = np.abs(line.steps)
        if line.direction and len(sizes) > 1 and sizes.max() <= 3 * sizes.min():
            return True
    return False


def timelines(columns: list[tuple[str, list[str]]], order: str | None = None) -> list[Timeline]:
    """Each way to read the times, which come as columns, each with its role from `headings`."""
    parts: dict[str, Array] = {}
    texts = []
    for role, cells in columns:
        values = _numbers(cells)
        if values is None or role == "date" or (role == "time" and _is_packed(cells[0])):
            texts.append(cells)
        else:
            parts.setdefault(role, values)
    if not texts:
        return [_timeline(*_from_parts(parts))]

    texts = [dict(columns)[role] for role in PARTS[:3] if role in parts] + texts
    clock = {role: values for role, values in parts.items() if role in PARTS[3:]}
    if "time" in parts and not clock:
        clock = {"hour": parts["time"]}
    for count in range(len(texts), 0, -1):  # a later column may be another date, such as an end
        found = _from_text([" ".join(row) for row in zip(*texts[:count], strict=True)], order)
        if found and clock and (np.diff(found[0][0]) == 0).any():
            found = [(seconds + _seconds(clock), period, name) for seconds, period, name in found]
        if found:
            return [_timeline(*reading) for reading in found]
    values = parts.get("time", _numbers(texts[0]))
    return [] if values is None else [_timeline(values, 0)]


def _numbers(cells: list[str]) -> Array | None:
    for mark in ".,":
        if 2 * sum(numerals.value(cell, mark) is None for cell in cells[:20]) <= len(cells[:20]):
            with suppress(ValueError):
                return numerals.values(cells, mark)
    return None


def _is_packed(cell: str) -> bool:
    return bool(re.fullmatch(r"(1[89]|20)\d\d(0\d|1[012])([0-3]\d([0-2]\d(\d\d){0,2})?)?", cell))


def _timeline(instants: Array, period: float, order: str = "") -> Timeline:
    """A time that comes round again after a period, as the hour does, is followed round."""
    rows = np.flatnonzero(np.isfinite(instants))
    line = Timeline(rows, np.diff(instants[rows]), order)
    if period and line.direction < 1:
        round_ = line._replace(steps=(line.steps + period / 3) % period - period / 3)
        return round_ if round_.direction or not line.direction else line
    if not line.direction:  # summer time ends: one step is an hour short, and its neighbours not
        usual = np.median(line.steps)
        even = np.pad(line.steps == usual, 1, constant_values=True)
        short = np.abs(line.steps - usual + np.sign(usual) * 3600) < 1e-6
        line.steps[short & even[:-2] & even[2:] & (60 <= abs(usual) < 3600)] = 0
    return line


def _seconds(parts: dict[str, Array]) -> Array:
    """The sum of days, hours, minutes and seconds. An hour may be written 0930, or 093000."""
    hour = parts.get("hour", np.zeros(1))
    if "minute" not in parts and np.nanmax(hour) > 24 and np.nanmax(hour % 100) < 60:
        packed = hour if np.nanmax(hour) > 2400 else 100 * hour
        parts = parts | {"hour": packed // 10000 + packed // 100 % 100 / 60 + packed % 100 / 3600}
    return sum((parts[role] * _SECONDS[role] for role in _SECONDS if role in parts), np.zeros(1))


def _from_parts(parts: dict[str, Array]) -> tuple[Array, float]:
    if len(parts) == 1 or ("time" in parts and "day" not in parts and "year" not in parts):
        role = "time" if "time" in parts else next(iter(parts))
        period = {"month": 12, "hour": 24}.get(role, 0)
        within = not ((parts[role] < 0) | (parts[role] > period)).any()
        return parts[role], period * within
    if "time" in parts:
        if "day" not in parts and "month" not in parts and np.nanmin(parts["time"]) > 366:
            return parts["time"], 0
        if "day" in parts or "month" in parts:
            parts = {"hour" if "day" in parts else "day": parts["time"]} | parts
        else:  # a quarter, a month, a week or a day of the year
            count = next((n for n in (4, 12, 53) if np.nanmax(parts["time"]) <= n), 365)
            parts = parts | {"day": parts["time"] * 365 / count}
    seconds = _seconds(parts)
    if "year" not in parts and "month" not in parts:
        return seconds, 0 if "day" in parts else _DAY if "hour" in parts else 3600
    year = parts.get("year", np.full(1, 2001.0))
    short = np.nanmax(year) < 100
    months = 12 * (year + 2000 * short - 1970) + parts.get("month", 1) - 1
    days = np.nan_to_num(months).astype("int64").astype("M8[M]").astype("M8[D]").astype("int64")
    period = 365 if "year" not in parts else 36525 * short
    return days * _DAY + seconds + 0 * months, period * _DAY


def _from_text(cells: list[str], order: str | None) -> list[tuple[Array, float, str]]:
    """The instants in seconds, their period and their order, for each order that fits best."""
    with suppress(ValueError, TypeError):
        if not cells[0].isdigit():
            first = datetime.fromisoformat(cells[0])
            since = [(datetime.fromisoformat(cell) - first).total_seconds() for cell in cells]
            return [(np.array(since), 0, "")]
    if 2 * sum(is_time(c) or is_word(c) or c[:1].isdigit() for c in cells[:20]) <= len(cells[:20]):
        return []
    days: dict[str, int] = {}  # a long record has few dates, and dateutil takes its time
    which, clock = np.empty(len(cells), int), np.empty(len(cells))
    for i, cell in enumerate(cells):
        day, clock[i] = _split(cell)
        which[i] = days.setdefault(day, len(days))
    if not any(days):
        return [(clock, _DAY, "")] if np.isfinite(clock).any() else []

    sample = next(day for day in days if day)
    numbers = re.findall(r"\d+", sample)
    spelled = any(map(_WORDS.month, re.findall(r"[^\W\d_]+", sample)))
    if any(len(number) > 2 for number in numbers):
        orders = {"ymd": 0} if len(numbers[0]) > 2 else {"dmy": 0, "mdy": 0}
    elif len(numbers) + spelled > 2:
        orders = dict.fromkeys(ORDERS, 36525)
    else:  # Mar-21 is a day of some year, or a month of 2021
        orders = {"dmy": 365, "mdy": 365} | ({"my": 36525} if numbers else {})
    if order in orders and not spelled:
        orders = {order: orders[order]}
    found = []
    for name, period in orders.items():
        if any(_day(day, name) == _day(day, name) for day in list(days)[:20]):
            instants = np.array([_day(day, name) for day in days])[which] * _DAY + clock
            found.append((instants, period * _DAY, "" if spelled else name))
    read = [np.isfinite(instants).sum() for instants, _, _ in found]
    return [f for f, n in zip(found, read, strict=True) if n == max(read) and 2 * n > len(cells)]


def _split(cell: str) -> tuple[str, float]:
    """The date as text, and the time of day in seconds."""
    if cell.isdigit() and len(cell) in (10, 12, 14):
        cell = f"{cell[:8]} {cell[8:10]}:{cell[10:12] or 0}:{cell[12:] or 0}"
    elif ":" not in cell:  # 9.30 and 9h30, after a date
        cell = re.sub(r"^(\d+\W\w+\W\d+\W+\d\d?)[.h](\d\d)\.?", r"\1:\2:", cell).removesuffix(":")
    if not (match := _CLOCK.search(cell)):
        return cell.strip(), 0 if cell.strip() else np.nan
    hour, minute, second, half, east, east_minutes = match.groups()
    hours = int(hour) % 12 + 12 * (half in "Pp") if half else int(hour)
    minutes = 60 * hours + int(minute or 0)
    if east:
        minutes -= 60 * int(east) + int(east[0] + (east_minutes or "0"))
    day = f"{cell[: match.start()]} {cell[match.end() :]}".strip()
    return day, 60 * minutes + float((second or "0").replace(",", "."))


def _day(text: str, order: str) -> float:
    """The number of a day; NaN if the text is no date in that order."""
    with suppress(ValueError, OverflowError):
        if match := re.fullmatch(r"(\d{4})\W(\d{3})", text):
            return (datetime(int(match[1]), 1, 1) + timedelta(int(match[2]) - 1)).toordinal()
        if re.fullmatch(r"\d{4}-?W\d\d(-?\d)?", text):
            return datetime.fromisoformat(text).toordinal()
        text = re.sub(r"Q([1-4])", lambda quarter: f" {3 * int(quarter[1])} ", text)
        text = re.sub(r"^(\d{4})M?(\d\d)$", r"\1 \2", text)
        if order == "my":
            text = re.sub(r"(?<!\d)(\d\d)$", r"20\1", text)
        tokens = re.findall(r"\d+(?:st|nd|rd|th)?|[^\W\d_]+", text)
        numbers = [int(token) for token in tokens if token.isdigit()]
        words = any(map(_WORDS.month, tokens))
        if not words and not all(map(_is_filler, filter(str.isalpha, tokens))):
            return np.nan  # perhaps a month in another language
        date = _PARSER.parse(
            " ".join(tokens) if words else "/".join(t for t in tokens if t.isdigit()),
            datetime(2000, 1, 1),
            dayfirst=order == "dmy",
            yearfirst=order == "ymd",
        )
        # Given 13/01 as month first, dateutil would read it day first.
        place = order.index("m") if len(numbers) > 2 or max(numbers, default=0) < 32 else None
        if words or len(numbers) < 2 or place is None or numbers[place] == date.month:
            yearless = order != "my" and len(numbers) + words < 3 and max(numbers, default=0) < 32
            return date.toordinal() - (yearless and date.month > 2)  # most years are not leap
    return np.nan
