"""From a notebook with its solutions to a student's copy, and from submissions to marks."""

from __future__ import annotations

import csv
import hashlib
import math
import re
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from rkf.companion.chapters import read_notebook, write_notebook
from rkf.companion.execute import require_packages
from rkf.companion.results import Notebook, tags, text
from rkf.companion.student import strip
from rkf.course.submissions import Submission, collect
from rkf.support.files import write_csv
from rkf.support.progress import tell

COLUMNS = "student,assignment,question,mark,out_of,by_hand,hand_mark,note,warning,file"


def prepare(notebook: Notebook, name: str, student_file: Path, teacher: Path) -> None:
    """Write the student's copy, and ``teacher/solutions/NAME.ipynb``, which `mark` needs.

    A cell tagged ``check`` is marked by running it, and one tagged ``answer`` by a person. Each
    is worth one mark, or N with a tag ``marks:N``, and a tag ``part:LABEL`` names it. A check that
    is also ``hidden`` is left out of the student's copy. A ``given`` cell is restored for marking.
    """
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,49}", name):
        raise ValueError(f"the name is {name!r}; expected up to 50 letters, digits, - and _")
    cells = []
    count: Counter[str] = Counter()
    for index, cell in enumerate(notebook["cells"]):
        found, identity = tags(cell), f"{name}-{index}"
        options = dict(tag.split(":", 1) for tag in found if ":" in tag)
        metadata: dict[str, Any] = {"tags": list(found)}
        kind = next((kind for kind in ("check", "answer", "given") if kind in found), None)
        if kind:
            count[kind] += 1
            written = kind == "answer"
            role: dict[str, Any] = {"solution": written, "locked": not written}
            role["grade"] = kind != "given"
            if role["grade"]:
                role["points"] = float(options.get("marks", 1))
                metadata["question"] = options.get("part", f"{kind} {count[kind]}")
            metadata["nbgrader"] = role | {"grade_id": identity, "schema_version": 3, "task": False}
            metadata |= {"deletable": False, "editable": written}
        if cell["cell_type"] == "code":
            cell = cell | {"outputs": [], "execution_count": None}
        cells.append(cell | {"id": identity, "metadata": metadata})
    solved = notebook | {"cells": cells, "nbformat": 4, "nbformat_minor": 5}
    shown = [cell for cell in strip(solved)["cells"] if "hidden" not in tags(cell)]
    # The edition is a digest of what the student sees, so it tells nothing about the seed.
    edition = hashlib.sha256("".join(text(c["source"]) for c in shown).encode()).hexdigest()[:12]
    solved["metadata"] = notebook["metadata"] | {"rkf": {"assignment": name, "edition": edition}}
    write_notebook(solved | {"cells": shown}, student_file)
    write_notebook(solved, teacher / "solutions" / f"{name}.ipynb")


def mark(submissions: Path, output: Path, *, course: Path, timeout: float = 60) -> None:
    """Run every notebook under ``submissions``, and write a row for each question to ``output``.

    ``timeout`` is the time allowed for each cell, in seconds. Beside ``marks.csv`` go
    ``marks-totals.csv`` and a folder ``marks-notebooks`` of the notebooks as they were run.
    **This runs the students' code**, with the rights of whoever calls it.
    """
    if not 0 < timeout < math.inf:
        raise ValueError(f"the timeout is {timeout}; expected a positive number of seconds")
    masters = _masters(course)
    found = collect(submissions, masters)
    _check_output(output, submissions)
    require_packages("nbgrader", "ipykernel")
    from rkf.course.autograde import Grader

    rows, totals = [], [["student", "assignment", "mark", "out_of", "by_hand", "warning", "file"]]
    with TemporaryDirectory() as scratch:
        grader = Grader(Path(scratch), math.ceil(timeout))
        for entry in found:
            questions = _questions(entry, grader, masters, output)
            who, file = [entry.student, entry.assignment], entry.file.as_posix()
            warning = "; ".join(entry.warnings)
            for label, score, out_of, note in questions:
                figures = ["" if score is None else score, out_of, out_of if score is None else 0]
                rows.append([*who, label, *map(_figure, figures), "", note, warning, file])
            sums = [
                _figure(sum(score or 0 for _, score, _, _ in questions)),
                _figure(sum(out_of for _, _, out_of, _ in questions)),
                _figure(sum(out_of for _, score, out_of, _ in questions if score is None)),
            ]
            if not questions:
                rows.append([*who, *[""] * 6, warning, file])
            totals.append([*who, *(sums if questions else [""] * 3), warning, file])
            said = "{} of {}, with {} to mark by hand".format(*sums) if questions else "not marked"
            tell(f"{file}: {said}" + f" ({warning})" * bool(warning))
    write_csv(output, [COLUMNS.split(","), *rows])
    write_csv(output.with_name(f"{output.stem}-totals.csv"), totals)


def _figure(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:g}"


def _questions(entry: Submission, grader: Any, masters: dict[str, Notebook], output: Path) -> list:
    """The marks of one submission. Whatever goes wrong becomes one of its warnings."""
    if entry.notebook is None:
        return []
    try:
        questions, executed = grader.grade(entry, masters[entry.assignment])
        copy = output.with_name(f"{output.stem}-notebooks") / entry.file
        write_notebook(executed, copy.with_name(copy.name.removesuffix(".ipynb") + ".ipynb"))
    except Exception as error:
        entry.warnings.append(f"could not be marked: {type(error).__name__}: {error}"[:300])
        return []
    return questions


def _masters(course: Path) -> dict[str, Notebook]:
    """Each assignment without its solutions, but with all its checks."""
    teacher = course / "teacher" if (course / "teacher").is_dir() else course
    notebooks = [read_notebook(path) for path in sorted(teacher.rglob("solutions/*.ipynb"))]
    masters = {
        about["assignment"]: strip(notebook)
        for notebook in notebooks
        if "assignment" in (about := notebook["metadata"].get("rkf", {}))
    }
    if not masters:
        raise ValueError(f"{course} holds no assignments; expected a folder made by `rkf course`")
    return masters


def _check_output(output: Path, submissions: Path) -> None:
    """Refuse now, and not after an hour of marking."""
    if output.is_dir():
        raise ValueError(f"{output} is a folder; expected the name of a file")
    copies = output.with_name(f"{output.stem}-notebooks").resolve()
    if copies.is_relative_to(submissions.resolve()) or submissions.resolve().is_relative_to(copies):
        raise ValueError(f"{output} would write among the submissions; expected a place outside")
    if output.is_file():
        lines = output.read_text(encoding="utf-8", errors="replace").splitlines()
        delimiter = max(",;\t", key="".join(lines[:1]).count)  # as a spreadsheet may have saved it
        if any(row.get("hand_mark") for row in csv.DictReader(lines, delimiter=delimiter)):
            raise ValueError(f"{output} holds marks entered by hand; expected a new name")
    output.parent.mkdir(parents=True, exist_ok=True)
