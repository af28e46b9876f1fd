import io
import sys

import numpy as np
import pytest

import rkf
from rkf_companion import cli
from rkf.support import progress
from rkf.systems import plume


class Terminal(io.StringIO):
    def isatty(self):
        return True


def shown(monkeypatch, stream, work):
    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.setattr(sys, "stderr", stream)
    work()
    return stream.getvalue()


def test_balancing_shows_bars_on_a_terminal_only(monkeypatch):
    def work():
        rkf.balance(plume.model(16, decay=0.2), 2)

    bars = shown(monkeypatch, Terminal(), work)
    assert "Following the sensors" in bars and "Applying the Gramian" in bars
    assert not shown(monkeypatch, io.StringIO(), work)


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


def test_a_run_in_python_shows_none(monkeypatch):
    f = rkf.KalmanFilter(rkf.Model(A=1, C=1, Q=1, R=1))
    assert not shown(monkeypatch, Terminal(), lambda: f.run(np.zeros(50)))
