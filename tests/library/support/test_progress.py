import io

import numpy as np
from terminal import Terminal, shown

import rkf
from rkf.systems import plume


def test_balancing_shows_bars_on_a_terminal_only(monkeypatch):
    def work():
        rkf.balance(plume.model(16, decay=0.2), 2)

    bars = shown(monkeypatch, Terminal(), work)
    assert "Following the sensors" in bars and "Applying the Gramian" in bars
    assert not shown(monkeypatch, io.StringIO(), work)


def test_a_run_in_python_shows_none(monkeypatch):
    f = rkf.KalmanFilter(rkf.Model(A=1, C=1, Q=1, R=1))
    assert not shown(monkeypatch, Terminal(), lambda: f.run(np.zeros(50)))
