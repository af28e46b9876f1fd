"""A problem's text file: its sections, the lectures that it needs, and a route's share of it.

book/setting.md describes the file's form.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from string import ascii_lowercase

from rkf_companion.course.routes import FULL, Route, in_words

PARTS = "written", "numbers", "code"
Section = tuple[str, str, str]


@dataclass(frozen=True)
class ProblemFile:
    """What a route keeps of a problem.

    The whole problem ``needs`` some lectures, and the parts, by their letters on this route's
    paper, may need ``more``.
    """

    path: Path
    sections: list[Section]
    needs: frozenset[int]
    more: dict[str, frozenset[int]]

    @property
    def lectures(self) -> frozenset[int]:
        """All that it needs."""
        return self.needs.union(*self.more.values())


def sections(path: Path) -> list[Section]:
    """The kind, the rest of the heading, and the body of each section of a problem's file."""
    parts = re.split(r"(?m)^%%% (\w+) *(.*)\n", path.read_text(encoding="utf-8"))[1:]
    return list(zip(parts[::3], parts[1::3], map(str.strip, parts[2::3]), strict=True))


def read(path: Path, route: Route = FULL) -> ProblemFile | None:
    """The problem less the parts that a route has not taught, or None if nothing is left."""
    found = sections(path)
    needs = _needs(path, found)
    whole = next((needs[i] for i in needs if found[i][0] == "problem"), None)
    if whole is None:
        raise ValueError(f"{path} names no lecture; expected `%%% needs N` above `%%% problem`")
    kept: list[Section] = []
    more: dict[str, frozenset[int]] = {}
    cutting, moved = False, ""
    for index, section in enumerate(found):
        if section[0] in PARTS:
            letter, own = ascii_lowercase[len(more)], needs.get(index, frozenset())
            cutting = not own <= route.known
            if cutting:
                moved = moved or letter
            else:
                more[letter] = own
        if section[0] != "needs" and not (cutting and section[0] in ("written", "solution")):
            kept.append(section)
    if not whole <= route.known or (moved and not more):
        return None
    if moved:
        letters = ascii_lowercase[: sum(kind in PARTS for kind, _, _ in found)]
        _refuse_references(path, route, kept, letters[letters.index(moved) :])
    if len(more) == 1:  # a part that stands alone has no letter
        whole |= more.pop("a")
    return ProblemFile(path, kept, whole, {letter: own for letter, own in more.items() if own})


def _needs(path: Path, found: list[Section]) -> dict[int, frozenset[int]]:
    """The lectures of each ``needs`` line, by the index of the section below it."""
    needs = {}
    for below, (kind, heading, body) in enumerate(found, 1):
        if kind != "needs":
            continue
        line, words = f"{path} has `%%% needs {heading}`", heading.replace(",", " ").split()
        if not words or not set(words) <= set(map(str, FULL.given)):
            raise ValueError(f"{line}; expected numbers from among {in_words(FULL.given)}")
        # Only a written part can be cut alone, since later parts may run another part's code.
        if body or below == len(found) or found[below][0] not in ("problem", "written"):
            raise ValueError(f"{line}; expected `%%% problem` or `%%% written` on the next line")
        needs[below] = frozenset(map(int, words))
    return needs


def _refuse_references(path: Path, route: Route, kept: list[Section], moved: str) -> None:
    """A cut takes away or changes the letters in ``moved``, so no text may name one."""
    for kind, _, body in kept:
        words = re.sub(r"(?s)\$\$.*?\$\$|\$.*?\$|`.*?`|<<.*?>>", "", body)
        named = re.search(rf"(?<!\w)\([{moved}]\)", words)
        if named and kind in ("problem", "text", "solution", *PARTS):
            raise ValueError(
                f"{path} refers to part {named[0]}, which the {route.name} route cuts or moves; "
                "expected words that stand without that letter"
            )
