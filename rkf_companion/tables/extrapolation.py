"""Continuing a column of times beyond its last row, in the form in which it is written."""

from __future__ import annotations

import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from statistics import median_low
from typing import Any, NamedTuple

import numpy as np
from dateutil.relativedelta import relativedelta

from rkf_companion.tables.times import _WORDS, ORDERS, _is_packed, is_word

RECENT = 1000  # rows from which the form and the spacing are learnt

# The fields of a date: year, month, day, quarter, day of the year, week, and day of the week.
_DATES = "ymd", "dmy", "mdy", "dm", "md", "ym", "my", "yq", "qy", "yw", "yj", "ywu", "m", ""
_CLOCK = "HMSf"  # hour, minute, second, and its fraction
_HINTS = {"q": r"Q\d|\dQ|(?i:quart|qtr)", "w": r"W\d|(?i:week|wk)", "j": r"(?i:doy|day)"}
_NUMBER = re.compile(r"(\D*?)([-+]?\d+(?:[.,](\d*))?([eE][-+]?\d+)?)(\D*)")
_ZONE = re.compile(r"(?<=:\d\d)([.,]\d+)?( ?[A-Z]{0,3}[-+]\d\d:?(?:\d\d)?)$")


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
    dated = _is_packed(recent[-1]) or any(map(is_word, re.findall(r"[^\W\d_]+", recent[-1])))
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


def _pieces(time: str) -> list[str]:
    """What stands between the fields, and the fields, in turn. A time zone is no field."""
    zone = match[2] if (match := _ZONE.search(time)) else ""
    pieces = [""]
    for token in re.findall(r"\d+|[^\W\d_]+|.", time.removesuffix(zone)):
        fields = [token] * (token.isdecimal() or bool(_WORDS.month(token)))
        if token.isdecimal() and _is_packed(token) and len(pieces) == 1:
            fields = [token[:4], *re.findall("..", token[4:])]
        elif re.fullmatch(r"\d{4}(\d\d)?", token) and len(pieces) == 7 and ":" not in time:
            fields = re.findall("..", token)  # 0930, after a date
        for field in fields:
            pieces += [field, ""]
        pieces[-1] += "" if fields else token
    pieces[-1] += zone
    return pieces


def _dates(times: list[str], count: int, heading: str, order: str | None) -> Iterator[_Future]:
    """A future for each meaning of the fields under which the times are dates that run on."""
    rows = [_pieces(time) for time in times]
    form = max(reversed(rows), key=len)  # midnight may be written without its hour
    fields, size = form[1::2], len(form) // 2
    hours = [i for i in range(size) if form[2 * i + 2][:1] == ":" and len(fields[i]) < 3]
    hinted = {role for role, hint in _HINTS.items() if re.search(hint, f"{times[-1]} {heading}")}
    doubtful = all(len(field) < 3 for field in fields[:2])  # as 01/02/03 is
    for date in sorted(_DATES, key=lambda date: not hinted.intersection(date)):
        clock = _CLOCK[: max(size - len(date), 0)] if not date or {*date} & {*"dju"} else ""
        place = hours[0] if hours else len(date)
        roles = date[:place] + clock + date[place:]
        if len(roles) != size or not size or (hours and roles[place] != "H"):
            continue
        if date in ORDERS and doubtful and order not in (None, date):
            continue
        if {*date} & {*"qwj"} - hinted and size > 2 and len(fields[1]) < 3:
            continue  # the second of three numbers is a month, unless something says otherwise
        with suppress(ValueError, OverflowError):
            instants = _instants(roles, rows)
            even, future, step = _stepped(roles, instants, count)
            written = map(_Writer(roles, form, rows, instants), future)
            yield _Future(even, list(written), step, doubtful and date in ORDERS)


def _instants(roles: str, rows: list[list[str]]) -> list[datetime]:
    """The times. A day or a year that is not written is followed round."""
    for first in range(2001, 2004):  # without years, one of these puts 29 February in a leap year
        with suppress(ValueError):
            return _instants_from(first, roles, rows)
    return _instants_from(2004, roles, rows)


def _instants_from(first: int, roles: str, rows: list[list[str]]) -> list[datetime]:
    found: list[datetime] = []
    for row in rows:
        texts = dict(zip(roles, row[1::2], strict=False))
        if any(len(text) > 2 + (role == "j") for role, text in texts.items() if role not in "ymf"):
            raise ValueError
        value = {r: (r == "m" and _WORDS.month(text)) or int(text) for r, text in texts.items()}
        if "y" in roles and len(texts.get("y", "")) not in (2, 4):
            raise ValueError
        year = value.get("y", found[-1].year if found else first)
        year += 0 if year > 99 else 2000 if year < 69 else 1900
        day = datetime(year, value.get("m", 3 * value.get("q", 1) - 2), value.get("d", 1))
        if "w" in value:
            day = datetime.fromisocalendar(year, value["w"], value.get("u", 1))
        hour, minute, second = (value.get(role, 0) for role in "HMS")
        if half := re.search(r"\b([ap])\.?m\b", " ".join(row[::2]).lower()):
            hour = hour % 12 + 12 * (half[1] == "p")
        if hour > 24 or minute > 59 or second > 60 or not 1 <= value.get("j", 1) <= 366:
            raise ValueError
        seconds = 3600 * hour + 60 * minute + second + float(f"0.{texts.get('f', 0)}")
        instant = day + timedelta(value.get("j", 1) - 1, seconds)
        while found and instant < found[-1] and "y" not in roles:
            instant += relativedelta(years=1) if "m" in roles else timedelta(1)
        found.append(instant)
    return found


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

    def __init__(
        self, roles: str, form: list[str], rows: list[list[str]], instants: list[datetime]
    ) -> None:
        self.roles, self.form = roles, form
        self.seen = {
            role: [row[2 * i + 1] for row in rows if len(row) > 2 * i + 1]
            for i, role in enumerate(roles)
        }
        self.months = dict(zip((t.month for t in instants), self.seen.get("m", ()), strict=False))
        self.bare = any(len(text) == 1 for role in "md" for text in self.seen.get(role, ()))

    def __call__(self, time: datetime) -> str:
        hour = time.hour
        if "24" in self.seen.get("H", ()) and not (hour or time.minute):
            time, hour = time - timedelta(1), 24
        if re.search(r"\b[ap]\.?m\b", " ".join(self.form[::2]).lower()):
            hour = (hour - 1) % 12 + 1
        year, week, weekday = time.isocalendar()
        values = {"y": year if "w" in self.roles else time.year, "m": time.month, "d": time.day}
        values |= {"q": (time.month + 2) // 3, "j": time.timetuple().tm_yday, "w": week}
        values |= {"u": weekday, "H": hour, "M": time.minute, "S": time.second}
        pieces = [re.sub(r"[^\W\d_]+", lambda m: _word(m[0], time), text) for text in self.form]
        for i, role in enumerate(self.roles):
            seen = self.seen[role]
            if role == "f":
                text = f"{time.microsecond:06d}000"[: max(map(len, seen))]
            elif not seen[-1].isdecimal():
                text = self._month(time.month)
            else:
                padded = any(text[0] == "0" and len(text) > 1 for text in seen)
                width = 1 if self.bare and not padded and role in "mdH" else min(map(len, seen))
                text = f"{values[role] % (10**width if role == 'y' else 1000):0{width}d}"
            pieces[2 * i + 1] = text
        return "".join(pieces)

    def _month(self, month: int) -> str:
        """As the record spells it. For one that it lacks, English."""
        words = list(self.months.values())
        name = _WORDS.MONTHS[month - 1][0]
        if any(len(word) > 3 and word.lower() != "sept" for word in words):
            name = next(word for word in reversed(_WORDS.MONTHS[month - 1]) if word.istitle())
        return self.months.get(month) or _cased(name, words[-1])


def _word(word: str, time: datetime) -> str:
    """A word between the fields, some of which depend on the time."""
    if word.lower() in ("am", "pm", "a", "p"):
        return _cased("ap"[time.hour >= 12], word) + word[1:]
    if word in ("st", "nd", "rd", "th"):
        return {1: "st", 2: "nd", 3: "rd", 21: "st", 22: "nd", 23: "rd", 31: "st"}.get(
            time.day, "th"
        )
    if _WORDS.weekday(word) is not None:
        return _cased(_WORDS.WEEKDAYS[time.weekday()][len(word) > 3], word)
    return word


def _cased(word: str, like: str) -> str:
    return word.upper() if like.isupper() else word.lower() if like.islower() else word
