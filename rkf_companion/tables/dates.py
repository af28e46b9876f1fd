"""Dates and times of day as people write them.

A *layout* says what the numbers of a date stand for, with a letter for each: y for the year, m the
month, d the day, q the quarter, w the week, u the day of the week, and j the day of the year. The
clock has H, M and S, with f for a fraction of a second, and z and Z for the hours and minutes of
its offset from UTC. `fields` finds them in one cell, and `parse` reads a column in each layout
that fits it.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import count
from typing import NamedTuple

import numpy as np
from dateutil import parser

from rkf.support.matrices import Array

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
NINES = str.maketrans("012345678", "9" * 9)  # cells that differ only in digits have one form

_WHOLE = "ymd", "dmy", "mdy", "ydm", "myd", "dym"  # the last three only with a month's name
_LAYOUTS = *_WHOLE, "dm", "md", "ym", "my", "yq", "qy", "yw", "wy", "yj", "ywu", "m", "", "y", "j"
_HINTS = {"q": r"(?i:quart|qtr)", "w": r"(?i:week|wk)", "j": r"(?i:doy|day)"}
_LETTERS = {"q": r"Q\d|\dQ", "w": r"W\d"}

_TOKEN = re.compile(r"(?<=W)\d\d|\d+|[^\W\d_]+")
_HALF = re.compile(r"(?<![^\W\d])([ap])\.?m\b", re.IGNORECASE)
_ZONE = (
    r" ?(?:[AaPp]\.?[Mm]\.?)? ?(?P<name>[A-Z]{1,5}\b|Uhr)?"
    r" ?(?:(?P<z>[+-]\d\d|(?<=[A-Z])[+-]\d):?(?P<Z>\d\d)?)?"
)
_CLOCK = re.compile(  # 9:30, and 9 PM
    r"(?:T|(?<=\d{3}):|(?<![\d:]))(?P<H>\d\d?)"
    r"(?::(?P<M>\d\d?)(?::(?P<S>\d\d?)(?:[.,:](?P<f>\d+))?)?|(?= ?[AaPp]\.?[Mm]))" + _ZONE
)
_CLOCKS = (
    _CLOCK,
    re.compile(  # 9.30 and 9h30, after a date
        r"^\d+\W\w+\W\d+\W+(?P<H>\d\d?)[.h](?P<M>\d\d)(?:\.(?P<S>\d\d)(?:[.,](?P<f>\d+))?)?" + _ZONE
    ),
    re.compile(  # 093000, after an ISO date
        r"^\d{4}(?:\d{4}|-\d\d-\d\d)\D(?P<H>\d\d)(?P<M>\d\d)(?:(?P<S>\d\d)(?:[.,](?P<f>\d+))?)?"
        + _ZONE
        + "$"
    ),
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


WORDS = _Words()


class Dates(NamedTuple):
    """A column of times, read in one layout."""

    layout: str
    days: Array  #: since 1970; NaN for no time. An unwritten year is 2001, or 2000 if leap
    clock: Array  #: seconds since midnight
    offset: Array  #: seconds by which the clock is ahead of UTC
    year_digits: int  #: as the first year is written; 0 if none is
    order: str  #: one of `ORDERS`, if the layout is a choice of which number is the month


class Fields(NamedTuple):
    """Where a cell has each part of its time."""

    spans: dict[str, slice]  #: by letter, from left to right
    guessed: bool  #: whether the cell itself gives too little sign of this meaning


def is_time(cell: str) -> bool:
    """Whether a cell is written as a date or a time of day is."""
    rest, clocks = _CLOCK.subn(" ", cell)
    words = re.findall(r"[^\W\d_]+", rest)
    months = [word for word in words if WORDS.month(word)]
    if len(months) + sum(map(_is_filler, words)) < len(words) or not re.search(r"\d", cell):
        return False
    return bool(clocks or months or re.search(r"\d([-/.]|-?[QMWT]| Q)\d|^Q\d\W\d", rest))


def _is_filler(word: str) -> bool:
    return WORDS.jump(word) or WORDS.weekday(word) is not None or word in "QMWTZ年月日"


def is_word(cell: str) -> bool:
    """Whether a cell is a word of a date: a month, AM or PM."""
    return bool(WORDS.month(cell.rstrip(".,"))) or cell.upper() in ("AM", "PM")


def is_packed(cell: str) -> bool:
    """Whether a number is a date without separators, as 202103 and 2021030114 are."""
    return bool(re.fullmatch(r"(1[89]|20)\d\d(0\d|1[012])([0-3]\d([0-2]\d(\d\d){0,2})?)?", cell))


def has_year(cell: str) -> bool:
    """Whether a time is a whole date, and not only a month, a day or an hour."""
    return len(_TOKEN.findall(_CLOCK.sub(" ", cell, count=1))) > 2


def half_of_day(cell: str) -> str:
    """The letter a for AM, p for PM, and otherwise nothing."""
    return match[1].lower() if (match := _HALF.search(cell)) else ""


def fields(cell: str, layout: str) -> Fields | None:
    """The parts of a cell in a layout. A whole date that has only one reading needs no layout."""
    form = cell.translate(NINES)
    if (found := _fields(form, layout)) or layout not in _WHOLE:
        return found
    others = [found for other in _WHOLE if (found := _fields(form, other))]
    return others[0] if len(others) == 1 else None


@lru_cache(4096)
def _fields(form: str, layout: str) -> Fields | None:
    for clock, rest in _clocks(form):
        tokens = [slice(*m.span()) for m in _TOKEN.finditer(rest)]
        parts = [s for s in tokens if form[s].isdecimal() or WORDS.month(form[s])]
        words = [form[s] for s in tokens if s not in parts]
        if parts and re.fullmatch(r"\d{4}(\d\d){1,5}", form[parts[0]]):  # 202103011430
            parts[:1] = _cut(parts[0], 4)
        left = parts[len(layout) :]  # numbers that may be a clock
        if len(left) == 1 and layout and re.fullmatch(r"\d{4}(\d\d)?", form[left[0]]):  # 1430
            parts[-1:] = _cut(left[0], 2)
        daily = not layout or (len(layout) > 1 and bool({*layout} & {*"dju"}))
        letters = layout + "HMSf" * (daily and not clock)
        date = dict(zip(letters, parts, strict=False))
        texts = {letter: form[span] for letter, span in (date | clock).items()}
        if texts and len(layout) <= len(parts) <= len(letters) and _fit(form, layout, texts):
            spans = dict(sorted((date | clock).items(), key=lambda item: item[1].start))
            unclear = bool(left) and (layout not in _WHOLE or len(texts["y"]) < 4)
            return Fields(spans, unclear or _is_guess(form, layout, texts, words))
    return None


def _clocks(form: str) -> Iterator[tuple[dict[str, slice], str]]:
    """Each place where the clock may be, or none, and the cell with that place left blank."""
    matches = [match for pattern in _CLOCKS for match in pattern.finditer(form)]
    matches = [m for m in matches if not re.fullmatch(r"[.,]\d+", form[m.end() :])]  # 12:34.5
    for match in [*matches, None]:
        clock, rest = {}, _HALF.sub(lambda half: " " * len(half[0]), form)
        for name, text in match.groupdict().items() if match else ():
            if match and text and not WORDS.month(text):
                start, stop = match.span(name)
                clock[name] = slice(start, stop)
                rest = rest[:start] + " " * len(text) + rest[stop:]
        clock.pop("name", None)
        if not re.search(r"(?<![\d:])\d\d?:\d", rest):
            yield clock, re.sub(r"(?<= )h(?= )", " ", rest)


def _cut(span: slice, first: int) -> list[slice]:
    """A run of digits as a first field, and then pairs."""
    edges = [span.start, *range(span.start + first, span.stop + 1, 2)]
    return [slice(a, b) for a, b in zip(edges, edges[1:], strict=False)]


def _fit(form: str, layout: str, texts: dict[str, str]) -> bool:
    """Whether each field is written as its part of a date can be."""
    if any(re.search(sign, form) and letter not in layout for letter, sign in _LETTERS.items()):
        return False
    if layout in _WHOLE[3:] and (texts["m"].isdecimal() or len(texts["y"]) < 4):
        return False
    if ("H" not in texts and half_of_day(form)) or (layout == "m" and "H" in texts):
        return False
    year = (4,) if layout == "y" else (1, 2, 4) if layout in ("dmy", "mdy") else (2, 4)
    widths = {"y": year, "j": (1, 2, 3), "f": range(1, 16)}
    return all(
        len(text) in widths.get(letter, (1, 2)) if text.isdecimal() else letter in "mz"
        for letter, text in texts.items()
    )


def _is_guess(form: str, layout: str, texts: dict[str, str], words: list[str]) -> bool:
    """Whether a layout is only possible. 2019 3 may be a quarter, but nothing in it says so."""
    if not all(map(_is_filler, words)):  # perhaps a month in another language
        return True
    if any(letter in layout and not re.search(sign, form) for letter, sign in _LETTERS.items()):
        return True
    if layout == "":
        return any(WORDS.weekday(word) is not None for word in words)
    if layout == "j":
        ordinal = bool({*words} & {"st", "nd", "rd", "th", "日"})
        return not ("H" in texts or ordinal or form.isdecimal())  # 12% is no day
    if layout == "m":
        return texts["m"].isdecimal()
    return layout == "yj" and (len(texts["y"]), len(texts["j"])) != (4, 3)


def parse(
    cells: Sequence[str], order: str | None = None, heading: str = "", guess: bool = False
) -> list[Dates]:
    """The column in each layout that reads more than half of it, likeliest first.

    ``order`` is one of `ORDERS`. With ``guess``, layouts are tried that the cells only allow; those
    at which the ``heading`` hints come first.
    """
    layouts = _layouts(cells[:20], order, heading, guess)
    if not layouts:
        return []
    forms: dict[str, int] = defaultdict(count().__next__)
    which = np.fromiter((forms[cell.translate(NINES)] for cell in cells), np.int32, len(cells))
    groups = np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
    found = []
    for layout, name in layouts.items():
        read = []
        for form, rows in zip(forms, groups, strict=True):
            parts = fields(form, layout)
            if parts and (guess or layout == "yj" or not parts.guessed):  # 2021 1 after 2020 366
                read.append((form, parts.spans, rows))
        table = _table(cells, read, 2001)
        if "y" not in layout and np.isnan(table[0]).any():  # perhaps for 29 February
            table = min(table, _table(cells, read, 2000), key=lambda t: np.isnan(t[0]).sum())
        if 2 * np.isfinite(table[0]).sum() > len(cells):
            digits = len(read[0][0][read[0][1].get("y", slice(0))])
            found.append(Dates(layout, table[0], table[1], table[2], digits, name))
    return [dates for dates in found if dates.order == order] or found


def _layouts(sample: Sequence[str], order: str | None, heading: str, guess: bool) -> dict[str, str]:
    """Those that fit some of the cells, each with the order of day and month that it assumes."""
    hinted = {letter for letter, hint in _HINTS.items() if re.search(hint, f"{sample} {heading}")}
    found: dict[str, str] = {}
    for layout in sorted(_LAYOUTS, key=lambda layout: not hinted.intersection(layout)):
        for form in (cell.translate(NINES) for cell in sample):
            if not (parts := _fields(form, layout)) or (parts.guessed and not guess):
                continue
            texts = [form[span] for span in parts.spans.values()]
            unhinted = parts.guessed and {*layout} & {*"qwj"} - hinted
            if unhinted and len(texts) > 2 and len(texts[1]) < 3:
                continue  # the second of three numbers is a month, unless something says otherwise
            name = {"dm": "dmy", "md": "mdy"}.get(layout, layout)
            found[layout] = name if name in ORDERS and all(map(str.isdecimal, texts)) else ""
            break
    if order in found.values():
        return {layout: name for layout, name in found.items() if name in ("", order)}
    return found


def _table(
    cells: Sequence[str], groups: list[tuple[str, dict[str, slice], Array]], unwritten: int
) -> Array:
    """`_instants` for each group of rows that have one form, and NaN for the other rows."""
    table = np.full((3, len(cells)), np.nan)
    for form, spans, rows in groups:
        text = "".join(map(cells.__getitem__, rows)).encode("ascii", "replace")
        codes = np.frombuffer(text, np.uint8).reshape(len(rows), -1)
        table[:, rows] = _instants(form, spans, codes, unwritten)
    return table


def _instants(form: str, spans: dict[str, slice], codes: Array, unwritten: int) -> Array:
    """The days, clocks and offsets of cells of one form, given as rows of character codes."""

    def part(letter: str, default: int = 0) -> Array:
        span = spans.get(letter, slice(0))
        text = form[span].lstrip("+-")[:15]
        if not text or text.strip("9"):  # a month's name, or digits of another script
            return np.full(len(codes), WORDS.month(text) or int(text or default))
        first = span.start + (letter == "z")
        value = np.zeros(len(codes), np.int64)
        for column in codes[:, first : first + len(text)].T:
            value = 10 * value + (column - ord("0"))
        return value

    def first_day(months: Array) -> Array:
        return months.astype("M8[M]").astype("M8[D]").astype(np.int64)

    year = part("y", unwritten)
    valid = (year > 0) | (short := len(form[spans.get("y", slice(0))]) < 3)
    if "y" in spans and short:
        year = year + np.where(year < 69, 2000, 1900)
    month = 3 * part("q") - 2 if "q" in spans else part("m", 1)
    months = 12 * (year - 1970) + month - 1
    days = first_day(months) + part("d", 1) - 1
    valid &= (month >= 1) & (month <= 12) & (part("d", 1) >= 1) & (days < first_day(months + 1))
    if "j" in spans:
        days += part("j") - 1
        valid &= (part("j") >= ("y" in spans)) & (part("j") <= 366)
    if "w" in spans:  # a week belongs to the year of its Thursday, as 1 January 1970 was one
        thursday = days + -days % 7 + 7 * (part("w") - 1)
        valid &= (thursday >= days) & (thursday < first_day(months + 12))
        valid &= (part("u", 1) >= 1) & (part("u", 1) <= 7)
        days = thursday + part("u", 1) - 4

    hour = part("H")
    if "H" in spans and (half := half_of_day(form)):
        hour = hour % 12 + 12 * (half == "p")
    if ":" not in form:  # bare numbers are a clock only if they could be
        valid &= (hour <= 24) & (part("M") < 60) & (part("S") <= 60)
    places = min(len(form[spans.get("f", slice(0))]), 15)
    clock = 3600 * hour + 60 * part("M") + part("S") + part("f") / 10**places
    sign = -1 if form[spans.get("z", slice(0))].startswith("-") else 1
    return np.array(
        [np.where(valid, days, np.nan), clock, sign * (3600 * part("z") + 60 * part("Z"))]
    )
