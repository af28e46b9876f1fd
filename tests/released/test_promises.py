"""What each release offered is still there. Its files are in test_stored.py."""

import inspect
import json
import subprocess
import sys
from functools import reduce
from importlib import import_module
from pathlib import Path

import pytest
from released import interface

from rkf.support.moved import MOVED


@pytest.fixture(
    params=sorted(Path(__file__).parent.glob("*/interface.json")), ids=lambda path: path.parent.name
)
def record(request):
    return json.loads(request.param.read_text(encoding="utf-8"))


def test_every_name_is_there_and_takes_its_arguments(record):
    for key, old in record["names"].items():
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


def test_every_flag_is_there(record):
    now = interface.flags()
    for flag, choices in record["flags"].items():
        assert flag in now and (not now[flag] or set(choices) <= set(now[flag])), flag


def test_every_chapter_parameter_is_there_with_its_type(record):
    now = interface.parameters()
    for name, default in record["parameters"].items():
        assert type(now[name]) is type(default), name


def test_a_module_of_a_moved_package_is_loaded_only_once():
    code = (
        "import rkf.companion.page, rkf.course.checks, rkf.cli.arguments;"
        "from rkf_companion.book import page; from rkf_companion.course import checks;"
        "assert rkf.companion.page is page and rkf.course.checks is checks"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_command_runs_as_a_module():
    assert "kalman" in subprocess.check_output([sys.executable, "-m", "rkf", "list"], text=True)
