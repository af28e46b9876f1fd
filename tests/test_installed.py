"""The project as a user gets it: installed from a wheel or from git, away from the checkout."""

import csv
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import venv
from importlib import metadata
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from packaging.requirements import Requirement
from scipy.io import savemat

from rkf import Model, simulate
from rkf_companion.book import student
from rkf_companion.book.chapters import chapters, read_notebook
from rkf_companion.book.results import tags, text

README = ROOT / "README.md"
PIP = [sys.executable, "-m", "pip", "--quiet"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]


def call(*command, cwd):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    return done.stdout


def package_of(folder, route):
    """What pip is given: a wheel, or the address of a git repository."""
    source = folder / "source"
    litter = shutil.ignore_patterns(".*", "_build", "__pycache__", "runs")
    shutil.copytree(ROOT, source, ignore=litter)
    if route == "wheel":
        call(*PIP, "wheel", *OFFLINE, source, cwd=folder)
        return next(folder.glob("rkf_book-*.whl"))
    settings = ["user.name=test", "user.email=test@example.invalid", "commit.gpgsign=false"]
    for words in (["init"], ["add", "."], ["commit", "--no-verify", "-m", "test"]):
        call("git", *(word for one in settings for word in ("-c", one)), *words, cwd=source)
    return f"git+{source.as_uri()}"


def install(package, home, borrowed=None):
    """The rkf command of a new environment, which borrows its other packages from a folder."""
    venv.create(home, symlinks=os.name != "nt")
    paths = sysconfig.get_paths(vars={"base": str(home), "platbase": str(home)})
    link, python = Path(paths["purelib"], "borrowed.pth"), Path(paths["scripts"], "python")
    link.write_text(sysconfig.get_path("purelib"))
    call(python, *PIP[1:], "install", "--ignore-installed", *OFFLINE, package, cwd=home)
    if borrowed:
        link.write_text(str(borrowed))
    where = "import rkf, rkf_companion; print(rkf.__file__, rkf_companion.__file__)"
    assert call(python, "-c", where, cwd=home).count(str(home)) == 2
    return python.with_name("rkf")


def needed_by(name):
    """The distributions that `pip install NAME` brings with it, with no extras."""
    for requirement in map(Requirement, metadata.requires(name) or ()):
        if not requirement.marker or requirement.marker.evaluate({"extra": ""}):
            yield requirement.name
            yield from needed_by(requirement.name)


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    return package_of(tmp_path_factory.mktemp("wheel"), "wheel")


@pytest.fixture(scope="module")
def from_wheel(wheel):
    return install(wheel, wheel.parent / "home")


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_the_readme_s_examples_and_a_chapter(route, from_wheel, tmp_path):
    rkf = from_wheel
    if route == "git":
        rkf = install(package_of(tmp_path, "git"), tmp_path / "home")
    call(rkf.with_name("python"), "-m", "doctest", README, cwd=tmp_path)

    savemat(tmp_path / "model.mat", {"A": 0.9, "C": 1, "Q": 1, "R": 1})
    y = simulate(Model(A=0.9, C=1, Q=2, R=5), 300, seed=0).y
    pd.DataFrame(y, columns=["level"]).to_excel(tmp_path / "readings.xlsx", index=False)
    block = README.read_text(encoding="utf-8").split("From the shell")[1].split("```")[1]
    commands = [shlex.split(line, comments=True) for line in block.splitlines()[1:]]
    assert {"run", "fit", "filter"} <= {words[1] for words in commands}
    for words in commands:
        call(rkf, *words[1:], cwd=tmp_path)
    results = json.loads((tmp_path / "mine" / "results.json").read_text(encoding="utf-8"))
    assert results["parameters"]["n_local"] == 10
    assert results["values"]["cost"]["case 2"]["Kalman"] == pytest.approx(49.417710)
    assert len(pd.read_csv(tmp_path / "estimates.csv")) == 300 + 12


@pytest.mark.skipif(os.name == "nt", reason="needs symbolic links")
def test_the_default_install_needs_no_extra(wheel, tmp_path):
    (needed := tmp_path / "needed").mkdir()
    tops = {path.parts[0] for name in needed_by("rkf-book") for path in metadata.files(name)}
    for top in tops - {"..", "__pycache__"}:
        (needed / top).symlink_to(Path(sysconfig.get_path("purelib"), top))
    assert not {"numba", "pandas", "IPython", "yaml"} & tops
    rkf = install(wheel, tmp_path / "home", needed)
    call(rkf.with_name("python"), "-m", "doctest", README, cwd=tmp_path)

    np.savez(tmp_path / "model.npz", A=1, C=1, Q=1, R=1)
    (tmp_path / "y.csv").write_text("4\nNaN\n9\n")
    lines = call(rkf, "filter", "model.npz", "y.csv", cwd=tmp_path).split()
    assert [float(line.split(",")[1]) for line in lines[1:]] == pytest.approx([2, 2, 7])
    assert "kalman" in call(rkf, "list", cwd=tmp_path)
    refused = subprocess.run([rkf, "run", "kalman"], cwd=tmp_path, capture_output=True, text=True)
    assert refused.returncode and "[book]" in refused.stderr and "Traceback" not in refused.stderr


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
