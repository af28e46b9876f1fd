"""Whose work each submitted file is, and for which assignment."""

from __future__ import annotations

import json
import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rkf_companion.book.results import Notebook, text
from rkf_companion.book.student import HELP
from rkf_companion.course import names

# Warnings that put a mark in doubt, and so go with it into the final table.
DOUBTS = _EDITION, _LATE, _UNTOUCHED, _CROWDED, MISPLACED = (
    "handed out from another seed, route or version, so its marks may be wrong",
    "late, by its name",
    "unchanged since it was handed out, so perhaps the wrong file",
    "named after a folder that may hold the work of several students",
    "has added code and unanswered checks, so an answer may be in the wrong place",
)
# Those of files that are not meant to have a mark.
NO_WORK = _MODULE, _RECEIPT = (
    "a module, which the notebooks beside it may import",
    "Blackboard's receipt, which may hold a comment from the student",
)
_PAPER = "a document or picture: read it beside the notebook, if there is one"
_ARCHIVES = ".zip", ".tar", ".gz", ".tgz", ".bz2", ".xz", ".7z", ".rar"
_DOCUMENTS = ".pdf", ".doc", ".docx", ".odt", ".rtf", ".pages", ".tex", ".html"
_PICTURES = ".jpg", ".jpeg", ".png", ".heic", ".heif", ".tif", ".tiff", ".gif", ".bmp", ".webp"


@dataclass
class Submission:
    """One file, or an empty folder. It has a notebook only if it can be marked."""

    file: Path  # within the folder of submissions
    student: str
    assignment: str = ""
    notebook: Notebook | None = None
    modules: list[Path] = field(default_factory=list)  # the student's own .py files
    on_paper: bool = False  # whether the student also sent a document or a picture
    warnings: list[str] = field(default_factory=list)


def collect(folder: Path, masters: Mapping[str, Notebook]) -> list[Submission]:
    """Everything in the folder, apart from what editors and operating systems leave behind."""
    if folder.is_file() and folder.suffix.lower() in _ARCHIVES:
        raise ValueError(f"{folder} is an archive; unpack it, and give the folder")
    if not folder.is_dir():
        raise ValueError(f"{folder} is not a folder; expected a folder of submissions")
    found = []
    for path in sorted(folder.rglob("*")):
        file = path.relative_to(folder)
        if any(part.startswith(".") or part in ("__MACOSX", "__pycache__") for part in file.parts):
            continue
        if not path.is_dir() or path.is_symlink() or not any(path.glob("[!.]*")):
            found.append(Submission(file, names.candidates(file, masters)[0]))
            try:
                _read(found[-1], path, masters)
            except (OSError, ValueError) as error:
                found[-1].warnings.append(str(error))
    if not found:
        raise ValueError(f"{folder} is empty; expected the students' notebooks")
    _part_namesakes(found)
    count = Counter((entry.student, entry.assignment) for entry in found)
    on_paper = {entry.student for entry in found if _PAPER in entry.warnings}
    for entry in found:
        entry.on_paper = entry.student in on_paper
        if entry.notebook and (copies := count[entry.student, entry.assignment]) > 1:
            entry.warnings.append(f"one of {copies} files for this student and assignment")
        entry.modules = [
            folder / other.file
            for other in found
            if other.file.suffix == ".py"
            and (other.student, other.file.parent) == (entry.student, entry.file.parent)
        ]
    _doubt_folders([entry for entry in found if entry.notebook], masters)
    return found


def _part_namesakes(found: list[Submission]) -> None:
    """Two students of one name on Canvas keep their numbers."""
    numbered: dict[str, list[tuple[Submission, str]]] = defaultdict(list)
    for entry in found:
        if (account := names.account(entry.file)) and account.name == entry.student:
            numbered[account.name].append((entry, account.numbered))
    for entries in numbered.values():
        if len({name for _, name in entries}) > 1:
            for entry, name in entries:
                entry.student = name


def _doubt_folders(notebooks: list[Submission], masters: Mapping[str, Notebook]) -> None:
    """Nothing shows whether Autumn/ada and Autumn/bob belong to one student or to two."""
    inner = defaultdict(set)
    for entry in notebooks:
        inner[entry.student].update(names.candidates(entry.file, masters)[1:2])
    for entry in notebooks:
        if len(inner[entry.student]) > 1:
            entry.warnings.append(_CROWDED)


def _read(entry: Submission, path: Path, masters: Mapping[str, Notebook]) -> None:
    if not path.is_file():
        raise ValueError("an empty folder, or a link that was not followed")
    if path.suffix == ".py":
        raise ValueError(_MODULE)
    try:
        notebook = json.loads(path.read_text(encoding="utf-8-sig"))
        about = notebook.get("metadata", {}).get("rkf", {})
        name, edition = str(about.get("assignment")), about.get("edition")
        named = {key.rpartition("-")[0] for cell in notebook["cells"] for key in identities(cell)}
        titles = {_first_line(cell) for cell in notebook["cells"]}
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise ValueError(_instead(path)) from None
    # Editors differ in what they keep, so there are three ways to tell.
    by_title = {key for key, master in masters.items() if _first_line(master["cells"][0]) in titles}
    fitting = {name} & masters.keys() or named & masters.keys() or by_title
    if len(fitting) != 1:
        raise ValueError("not recognized as one assignment of this course")
    entry.assignment, entry.notebook = fitting.pop(), notebook
    master = masters[entry.assignment]
    if edition not in (None, master["metadata"]["rkf"]["edition"]):
        entry.warnings.append(_EDITION)
    if re.search(r"_LATE_|_late_\d+_\d+_", entry.file.as_posix()):
        entry.warnings.append(_LATE)
    if not written(notebook, master):
        entry.warnings.append(_UNTOUCHED)


def _instead(path: Path) -> str:
    """What a file is that cannot be read as a notebook, and what to do with it."""
    if path.suffix.lower() in _ARCHIVES:
        return "an archive: unpack it, and mark again"
    if path.suffix.lower() in _DOCUMENTS + _PICTURES:
        return _PAPER
    if re.search(r"_attempt_[\d-]+\.txt$", path.name):
        return _RECEIPT
    return "not a notebook, or a damaged one"


def written(notebook: Notebook, master: Notebook) -> list[str]:
    """The text of each cell that the student has added or changed."""
    given = {"", *(text(cell["source"]).strip() for cell in master["cells"])}
    found = (text(cell["source"]).replace(HELP, "").strip() for cell in notebook["cells"])
    return [words for words in found if words not in given]


def identities(cell: dict[str, Any]) -> tuple[str, str]:
    """The two places in which a cell carries the name that it was handed out with."""
    role = cell.get("metadata", {}).get("nbgrader") or {}
    return str(cell.get("id")), str(role.get("grade_id"))


def _first_line(cell: dict[str, Any]) -> str:
    return text(cell["source"]).strip().partition("\n")[0].strip()
