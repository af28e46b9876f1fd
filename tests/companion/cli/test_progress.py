import io

import numpy as np
import pytest
from terminal import Terminal, shown

from rkf_companion import cli


@pytest.mark.parametrize("method, job", [("kalman", "Filtering"), ("smoother", "Smoothing")])
def test_the_command_shows_a_run_on_a_terminal_only(method, job, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    np.savez("model.npz", A=1, C=1, Q=1, R=1)
    np.savetxt("y.csv", np.sin(np.arange(50)))

    def work():
        assert cli.main(["filter", "model.npz", "y.csv", "--method", method]) == 0

    bars = shown(monkeypatch, Terminal(), work)
    assert job in bars and "/50" in bars
    assert "/50" not in shown(monkeypatch, io.StringIO(), work)
