import pytest

from rkf.companion import student
from rkf.companion.chapters import ROOT, read_notebook
from rkf.companion.results import tags, text


def failures(notebook):
    """Whether each check fails, when the cells are run in order."""
    names, found = {}, []
    for cell in notebook["cells"]:
        if "check" in tags(cell):
            try:
                exec(text(cell["source"]), names)
                found.append(False)
            except (NotImplementedError, AssertionError):
                found.append(True)
        elif cell["cell_type"] == "code":
            exec(text(cell["source"]), names)
    return found


@pytest.mark.parametrize("lab", student.labs(), ids=lambda path: path.stem)
def test_checks_pass_on_the_solution_and_fail_on_the_blank(lab):
    assert failures(read_notebook(lab)) == [False, False]
    assert failures(student.strip(read_notebook(lab))) == [True, True]


def test_each_of_twelve_lectures_has_its_lab():
    syllabus = (ROOT / "book" / "syllabus.md").read_text(encoding="utf-8")
    assert syllabus.count("\n## Lecture ") == 12
    assert [lab.name in syllabus for lab in student.labs()] == [True] * 12


def test_handing_out_again_keeps_a_students_work(tmp_path):
    student.hand_out(tmp_path)
    path = tmp_path / student.labs()[0].name
    worked = path.read_text(encoding="utf-8").replace("your code goes here", "mine")
    path.write_text(worked, encoding="utf-8")
    student.hand_out(tmp_path)
    assert path.read_text(encoding="utf-8") == worked
