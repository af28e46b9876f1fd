import csv
import io

import openpyxl
import pytest

from rkf.support.files import write_csv
from rkf_companion import cli
from rkf_companion.course.marksheet import COLUMNS
from rkf_companion.course.totals import totals


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def work(student, hand="2", assignment="set-1", file=None, overruled="", warning=""):
    """A check that earned 1 of 2, and a written answer that is out of 3."""
    end = ["found 3; expected 4, roughly", warning, file or f"{student}/{assignment}.ipynb", "5"]
    return [
        [student, assignment, "1a", "1", "2", "0", overruled, *end],
        [student, assignment, "1b", "", "3", "3", hand, *end],
    ]


def moodle(name, number, assignment):
    student = f"{name}_{number}"
    return work(student, "2", assignment, f"{student}_assignsubmission_file/x.ipynb")


def other(student, file, warning, hand=""):
    return [[student, *[""] * 5, hand, "", warning, file, ""]]


def final(folder, *tables):
    """Each student's row, after the command has added up these tables."""
    paths = [folder / f"{name}.csv" for name, _ in zip(("marks", "late"), tables, strict=False)]
    for path, rows in zip(paths, tables, strict=True):
        write_csv(path, [COLUMNS, *rows])
    totals(paths, folder / "final.csv")
    return result(folder)


def result(folder):
    rows = csv.reader((folder / "final.csv").read_text(encoding="utf-8").splitlines())
    return {student: rest for student, *rest in rows}


def test_hand_marks_late_work_and_an_exam_come_together(folder, capsys):
    rows = work("bob", "0.5", overruled="0") + work("ada") + work("ada", "3", "set-2")
    write_csv(folder / "marks.csv", [COLUMNS, *rows])
    write_csv(
        folder / "late.csv", [COLUMNS, *work("bob", "0", "set-2", warning="late, by its name")]
    )
    (folder / "exam.csv").write_text("student,assignment,out_of,hand_mark\nada,exam,100,62.5\n")
    assert cli.main(["totals", "marks.csv", "late.csv", "exam.csv", "./marks.csv"]) == 0
    assert result(folder) == {
        "student": ["exam (out of 100)", "set-1 (out of 5)", "set-2 (out of 5)", "note", "joined"],
        "ada": ["62.5", "3", "4", "", ""],
        "bob": ["missing", "0.5", "1", "set-2: late, by its name", ""],
    }
    assert "5 complete, 1 missing" in capsys.readouterr().err


def test_what_is_unfinished_gets_no_number(folder, capsys):
    rows = work("ada", "") + work("bob") + work("cy") + work("cy", file="cy/again.ipynb")
    rows += other("dee", "dee.ipynb", "not a notebook, or a damaged one")
    rows += [["eve", "set-1", *[""] * 6, "could not be marked", "eve.ipynb", ""]]
    for name in ("ada", "fay"):
        rows += other(name, f"{name}/kf.py", "a module, which the notebooks beside it may import")
    found = final(folder, rows, work("bob"))
    del found["student"]
    words = ["unmarked", "duplicate", "duplicate", "missing", "unmarked", "missing"]
    assert [row[0] for row in found.values()] == words
    said = capsys.readouterr().err
    notes = "for 1b", "late.csv", "again.ipynb", "damaged", "row 11", "fay/kf.py"
    for row, note in zip(found.values(), notes, strict=True):
        assert note in row[1] and row[1] in said
    assert "0 complete, 2 unmarked, 2 duplicate, 2 missing" in said and "ada/kf.py" not in said


@pytest.mark.parametrize(
    ("delimiter", "decimal", "encoding"),
    [
        (",", ".", "utf-8-sig"),
        (",", ",", "utf-8"),
        (";", ",", "cp1252"),
        ("\t", ",", "utf-16"),
        ("\t", ".", "cp1252"),
    ],
)
def test_a_table_is_read_as_spreadsheets_save_it(folder, delimiter, decimal, encoding):
    rows = [list(COLUMNS), *work("Zoë", f"1{decimal}5"), *work("ada"), [""] * len(COLUMNS)]
    stream = io.StringIO()
    rows.sort(key=lambda row: row[2])  # by question, which takes the headings to the foot
    csv.writer(stream, delimiter=delimiter).writerows([*row[::-1], "mine"] for row in rows[1:])
    stream.write(delimiter * 5)
    (folder / "marks.csv").write_bytes(stream.getvalue().encode(encoding))
    totals([folder / "marks.csv"], folder / "final.csv")
    assert [(name, row[0]) for name, row in result(folder).items()][1:] == [
        ("ada", "3"),
        ("Zoë", "2.5"),
    ]


def test_a_workbook_is_read_too(folder):
    book = openpyxl.Workbook()
    for row in [COLUMNS, *work("ada", 1.5)]:
        book.active.append(row)
    book.save("marks.xlsx")
    totals([folder / "marks.xlsx"], folder / "final.csv")
    assert result(folder)["ada"][0] == "2.5"


@pytest.mark.parametrize("hand", ["two", "-1", "3.5", "nan", "1e0", "2/3", "01-Feb", "1.5.2"])
def test_a_bad_hand_mark_names_its_row(folder, hand):
    words = r"marks.csv, row 5 \(bob, set-1, 1b\): hand_mark is .*from 0 to 3"
    with pytest.raises(ValueError, match=words):
        final(folder, work("ada") + work("bob", hand))
    assert not (folder / "final.csv").exists()


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (work("ada")[1:], "out of 3; expected 5"),
        (work("ada") + work("ada")[:1], "row 4 .* repeats row 2"),
        (work(""), "has no student"),
        (other("ada", "ada.pdf", "a document", hand="4"), "expected its assignment"),
        ([["ada", "exam", "", "", "", "", "60"]], "expected its out_of"),
        ([[*work("ada")[0], "5"]], "more cells than headings"),
        ([], "no marks"),
    ],
)
def test_a_table_that_has_been_damaged_is_refused(folder, rows, words):
    with pytest.raises(ValueError, match=words):
        final(folder, rows)


def test_moodles_numbers_are_joined_unless_two_students_share_the_name(folder, capsys):
    first = moodle("Ada King", 41, "set-1") + moodle("Li Wu", 42, "set-1")
    second = moodle("Ada King", 57, "set-2") + moodle("Li Wu", 58, "set-2")
    found = final(folder, first + moodle("Li Wu", 43, "set-1"), second)
    assert found["Ada King"] == ["3", "3", "", "Ada King_41, Ada King_57"]
    assert all("kept apart" in found[f"Li Wu_{number}"][2] for number in (42, 43, 58))
    assert "joined by name: 1" in capsys.readouterr().err

    typed = [["Li Wu (maths)", *row[1:]] for row in moodle("Li Wu", 43, "set-1") + second[2:]]
    found = final(folder, first + typed)
    assert found["Li Wu (maths)"] == ["3", "3", "", ""]
    assert found["Li Wu"] == ["3", "missing", "", ""]


def test_canvass_numbers_part_namesakes_in_different_tables(folder):
    first = work("lee", file="lee_1_501_x.ipynb") + work("wu", file="wu_3_503_x.ipynb")
    second = work("lee", "2", "set-2", "lee_2_602_x.ipynb")
    found = final(folder, first, second + work("wu", "2", "set-2", "wu_3_603_x.ipynb"))
    assert list(found)[1:] == ["lee_1", "lee_2", "wu"]
    assert found["wu"] == ["3", "3", "", ""]


def test_a_name_that_lost_its_letters_is_reported(folder):
    assert "letters were lost" in final(folder, work("??"))["??"][1]


def test_only_earlier_totals_are_replaced(folder):
    final(folder, work("ada"), work("bob"))
    assert final(folder, work("ada", "3"))["ada"][0] == "4"
    (folder / "mine.csv").write_text("student,set-1 (out of 5),note,joined,grade\n")
    for name in ("marks.csv", "late.csv", "mine.csv"):
        before = (folder / name).read_bytes()
        with pytest.raises(ValueError, match="expected a new name"):
            totals([folder / "marks.csv"], folder / name)
        assert (folder / name).read_bytes() == before
    with pytest.raises(ValueError, match="not a table of marks"):
        totals([folder / "final.csv"], folder / "again.csv")


def test_names_that_nearly_match_are_kept_apart_with_a_note(folder, capsys):
    rows = work("José O'Neil") + work("jose o’neil", assignment="Set 1") + work("Josie O'Neil")
    found = final(folder, rows)
    assert "same student as jose o’neil" in found["José O'Neil"][2]
    assert "same student as José O'Neil" in found["jose o’neil"][2]
    assert found["Josie O'Neil"][2] == ""
    assert "Set 1 may be the same as set-1" in capsys.readouterr().err


def test_two_totals_for_one_paper_name_both_rows(folder):
    table = "student,assignment,out_of,hand_mark\nada,exam,100,71\nbob,exam,74,50\n"
    (folder / "exam.csv").write_text(table)
    with pytest.raises(ValueError, match=r"row 2 \(ada.* out of 100, but .*row 3 \(bob.* of 74"):
        totals([folder / "exam.csv"], folder / "final.csv")
