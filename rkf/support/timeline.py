"""The order and the spacing of a record's times: one check, for files and for pandas and xarray."""

import re
import sys
import warnings
from contextlib import suppress
from typing import Any

import numpy as np

_TIME = r"(t|(?i:(date)?time(stamp)?|date|year|day|step))([\W_].*)?"  # as an index may be named
_DATE = r"(1[6-9]|2[01])\d\d(\d{4})?"


class Timeline:
    """The steps between some times, which are NaN where a row has none.

    Attributes:
        rows: Those that have a time.
        steps: From each of them to the next.
        direction: 1 if time runs forwards, -1 if backwards, and 0 if both ways.
        uneven: The rows that follow a step of unusual length. Months are even; weekends are not.
    """

    def __init__(self, seconds: np.ndarray) -> None:
        self.rows = np.flatnonzero(np.isfinite(seconds))
        self.steps = steps = np.diff(seconds[self.rows])
        each = steps / np.diff(self.rows)
        usual = np.quantile(each, 0.5, method="lower") if each.size else 0  # never between two
        self.uneven = self.rows[1:][np.abs(each - usual) > 0.4 * abs(usual)]
        if 60 <= abs(usual) < 3600:
            # Where summer time ends, one step is an hour short, and its neighbours are not.
            even = np.pad(steps == usual, 1, constant_values=True)
            steps[np.isclose(steps, usual - np.sign(usual) * 3600) & even[:-2] & even[2:]] = 0
        self.direction = 1 if (steps >= 0).all() else -1 if (steps <= 0).all() else 0

    def check(self, place: Any, times: Any, otherwise: str) -> list[str]:
        """Refuse rows that run both ways, and give what to warn of. ``place(i)`` names row i."""
        if not self.direction:
            forwards = 2 * np.sum(self.steps < 0) <= np.count_nonzero(self.steps)
            i = self.rows[1:][self.steps < 0 if forwards else self.steps > 0][0]
            fault = f"{place(i)} goes {'back' if forwards else 'forward'} in time, to {times[i]}"
            raise ValueError(f"{fault}, unlike the rest; sort the rows, or {otherwise}")
        advice = "but each row is one step; give a step without readings a row of NaN"
        return [f"the times are unevenly spaced at {place(i)}, {advice}" for i in self.uneven[:1]]


def oldest_first(**series: Any) -> list[Any]:
    """The series of one record, y first, with the index of any that has one checked as its time.

    One that runs newest first is turned round.
    """
    indexes = {name: _index(value) for name, value in series.items() if np.iterable(value)}
    ways = {name: _direction(name, index) for name, index in indexes.items()}
    names = {way: name for name, way in ways.items()}
    if -1 in names and 0 in names:
        doubt = f"{names[-1]} runs newest first, and {names[0]} has no times to show how it runs"
        raise ValueError(f"{doubt}; give it an index of times, or put both oldest first")
    indexed = [(name, ix[:: ways[name] or 1]) for name, ix in indexes.items() if ix is not None]
    for name, index in indexed[1:]:
        first, a, b = indexed[0][0], indexed[0][1][: len(index)], index[: len(indexed[0][1])]
        if not a.equals(b) and ((ways[first] and ways[name]) or b.isin(a).all()):
            _warn(f"the indexes of {first} and {name} differ, but their rows are paired in order")
    return [value[::-1] if ways.get(name) == -1 else value for name, value in series.items()]


def _index(value: Any) -> Any:
    """What labels the rows of an xarray or pandas object; None for anything else."""
    if hasattr(value, "iloc"):
        return value.index
    return value.indexes.get(next(iter(value.dims))) if hasattr(value, "indexes") else None


def _direction(name: str, index: Any) -> int:
    """Check an index. 1 if it is a time that runs forwards, -1 if backwards, and otherwise 0."""
    if index is None or len(index) < 2:
        return 0
    seconds, timed = _seconds(index)
    line, otherwise = Timeline(seconds), f"pass {name}.to_numpy() to take the rows as they stand"
    if not line.steps.any() or (line.direction < 1 and not timed):
        if line.direction < 0 or timed or (line.direction and re.search(r"\d\D+\d", str(index[0]))):
            _warn(f"{name}'s index, from {index[0]}, is not read as time; use dates or {otherwise}")
        return 0
    notes = line.check(lambda i: f"row {i} of {name}", index, otherwise)
    notes = [] if index.dtype.kind == "M" and index.freq else notes  # such as working days
    notes += [f"row {i} of {name} has no time" for i in np.flatnonzero(np.isnan(seconds))[:1]]
    if line.direction < 0:
        notes += [f"{name} runs newest first, and is turned round: results follow {name}[::-1]"]
    for note in notes:
        _warn(note)
    return line.direction * timed


def _seconds(index: Any) -> tuple[np.ndarray, bool]:
    """An index as numbers, and whether they are surely times. Others may only number the rows."""
    numeric = index.dtype.kind in "iuf"
    # Text, years and numbers such as 20210301 are read only as ISO dates, which leave no doubt.
    if not (hasattr(index, "asi8") or numeric) or re.fullmatch(_DATE, str(index[0])):
        with suppress(ValueError, TypeError):
            index = sys.modules["pandas"].to_datetime(index.astype(str), format="ISO8601", utc=True)
    if hasattr(index, "asi8"):
        second = np.timedelta64(1, "s") / np.timedelta64(1, getattr(index, "unit", "s"))
        return np.where(index.isna(), np.nan, (index.asi8 - index.asi8.max()) / second), True
    values = index.to_numpy(float, na_value=np.nan) if numeric else np.zeros(0)
    return values, bool(re.fullmatch(_TIME, str(index.name)))


def _warn(message: str) -> None:
    """Warn at the caller's line, since Python shows a warning only once for each line."""
    level = 1
    while sys._getframe(level).f_globals.get("__name__", "").startswith("rkf."):
        level += 1
    warnings.warn(message, stacklevel=level + 1)
