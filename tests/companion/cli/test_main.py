import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from rkf_companion import cli


def test_help_and_list_load_no_numerical_package():
    code = (
        "import sys; from rkf_companion import cli; cli.parser().format_help(); cli.main(['list']);"
        "print({'numpy', 'scipy', 'papermill'} & set(sys.modules))"
    )
    shown = subprocess.check_output([sys.executable, "-c", code], encoding="utf-8")
    assert shown.endswith("set()\n")
    assert "n_cells = 25" in shown and "cells in the chain" in shown


@pytest.mark.parametrize(
    "line, message",
    [
        ("run compartment", "did you mean compartments"),
        ("run compartments -p n_locl=3", "did you mean n_local"),
        ("run compartments -p n_local", "expected name=value"),
        ("run compartments -f absent.yml", "No such file"),
        ("sweep compartments", "expected 1 to"),
        ("book --repository nowhere", "expected https://github.com/OWNER/NAME"),
        ("mark submissions", "give --course"),
        ("totals absent.csv", "absent.csv: No such file"),
        ("totals marks.csv -o final.xlsx", "ends in .csv"),
    ],
)
def test_a_fault_is_one_line_before_anything_runs(line, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert cli.main(line.split()) == 1
    shown = capsys.readouterr()
    assert message in shown.err and shown.err.count("\n") == 1 and not shown.out
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "package, line, extra",
    [
        ("matplotlib", "reduce m.npz --plot h.png", "io"),
        ("papermill", "run kalman", "book"),
        ("jupyter_book", "book --stored", "book"),
    ],
)
def test_a_missing_extra_gives_the_command_that_installs_it(package, line, extra, tmp_path):
    np.savez(tmp_path / "m.npz", A=0.5, C=1, Q=1)
    absent = "matplotlib.figure" if package == "matplotlib" else package  # control loads the rest
    code = f"import sys, control; from rkf_companion import cli; sys.modules[{absent!r}] = None"
    code += f"; cli.main({line.split()})"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert f'-m pip install "rkf-book[{extra}]"' in done.stderr and "Traceback" not in done.stderr


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="no full device")
def test_a_full_disk_names_the_file(tmp_path, capsys):
    np.savez(tmp_path / "m.npz", A=0.5, C=1, Q=1, R=1)
    (tmp_path / "y.csv").write_text("1.5\n2.5\n")
    assert cli.main(["filter", f"{tmp_path}/m.npz", f"{tmp_path}/y.csv", "-o", "/dev/full"]) == 1
    assert "error: /dev/full: No space left" in capsys.readouterr().err
