"""The order of the tests, and which of the two loops they run in."""

import sys
from importlib.util import find_spec

import pytest

from rkf.engine.compiled import loader

LONGEST = {"test_installed.py", "test_parameters.py", "test_site.py", "test_labs.py"}
collect_ignore_glob = ["released/*/*"]  # stored notebooks, which are not to be rerun as tests


def pytest_addoption(parser):
    parser.addoption("--without-numba", action="store_true", help="as in the default install")


def pytest_configure(config):
    if config.getoption("without_numba"):
        sys.modules["numba"] = None  # which Python takes to mean that it is not installed


def pytest_collection_modifyitems(items):
    """Start with the files that take minutes, so that one worker is not left alone at the end."""
    items.sort(key=lambda item: item.path.name not in LONGEST)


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
