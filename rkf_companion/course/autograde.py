"""nbgrader's stages of marking, applied to one submission at a time."""

from __future__ import annotations

import logging
import os
import re
import shutil
import sqlite3
import warnings
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from nbclient.exceptions import CellTimeoutError, DeadKernelError
from nbformat import from_dict
from nbgrader import preprocessors, utils
from nbgrader.api import Gradebook
from traitlets.config import Config

from rkf_companion.book.execute import kernel_manager
from rkf_companion.book.results import Notebook, tags, text
from rkf_companion.book.student import HELP
from rkf_companion.course.submissions import MISPLACED, Submission, identities, written

STOPS = 5  # time-outs and deaths of the kernel, after which the rest of a notebook is not run

_LOG = logging.Logger(__name__, logging.CRITICAL)  # all that it would say is in the notes


class Question(NamedTuple):
    label: str
    mark: float | None  # None if it needs a person
    out_of: float
    note: str


class Grader:
    """Marks submissions, with nbgrader's gradebook in a scratch folder."""

    def __init__(self, scratch: Path, timeout: int) -> None:
        self.url, self.timeout, self.count = f"sqlite:///{scratch / 'gradebook.db'}", timeout, 0
        self.known: set[str] = set()
        # For a database with no table, nbgrader calls a program that may not be on the path.
        with closing(sqlite3.connect(scratch / "gradebook.db")) as database:
            database.execute("CREATE TABLE alembic_version (version_num)")

    def grade(self, entry: Submission, master: Notebook) -> tuple[list[Question], Notebook]:
        """The marks, and the notebook as it was run. Trouble is added to the entry's warnings."""
        self.count += 1
        name, student = entry.assignment, str(self.count)
        names = {"assignment": name, "notebook": name, "student": student, "db_url": self.url}

        def stage(kind: Any, notebook: Any) -> Any:
            return kind(log=_LOG).preprocess(notebook, {"nbgrader": names})[0]

        with Gradebook(self.url) as book, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Object of type")  # SQLAlchemy's, about nbgrader
            if name not in self.known:
                book.add_assignment(name)
                source = _node(master["cells"])
                stage(preprocessors.SaveCells, stage(preprocessors.ComputeChecksums, source))
                self.known.add(name)
            book.add_student(student)
            book.add_submission(name, student)
        notebook = stage(preprocessors.OverwriteCells, _aligned(entry, master))
        stage(preprocessors.SaveAutoGrades, self._run(notebook, entry))

        questions = []
        with Gradebook(self.url) as book:
            for cell in filter(utils.is_grade, notebook.cells):
                grade = book.find_grade(cell.id, name, name, student)
                score, note = grade.auto_score, _note(_error(cell), notebook, master)
                if utils.is_solution(cell) and score == 0:
                    note = cell.metadata.get("doubt", _BLANK)
                    score = None if "doubt" in cell.metadata else 0
                found = Question(cell.metadata.question, score, grade.max_score, note)
                questions.append((int(cell.id.rpartition("-")[2]), found))
        checks = (_error(cell) for cell in notebook.cells if "check" in tags(cell))
        unanswered = any(error.startswith((_BLANK, "NameError")) for error in checks)
        if unanswered and any(cell["cell_type"] == "code" for cell in _added(notebook.cells)):
            entry.warnings.append(MISPLACED)
        return [found for _, found in sorted(questions)], notebook

    def _run(self, notebook: Any, entry: Submission) -> Any:
        """If a cell takes the kernel with it, start again without that cell."""
        lost: dict[int, Any] = {}
        late: set[int] = set()
        while True:
            runner = _Runner(log=_LOG, timeout=self.timeout, kernel_manager_class=kernel_manager())
            runner.lost, runner.late, runner.index = lost, late, None
            with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                for module in entry.modules:
                    shutil.copy(module, folder)
                if os.name == "posix":  # files, not ports, so that it works with no network
                    link = {"transport": "ipc", "ip": f"{folder}/.k"}
                    runner.config = Config({"KernelManager": link})
                try:
                    runner.preprocess(notebook, {"metadata": {"path": folder}})
                    break
                except (DeadKernelError, CellTimeoutError) as stop:
                    if runner.index is None:
                        raise
                    lost[runner.index] = _DIED if isinstance(stop, DeadKernelError) else _LATE
        trouble: dict[str, list[str]] = {}
        errors = [_error(cell) for cell in notebook.cells]
        for index, (cell, error) in enumerate(zip(notebook.cells, errors, strict=True)):
            if error.startswith("NameError") and _BLANK in errors[:index]:
                continue  # most likely only the echo of a task that was left undone
            stopped = error.startswith(tuple(e["ename"] for e in (_DIED, _LATE, _UNRUN)))
            if error not in ("", _BLANK) and (stopped or not utils.is_grade(cell)):
                trouble.setdefault(error, []).append(str(index + 1))
        entry.warnings += [f"cell {', '.join(at)}: {error}" for error, at in trouble.items()]
        return notebook


def _failure(name: str, message: str) -> dict[str, Any]:
    return {"ename": name, "evalue": message, "traceback": [f"{name}: {message}"]}


_DIED = _failure("DeadKernel", "the kernel died")
_LATE = _failure("Timeout", "the cell timed out")
_UNRUN = _failure("NotRun", f"marking stopped after {STOPS} time-outs or dead kernels")
_BLANK = "no answer"


class _Runner(preprocessors.Execute):
    """nbgrader gives full marks to a check with no error, so no cell may be skipped in silence."""

    kernel_name, shutdown_kernel, record_timing = "python3", "immediate", False
    error_on_timeout, store_widget_state = _LATE, False
    lost: dict[int, Any]  # the cells that took a kernel with them
    late: set[int]  # those that gave way to an interrupt
    index: int | None

    def preprocess_cell(self, cell: Any, resources: Any, index: int) -> Any:
        self.index = index
        if cell.cell_type != "code":
            return cell, resources
        stops = self.late | self.lost.keys()
        spent = len(stops) >= STOPS and index > max(stops)
        if failure := _UNRUN if spent else self.lost.get(index):
            cell.outputs = [from_dict(failure | {"output_type": "error"})]
            return cell, resources
        super().preprocess_cell(cell, resources, index)
        for output in cell.outputs:  # nbgrader would read these as a failure, and as a mark
            if output.get("name") == "stderr":
                output.name = "stdout"
            elif output.output_type == "execute_result":
                output.output_type = "display_data"
                del output["execution_count"]
        return cell, resources

    def on_cell_executed(self, **found: Any) -> None:
        reply = found["execute_reply"]["content"]
        if any(payload["source"] == "ask_exit" for payload in reply.get("payload", [])):
            raise DeadKernelError("exit() was called")
        if reply.get("ename") == _LATE["ename"]:
            found["cell"].outputs = []  # the interrupt is ours, and no error of the student's
            self.late.add(found["cell_index"])
        super().on_cell_executed(**found)

    def output(self, outs: list, msg: Any, display_id: Any, cell_index: int) -> Any:
        """Keep little of a flood of output."""
        if msg["msg_type"] == "stream":
            msg["content"]["text"] = msg["content"]["text"][:10_000]
        if len(outs) < 100 or msg["msg_type"] == "error":
            return super().output(outs, msg, display_id, cell_index)


def _error(cell: Any) -> str:
    for output in cell.get("outputs", []):
        if output.output_type == "error":
            message = " ".join(f"{output.ename}: {output.evalue}".split()).rstrip(":")[:200]
            return _BLANK if output.ename == "NotImplementedError" else message
    return ""


def _note(error: str, notebook: Notebook, master: Notebook) -> str:
    """A name that the student never wrote is an answer not given, and no error in their code."""
    if missing := re.match(r"NameError: name '(\w+)' is not defined", error):
        code = notebook | {"cells": [c for c in notebook["cells"] if c["cell_type"] == "code"]}
        ours = "\n".join(text(cell["source"]) for cell in master["cells"])
        lines = [*written(code, master), *re.findall(r"(?m)^(?:from|import) .*", ours)]
        if missing[1] not in re.findall(r"\w+", re.sub("#.*", "", "\n".join(lines))):
            return f"{_BLANK} under the name {missing[1]}"
    return error


def _node(cells: list[dict[str, Any]]) -> Any:
    fresh: dict[str, Any] = {"outputs": [], "execution_count": None}
    cells = [
        {key: cell[key] for key in ("cell_type", "id", "metadata", "attachments") if key in cell}
        | {"source": text(cell["source"])}
        | (fresh if cell["cell_type"] == "code" else {})
        for cell in cells
    ]
    return from_dict({"cells": cells, "metadata": {}, "nbformat": 4, "nbformat_minor": 5})


def _added(cells: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Those of the `_aligned` cells that are not ours, and hold something."""
    return [c for c in cells if re.fullmatch(r"own\d+", c["id"]) and text(c["source"]).strip()]


def _aligned(entry: Submission, master: Notebook) -> Any:
    """The student's cells, with our metadata, and with every missing marked cell in its place."""
    assert entry.notebook is not None
    ours = {cell["id"]: cell for cell in master["cells"]}
    cells = [c | {"id": f"own{i}", "metadata": {}} for i, c in enumerate(entry.notebook["cells"])]
    unclaimed = dict(ours)
    for way in range(3):  # a copy of a cell has a new id, and a pasted one has only its text
        for cell, submitted in zip(cells, entry.notebook["cells"], strict=True):
            words = text(cell["source"]).replace(HELP, "")
            alike = (key for key, known in unclaimed.items() if text(known["source"]) == words)
            key = identities(submitted)[way] if way < 2 else next(alike, "")
            if cell["id"] not in ours and key in unclaimed:
                cell.update(id=key, metadata=dict(unclaimed.pop(key)["metadata"]))
    if any("check" in tags(cell) and "hidden" not in tags(cell) for cell in unclaimed.values()):
        entry.warnings.append("checks were missing, and were put back where they seemed to belong")
    if entry.on_paper or _added(cells):  # an untouched answer cell is then no proof of no answer
        where = "on paper" if entry.on_paper else "in a cell that the student added"
        for cell in cells:
            if "answer" in tags(cell):
                cell["metadata"]["doubt"] = f"the answer may be {where}"
    place = len(cells)
    for identity, cell in reversed(ours.items()):
        if identity not in unclaimed:
            place = [c["id"] for c in cells].index(identity)
        elif "nbgrader" in cell["metadata"]:
            doubt = {"doubt": "the cell for the answer is gone"} if "answer" in tags(cell) else {}
            at = 0 if "given" in tags(cell) and place == len(cells) else place
            cells.insert(at, cell | {"metadata": cell["metadata"] | doubt})
    return _node(cells)
