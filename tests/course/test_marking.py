import copy
import csv
import json
from pathlib import Path

import nbformat
import pytest

from rkf.companion.chapters import read_notebook
from rkf.course import marking
from rkf.course.submissions import collect


def cell(kind, source, *tags):
    return {"cell_type": kind, "source": source, "metadata": {"tags": list(tags)}}


def task(name, answer):
    return cell("code", f"def {name}(x):\n    # BEGIN SOLUTION\n    {answer}\n    # END SOLUTION")


LAB = {
    "metadata": {},
    "cells": [
        cell("markdown", "# Lab 1: Powers"),
        cell("code", "import sys\nbase = 3", "given"),
        task("square", "return x * x"),
        cell("code", "assert square(base) == 9, 'a hint'\nprint(1, file=sys.stderr)\n0.5", "check"),
        task("cube", "return x**3"),
        cell("code", "assert cube(5) == 125", "check", "hidden", "marks:2", "part:2b"),
        cell("markdown", "Why?"),
        cell("markdown", "Your answer.", "answer", "marks:3"),
        cell("markdown", "Because of powers.", "solution"),
    ],
}
SQUARE, CUBE = "def square(x): return x * x", "def cube(x): return x**3"


@pytest.fixture
def course(tmp_path):
    marking.prepare(LAB, "01-powers", tmp_path / "blank.ipynb", tmp_path / "course/teacher/labs")
    return tmp_path / "course"


def submit(course, file, changes=(), edit=None):
    notebook = read_notebook(course.parent / "blank.ipynb")
    for index, source in dict(changes).items():
        notebook["cells"][index]["source"] = source
    if edit:
        edit(notebook)
    path = course.parent / "in" / file
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(notebook))


def marked(course, timeout=30):
    folder, output = course.parent / "in", course.parent / "marks.csv"
    before = {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
    marking.mark(folder, output, course=course, timeout=timeout)
    assert before == {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
    rows = {}
    for row in csv.DictReader(output.read_text().splitlines()):
        rows.setdefault(row["student"], []).append(row)
    return rows, {student: [row["mark"] for row in found] for student, found in rows.items()}


def test_the_students_copy_has_no_solution_and_no_hidden_check(course):
    before = copy.deepcopy(LAB)
    marking.prepare(LAB, "again", course / "again.ipynb", course)
    assert before == LAB
    blank = (course.parent / "blank.ipynb").read_text()
    assert not any(secret in blank for secret in ("x * x", "x**3", "125", "Because"))
    assert "a hint" in blank
    nbformat.validate(json.loads(blank))


@pytest.mark.slow
def test_right_partly_right_blank_and_edited_work(course):
    def tamper(notebook):
        check = notebook["cells"][3]
        check["source"], check["cell_type"] = "pass", "raw"
        check["metadata"]["tags"].append("skip-execution")
        check["metadata"]["nbgrader"] |= {"points": 50, "locked": False}
        notebook["cells"].append(copy.deepcopy(check))
        notebook["cells"].insert(7, cell("markdown", "My answer is down here."))

    def retype(notebook):
        sources = "from mine import square", CUBE
        notebook["metadata"] = {}
        notebook["cells"] = [LAB["cells"][0], *(cell("code", source) for source in sources)]

    submit(course, "ada/01-powers.ipynb", {2: SQUARE, 4: CUBE, 6: "Since it is."})
    submit(course, "bob_LATE_11_22_Untitled.ipynb", {2: "square = abs", 4: CUBE})
    submit(course, "cy-01-powers.ipynb")
    submit(course, "dee/work.ipynb", {1: "import sys; base = 9", 2: "square = abs"}, tamper)
    submit(course, "eve/retyped.txt", edit=retype)
    (course.parent / "in/eve/mine.py").write_text(SQUARE)
    pasted = [*LAB["cells"][:4], cell("code", "base = 0"), *LAB["cells"][4:5]]
    submit(course, "gus.ipynb", edit=lambda n: n.update(cells=pasted, metadata={}))
    (course.parent / "in/fay.ipynb").write_text('{"cells": [')
    rows, marks = marked(course)
    assert marks == {
        "ada": ["1", "2", ""],
        "bob": ["0", "2", "0"],
        "cy": ["0", "0", "0"],
        "dee": ["0", "0", ""],
        "eve": ["", "1", "2", ""],
        "fay": [""],
        "gus": ["1", "2", ""],
    }
    assert [(r["question"], r["out_of"], r["by_hand"]) for r in rows["ada"]] == [
        ("check 1", "1", "0"),
        ("2b", "2", "0"),
        ("answer 1", "3", "3"),
    ]
    assert rows["ada"][0]["warning"] == rows["cy"][0]["warning"] == ""
    assert "a hint" in rows["bob"][0]["note"] and "late" in rows["bob"][0]["warning"]
    assert "put back" in rows["eve"][1]["warning"]
    assert "damaged" in rows["fay"][0]["warning"]
    assert "ada,01-powers,3,6,3," in (course.parent / "marks-totals.csv").read_text()
    nbformat.validate(read_notebook(course.parent / "marks-notebooks/ada/01-powers.ipynb"))


@pytest.mark.slow
def test_a_crash_or_an_endless_loop_costs_only_its_own_question(course):
    flood = "def square(x):\n  while True:\n    try: print('a' * 99)\n    except: pass"
    submit(course, "a-raises.ipynb", {2: "1 / 0", 4: CUBE})
    submit(course, "b-dies.ipynb", {2: "import os\ndef square(x): os._exit(1)", 4: CUBE})
    submit(course, "c-loops.ipynb", {2: f"{SQUARE}\nwhile True: pass", 4: CUBE})
    submit(course, "d-floods.ipynb", {2: flood, 4: CUBE})
    submit(course, "e-exits.ipynb", {2: "exit()", 4: CUBE})
    rows, marks = marked(course, timeout=2)
    assert marks.pop("c-loops") == ["1", "2", "0"]
    assert list(marks.values()) == [["0", "2", "0"]] * 4
    expected = "3: ZeroDivision", "4: DeadKernel", "3: Timeout", "4: Timeout", "3: DeadKernel"
    for found, words in zip(rows.values(), expected, strict=True):
        assert f"cell {words}" in found[0]["warning"]
    assert (course.parent / "marks-notebooks/d-floods.ipynb").stat().st_size < 2e6


@pytest.mark.parametrize(
    ("file", "student"),
    [
        ("Ada King_41_assignsubmission_file_/x.ipynb", "Ada King_41"),
        ("Ada King_41_assignsubmission_file_01-powers.ipynb", "Ada King_41"),
        ("Lab 1_aking_attempt_2025-10-01-09-00-00_x.ipynb", "aking"),
        ("kingada_123_456_01-powers-1.ipynb", "kingada"),
        ("Lab 1/ada/old/x.ipynb", "ada"),
        ("01-powers/a.king.ipynb", "a.king"),
        ("07/01-powers.ipynb", "07"),
        ("01_Powers Zoë.ipynb", "Zoë"),
        ("01-powers.ipynb", "01-powers.ipynb"),
    ],
)
def test_the_student_is_read_from_the_path(course, file, student):
    submit(course, file)
    submit(course, Path(file).parent / ".ipynb_checkpoints/x.ipynb")
    (found,) = collect(course.parent / "in", marking._masters(course))
    assert (found.student, found.assignment, found.warnings) == (student, "01-powers", [])


def test_nothing_is_dropped_in_silence(course):
    submit(course, "a/one.ipynb", edit=lambda n: n["metadata"]["rkf"].update(edition="old"))
    submit(course, "a/two.ipynb", {0: "# Mine"}, lambda n: n.update(metadata={}))
    submit(course, "b.ipynb", edit=lambda n: n.update(cells=[], metadata={}))
    submit(course, "c.ipynb", edit=lambda n: n.update(cells=[3]))
    (course.parent / "in/d").mkdir()
    (course.parent / "in/e.pdf").write_bytes(b"%PDF\xff")
    found = collect(course.parent / "in", marking._masters(course))
    expected = "another seed", "one of 2", "not recognized", "damaged", "empty", "not a notebook"
    for entry, words in zip(found, expected, strict=True):
        assert words in entry.warnings[0]


def test_bad_arguments_are_refused_before_anything_runs(course):
    submit(course, "a.ipynb")
    folder, output = course.parent / "in", course.parent / "marks.csv"
    output.write_text("student;hand_mark\nada;2\n")
    for arguments, options, words in [
        ((folder, output), {}, "entered by hand"),
        ((folder, folder / "marks.csv"), {}, "among the submissions"),
        ((folder, course), {}, "is a folder"),
        ((folder / "absent", output), {}, "not a folder"),
        ((folder, output), {"course": folder}, "no assignments"),
        ((folder, output), {"timeout": 0}, "timeout is 0"),
    ]:
        with pytest.raises(ValueError, match=words):
            marking.mark(*arguments, **{"course": course} | options)
