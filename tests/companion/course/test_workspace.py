"""Getting started: the copies to work in, JupyterLab, and a machine without slycot."""

import json
import os
import subprocess
import sys
import tomllib
from importlib.util import find_spec

import pytest
from browser import jupyter_lab, needs_browser, opened
from helpers import ROOT
from IPython.core.inputtransformer2 import TransformerManager
from notebook_faults import faults
from packaging.requirements import Requirement

from rkf_companion.book import launch, outputs, student
from rkf_companion.book.chapters import chapters, read_notebook
from rkf_companion.book.results import text
from rkf_companion.course import submissions, workspace


def test_the_copies_are_plain_blank_and_linked(tmp_path):
    workspace.fill(tmp_path)
    copies = sorted(tmp_path.glob("*/*.ipynb"))
    assert len(copies) == len(chapters()) + len(student.labs())
    for path in copies:
        assert "SOLUTION" not in path.read_text(encoding="utf-8")
        assert "Solution to" not in path.read_text(encoding="utf-8")
        assert not faults(read_notebook(path), path.parent), path.name
        assert 'pip install ".[notebooks]"' in "".join(
            text(cell["source"]) for cell in read_notebook(path)["cells"][:2]
        )


def test_a_labs_note_on_installing_is_not_taken_for_the_students_work():
    lab = student.labs()[0]
    assert not submissions.written(student.blank(lab), student.strip(read_notebook(lab)))


def test_filling_again_keeps_work_and_restores_what_was_deleted(tmp_path):
    workspace.fill(tmp_path)
    worked, deleted = sorted(tmp_path.glob("labs/*"))[:2]
    worked.write_text("mine")
    deleted.unlink()
    workspace.fill(tmp_path)
    assert worked.read_text() == "mine" and deleted.exists()


def test_a_launched_copy_is_blank_and_installs_the_project_if_it_is_absent(monkeypatch, tmp_path):
    address = "https://github.com/OWNER/NAME"
    files = launch.branch({found.name: found.read() for found in chapters()}, address, "main")
    assert not [name for name, content in files.items() if b"SOLUTION" in content]
    outputs.store(tmp_path, files)
    for path in tmp_path.rglob("*.ipynb"):
        assert not faults(read_notebook(path), path.parent), path.name
    wanted = Requirement(files["requirements.txt"].decode().strip())
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert wanted.name == project["name"] and wanted.extras < set(project["optional-dependencies"])
    assert wanted.url == f"git+{address}@main"

    calls = []
    shell = type("Shell", (), {"run_line_magic": lambda self, *words: calls.append(words)})
    for name, finder in [("notebooks/kalman", find_spec), ("book/labs/02-kalman", lambda _: None)]:
        first = json.loads(files[f"{name}.ipynb"])["cells"][0]["source"]
        code = TransformerManager().transform_cell(first)
        with monkeypatch.context() as patch:
            patch.setattr("importlib.util.find_spec", finder)
            exec(code, {"get_ipython": shell})
    assert calls == [("pip", f'install --quiet "{wanted}"')]


@needs_browser
@pytest.mark.skipif(os.name == "nt", reason="stops the server by its process group")
def test_one_command_opens_a_lab_that_runs(browser, tmp_path):
    command = [sys.executable, "-m", "rkf", "lab", "-o", tmp_path / "mine", "--"]
    with (
        jupyter_lab(command, tmp_path) as (address, token),
        opened(browser, address, False) as page,
    ):
        page.set_default_timeout(90_000)
        page.goto(f"{address}lab/tree/labs/01-gaussians.ipynb{token}")
        page.locator(".jp-Notebook-ExecutionIndicator[data-status=idle]").wait_for()
        lab, stopped = tmp_path / "mine/labs/01-gaussians.ipynb", b'"NotImplementedError"'
        for second in range(90):  # a cell out of view is not drawn, so read the file
            if second % 15 == 0:  # JupyterLab shows "idle" before it will take a request
                page.get_by_role("menuitem", name="Run", exact=True).click()
                page.locator(".lm-Menu [data-command='runmenu:run-all']").click()
            page.keyboard.press("Control+s")
            page.wait_for_timeout(1000)
            if ran := stopped in lab.read_bytes():
                break
        assert ran


@pytest.mark.parametrize(
    ("version", "machine", "installed"),
    [
        ("Darwin Kernel Version 19.6.0", "x86_64", False),
        ("Darwin Kernel Version 22.6.0", "arm64", False),
        ("Darwin Kernel Version 23.5.0", "x86_64", False),
        ("Darwin Kernel Version 23.5.0", "arm64", True),
        ("Darwin Kernel Version 24.1.0", "x86_64", True),
        ("#1 SMP PREEMPT_DYNAMIC", "x86_64", True),
        ("10.0.22631", "AMD64", True),
    ],
)
def test_slycot_is_required_wherever_it_has_a_wheel(version, machine, installed):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lines = project["dependencies"] + (ROOT / "requirements.lock").read_text().splitlines()
    markers = [Requirement(line).marker for line in lines if line.startswith("slycot")]
    here = {"platform_version": version, "platform_machine": machine}
    assert [marker.evaluate(here) for marker in markers] == [installed] * 2


def test_without_slycot_only_balancing_stops():
    program = """
import sys
sys.modules["slycot"] = None
import numpy as np, rkf
from rkf.systems import compartments
model = compartments.model(n_cells=25)
y, basis = rkf.simulate(model, 5, seed=0).y, np.eye(25)[:, :3]
for f in (
    rkf.KalmanFilter(model),
    rkf.EnsembleFilter(model, 5),
    rkf.LocalizedFilter(model, range(10), "closed-loop"),
    rkf.BalancedFilter(model, basis=(basis, basis)),
):
    f.run(y), rkf.exact_error(f, steps=3)
rkf.KalmanFilter(rkf.ContinuousModel(A=-1, C=1, Q=1, R=1, dt=1)).steady().run([1, 2])
print("usable")
rkf.balance(model, 3)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == "usable\n" and "conda-forge slycot" in done.stderr.splitlines()[-1]
