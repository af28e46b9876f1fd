"""The whole course as three folders: slides, student and teacher."""

from __future__ import annotations

import secrets
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from rkf.companion import outputs, standalone, student
from rkf.companion.chapters import ROOT, Lab, notebook_bytes
from rkf.companion.execute import edition_of, execute_all, require_packages
from rkf.course import marking, problems, slides, workspace
from rkf.support.progress import tell

SEED = "teacher/seed.txt"
_PAGES = {"student": ("syllabus", "labs", "projects"), "teacher": ("teaching", "setting", "marking")}


def build(
    output: Path,
    edition: Mapping[str, Mapping[str, Any]] | None = None,
    *,
    seed: int | None = None,
    route: str | None = None,
    jobs: int | None = None,
) -> None:
    """Build the course into a folder. A file there that has been edited is first copied aside.

    Args:
        output: The folder.
        edition: Parameters for some chapters, which are run again for the slides.
        seed: Decides the numbers of the problem sets and the exam. The default is that of the
            course in the folder, or else a new secret one.
        route: The name of a route through the syllabus. The default is that of the course in the
            folder, or else the full course.
        jobs: How many notebooks to run at once.
    """
    require_packages("nbgrader", "sphinx_revealjs", "sphinx-mathjax-offline")
    seed = _seed(output / SEED, seed)
    notebooks = edition_of(edition or {}, True, jobs)
    files = {SEED: f"{seed}\n".encode()}

    material = slides.Material(notebooks)
    for lecture in slides.lectures():
        files[f"slides/{lecture.stem}.html"] = slides.deck(lecture, material).encode()
    for name, notebook in workspace.chapter_copies(notebooks).items():
        files[f"student/{name}"] = notebook_bytes(notebook)
    for folder, names in _PAGES.items():
        files |= {f"{folder}/{name}.html": _page(name) for name in names}

    labs = [Lab(path.stem) for path in student.labs()]
    for name, solved in execute_all(labs, {}, jobs).items():
        files[f"teacher/labs/{name}.ipynb"] = notebook_bytes(solved)
        files[f"teacher/labs/{name}.html"] = standalone.render(solved).encode()
    tell("Setting the problems")
    with TemporaryDirectory() as scratch:
        work = Path(scratch)
        problems.build(work / "student", work / "teacher", seed)
        for lab in labs:
            blank = work / "student" / "labs" / lab.path.name
            marking.prepare(lab.read(), lab.name, blank, work / "teacher")
        made = filter(Path.is_file, work.rglob("*"))
        files |= {path.relative_to(work).as_posix(): path.read_bytes() for path in made}
    outputs.store(output, files)


def _seed(record: Path, given: int | None) -> int:
    if given is not None and given < 0:
        raise ValueError(f"the seed is {given}; expected a whole number from 0 up")
    words = record.read_text(encoding="utf-8").strip() if record.exists() else None
    if given is None and words is not None and not words.isdecimal():
        raise ValueError(f"{record} holds {words[:40]!r}; expected a seed. Give one with --seed")
    if given is None:
        return secrets.randbits(63) if words is None else int(words)
    if words not in (None, str(given)):
        tell(f"This course had the seed {words}. To mark its problems, build it again with that.")
    return given


def _page(name: str) -> bytes:
    source = (ROOT / "book" / f"{name}.md").read_text(encoding="utf-8")
    heading = source.partition("\n")[0].removeprefix("# ")
    return standalone.page(heading, standalone.prose(source)).encode()
