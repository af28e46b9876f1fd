"""Whose work a file is, as far as its path tells."""

from __future__ import annotations

import re
from collections.abc import Collection
from pathlib import PurePath
from typing import NamedTuple

_MOODLE = re.compile(r"(.+)_(\d+)_assignsubmission_")
_CANVAS = re.compile(r"(?i)([^_]+)_(?:LATE_|(?=\d+_\d{3}))(\d+)_\d+_")  # but not a_2025_10_01_
_SUFFIXES = re.compile(r"(?i)(\.(ipynb|txt|json|html|pdf|docx?|jpe?g|png|heic|zip|tar|gz))+$")
_COMMON_WORD = re.compile(
    r"(?i)(lab|problem|set|problemset|week|assignment|submission|download|notebook)s?"
    r"|late|submitted|homework|work|untitled|copy|final|\d{1,2}"
)


class Account(NamedTuple):
    """A student as Moodle or Canvas names them."""

    name: str
    number: str
    lasting: bool  # Canvas numbers the student; Moodle gives a new number with each assignment

    @property
    def numbered(self) -> str:
        """A name that no other student has."""
        return f"{self.name}_{self.number}"


def account(file: PurePath) -> Account | None:
    """The student, if any part of the path is in Moodle's style, or failing that in Canvas's."""
    for pattern in (_MOODLE, _CANVAS):
        for part in file.parts:
            if (match := pattern.match(part)) and not _nobody(match[1]):
                return Account(match[1], match[2], pattern is _CANVAS)
    return None


def candidates(file: PurePath, assignments: Collection[str]) -> list[str]:
    """The names that the path offers, likeliest first. A platform's name is the only one."""
    spelled = [re.sub("[-_]", "[-_ ]?", name) for name in assignments]
    # Blackboard's title and username may both hold underscores. Too long a name merges nobody.
    titles = "|".join([*spelled, r"(?:problem_)?(?:set|lab|week)_\d+", "[^_]+"])
    for part in file.parts:
        if match := re.match(rf"(?i)(?:{titles})_(.+?)_attempt_\d{{4}}-", part):
            return [match[1]]
    if found := account(file):
        return [found.name if found.lasting else found.numbered]
    parts = [*file.parent.parts, _SUFFIXES.sub("", file.name)]
    for name in spelled:
        parts = [re.sub(rf"(?i)(?<![a-z\d]){name}(?![a-z\d])", "", p).strip(" -_.") for p in parts]
    return [part for part in parts if not _nobody(part)] or [file.as_posix()]


def _nobody(part: str) -> bool:
    """Whether this says only what the work is, as "Week 5 download" does."""
    words = re.findall(r"[^\W\d_]+|\d+", part)
    return not part.isdigit() and all(map(_COMMON_WORD.fullmatch, words))
