"""Whose work each submitted file is, and for which assignment."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rkf.companion.results import Notebook, text

# The student's part of a name in a download from Moodle, Blackboard and Canvas.
_PLATFORMS = r"(.+_\d+)_assignsubmission_", r".+_([^_]+)_attempt_\d", r"([^_]+)_(?:LATE_)?\d+_\d+_"
_NOBODY = r"(?i)(labs?|(problem.?)?sets?|problems|week|late|submissions?|submitted)?[\W_]*\d{0,2}"


@dataclass
class Submission:
    """One file, or an empty folder. It has a notebook only if it can be marked."""

    file: Path  # within the folder of submissions
    student: str
    assignment: str = ""
    notebook: Notebook | None = None
    modules: list[Path] = field(default_factory=list)  # the student's own .py files
    warnings: list[str] = field(default_factory=list)


def collect(folder: Path, masters: Mapping[str, Notebook]) -> list[Submission]:
    """Everything in the folder, apart from what editors and operating systems leave behind."""
    if not folder.is_dir():
        raise ValueError(f"{folder} is not a folder; expected a folder of submissions")
    found = []
    for path in sorted(folder.rglob("*")):
        file = path.relative_to(folder)
        if any(part.startswith(".") or part in ("__MACOSX", "__pycache__") for part in file.parts):
            continue
        if not path.is_dir() or path.is_symlink() or not any(path.glob("[!.]*")):
            found.append(Submission(file, _student(file, masters)))
            try:
                _read(found[-1], path, masters)
            except (OSError, ValueError) as error:
                found[-1].warnings.append(str(error))
    if not found:
        raise ValueError(f"{folder} is empty; expected the students' notebooks")
    count = Counter((entry.student, entry.assignment) for entry in found)
    for entry in found:
        if entry.notebook and (copies := count[entry.student, entry.assignment]) > 1:
            entry.warnings.append(f"one of {copies} files for this student and assignment")
        entry.modules = [
            folder / other.file
            for other in found
            if other.file.suffix == ".py"
            and (other.student, other.file.parent) == (entry.student, entry.file.parent)
        ]
    return found


def _student(file: Path, assignments: Mapping[str, Notebook]) -> str:
    """The first part of the path that says more than which assignment it is."""
    for part in (*file.parent.parts, re.sub(r"(?i)(\.(ipynb|txt|json|pdf|zip))+$", "", file.name)):
        for pattern in _PLATFORMS:
            if match := re.match(pattern, part):
                return match[1]
        for name in assignments:
            spelled = re.sub("[-_]", "[-_ ]?", name)
            part = re.sub(rf"(?i)(?<![a-z\d]){spelled}(?![a-z\d])", "", part).strip(" -_.")
        if not re.fullmatch(_NOBODY, part) or part.isdigit():
            return part
    return file.as_posix()


def _read(entry: Submission, path: Path, masters: Mapping[str, Notebook]) -> None:
    if not path.is_file():
        raise ValueError("an empty folder, or a link that was not followed")
    if path.suffix == ".py":
        raise ValueError("a module, which the notebooks beside it may import")
    try:
        notebook = json.loads(path.read_text(encoding="utf-8-sig"))
        about = notebook.get("metadata", {}).get("rkf", {})
        name, edition = str(about.get("assignment")), about.get("edition")
        named = {key.rpartition("-")[0] for cell in notebook["cells"] for key in identities(cell)}
        titles = {_first_line(cell) for cell in notebook["cells"]}
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise ValueError("not a notebook, or a damaged one") from None
    # Editors differ in what they keep, so there are three ways to tell.
    by_title = {key for key, master in masters.items() if _first_line(master["cells"][0]) in titles}
    names = {name} & masters.keys() or named & masters.keys() or by_title
    if len(names) != 1:
        raise ValueError("not recognized as one assignment of this course")
    entry.assignment, entry.notebook = names.pop(), notebook
    if edition not in (None, masters[entry.assignment]["metadata"]["rkf"]["edition"]):
        entry.warnings.append("handed out from another seed or version, so its marks may be wrong")
    if "_LATE_" in path.name:
        entry.warnings.append("late, by its name")


def identities(cell: dict[str, Any]) -> tuple[str, str]:
    """The two places in which a cell carries the name that it was handed out with."""
    role = cell.get("metadata", {}).get("nbgrader") or {}
    return str(cell.get("id")), str(role.get("grade_id"))


def _first_line(cell: dict[str, Any]) -> str:
    return text(cell["source"]).strip().partition("\n")[0].strip()
