import functools
import json
import re

import nbformat
import numpy as np
import pytest

import rkf
from rkf_companion.book.results import tags
from rkf_companion.book.student import strip
from rkf_companion.course import marking, problem_files, problems, questions
from rkf_companion.course.questions import worth

FILES = sorted(problems.SOURCES.glob("*/[0-9]*.txt"))
each_problem = pytest.mark.parametrize("path", FILES, ids=lambda p: f"{p.parent.name}/{p.stem}")
drawn = functools.cache(lambda path, seed: questions.question(problem_files.read(path), 1, seed))
SEEDS = range(20)


def close(found, expected, tol=1e-6):
    found, expected = np.ravel(found), np.ravel(expected)
    np.testing.assert_allclose(found, expected, rtol=tol, atol=1e-3 * tol * abs(expected).max())


def marks_earned(cells):
    """Run the cells as a notebook would, with none of the variables that drew the numbers."""
    names, earned = {}, 0
    exec(questions.IMPORTS, names)
    for cell in cells:
        if cell["cell_type"] == "code":
            try:
                exec(cell["source"], names)
                earned += worth(cell)
            except (NotImplementedError, NameError):
                pass
    return earned


@each_problem
@pytest.mark.filterwarnings("ignore:by step . this estimator")  # as one problem means to show
def test_the_answers_agree_with_an_independent_calculation(path):
    (check,) = [body for kind, _, body in problem_files.sections(path) if kind == "verify"]
    for seed in SEEDS[:3]:
        exec(check, drawn(path, seed)[1] | {"rkf": rkf, "close": close})


@each_problem
@pytest.mark.slow
def test_every_seed_gives_a_sound_problem_with_its_own_answers(path):
    texts = ["\n".join(cell["source"] for cell in drawn(path, seed)[0]) for seed in SEEDS]
    assert len(set(texts)) == len(SEEDS)
    assert not any(re.search(r"<<|\b(?<!np\.)(nan|inf)\b|[-+] -\d|0\.0{7}", text) for text in texts)
    for kind, heading, _ in problem_files.sections(path):
        for name in heading.split() if kind == "numbers" else []:
            values = np.array([drawn(path, seed)[1][name] for seed in SEEDS])
            assert (abs(values) > 1e-4).all(), name
            shared = abs(values[:, None] / values - 1) <= questions.TOLERANCE
            assert shared.mean() < 0.3, name  # how often another class's answer would pass


@each_problem
def test_the_scheme_is_complete_and_only_the_solution_earns_its_marks(path):
    cells = drawn(path, 0)[0]
    exam = path.parent.name == "exam"
    assert sum(map(worth, cells)) == (20 if exam else 12)
    assert f"({20 if exam else 12} marks)" in cells[0]["source"]
    assert marks_earned(cells) == sum(worth(cell) for cell in cells if "check" in tags(cell))
    assert marks_earned(strip({"cells": cells})["cells"]) == 0
    found = problem_files.sections(path)
    schemes = [body for kind, _, body in found if kind == "solution"]
    assert len(schemes) == sum(kind in ("written", "numbers", "code") for kind, _, _ in found)
    assert all("**Marks.**" in body and "**Usual errors.**" in body for body in schemes)


@pytest.mark.slow
def test_a_build_keeps_its_secrets_and_can_be_marked(tmp_path):
    seed, student, teacher = 987654321012, tmp_path / "student", tmp_path / "teacher"
    problems.build(student, teacher, seed)
    handed = sorted((student / "problems").iterdir())
    names = [f"set-{i}.{kind}" for i in "1234" for kind in ("html", "ipynb")]
    assert [path.name for path in handed] == names
    for path in handed:
        content = path.read_text(encoding="utf-8").partition("<script>")[0]
        for secret in (str(seed), "SOLUTION", "Solution.", "Usual errors", "_found", "Hidden test"):
            assert secret not in content
    for name in ("exam", "exam-scheme", "set-1-scheme"):
        content = (teacher / f"problems/{name}.html").read_text(encoding="utf-8")
        assert ("Usual errors" in content) == ("scheme" in name)
    nbformat.validate(json.loads(handed[1].read_text(encoding="utf-8")))
    folder = problems.SOURCES / "set-1"
    assert problems.compose(folder, 5) == problems.compose(folder, 5)

    (tmp_path / "in").mkdir()
    (tmp_path / "in/ada.ipynb").write_bytes(
        (teacher / "problems/solutions/set-1.ipynb").read_bytes()
    )
    marking.mark(tmp_path / "in", tmp_path / "marks.csv", course=tmp_path)
    row = (tmp_path / "marks-totals.csv").read_text().splitlines()[1].split(",")
    assert (int(row[2]) + int(row[4]), row[3], row[5]) == (60, "60", "")


@pytest.mark.parametrize("seed", [-1, 1.5, "7", None])
def test_a_bad_seed_is_refused(tmp_path, seed):
    with pytest.raises(ValueError, match="expected a whole number"):
        problems.build(tmp_path, tmp_path, seed)
