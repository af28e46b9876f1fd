"""The order and the spacing of the rows, from the columns that tell the time."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from rkf.support.matrices import Array
from rkf.support.timeline import Timeline
from rkf_companion.tables import dates, numerals
from rkf_companion.tables.headings import PARTS

_DAY = 86400.0
_SECONDS = {"day": _DAY, "hour": 3600.0, "minute": 60.0, "second": 1.0}


def run_on(cells: Sequence[str]) -> bool:
    """Whether a few cells follow one another as the times of one record would."""
    for line in timelines([("time", list(cells))]):
        sizes = np.abs(line.steps)
        if line.direction and len(sizes) > 1 and sizes.max() <= 3 * sizes.min():
            return True
    return False


def timelines(
    columns: list[tuple[str, list[str]]], order: str | None = None
) -> dict[Timeline, str]:
    """Each way to read the times, with the order of day and month that it assumes, if any.

    The times come as columns, each with its role from `headings`.
    """
    parts: dict[str, Array] = {}
    texts = []
    for role, cells in columns:
        values = _numbers(cells)
        if values is None or role == "date" or (role == "time" and dates.is_packed(cells[0])):
            texts.append(cells)
        else:
            parts.setdefault(role, values)
    if not texts:
        return {_timeline(*_from_parts(parts)): ""}

    texts = [dict(columns)[role] for role in PARTS[:3] if role in parts] + texts
    clock = {role: values for role, values in parts.items() if role in PARTS[3:]}
    if "time" in parts and not clock:
        clock = {"hour": parts["time"]}
    for count in range(len(texts), 0, -1):  # a later column may be another date, such as an end
        found = _from_text([" ".join(row) for row in zip(*texts[:count], strict=True)], order)
        if found and clock and (np.diff(found[0][0]) == 0).any():
            found = [(seconds + _seconds(clock), period, name) for seconds, period, name in found]
        if found:
            return {_timeline(seconds, period): name for seconds, period, name in found}
    values = parts.get("time", _numbers(texts[0]))
    return {} if values is None else {Timeline(values): ""}


def _numbers(cells: list[str]) -> Array | None:
    for mark in ".,":
        if 2 * sum(numerals.value(cell, mark) is None for cell in cells[:20]) <= len(cells[:20]):
            with suppress(ValueError):
                return numerals.values(cells, mark)
    return None


def _timeline(instants: Array, period: float) -> Timeline:
    """A time that comes round again after a period, as the hour does, is followed round."""
    line = Timeline(instants)
    if not period or line.direction == 1:
        return line
    steps = (np.diff(instants[line.rows]) + period / 3) % period - period / 3
    followed = np.full(len(instants), np.nan)
    followed[line.rows] = np.cumulative_sum(steps, include_initial=True)
    round_ = Timeline(followed)
    return round_ if round_.direction or not line.direction else line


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
    """The instants in seconds, their period and their order, for each layout that fits best."""
    sample = cells[:20]
    timely = sum(dates.is_time(c) or dates.is_word(c) or c[:1].isdigit() for c in sample)
    found = dates.parse(cells, order) if 2 * timely > len(sample) else []
    read = [np.isfinite(column.days).sum() for column in found]
    found = [column for column, count in zip(found, read, strict=True) if count == max(read)]
    found = [column for column in found if column.layout != "ym"] or found  # 21/03 is a day
    return [_in_seconds(column) for column in found]


def _in_seconds(column: dates.Dates) -> tuple[Array, float, str]:
    days, period = column.days, 36525 * (column.year_digits < 3)
    if not column.year_digits:
        leap = np.nanmin(days) < np.datetime64("2001-01-01").astype(int)
        period = 365 + int(leap) if column.layout else 1
    seconds = (days - np.nanmin(days)) * _DAY + column.clock - column.offset
    return seconds, period * _DAY, column.order
