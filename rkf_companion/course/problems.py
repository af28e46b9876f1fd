"""The problem sets and the exam of a route, as notebooks, pages and marking schemes.

Each paper is a folder under book/problems, whose form book/setting.md describes.
"""

from __future__ import annotations

import math
from numbers import Integral
from pathlib import Path

from rkf.support.files import replacing
from rkf_companion.book.chapters import ROOT
from rkf_companion.book.results import Notebook, markdown_table, tags
from rkf_companion.book.standalone import render
from rkf_companion.book.student import strip
from rkf_companion.course.marking import prepare
from rkf_companion.course.problem_files import ProblemFile, read
from rkf_companion.course.questions import IMPORTS, Cell, filled, new_cell, question, worth
from rkf_companion.course.routes import FULL, Route, in_words

SOURCES = ROOT / "book" / "problems"
_KERNEL = {"display_name": "Python 3", "language": "python", "name": "python3"}
_COUNTS = "no", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"


def build(student: Path, teacher: Path, seed: int, route: Route = FULL) -> None:
    """Write ``student/problems`` and ``teacher/problems``. Only the teacher gets the exam."""
    if isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0:
        raise ValueError(f"the seed is {seed!r}; expected a whole number, 0 or more")
    student, teacher = student / "problems", teacher / "problems"
    for folder, sources in papers(route).items():
        name, notebook = folder.name, compose(folder, seed, route)
        title, *rest = notebook["cells"]
        preface = new_cell("markdown", f"**{stamp(seed, route)}**\n\n{_contents(sources)}")
        _page([title, preface, *rest], teacher / f"{name}-scheme.html")
        if is_exam(folder):
            _page(strip(notebook)["cells"], teacher / f"{name}.html")
        else:
            _page(strip(notebook)["cells"], student / f"{name}.html")
            prepare(notebook, name, student / f"{name}.ipynb", teacher)


def papers(route: Route) -> dict[Path, list[ProblemFile]]:
    """The folder of each paper that has something for a route, and the route's problems in it."""
    folders = sorted(path for path in SOURCES.iterdir() if path.is_dir())
    return {folder: sources for folder in folders if (sources := _share(folder, route))}


def is_exam(folder: Path) -> bool:
    """Whether a paper is sat on paper, and kept from the students until then."""
    return folder.name.startswith("exam")


def stamp(seed: int, route: Route) -> str:
    """The words at the head of every marking scheme."""
    which = f" and the {route.name} route" * (route != FULL)
    return f"Marking scheme, for the seed {seed}{which}. Not for students."


def compose(folder: Path, seed: int, route: Route = FULL) -> Notebook:
    """A whole paper with its solutions, in the form of a lab's source."""
    sources = _share(folder, route)
    body = [cell for i, source in enumerate(sources, 1) for cell in question(source, i, seed)[0]]
    marks = sum(map(worth, body))
    facts = {
        "marks": marks,
        "lectures": in_words({lecture for source in sources for lecture in source.lectures}),
        "count": lambda noun: _count(len(sources), noun, _COUNTS),
        "time": lambda minutes_a_mark: _time(minutes_a_mark * marks),
    }

    def opening(path: Path) -> Cell:
        words = path.read_text(encoding="utf-8").strip()
        return new_cell("markdown", filled(words, facts, prose=True))

    cells = [opening(folder / "about.txt")]
    if not is_exam(folder):
        cells += [opening(SOURCES / "instructions.txt"), new_cell("code", IMPORTS, "given")]
    return {"cells": cells + body, "metadata": {"kernelspec": _KERNEL}}


def _share(folder: Path, route: Route) -> list[ProblemFile]:
    return [found for path in sorted(folder.glob("[0-9]*.txt")) if (found := read(path, route))]


def _count(number: int, noun: str, words: tuple[str, ...] = ()) -> str:
    return f"{words[number] if number < len(words) else number} {noun}{'s' * (number != 1)}"


def _time(minutes: float) -> str:
    """A time in words, rounded up to a quarter of an hour."""
    hours, rest = divmod(15 * math.ceil(round(minutes / 15, 6)), 60)
    return " ".join(_count(n, unit) for n, unit in [(hours, "hour"), (rest, "minute")] if n)


def _contents(sources: list[ProblemFile]) -> str:
    """A table of the lectures that each problem needs."""
    rows = []
    for number, source in enumerate(sources, 1):
        needs = [in_words(source.needs)]
        needs += [f"({letter}) also {in_words(more)}" for letter, more in source.more.items()]
        rows.append([number, "; ".join(needs), f"`{source.path.name}`"])
    return markdown_table(["Number", "Needs", "Its file"], rows)


def _page(cells: list[Cell], path: Path) -> None:
    """A page to print, which needs no hidden checks and no places for answers."""
    shown: list[Cell] = [
        cell | {"outputs": []}
        for cell in cells
        if not {"hidden", "answer"} & set(tags(cell))
        and not ("numbers" in tags(cell) and "BEGIN SOLUTION" not in cell["source"])
    ]
    with replacing(path) as scratch:
        scratch.write_text(render({"cells": shown}), encoding="utf-8")
