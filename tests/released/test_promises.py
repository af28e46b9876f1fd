"""What release 0.1.0 offered still works, and the files that it wrote still open."""

import inspect
import json
import pickle
import subprocess
import sys
from functools import reduce
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from helpers import close
from released import interface

import rkf
from rkf import io
from rkf.io.models import read_matrices
from rkf.support.moved import MOVED
from rkf_companion import cli
from rkf_companion.book.run import read_results

FILES = Path(__file__).parent / "0.1.0"
RECORD = json.loads((FILES / "interface.json").read_text(encoding="utf-8"))


def test_every_name_is_there_and_takes_its_arguments():
    for key, old in RECORD["names"].items():
        path, name = key.split(":")
        value = reduce(getattr, filter(None, name.split(".")), import_module(path))
        if not old:
            continue
        new, parameters = interface.arguments(value), inspect.signature(value).parameters
        positional = [entry for entry in old if "POSITIONAL" in entry]
        for before, now in zip(positional, new, strict=False):
            assert f"{now} ".startswith(f"{before} "), key
        for entry in old:
            assert any(f"{now} ".startswith(f"{entry} ") for now in new), (key, entry)
        for added in set(parameters) - {entry.split()[0] for entry in old}:
            p = parameters[added]
            assert p.default is not p.empty or "VAR" in p.kind.name, (key, added)


@pytest.mark.parametrize("old", MOVED)
def test_an_old_path_is_the_new_module(old):
    package, _, name = old.rpartition(".")
    module = import_module(MOVED[old])
    assert import_module(old) is module is getattr(import_module(package), name)
    assert module.__spec__.name == module.__name__ == MOVED[old]


def test_old_paths_in_a_new_interpreter_load_nothing_heavy():
    code = (
        "import sys; from rkf.filters.base import LinearFilter; import rkf;"
        "assert LinearFilter is rkf.LinearFilter and rkf.filters.step.Step and rkf.model.Model;"
        "print({'matplotlib', 'control', 'IPython', 'numba'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_every_flag_is_there():
    now = interface.flags()
    for flag, choices in RECORD["flags"].items():
        assert flag in now and (not now[flag] or set(choices) <= set(now[flag])), flag


def test_every_chapter_parameter_is_there_with_its_type():
    now = interface.parameters()
    for name, default in RECORD["parameters"].items():
        assert type(now[name]) is type(default), name


@pytest.mark.parametrize("kind", ["npz", "mat"])
def test_a_stored_model_opens_whole_and_gives_the_stored_estimates(kind, tmp_path):
    model = io.load_model(FILES / f"model.{kind}")
    expected = json.loads((FILES / "model.json").read_text())
    for name, value in expected.items():
        close(getattr(model, name), value, 1e-15)

    out = tmp_path / f"estimates.{kind}"
    command = ["filter", FILES / f"model.{kind}", FILES / "readings.csv", "--u", "1", "--std"]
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
    old, new = (read_matrices(path, names) for path in (FILES / out.name, out))
    for name in names:
        close(new[name], old[name])


def test_a_pickled_filter_still_runs():
    f = pickle.loads((FILES / "filter.pickle").read_bytes())
    y = np.array([4.0, np.nan, 9.0])
    assert isinstance(f, rkf.KalmanFilter)
    close(f.run(y).analysis, [[2], [2], [7]])


def test_stored_results_open():
    found = read_results(FILES)
    assert found == json.loads((FILES / "results.json").read_text())
    assert found["values"]["cost"]["Kalman"] == pytest.approx(49.417710)
