"""The whole course as three folders: slides, student and teacher."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from rkf.support.progress import tell
from rkf_companion.book import outputs, standalone, student
from rkf_companion.book.chapters import Lab, notebook_bytes, read_notebook, write_notebook
from rkf_companion.book.execute import edition_of, execute_all, require_packages
from rkf_companion.course import manifest, marking, pages, problems, slides, workspace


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

    Raises:
        ValueError: If the folder holds a course with another seed or route.
    """
    require_packages("nbgrader", "sphinx_revealjs", "sphinx-mathjax-offline")
    seed, taken = manifest.settle(output, seed, route)
    notebooks = edition_of(edition or {}, True, jobs).notebooks()
    files = manifest.files(seed, taken)

    material = slides.Material(notebooks)
    for lecture in taken.among(slides.lectures()):
        files[f"slides/{lecture.stem}.html"] = slides.deck(lecture, material).encode()
    for name, notebook in workspace.chapter_copies(notebooks, taken).items():
        files[f"student/{name}"] = notebook_bytes(notebook)

    labs = [Lab(path.stem) for path in taken.among(student.labs())]
    for name, solved in execute_all(labs, {}, jobs).items():
        files[f"teacher/labs/{name}.ipynb"] = notebook_bytes(solved)
        files[f"teacher/labs/{name}.html"] = standalone.render(solved).encode()
    tell("Setting the problems")
    with TemporaryDirectory() as scratch:
        work = Path(scratch)
        problems.build(work / "student", work / "teacher", seed, taken)
        for lab in labs:
            blank = work / "student" / "labs" / lab.path.name
            marking.prepare(lab.read(), lab.name, blank, work / "teacher")
            write_notebook(student.with_help(read_notebook(blank)), blank)
        made = filter(Path.is_file, work.rglob("*"))
        files |= {path.relative_to(work).as_posix(): path.read_bytes() for path in made}
    files |= pages.build(taken, files)
    outputs.store(output, files)
    _name_strays(output, files)


def _name_strays(output: Path, written: Collection[str]) -> None:
    """Say what else is in the students' folder, since it would be handed out with the rest."""
    found = (p for p in (output / "student").rglob("*") if p.is_symlink() or not p.is_dir())
    strays = sorted(p for p in found if p.relative_to(output).as_posix() not in written)
    if strays:
        tell(
            "This build did not write these files, which may hold solutions. "
            "Look at them before you hand out the folder:" + "".join(f"\n  {p}" for p in strays)
        )
