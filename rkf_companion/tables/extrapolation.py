"""Continuing a column of times beyond its last row, in the form in which it is written."""

from __future__ import annotations

import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from itertools import pairwise
from statistics import median_low
from typing import Any, NamedTuple

import numpy as np
from dateutil.relativedelta import relativedelta

from rkf_companion.tables import dates
from rkf_companion.tables.dates import WORDS

RECENT = 1000  # rows from which the form and the spacing are learnt

_WORD = re.compile(r"[^\W\d_]+")
_NUMBER = re.compile(r"(\D*?)([-+]?\d+(?:[.,](\d*))?([eE][-+]?\d+)?)(\D*)")


class _Future(NamedTuple):
    """One way to go on."""

    even: float  #: the share of the record's steps that are the usual one
    times: list[str]
    step: str
    order: bool = False  #: whether it rests on a guess at the order of day, month and year


def continued(
    times: Sequence[str] | None, rows: int, count: int, heading: str = "", order: str | None = None
) -> list[Any]:
    """The ``count`` times that follow a record of some ``rows``, whose times run oldest first.

    >>> continued(["2023-12-31", "2024-01-31"], 2, 2)
    ['2024-02-29', '2024-03-31']
    >>> continued(["Q2 1999", "Q3 1999"], 2, 2)
    ['Q4 1999', 'Q1 2000']
    """
    if not times:
        return list(range(rows, rows + count))
    recent = [time.strip() for time in times[-RECENT:]]
    blank = next((i for i, time in enumerate(reversed(recent)) if time), 0)  # last rows, untimed
    recent = [time for time in recent if time] or [""]
    found = _numbers(recent, count + blank)
    dated = dates.is_packed(recent[-1]) or any(map(dates.is_word, _WORD.findall(recent[-1])))
    if dated or not found or found[0].even < 0:
        found = [*_dates(recent, count + blank, heading, order), *found]
    best = max(found, key=lambda future: future.even, default=None)
    if best is None or best.even < 0:
        _tell(f"times such as {recent[-1]!r} show no step, so the rows ahead are only counted")
        return [f"{recent[-1]} +{i + blank}".strip() for i in range(1, count + 1)]
    if best.even < 1:
        _tell(f"the times are unevenly spaced; those ahead take the usual step, {best.step}")
    rivals = {f.times[-1] for f in found if f.even == best.even and f.order} - {best.times[-1]}
    if rivals and best.order:
        _tell(f"the times may go on to {best.times[-1]} or {min(rivals)}; see --date-order")
    return best.times[blank:]


def _tell(message: str) -> None:
    warnings.warn(message, stacklevel=3)


def _numbers(times: list[str], count: int) -> list[_Future]:
    """A number, perhaps between some words."""
    parts = [match for time in times if (match := _NUMBER.fullmatch(time))]
    if len(parts) < max(len(times), 2) or len({(m[1], m[5]) for m in parts}) > 1:
        return []
    before, last, _, exponent, after = parts[-1].groups()
    values = np.array([float(m[2].replace(",", ".")) for m in parts])
    places = [len(m[3] or "") for m in parts]
    steps, mean = np.diff(values), (values[-1] - values[0]) / (len(values) - 1)
    step = median_low(steps.tolist())
    if steps.min() < 0 or step <= 0:
        return [_Future(-1, [], "")]
    even = float(np.mean(np.abs(steps - step) <= 0.4 * step))
    step = mean if even == 1 else step  # the mean undoes rounding, as of 1/12 to 0.083
    digits = max(places)
    if len(set(places)) > 1:  # each is as short as it can be, but for round-off
        digits = min(digits, 12 - int(np.log10(np.abs(values).max())))
    width = len(last) * any(re.match(r"0\d", m[2]) is not None for m in parts)
    comma = any("," in m[2] for m in parts)

    def written(value: float) -> str:
        text = f"{round(value, digits) + 0:0{width}.{digits}f}"
        if exponent:
            text = format(value, f".{digits if len(set(places)) == 1 else 9}{exponent[0]}")
        elif len(set(places)) > 1:
            text = text.rstrip("0")
            text = text.rstrip(".") if min(places) == 0 else text + "0" * text.endswith(".")
        return before + (text.replace(".", ",") if comma else text) + after

    return [
        _Future(even, [written(values[-1] + i * step) for i in range(1, count + 1)], f"{step:g}")
    ]


def _dates(times: list[str], count: int, heading: str, order: str | None) -> Iterator[_Future]:
    """A future for each layout in which the times are dates that run on."""
    for column in dates.parse(times, order, heading, guess=True):
        if column.layout in ("y", "j") or np.isnan(column.days).any():
            continue  # a lone number may be any count
        with suppress(ValueError, OverflowError):
            past = _followed_round(column)
            write = _Writer(column.layout, times, past)
            even, future, step = _stepped(write.roles, past, count)
            dated = "y" in column.layout or "H" not in write.roles or ":" in times[-1]
            doubtful = dated and bool(column.order) and not times[-1][:3].isdigit()  # as 01/02/03
            yield _Future(even, list(map(write, future)), step, doubtful)


def _followed_round(column: dates.Dates) -> list[datetime]:
    """The times on the clock. A day or a year that is not written goes up as they come round."""
    pairs = zip(column.days.tolist(), column.clock.tolist(), strict=True)
    read = [datetime(1970, 1, 1) + timedelta(days, seconds) for days, seconds in pairs]
    if column.year_digits:
        return read
    turns = np.cumsum([0, *(b < a for a, b in pairwise(read))]).tolist()
    unit = relativedelta(years=1) if column.layout else relativedelta(days=1)
    leap = [n for time, n in zip(read, turns, strict=True) if (time.month, time.day) == (2, 29)]
    first = leap[0] if leap else 0  # the turn that is in the leap year
    return [time + unit * (turn - first) for time, turn in zip(read, turns, strict=True)]


def _stepped(roles: str, past: list[datetime], count: int) -> tuple[float, list[datetime], str]:
    """How even the steps are, the times to come, and the step in words."""
    pairs, last = list(zip(past, past[1:], strict=False)), past[-1]
    steps = [b - a for a, b in pairs]
    step = median_low(steps)  # none is a ValueError
    if step <= timedelta(0) or min(steps) < -timedelta(hours=1):  # summer time may end
        raise ValueError
    even = float(np.mean([abs(other - step) <= 0.4 * step for other in steps]))
    months, usual = Counter(
        12 * (b.year - a.year) + b.month - a.month for a, b in pairs
    ).most_common(1)[0]
    ends = all((time + timedelta(1)).day == 1 for time in past)
    fixed = ends or len({time.day for time in past}) == 1
    if months > 0 and (fixed or usual > steps.count(step)) and not set(roles) & set("wj"):
        if roles == "md" and last.day > 9:
            raise ValueError  # Jan-21, Feb-21 are months of a year
        day = 31 if ends else median_low(time.day for time in past)
        future = [last + relativedelta(months=months * i, day=day) for i in range(1, count + 1)]
        return usual / len(steps), future, f"{months} month{'s' * (months > 1)}"
    working = step == timedelta(1) and timedelta(3) in steps and "y" in roles
    if working and all(time.weekday() < 5 for time in past):
        days = np.busday_offset([last.date()], np.arange(1, count + 1)).tolist()
        even = float(np.mean([np.busday_count(a.date(), b.date()) == 1 for a, b in pairs]))
        return even, [datetime.combine(day, last.time()) for day in days], "a working day"
    return even, [last + i * step for i in range(1, count + 1)], str(step).removesuffix(", 0:00:00")


class _Writer:
    """Writes a time as the record's are written."""

    def __init__(self, layout: str, times: list[str], instants: list[datetime]) -> None:
        self.seen: dict[str, list[str]] = defaultdict(list)
        self.roles, self.form = "", [""]  # the fields, and what stands before and after each
        for time in times:
            found = dates.fields(time, layout)
            spans = {r: s for r, s in found.spans.items() if r not in "zZ"} if found else {}
            for role, span in spans.items():
                self.seen[role].append(time[span])
            if len(spans) >= len(self.roles):  # midnight may be written without its hour
                edges = [0, *(i for s in spans.values() for i in (s.start, s.stop)), len(time)]
                self.roles, self.form = "".join(spans), [time[a:b] for a, b in pairwise(edges)]
        if any(int(hour) > 24 for hour in self.seen.get("H", ())):
            raise ValueError  # a duration, and not a time of day
        self.months = dict(zip((t.month for t in instants), self.seen.get("m", ()), strict=False))
        self.bare = any(len(text) == 1 for role in "md" for text in self.seen.get(role, ()))

    def __call__(self, time: datetime) -> str:
        hour = time.hour
        if "24" in self.seen.get("H", ()) and not (hour or time.minute):
            time, hour = time - timedelta(1), 24
        if dates.half_of_day(" ".join(self.form[::2])):
            hour = (hour - 1) % 12 + 1
        year, week, weekday = time.isocalendar()
        values = {"y": year if "w" in self.roles else time.year, "m": time.month, "d": time.day}
        values |= {"q": (time.month + 2) // 3, "j": time.timetuple().tm_yday, "w": week}
        values |= {"u": weekday, "H": hour, "M": time.minute, "S": time.second}
        pieces = [_WORD.sub(lambda m: _word(m[0], time), text) for text in self.form]
        for i, role in enumerate(self.roles):
            seen = self.seen[role]
            if role == "f":
                text = f"{time.microsecond:06d}000"[: max(map(len, seen))]
            elif not seen[-1].isdecimal():
                text = self._month(time.month)
            else:
                padded = any(text[0] == "0" and len(text) > 1 for text in seen)
                width = 1 if self.bare and not padded and role in "mdH" else min(map(len, seen))
                width = len(seen[-1]) if role == "y" else width
                text = f"{values[role] % (10**width if role == 'y' else 1000):0{width}d}"
            pieces[2 * i + 1] = text
        return "".join(pieces)

    def _month(self, month: int) -> str:
        """As the record spells it. For one that it lacks, English."""
        words = list(self.months.values())
        name = WORDS.MONTHS[month - 1][0]
        if any(len(word) > 3 and word.lower() != "sept" for word in words):
            name = next(word for word in reversed(WORDS.MONTHS[month - 1]) if word.istitle())
        return self.months.get(month) or _cased(name, words[-1])


def _word(word: str, time: datetime) -> str:
    """A word between the fields, some of which depend on the time."""
    if word.lower() in ("am", "pm", "a", "p"):
        return _cased("ap"[time.hour >= 12], word) + word[1:]
    if word in ("st", "nd", "rd", "th"):
        return {1: "st", 2: "nd", 3: "rd", 21: "st", 22: "nd", 23: "rd", 31: "st"}.get(
            time.day, "th"
        )
    if WORDS.weekday(word) is not None:
        return _cased(WORDS.WEEKDAYS[time.weekday()][len(word) > 3], word)
    return word


def _cased(word: str, like: str) -> str:
    return word.upper() if like.isupper() else word.lower() if like.islower() else word
