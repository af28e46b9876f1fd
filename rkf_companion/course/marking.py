"""From a notebook with its solutions to a student's copy, and from submissions to marks."""

from __future__ import annotations

import hashlib
import math
import re
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from rkf.support.files import write_csv
from rkf.support.progress import tell
from rkf_companion.book.chapters import read_notebook, write_notebook
from rkf_companion.book.execute import require_packages
from rkf_companion.book.results import Notebook, tags, text
from rkf_companion.book.student import strip
from rkf_companion.course import marksheet
from rkf_companion.course.submissions import Submission, collect


def prepare(notebook: Notebook, name: str, student_file: Path, teacher: Path) -> None:
    """Write the student's copy, and ``teacher/solutions/NAME.ipynb``, which `mark` needs.

    A cell tagged ``check`` is marked by running it, and one tagged ``answer`` by a person. Each
    is worth one mark, or N with a tag ``marks:N``, and a tag ``part:LABEL`` names it. Without that
    tag, an answer is named after any "**Question N" in the cell above it. A check that is also
    ``hidden`` is left out of the student's copy. A ``given`` cell is restored for marking.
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
                above = text(notebook["cells"][index - 1]["source"]) if written and index else ""
                asked = re.findall(r"\*\*(Question \w+)", above) or [f"{kind} {count[kind]}"]
                metadata["question"] = options.get("part", asked[-1])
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
    _check_output(output, submissions, found)
    require_packages("nbgrader", "ipykernel")
    from rkf_companion.course.autograde import Grader

    rows, totals = [], [["student", "assignment", "mark", "out_of", "by_hand", "warning", "file"]]
    with TemporaryDirectory() as scratch:
        grader = Grader(Path(scratch), math.ceil(timeout))
        for entry in found:
            questions = _questions(entry, grader, masters, output)
            who, file = [entry.student, entry.assignment], entry.file.as_posix()
            warning = "; ".join(entry.warnings)
            sums = [
                _figure(sum(score or 0 for _, score, _, _ in questions)),
                _figure(sum(out_of for _, _, out_of, _ in questions)),
                _figure(sum(out_of for _, score, out_of, _ in questions if score is None)),
            ]
            for label, score, out_of, note in questions:
                figures = ["" if score is None else score, out_of, out_of if score is None else 0]
                rows.append([*who, label, *map(_figure, figures), "", note, warning, file, sums[1]])
            if not questions:
                rows.append([*who, *[""] * 6, warning, file, ""])
            totals.append([*who, *(sums if questions else [""] * 3), warning, file])
            said = "{} of {}, with {} to mark by hand".format(*sums) if questions else "not marked"
            tell(f"{file}: {said}" + f" ({warning})" * bool(warning))
    write_csv(output, [marksheet.COLUMNS, *rows])
    write_csv(output.with_name(f"{output.stem}-totals.csv"), totals)


def _figure(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:g}"


def _questions(entry: Submission, grader: Any, masters: dict[str, Notebook], output: Path) -> list:
    """The marks of one submission. Whatever goes wrong becomes one of its warnings."""
    if entry.notebook is None:
        return []
    copy = _copies(output) / _copy(entry)
    try:
        copy.unlink(missing_ok=True)  # an earlier run's must not stand in for one that fails
        questions, executed = grader.grade(entry, masters[entry.assignment])
        write_notebook(executed, copy)
    except Exception as error:
        entry.warnings.append(f"could not be marked: {type(error).__name__}: {error}"[:300])
        return []
    return questions


def _copies(output: Path) -> Path:
    return output.with_name(f"{output.stem}-notebooks")


def _copy(entry: Submission) -> Path:
    return entry.file.with_name(entry.file.name.removesuffix(".ipynb") + ".ipynb")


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
        raise ValueError(
            f"{course} holds no assignments; give --course the folder that `rkf course` made"
        )
    return masters


def _check_output(output: Path, submissions: Path, found: list[Submission]) -> None:
    """Refuse now, and not after an hour of marking."""
    marksheet.check_name(output)
    copies = _copies(output).resolve()
    if copies.is_relative_to(submissions.resolve()) or submissions.resolve().is_relative_to(copies):
        raise ValueError(f"{output} would write among the submissions; expected a place outside")
    if output.is_file() and output.stat().st_size and (loss := _loss(output, found)):
        raise ValueError(f"{output} {loss}; expected a new name after -o")
    coming = {copies / _copy(entry) for entry in found if entry.notebook}
    for path in sorted(copies.rglob("*.ipynb")):
        if path not in coming and ".ipynb_checkpoints" not in path.parts:
            raise ValueError(
                f"{_copies(output)} holds other notebooks, such as {path.relative_to(copies)}; "
                "move that folder away, or give a new name after -o"
            )
    output.parent.mkdir(parents=True, exist_ok=True)


def _loss(output: Path, found: list[Submission]) -> str:
    """What the table holds that marking these submissions would not put back."""
    try:
        lines = marksheet.read(output)
    except ValueError:
        return "exists, and cannot be read as a table of marks"
    for line in lines:
        if line["hand_mark"] or (line["mark"] and line["by_hand"].strip("0.,")):
            return "holds marks entered by hand"
        if any(words and name not in marksheet.COLUMNS for name, words in line.cells.items()):
            return "holds a column of your own"
    coming = {
        tuple(map(marksheet.plain, (entry.student, entry.assignment, entry.file.as_posix())))
        for entry in found
    }
    for line in lines:
        if line["assignment"] and (line["student"], line["assignment"], line["file"]) not in coming:
            return f"holds other submissions, such as {line['assignment']} from {line['student']}"
    return ""
