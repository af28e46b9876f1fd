"""When the compiled loop is fetched, and what happens when it cannot be."""

import os
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT

import rkf
from rkf.engine.compiled import loader

VARYING = rkf.KalmanFilter(rkf.Model(A=np.full((400, 1, 1), 0.5), C=1, Q=1, R=1))


@pytest.fixture
def asked(monkeypatch):
    """A new process's account, a cache that stays empty, and the requests that it gets."""
    requests = []

    def load(may_compile):
        requests.append(may_compile)
        raise ImportError("it needs another NumPy") if may_compile else loader._NotCached

    monkeypatch.delenv("RKF_COMPILED", raising=False)
    monkeypatch.setattr(loader, "LOADING", 0.004)
    monkeypatch.setattr(loader, "COMPILING", 0.02)
    monkeypatch.setattr(loader, "account", loader.Account())
    monkeypatch.setattr(loader, "find_spec", lambda name: True)
    monkeypatch.setattr(loader, "_load", load)
    return requests


def test_short_runs_add_up_to_a_load_and_then_to_a_compile(asked):
    first = VARYING.run(np.ones(100)).loglik
    assert asked == []
    for _ in range(4):
        VARYING.run(np.ones(100))
    assert asked == [False]
    with pytest.warns(UserWarning, match="Numba failed .*another NumPy") as warned:
        assert {VARYING.run(np.ones(100)).loglik for _ in range(6)} == {first}
    assert asked == [False, True] and len(warned) == 1


def test_a_run_that_cannot_settle_pays_in_advance_and_one_that_settles_does_not(asked):
    rkf.KalmanFilter(rkf.Model(A=0.5, C=1, Q=1, R=1)).run(np.ones(50_000))
    assert asked == []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rkf.KalmanFilter, "_advance", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            VARYING.run(np.ones(400))
    assert asked == [False]


def test_the_setting_decides(asked, monkeypatch):
    monkeypatch.setenv("RKF_COMPILED", "0")
    VARYING.run(np.ones(400))
    assert asked == []
    for setting, message in (("1", "is 1, but Numba failed"), ("yes", "is 'yes'; expected 1")):
        monkeypatch.setenv("RKF_COMPILED", setting)
        with pytest.raises(ValueError, match=message):
            VARYING.run([1.0])


def in_a_new_process(code, **variables):
    start = """
import sys, numpy as np, rkf
from rkf.engine.compiled import loader
def run():
    est = rkf.KalmanFilter(rkf.Model(A=1, C=1, Q=1, R=1)).run([4, np.nan, 9])
    assert np.allclose(est.analysis.ravel(), [2, 2, 7])
"""
    env = os.environ | dict(RKF_COMPILED="auto", PYTHONPATH=str(ROOT)) | variables
    done = subprocess.run([sys.executable, "-c", start + code], env=env, capture_output=True)
    assert (done.returncode, done.stderr.decode()) == (0, "")


@pytest.mark.slow
def test_without_numba_everything_runs_in_silence():
    in_a_new_process("""
run()
assert "numba" not in sys.modules
sys.modules["numba"], loader.account.lost = None, 1e9
run()
assert loader.account.fault == "Numba is not installed"
""")


@pytest.mark.slow
def test_a_full_cache_is_read_without_a_compile():
    pytest.importorskip("numba")
    loader.account.get(forced=True)
    in_a_new_process("loader.account.lost = loader.LOADING; run(); assert loader.account.loop")


@pytest.mark.slow
@pytest.mark.parametrize("writable", [True, False])
def test_a_compile_waits_until_it_is_paid_for(writable, tmp_path):
    pytest.importorskip("numba")
    code = (
        ""
        if writable
        else "from numba.core import caching; caching.CacheImpl._locator_classes = []"
    )
    code += """
loader.account.lost = loader.LOADING
run()
assert (loader.account.loop, loader.account.price) == (None, loader.COMPILING)
"""
    in_a_new_process(code, NUMBA_CACHE_DIR=str(tmp_path))
