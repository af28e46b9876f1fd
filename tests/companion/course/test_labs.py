"""Every lab: alone, in turn with the library that they build, blank, and with the usual mistakes.

A lab's file in mistakes/ lists changes to its solution (right, wrong), each with some words of the
hint that the next check must then give.
"""

import linecache
import re
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import yaml

from rkf_companion.book import student
from rkf_companion.book.chapters import read_notebook
from rkf_companion.book.results import tags, text
from rkf_companion.course.checks import NotYet

each_lab = pytest.mark.parametrize("lab", student.labs(), ids=lambda path: path.stem)


@pytest.fixture(autouse=True)
def figures(tmp_path, monkeypatch):
    """Work in an empty folder, and count the pictures shown."""
    shown = []
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda: (shown.extend(plt.get_fignums()), plt.close("all")))
    with plt.rc_context():
        yield shown


def code_of(notebook):
    cells = [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]
    return [(text(cell["source"]), "check" in tags(cell)) for cell in cells]


def run(source, names):
    """Run a cell so that, as in Jupyter, its functions know their source."""
    name = f"<cell {hash(source)}>"
    linecache.cache[name] = len(source), None, source.splitlines(keepends=True), name
    exec(compile(source, name, "exec"), names)


def to_the_check(cells, first, replacement, names):
    """Run from a changed cell to the next check, and leave the notebook as it was."""
    before = dict(names)
    try:
        with warnings.catch_warnings(action="ignore"):
            for source, is_check in [(replacement, False), *cells[first + 1 :]]:
                run(source, names)
                if is_check:
                    return
    finally:
        names.clear()
        names.update(before)
        plt.close("all")


@each_lab
def test_alone_its_checks_pass_and_reject_blanks_and_mistakes(lab, figures, capsys):
    cells, blanks = code_of(read_notebook(lab)), code_of(student.strip(read_notebook(lab)))
    listed = Path(__file__).parent / "mistakes" / f"{lab.stem}.yml"
    mistakes = yaml.safe_load(listed.read_text(encoding="utf-8"))
    assert len(mistakes) >= 5
    names = {"__name__": "__main__"}
    for i, (source, _) in enumerate(cells):
        if source != blanks[i][0]:
            with pytest.raises(NotImplementedError):
                to_the_check(cells, i, blanks[i][0], names)
            for mistake in [one for one in mistakes if one["right"] in source]:
                mistakes.remove(mistake)
                wrong = source.replace(mistake["right"], mistake["wrong"])
                with pytest.raises(NotYet, match=re.escape(mistake["hint"])):
                    to_the_check(cells, i, wrong, names)
                    pytest.fail(f"the check accepts {mistake['wrong']}")
        run(source, names)
    assert not mistakes
    assert len(figures) >= 3 and "is your own" not in capsys.readouterr().out


def test_in_turn_they_build_a_library_that_needs_no_stand_in_and_not_rkf(capsys):
    for lab in student.labs():
        names = {"__name__": "__main__"}
        for source, _ in code_of(read_notebook(lab)):
            run(source, names)
        said = capsys.readouterr().out
        assert "stands in" not in said, lab.name
    assert said.count("is your own") >= 4
    library = Path("mykf.py").read_text(encoding="utf-8")
    assert not re.search(r"import rkf|from rkf|stand-in|SOLUTION", library)
    assert library.count("\ndef ") >= 25


@each_lab
def test_it_has_work_checks_and_questions_with_their_answers(lab):
    cells = read_notebook(lab)["cells"]
    kinds = [tag for cell in cells for tag in tags(cell)]
    assert kinds.count("check") >= 4 and kinds.count("answer") == kinds.count("solution") >= 3
    assert not [cell for cell in cells if cell.get("outputs")]
    assert text(cells[0]["source"]).startswith(f"# Lab {int(lab.name[:2])}: ")
    prose = "\n".join(text(cell["source"]) for cell in cells if cell["cell_type"] == "markdown")
    assert sum(map(int, re.findall(r"(?m)^## .*\((\d+) min\)$", prose))) == 60
    assert not re.search(r"\{\w+\}`|```\{|\]\(\.", prose), "Jupyter shows plain Markdown only"


def test_handing_out_again_keeps_a_students_work(tmp_path):
    student.hand_out(tmp_path)
    path = tmp_path / student.labs()[0].name
    worked = path.read_text(encoding="utf-8").replace("your code goes here", "mine")
    path.write_text(worked, encoding="utf-8")
    student.hand_out(tmp_path)
    assert path.read_text(encoding="utf-8") == worked
