"""Which of the two loops the tests run in."""

from importlib.util import find_spec

import pytest

from rkf.engine.compiled import loader


@pytest.fixture(scope="session", autouse=True)
def compiled_from_the_start():
    """Otherwise the loop would arrive in the middle of some test, and change its last digits."""
    if find_spec("numba") and loader.setting() is not False:
        loader.account.get(forced=True)


@pytest.fixture(params=["python", "compiled"])
def both_ways(request, monkeypatch):
    """Run a test without the compiled loop, and with it."""
    if request.param == "compiled":
        pytest.importorskip("numba")
    monkeypatch.setenv("RKF_COMPILED", "1" if request.param == "compiled" else "0")
