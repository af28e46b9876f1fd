import copy
import csv
import json
from pathlib import Path

import nbformat
import pytest

from rkf.support.files import write_csv
from rkf_companion.book.chapters import read_notebook
from rkf_companion.book.student import labs
from rkf_companion.course import marking, marksheet
from rkf_companion.course.submissions import collect
from rkf_companion.course.totals import totals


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

    def answer_above(notebook):
        notebook["cells"].insert(2, cell("code", SQUARE))

    submit(course, "hal.ipynb", {4: CUBE}, answer_above)
    submit(course, "ivy/work.ipynb", {2: SQUARE, 4: CUBE})
    (course.parent / "in/ivy/scan.pdf").write_bytes(b"%PDF\xff")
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
        "hal": ["0", "2", ""],
        "ivy": ["", "1", "2", ""],
    }
    assert "wrong place" in rows["hal"][0]["warning"] and "added" in rows["hal"][2]["note"]
    assert "wrong place" not in rows["gus"][0]["warning"] and "on paper" in rows["ivy"][3]["note"]
    assert [(r["question"], r["out_of"], r["by_hand"]) for r in rows["ada"]] == [
        ("check 1", "1", "0"),
        ("2b", "2", "0"),
        ("answer 1", "3", "3"),
    ]
    assert rows["ada"][0]["warning"] == "" and "unchanged" in rows["cy"][0]["warning"]
    assert [r["note"] for r in rows["cy"]] == ["no answer"] * 3
    assert "a hint" in rows["bob"][0]["note"] and "late" in rows["bob"][0]["warning"]
    assert "put back" in rows["eve"][1]["warning"]
    assert "damaged" in rows["fay"][0]["warning"]
    assert "ada,01-powers,3,6,3," in (course.parent / "marks-totals.csv").read_text()
    nbformat.validate(read_notebook(course.parent / "marks-notebooks/ada/01-powers.ipynb"))
    totals([course.parent / "marks.csv"], course.parent / "final.csv")
    final = (course.parent / "final.csv").read_text()
    for start in ("student,01-powers (out of 6),", "ada,unmarked,", "bob,2,", "fay,missing,"):
        assert f"\n{start}" in f"\n{final}"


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
        ("01-powers (1).ipynb", "01-powers (1).ipynb"),
        ("Problem Set 1 Download/kingada_123_456_work.ipynb", "kingada"),
        ("Problem Set 1 Download/ada.ipynb", "ada"),
        ("Autumn/kingada_123_456_work/x.ipynb", "kingada"),
        ("kf_101_2025_all/Ada King_41_assignsubmission_file/x.ipynb", "Ada King_41"),
        ("Autumn/Set 1_a_smith_attempt_2026-10-01-09-00-00_x.ipynb", "a_smith"),
        ("Set_1_c_wu_attempt_2026-10-01-09-00-00_my_attempt_2.ipynb", "c_wu"),
        ("01_powers_aking_attempt_2026-10-01-09-00-00_x.ipynb", "aking"),
        ("ada/lab_01_2026_x.ipynb", "ada"),
        ("ada/draft_2026_10_01_x.ipynb", "ada"),
        ("ada/my_second_attempt_2.ipynb", "ada"),
    ],
)
def test_the_student_is_read_from_the_path(course, file, student):
    submit(course, file, {2: SQUARE})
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
    expected = "another seed", "one of 2", "not recognized", "damaged", "empty", "a document"
    for entry, words in zip(found, expected, strict=True):
        assert words in entry.warnings[0]


def gathered(course, *files):
    for file in files:
        submit(course, file, {2: SQUARE})
    return collect(course.parent / "in", marking._masters(course))


def test_namesakes_on_canvas_keep_their_numbers(course):
    found = gathered(course, "lee_1_501_x.ipynb", "lee_2_502_x.ipynb", "wu_3_503_x.ipynb")
    assert [entry.student for entry in found] == ["lee_1", "lee_2", "wu"]
    assert not any(entry.warnings for entry in found)


def test_a_folder_that_may_hold_a_class_is_not_taken_for_a_student_in_silence(course):
    marking.prepare(LAB, "02-more", course / "more.ipynb", course / "teacher")
    for name in ("Autumn/bob.ipynb", "cy/02-more.ipynb"):
        submit(
            course, name, {2: SQUARE}, lambda n: n["metadata"]["rkf"].update(assignment="02-more")
        )
    found = gathered(course, "Autumn/ada.ipynb", "cy/Untitled.ipynb")
    assert ["several students" in "".join(e.warnings) for e in found] == [True, True, False, False]


@pytest.mark.parametrize(
    ("file", "words"),
    [
        ("ada.zip", "unpack it"),
        ("ada.tar.gz", "unpack it"),
        ("ada.JPG", "picture: read it"),
        ("ada.docx", "picture: read it"),
        ("Lab 1_ada_attempt_2026-10-01-09-00-00.txt", "receipt"),
        ("ada.ipynb", "damaged"),
    ],
)
def test_a_file_that_is_no_notebook_is_told_for_what_it_is(course, file, words):
    (course.parent / "in").mkdir()
    (course.parent / "in" / file).write_bytes(b"PK\x03\x04\xff")
    (found,) = gathered(course)
    assert found.student == "ada" and words in found.warnings[0]


def test_a_notebook_that_was_only_opened_and_saved_is_unchanged(course):
    submit(course, "ada.ipynb", edit=lambda n: n["cells"].append(cell("code", [])))
    (found,) = gathered(course)
    assert "perhaps the wrong file" in found.warnings[0]


@pytest.mark.parametrize(
    ("source", "name", "note"),
    [
        (None, "sigma_1", "no answer under the name sigma_1"),
        ("# Give values to: sigma_1\nsigma1 = 3", "sigma_1", "no answer under the name sigma_1"),
        ("sigma_1 = 1 / 0", "sigma_1", None),
        ("def square(x): return y", "y", None),
        (None, "sys", None),
    ],
)
def test_a_name_that_was_never_written_is_no_answer(course, source, name, note):
    from rkf_companion.course.autograde import _note

    master = marking._masters(course)["01-powers"]
    notebook = {"cells": master["cells"] + [cell("code", source)] * bool(source)}
    error = f"NameError: name '{name}' is not defined"
    assert _note(error, notebook, master) == (note or error)


def test_a_labs_answers_are_named_as_the_lab_names_them(tmp_path):
    marking.prepare(read_notebook(labs()[0]), "lab", tmp_path / "lab.ipynb", tmp_path)
    about = [cell["metadata"] for cell in read_notebook(tmp_path / "lab.ipynb")["cells"]]
    labels = [found["question"] for found in about if "answer" in found["tags"]]
    assert labels and labels == [f"Question {n}" for n in range(1, len(labels) + 1)]


EARLIER = "ada,01-powers,answer 1,,3,3,,,,ada.ipynb,6"


@pytest.mark.parametrize(
    ("row", "encoding", "words"),
    [
        (EARLIER.replace("ada", "bob"), "utf-8", "other submissions, such as 01-powers from bob"),
        (EARLIER.replace("01-powers", "set-1"), "utf-8", "other submissions"),
        (EARLIER.replace("ada,", "Ada King,"), "utf-8", "other submissions"),
        (EARLIER.replace("3,3,", "3,3,0"), "utf-16", "entered by hand"),
        (EARLIER.replace(",3,3", "2,3,3"), "utf-8", "entered by hand"),
        (f"{EARLIER},see me", "utf-8", "column of your own"),
        (f"{EARLIER}\0", "utf-8", "cannot be read"),
    ],
)
def test_a_table_that_holds_more_is_not_replaced(course, row, encoding, words):
    submit(course, "ada.ipynb")
    output = course.parent / "marks.csv"
    before = f"{','.join(marksheet.COLUMNS)},mine\n{row}\n".replace(",", "\t").encode(encoding)
    output.write_bytes(before)
    with pytest.raises(ValueError, match=words):
        marking.mark(course.parent / "in", output, course=course)
    assert output.read_bytes() == before


def test_the_same_submissions_may_be_marked_again_but_leave_no_stale_notebook(course):
    found = gathered(course, "-ada.ipynb", "late.ipynb")
    output, copies = course.parent / "marks.csv", course.parent / "marks-notebooks"
    earlier = EARLIER.replace("ada.", "-ada.").split(",")
    write_csv(output, [marksheet.COLUMNS, earlier, ["bob", *[""] * 8, "bob.zip"]])
    copies.mkdir()
    (copies / "-ada.ipynb").touch()
    marking._check_output(output, course.parent / "in", found)
    (copies / "bob.ipynb").touch()
    with pytest.raises(ValueError, match=r"other notebooks, such as bob\.ipynb"):
        marking._check_output(output, course.parent / "in", found)


def test_bad_arguments_are_refused_before_anything_runs(course):
    submit(course, "a.ipynb")
    folder, output = course.parent / "in", course.parent / "marks.csv"
    output.write_text("student;assignment;out_of;hand_mark\nada;set-1;3;2\n")
    (course / "all.zip").touch()
    for arguments, options, words in [
        ((folder, output), {}, "entered by hand"),
        ((folder, folder / "marks.csv"), {}, "among the submissions"),
        ((folder, course), {}, "is a folder"),
        ((folder / "absent", output), {}, "not a folder"),
        ((folder, output), {"course": folder}, "no assignments; give --course"),
        ((folder, course / "m.xlsx"), {}, "ends in .csv"),
        ((course / "all.zip", output), {}, "unpack it"),
        ((folder, output), {"timeout": 0}, "timeout is 0"),
    ]:
        with pytest.raises(ValueError, match=words):
            marking.mark(*arguments, **{"course": course} | options)
