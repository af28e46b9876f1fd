"""The routes through the syllabus: which lectures a class is given."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

from rkf_companion.book import student

RECORD = "route.txt"  # in the teacher's folder and in the students'


@dataclass(frozen=True)
class Route:
    """The lectures that are ``given``, and those whose chapters the class is to ``read`` alone."""

    name: str
    given: frozenset[int]
    read: frozenset[int] = frozenset()

    @property
    def known(self) -> frozenset[int]:
        """The lectures that a problem may need."""
        return self.given | self.read

    def among(self, paths: Iterable[Path]) -> list[Path]:
        """Those labs or slides that belong to a lecture that is given."""
        return [path for path in paths if lecture_of(path) in self.given]


def lecture_of(path: Path) -> int:
    """The number with which the name of a lab or of a file of slides begins."""
    number = path.name.partition("-")[0]
    if not number.isdecimal():
        raise ValueError(f"{path} has no lecture's number; expected a name such as 02-kalman")
    return int(number)


FULL = Route("full", frozenset(map(lecture_of, student.labs())))
ROUTES = (
    FULL,
    Route("control", frozenset({1, 2, 4, 5, 6, 7, 8, 11, 12, 15}), read=frozenset({3})),
    Route("geoscience", frozenset({1, 2, 3, 4, 5, 6, 7, 9, 10, 16, 17, 18})),
)


def named(name: str, what: str = "the route") -> Route:
    """The route of this name. An error says ``what`` was wrong."""
    for route in ROUTES:
        if route.name == name:
            return route
    names = ", ".join(route.name for route in ROUTES)
    raise ValueError(f"{what} is {name[:40]!r}; expected one of {names}")


def of_folder(folder: Path) -> Route:
    """The route that a teacher's or a student's folder was built for."""
    record = folder / RECORD
    if not record.exists():
        return FULL
    name = record.read_text(encoding="utf-8-sig", errors="replace").strip()
    return named(name, f"the route in {record}")


def in_words(lectures: Iterable[int]) -> str:
    """Some lectures as a phrase, such as "lectures 1, 2 and 4 to 8"."""
    numbers, pieces = sorted(lectures), []
    for _, group in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]):
        run = [str(number) for _, number in group]
        pieces += [f"{run[0]} to {run[-1]}"] if len(run) > 2 else run
    listed = " and ".join(filter(None, [", ".join(pieces[:-1]), pieces[-1]]))
    return f"lecture{'s' * (len(numbers) > 1)} {listed}"
