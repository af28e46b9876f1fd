"""Numbers as people write them: either decimal mark, grouped digits, marks for no value."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable

import numpy as np

from rkf.support.matrices import Array

MISSING = {"", "nan", "-nan", "na", "n/a", "n.a.", "null", "none", "<na>", "-", "--", "–", "—"}
MISSING |= {"#n/a", "#nv", "#n/b", "#n/d"}  # Excel's, in several languages
MISSING |= {"missing"}
FLAGS = "*#†"  # after a number, they mark it as estimated or the like

_MARK = re.compile(r"MM|[-*/?.]+")  # MM in capitals only, since mm is a unit
_FORMS = {
    mark: re.compile(
        rf"[+-]?(\d+|[1-9]\d{{0,2}}([{group} '’\xa0\u202f]\d{{3}})+|(?=[{mark}]\d))"
        rf"([{mark}]\d*)?([eEdD][+-]?\d+)?",
        re.ASCII,
    )
    for mark, group in ((".", ","), (",", "."))
}
_WITH_UNIT = re.compile(r"[-+−]?[$€£¥<>≤≥~≈(]? ?[-+−]?[.,]?\d[\d.,' ]*([eE][-+]?\d+)?(\D+\d?)?")
_PLAIN = {
    mark: str.maketrans({mark: ".", "d": "e", "D": "e"} | dict.fromkeys(f"{group} '’\xa0\u202f"))
    for mark, group in ((".", ","), (",", "."))
}


class NumeralError(ValueError):
    """A cell is neither a finite number nor a mark of no value."""

    def __init__(self, index: int) -> None:
        super().__init__(f"cell {index} is not a finite number")
        self.index = index


def is_missing(cell: str) -> bool:
    """Whether a cell says that there is no value."""
    return cell.lower() in MISSING or bool(_MARK.fullmatch(cell))


def value(cell: str, decimal: str) -> float | None:
    """The number in a cell; NaN for a mark of no value, and None for anything else."""
    cell = cell.replace("−", "-").removeprefix("'")
    if _FORMS[decimal].fullmatch(cell):
        return float(cell.translate(_PLAIN[decimal]))
    if cell[-1:] in FLAGS and _FORMS[decimal].fullmatch(cell[:-1]):
        return float(cell[:-1].translate(_PLAIN[decimal]))
    if cell.lower().lstrip("+-") in ("inf", "infinity"):
        return float(cell)
    return math.nan if is_missing(cell) else None


def values(cells: list[str], decimal: str) -> Array:
    """The `value` of each cell, which must be finite or missing."""
    found = np.empty(len(cells))
    for i, cell in enumerate(cells):
        try:  # most cells are plain, and float is many times quicker
            plain = cell if decimal == "." else cell.replace(".", "_").replace(",", ".")
            number = value(cell, decimal) if "_" in plain else float(plain)
        except ValueError:
            number = value(cell, decimal)
        if number is None:
            raise NumeralError(i)
        found[i] = number
    if np.isinf(found).any():
        raise NumeralError(int(np.isinf(found).argmax()))
    return found


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return not is_missing(cell) and any(value(cell, mark) is not None for mark in ".,")


def decimal_mark(cells: Iterable[str], delimiter: str) -> str:
    """The decimal mark that the cells show. 1,234 and 1.234 alone show none."""
    unclear, whole = "", False
    for cell in cells:
        point, comma = value(cell, "."), value(cell, ",")
        if (point is None) != (comma is None):
            return "." if comma is None else ","
        if point != comma and not is_missing(cell):
            unclear = cell if "," in cell or not unclear else unclear
        elif point is not None and not is_missing(cell):
            whole = True
    usual = "," if delimiter == ";" else "."
    # Beside 963, a semicolon file's 1.120 may well be a thousand and more.
    if not unclear or usual in unclear or ("." in unclear and not whole):
        return "," if "," in unclear else "."
    raise ValueError(doubt(unclear))


def shows_mark(cell: str) -> bool:
    """Whether a cell is a number under one decimal mark only, as 1.5 and 0,125 are."""
    marked = "." in cell or "," in cell
    return marked and (value(cell, ".") is None) != (value(cell, ",") is None)


def doubt(cell: str) -> str:
    """What to say of a number such as 1.120."""
    return (
        f"{cell!r} may have a decimal mark or a thousands separator; say which is the decimal "
        "mark, with --decimal . or --decimal ,"
    )


def has_unit(cell: str) -> bool:
    """Whether a cell is a number with a unit or a sign beside it, as 12%, 5 kg, $3 and <0.1 are."""
    return bool(_WITH_UNIT.fullmatch(cell)) and not is_number(cell)
