"""The routes: that the syllabus describes them, and that their papers stand whole."""

import functools
import re
import shutil

import pytest
from helpers import ROOT

from rkf_companion.book.results import tags
from rkf_companion.course import problem_files, problems, routes

SYLLABUS = (ROOT / "book" / "syllabus.md").read_text(encoding="utf-8")
CONTROL = routes.named("control")
each_route = pytest.mark.parametrize("route", routes.ROUTES, ids=lambda route: route.name)


def numbers(words):
    runs = re.findall(r"(\d+)(?: to (\d+))?", words)
    return {n for first, last in runs for n in range(int(first), int(last or first) + 1)}


@functools.cache
def exam(route):
    return problems.compose(problems.SOURCES / "exam", 7, route)["cells"]


def test_the_syllabus_lists_each_routes_lectures():
    listed = re.findall(r"(?m)^\*\*For .*? lectures: (.*?)\*\*", SYLLABUS)
    every = set(map(int, re.findall(r"(?m)^## Lecture (\d+)", SYLLABUS)))
    assert [every, *map(numbers, listed)] == [route.given for route in routes.ROUTES]


@each_route
def test_a_route_has_the_prerequisites_of_its_lectures(route):
    entries = re.findall(r"## Lecture (\d+):.*\n\n- \*\*Prerequisites:\*\*(.*)", SYLLABUS)
    needed = {n for lecture, line in entries if int(lecture) in route.given for n in numbers(line)}
    assert needed and needed <= route.known


@each_route
def test_the_syllabus_lists_each_routes_papers(route):
    kept = {f.name: [s.path.name[0] for s in found] for f, found in problems.papers(route).items()}
    sets = [", ".join(kept.get(f"set-{i}", ["none"])) for i in "1234"]
    time, marks = re.search(r"allowed: (.*?)\..* worth (\d+)", exam(route)[0]["source"]).groups()
    assert f"| `{route.name}` | {' | '.join(sets)} | {marks} marks, in {time} |" in SYLLABUS


def test_each_project_names_the_routes_that_teach_what_it_needs():
    page = (ROOT / "book" / "projects.md").read_text(encoding="utf-8")
    rows = re.findall(r"(?m)^\| (.+) \| ([\d, ]+) \| (.+) \|$", page)
    assert [title for title, _, _ in rows] == re.findall(r"(?m)^## (.+)", page)[1:]
    for _, needs, suits in rows:
        assert suits.split(", ") == [r.name for r in routes.ROUTES if numbers(needs) <= r.known]


@pytest.mark.parametrize(
    ("name", "cut"),
    [("control", "3e 4d 4e 5a 5b 5d 5e"), ("geoscience", "3d 4a 4b 4c 4d 4e 5b 5c")],
)
def test_a_routes_exam_is_the_full_one_less_what_it_does_not_teach(name, cut):
    def parts(cells):
        """The statement and the solution of each part, which lie on either side of its answer."""
        return {
            tags(cell)[-1].removeprefix("part:"): (
                re.sub(r"^\*\*\(.\)\*\* ", "", cells[i - 1]["source"]),
                cells[i + 1]["source"],
            )
            for i, cell in enumerate(cells)
            if "answer" in tags(cell)
        }

    cells = exam(routes.named(name))
    wanted = [part for label, part in parts(exam(routes.FULL)).items() if label not in cut]
    assert list(parts(cells).values()) == wanted
    assert sum("solution" in tags(cell) for cell in cells) == len(wanted)
    paper = "\n".join(cell["source"] for cell in cells)
    headings = re.findall(r"(?m)^## (\d)\..*\((\d+) marks\)", paper)
    assert "12345".startswith("".join(number for number, _ in headings))
    total = sum(map(int, re.findall(r"\*\*\[(\d+)\smarks?\]", paper)))
    assert total == sum(int(marks) for _, marks in headings) and f"worth {total} marks" in paper


def test_a_papers_opening_follows_its_files(tmp_path):
    folder = shutil.copytree(problems.SOURCES / "exam", tmp_path / "exam")
    (folder / "4-reactor.txt").unlink()
    opening = problems.compose(folder, 7)["cells"][0]["source"]
    assert "2 hours 30 minutes.** The paper has four questions, worth 80 marks" in opening
    title, rules, *_ = problems.compose(problems.SOURCES / "set-4", 7, CONTROL)["cells"]
    assert title["source"].endswith("draws on lecture 15.")
    assert "has one problem, worth 12 marks" in rules["source"]


def test_a_lab_without_a_number_is_named(tmp_path):
    with pytest.raises(ValueError, match=r"Untitled\.ipynb has no lecture's number"):
        CONTROL.among([tmp_path / "Untitled.ipynb"])


WHOLE = "%%% needs 1\n%%% problem P\n"
CUT = "%%% needs 9\n%%% written 1\nWhy?\n%%% solution\nBecause.\n"


@pytest.mark.parametrize(
    ("source", "said"),
    [
        ("%%% problem P\n%%% written 1\nWhy?\n", "names no lecture"),
        ("%%% needs 19\n%%% problem P\n", "among lectures 1 to 18"),
        ("%%% needs 1 to 5\n%%% problem P\n", "among lectures 1 to 18"),
        (f"{WHOLE}%%% needs 9\n%%% code\nWrite it.\n", "on the next line"),
        (f"{WHOLE}%%% needs 9\n", "on the next line"),
        (f"{WHOLE}{CUT}%%% written 1\nUse (a).\n", r"part \(a\), which the control route cuts"),
        (f"{WHOLE}{CUT}%%% written 1\nHow?\n%%% written 1\nUse (b).\n", r"part \(b\)"),
    ],
)
def test_a_problem_that_cannot_be_cut_safely_is_refused(tmp_path, source, said):
    (tmp_path / "1-mine.txt").write_text(source)
    with pytest.raises(ValueError, match=f"1-mine.txt.*{said}"):
        problem_files.read(tmp_path / "1-mine.txt", CONTROL)


def test_a_problem_with_no_part_left_is_dropped(tmp_path):
    (tmp_path / "1-mine.txt").write_text(WHOLE + CUT)
    assert problem_files.read(tmp_path / "1-mine.txt", CONTROL) is None
    assert problem_files.read(tmp_path / "1-mine.txt").lectures == {1, 9}


@each_route
def test_no_slide_points_to_a_lecture_that_is_skipped(route):
    for path in route.among((ROOT / "book" / "lectures").glob("[0-9]*.md")):
        source, number = path.read_text(encoding="utf-8"), routes.lecture_of(path)
        shown = re.sub(r"(?ms)^Notes:.*?(?=^##|\Z)", "", source)
        assert numbers(" ".join(re.findall(r"[Ll]ecture \d+", shown))) <= route.known, path.name
        for word, step in [("last", -1), ("next", 1)]:
            if number + step in routes.FULL.given - route.given:
                assert not re.findall(rf"(?i)\b{word} (?:lecture|week|time\b)", source), path.name
