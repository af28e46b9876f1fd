"""Values that stand for no reading: those that the user names, and the customary ones."""

from __future__ import annotations

import re
from collections.abc import Sequence
from numbers import Real

import numpy as np

from rkf.support.matrices import Array
from rkf_companion.tables import numerals

Missing = str | float | Sequence[str | float] | None

_NINES = [float(f"{'9' * m}.{'9' * n}") for m in range(2, 10) for n in range(7)]
_FILLS = [*_NINES, *(-fill for fill in _NINES), -9.9, -9.99, -9.999, -999.25, -99.0]
_FILLS += [sign * fill for sign in (1, -1) for fill in (6999, 7999, 7777, 8888, 32767, 32768)]
_FILLS += [65535, 2**31 - 1, -(2**31), 2**32 - 1]
_HUGE = 1e20  # and beyond: 1e20, 1e35, NetCDF's 9.97e36, an instrument's 9.9e37


class Gaps:
    """What ``--missing`` says."""

    def __init__(self, missing: Missing) -> None:
        several = isinstance(missing, Sequence | np.ndarray) and not isinstance(missing, str)
        given = list(missing) if several else [] if missing is None else [missing]  # type: ignore[arg-type]
        if not all(isinstance(item, str | Real) for item in given):
            raise ValueError(f"--missing is {missing!r}; expected numbers or marks, or none")
        self._given = [str(item).strip() for item in given]
        named = [part.strip() for item in self._given for part in item.split(",")]
        self.trusting = "none" in named  #: whether a customary fill value is a reading
        self.marks = frozenset(mark for mark in named if not numerals.is_number(mark))

    def values(self, decimal: str) -> list[float]:
        """The numbers named. Where the file has decimal commas, -99,9 is one of them."""
        found = []
        for item in self._given:
            one = decimal == "," and re.fullmatch(r"[+-]?\d+,\d+", item)
            for part in [item.replace(",", ".")] if one else item.split(","):
                found.append(numerals.value(part.strip(), "."))
        return [value for value in found if value is not None]

    def suspect(self, column: Array) -> int | None:
        """The first row with a customary fill value that lies far outside the rest."""
        customary = np.isin(column, _FILLS) | (np.abs(column) >= _HUGE)
        if self.trusting or not customary.any():
            return None
        rest, fills = column[~customary & ~np.isnan(column)], column[customary]
        if rest.size:
            outside = np.maximum(rest.min() - fills, fills - rest.max())
            far = outside > np.maximum(
                np.ptp(rest) * np.where(abs(fills) < 99, 5, 1), abs(fills) / 3
            )
            far |= (fills <= -99) & (rest.min() >= 0)
            # Readings that are huge in their own right spread over many values.
            far &= (np.abs(fills) < _HUGE) | (np.abs(rest).max() < np.abs(fills) / 1e6)
        else:
            far = (fills <= -99) | (fills.size > 1 and np.ptp(fills) == 0)
        return int(np.flatnonzero(customary)[far.argmax()]) if far.any() else None
