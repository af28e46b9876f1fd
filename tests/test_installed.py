"""The project as a user gets it: installed from a wheel or from git, away from the checkout."""

import csv
import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT

from rkf_companion.book import student
from rkf_companion.book.chapters import chapters, read_notebook
from rkf_companion.book.results import tags, text

PIP = [sys.executable, "-m", "pip", "--quiet"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]


def call(*command, cwd):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    return done.stdout


def install(folder, route):
    """The rkf command of a new environment, which borrows this one's other packages."""
    source, home = folder / "source", folder / "home"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "_build", "__pycache__", "runs")
    )
    if route == "wheel":
        call(*PIP, "wheel", *OFFLINE, source, cwd=folder)
        package = next(folder.glob("rkf_book-*.whl"))
    else:
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for words in (["init"], ["add", "."], [*identity, "commit", "-m", "test"]):
            call("git", *words, cwd=source)
        package = f"git+{source.as_uri()}"
    venv.create(home, symlinks=os.name != "nt")
    paths = sysconfig.get_paths(vars={"base": str(home), "platbase": str(home)})
    Path(paths["purelib"], "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    python = Path(paths["scripts"], "python")
    call(python, *PIP[1:], "install", "--ignore-installed", *OFFLINE, package, cwd=folder)
    assert str(home) in call(python, "-c", "import rkf; print(rkf.__file__)", cwd=folder)
    return python.with_name("rkf")


@pytest.fixture(scope="module")
def from_wheel(tmp_path_factory):
    return install(tmp_path_factory.mktemp("wheel"), "wheel")


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_run_and_filter(route, from_wheel, tmp_path):
    rkf = from_wheel if route == "wheel" else install(tmp_path, route)
    call(rkf, "run", "kalman", "-p", "sizes=5,10", "-o", "out", cwd=tmp_path)
    values = json.loads((tmp_path / "out" / "results.json").read_text())["values"]
    assert values["last_analysis"] == pytest.approx(798.370293)
    np.savez(tmp_path / "model.npz", A=1, C=1, Q=1, R=1)
    (tmp_path / "y.csv").write_text("4\nNaN\n9\n")
    lines = call(rkf, "filter", "model.npz", "y.csv", cwd=tmp_path).split()
    assert [float(line.split(",")[1]) for line in lines[1:]] == pytest.approx([2, 2, 7])


def test_a_teachers_edition_for_students(from_wheel, tmp_path):
    (tmp_path / "edition.yml").write_text("kalman:\n  level_variance: 15099\n  sizes: [5, 10]\n")
    options = ["--stored", "--student", "--repository", "https://github.com/OWNER/NAME"]
    call(from_wheel, "book", "-f", "edition.yml", "-o", "out", *options, cwd=tmp_path)
    page = (tmp_path / "out/html/notebooks/kalman.html").read_text(encoding="utf-8")
    assert "The gain settles at 0.618" in page and "the steady gain by hand" in page
    assert "mybinder.org/v2/gh/OWNER/NAME/main" in page and "notebooks/kalman.ipynb" in page
    assert "colab.research.google.com/github/OWNER/NAME" in page
    assert len(list((tmp_path / "out" / "labs").iterdir())) == 18
    launched = (tmp_path / "out/launch/book/labs/02-kalman.ipynb").read_text(encoding="utf-8")
    assert "git+https://github.com/OWNER/NAME@main" in launched
    page = (tmp_path / "out/html/book/labs/02-kalman.html").read_text(encoding="utf-8")
    assert "OWNER/NAME/blob/main-launch/book/labs/02-kalman.ipynb" in page

    kinds = (".html", ".ipynb", ".md", ".js", ".txt")
    files = [path for path in (tmp_path / "out").rglob("*") if path.suffix in kinds]
    everything = "\n".join(path.read_text(encoding="utf-8") for path in files)
    leaks = ["solution-start", "    # BEGIN SOLUTION"]
    cells = [cell for found in chapters() for cell in found.read()["cells"]]
    rest = "\n".join(text(cell["source"]) for cell in cells if "solution" not in tags(cell))
    secret = "\n".join(text(cell["source"]) for cell in cells if "solution" in tags(cell))
    leaks += [p for p in re.findall(r"[a-z][a-z ]{35,}", secret) if p not in rest]
    assert len(leaks) > 30 and not [phrase for phrase in leaks if phrase in everything]


def test_a_teachers_course_from_building_to_marking(from_wheel, tmp_path):
    (tmp_path / "edition.yml").write_text("kalman:\n  level_variance: 15099\n  sizes: [5, 10]\n")
    call(from_wheel, "course", "-f", "edition.yml", cwd=tmp_path)
    course = tmp_path / "_build" / "course"
    assert len(list((course / "slides").iterdir())) == 18
    assert "<strong>0.618</strong>" in (course / "slides/02-kalman.html").read_text("utf-8")
    assert "<img" in (course / "teacher/labs/02-kalman.html").read_text("utf-8")

    files = [path for path in (course / "student").rglob("*") if path.is_file()]
    given = "\n".join(path.read_text("utf-8") for path in files)
    sources = [found.read() for found in chapters()] + list(map(read_notebook, student.labs()))
    cells = [cell for notebook in sources for cell in notebook["cells"]]
    rest = "\n".join(text(cell["source"]) for cell in cells if "solution" not in tags(cell))
    secret = "\n".join(text(cell["source"]) for cell in cells if "solution" in tags(cell))
    leaks = [p for p in re.findall(r"[a-z][a-z ]{55,}", secret) if p not in rest]
    leaks += ["SOLUTION", (course / "teacher/seed.txt").read_text().strip()]
    assert len(leaks) > 100 and not [phrase for phrase in leaks if phrase in given]
    assert not [path for path in files if "exam" in path.name]

    # One student hands in the blank lab. Another solves a copy that came from the site.
    for name, lab in [("ada", course / "student/labs"), ("bo", ROOT / "book/labs")]:
        (tmp_path / "in" / name).mkdir(parents=True)
        shutil.copy(lab / "04-innovations.ipynb", tmp_path / "in" / name)
    call(from_wheel, "mark", "in", cwd=tmp_path)
    ada, bo = csv.DictReader((tmp_path / "marks-totals.csv").read_text().splitlines())
    assert ada["mark"] == "0" and int(bo["mark"]) >= 4 and not bo["warning"]
