"""What users stored with each release still opens, whole."""

import csv
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import close

import rkf
from rkf import io
from rkf.io.models import read_matrices
from rkf_companion import cli
from rkf_companion.book.chapters import Lab
from rkf_companion.book.run import read_results
from rkf_companion.course import marking

FIRST, SECOND = (Path(__file__).parent / name for name in ("0.1.0", "345504a"))
FORECASTS = json.loads((SECOND / "forecasts.json").read_text())
Y = np.loadtxt(SECOND / "readings.csv", delimiter=",", skiprows=1)


def command(*words):
    assert cli.main(list(map(str, words))) == 0


def table(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines()))


@pytest.mark.parametrize("kind", ["npz", "mat"])
def test_a_stored_model_opens_whole_and_gives_the_stored_estimates(kind, tmp_path):
    model = io.load_model(FIRST / f"model.{kind}")
    expected = json.loads((FIRST / "model.json").read_text())
    for name, value in expected.items():
        close(getattr(model, name), value, 1e-15)

    out = tmp_path / f"estimates.{kind}"
    command = ["filter", FIRST / f"model.{kind}", FIRST / "readings.csv", "--u", "1", "--std"]
    assert cli.main([*map(str, command), "-o", str(out)]) == 0
    names = [
        "estimate",
        "forecast",
        "analysis",
        "innovations",
        "standardized",
        "variance",
        "loglik",
    ]
    old, new = (read_matrices(path, names) for path in (FIRST / out.name, out))
    for name in names:
        close(new[name], old[name])


def test_the_first_release_s_pickled_filter_still_runs():
    f = pickle.loads((FIRST / "filter.pickle").read_bytes())
    y = np.array([4.0, np.nan, 9.0])
    assert isinstance(f, rkf.KalmanFilter)
    close(f.run(y).analysis, [[2], [2], [7]])


@pytest.mark.parametrize("folder", [FIRST, SECOND], ids=lambda folder: folder.name)
def test_stored_results_open(folder):
    found = read_results(folder)
    assert found["values"] and found == json.loads((folder / "results.json").read_text("utf-8"))


@pytest.mark.parametrize("name", [name for name in FORECASTS if "." in name])
def test_each_kind_of_model_file_gives_the_forecasts_that_it_gave(name):
    close(rkf.KalmanFilter(io.load_model(SECOND / name)).run(Y).forecast[[1, -1]], FORECASTS[name])


@pytest.mark.parametrize("name", ["model", "sparse", "continuous"])
def test_a_pickled_model_gives_the_forecasts_that_it_gave(name):
    model = pickle.loads((SECOND / "models.pickle").read_bytes())[name]
    for one in model, model.replace(Q=model.Q):
        close(rkf.KalmanFilter(one).run(Y).forecast[[1, -1]], FORECASTS[f"{name}.npz"])


@pytest.mark.parametrize("name", [name for name in FORECASTS if "." not in name])
def test_a_pickled_filter_gives_the_forecasts_that_it_gave(name):
    f = pickle.loads((SECOND / "filters.pickle").read_bytes())[name]
    close(f.run(Y).forecast[[1, -1]], FORECASTS[name], 1e-7)


@pytest.mark.parametrize("kind", ["npz", "mat", "csv"])
def test_a_file_of_estimates_keeps_its_contents(kind, tmp_path):
    old, new = SECOND / f"estimates.{kind}", tmp_path / f"estimates.{kind}"
    command(
        "filter", SECOND / "model.npz", SECOND / "readings.csv", "--std", "--ahead", 2, "-o", new
    )
    if kind == "csv":
        before, now = (np.genfromtxt(path, delimiter=",", names=True) for path in (old, new))
        names = before.dtype.names
    else:
        names = [name for name, M in np.load(old.with_suffix(".npz")).items() if M.dtype == float]
        before, now = (read_matrices(path, names) for path in (old, new))
    assert len(names) > 5
    for name in names:
        close(now[name], before[name])


@pytest.mark.slow
@pytest.mark.parametrize("course", ["as it was built", "built again"])
def test_a_saved_lab_and_its_mykf_earn_the_marks_that_they_did(course, tmp_path):
    folder, handed_in = SECOND / "course", tmp_path / "in" / "ada"
    if course == "built again":
        folder = tmp_path / "teacher"
        marking.prepare(Lab("02-kalman").read(), "02-kalman", tmp_path / "blank.ipynb", folder)
    shutil.copytree(SECOND / "submissions/ada", handed_in, ignore=shutil.ignore_patterns("01-*"))
    command("mark", handed_in.parent, "-o", tmp_path / "marks.csv", "--course", folder)
    before, now = (
        [(r["question"], r["mark"], r["out_of"]) for r in table(path) if "02" in r["assignment"]]
        for path in (SECOND / "marks.csv", tmp_path / "marks.csv")
    )
    assert now == before and len(now) == 8
    ran = (tmp_path / "marks-notebooks/ada/02-kalman.ipynb").read_text(encoding="utf-8")
    assert "analyse is your own, from mykf.py" in ran


def test_a_table_of_marks_gives_the_totals_that_it_gave(tmp_path):
    command("totals", SECOND / "marks.csv", "-o", tmp_path / "final.csv")
    assert table(tmp_path / "final.csv") == table(SECOND / "final.csv")
