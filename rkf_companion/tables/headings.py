"""What the heading of a column says that it holds."""

from __future__ import annotations

import re
from functools import lru_cache

PARTS = ("year", "month", "day", "hour", "minute", "second")

_ROLES = {
    "year": "year|jahr|yyyy|yy|yr|année|annee|an|año|anno|ano|jaar|år",
    "month": "month|mm|mo|mon|mnth|monat|mois|mes|mese|maand",
    "day": "day|dd|dy|da|doy|jday|julian.?day|day.of.year|tag|jour|día|dia|giorno|dag",
    "hour": "hours?|hh|hrs?|hhmm|hrmn|stunde|heure|hora|ora|uur",
    "minute": "minutes?|mn|mi|mins?",
    "second": "seconds?|ss|secs?",
    "time": "t|zeit|datum|mess.datum|uhrzeit|fecha|temps|tiempo|tijd|x_value|epoch|"
    "unix|m?jd|week|wk|quarter|qtr|yyyymm(dd)?(hh)?|(decimal|elapsed|unix|utc|local)?[ _]?"
    "(date|time|date.?time|time.?stamp)([ _](s|ms|sec|min|h|utc|gmt|local))?",
    "step": "k|step|index",
    "counter": "#|record|recnum|"
    r"(site|stations?|record|sample|scan|serial)[ _]?(no|nr|id|number)\.?",
}
_PATTERNS = {
    role: re.compile(rf"({names})(\s*[(\[/,].*)?", re.IGNORECASE) for role, names in _ROLES.items()
}
_CERTAIN = re.compile(
    r"(time|timestamp|date|datetime|year|month|day|step|index|zeit|datum|jahr)(\s*[(\[/].*)?",
    re.IGNORECASE,
)
_UNIT = re.compile(r"[^\W\d]{0,2}|\d+[a-z]|[(\[].*|\D*[/°%:-].*|deg\w*|[kh]Pa|pp[mb]|UTC|GMT")


@lru_cache(1024)
def role(heading: str) -> str:
    """One of `PARTS`, "time" for a time in one column, "step", "counter", or else ""."""
    return next((role for role, pattern in _PATTERNS.items() if pattern.fullmatch(heading)), "")


def is_unit(cell: str) -> bool:
    """Whether a cell under a heading looks like its unit or its format."""
    return bool(_UNIT.fullmatch(cell) or role(cell))


def is_certain(heading: str) -> bool:
    """Whether no sensor would be called so. T may be a temperature, and mm the rain."""
    return bool(_CERTAIN.fullmatch(heading))
