"""The examples in the companion's docstrings."""

import doctest
from importlib import import_module

import numpy as np
import pytest
from helpers import ROOT

import rkf

MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted(ROOT.glob("rkf_companion/**/*.py"))
    if "    >>> " in path.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("name", MODULES)
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = doctest.testmod(import_module(name), extraglobs={"np": np, "rkf": rkf}, verbose=False)
    assert found.attempted and not found.failed
