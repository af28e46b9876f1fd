"""The reference is whole, and each example runs as a reader would type it."""

import dataclasses
import doctest
import inspect
import pkgutil
import re
from importlib import import_module

import numpy as np
import pytest
from helpers import ROOT

import rkf

PAGES = "".join(path.read_text(encoding="utf-8") for path in sorted(ROOT.glob("book/api/*.md")))
DIRECTIVE = re.compile(r"^\.\. auto\w+:: (\S+)\n((?:   :.*\n)*)", re.MULTILINE)


def listed(option, options):
    found = re.search(rf":{option}:(.*)", options)
    return found and re.findall(r"\w+", found[1])


def shown(name, value, options):
    """An entry and its methods, or a module and its entries, by name."""
    yield name, value
    members = listed("members", options)
    if members is None:
        return
    for member in members or [m for m in vars(value) if not m.startswith("_")]:
        found = getattr(value, member, None)
        ours = not inspect.ismodule(value) or getattr(found, "__module__", None) == name
        if callable(found) and ours and member not in (listed("exclude-members", options) or ()):
            yield from shown(f"{name}.{member}", found, ":members:" * inspect.isclass(found))


ENTRIES = {name: pkgutil.resolve_name(name) for name, _ in DIRECTIVE.findall(PAGES)}
SHOWN = dict(
    pair
    for name, options in DIRECTIVE.findall(PAGES)
    for pair in shown(name, ENTRIES[name], options)
)


def section(value, title):
    found = re.search(rf"^{title}:\n((?:    .*\n|\n)*)", inspect.getdoc(value) + "\n", re.MULTILINE)
    return found[1] if found else ""


def is_called(value):
    """Whether a user calls it. Results and exceptions are only received."""
    if not inspect.isclass(value):
        return callable(value)
    received = issubclass(value, tuple | Exception) or dataclasses.is_dataclass(value)
    return not (received or value.__name__.endswith("Stream"))


def examples():
    for path in sorted(ROOT.glob("rkf/**/*.py")):
        if ">>>" in path.read_text(encoding="utf-8"):  # not every module imports without Numba
            module = import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
            yield from (test for test in doctest.DocTestFinder().find(module) if test.examples)
    for value in rkf.io.read_readings, rkf.io.Readings:  # these live in the companion
        yield from (test for test in doctest.DocTestFinder().find(value) if test.examples)


def test_every_public_name_has_an_entry_and_a_line_in_the_index():
    public = {f"{m.__name__}.{name}" for m in (rkf, rkf.io) for name in m.__all__}
    assert public <= set(ENTRIES)
    index = (ROOT / "book/api.md").read_text(encoding="utf-8")
    assert set(re.findall(r"~(rkf\S+)", index)) == set(ENTRIES)


def test_every_filter_shows_run():
    filters = [name for name, value in ENTRIES.items() if hasattr(value, "run")]
    assert len(filters) >= 14 and all(f"{name}.run" in SHOWN for name in filters)


@pytest.mark.parametrize("name", [name for name, value in SHOWN.items() if is_called(value)])
def test_every_argument_and_result_is_described(name):
    value = SHOWN[name]
    signature = inspect.signature(value)
    described = re.findall(r"^    (\w+):", section(value, "Args"), re.MULTILINE)
    assert sorted(described) == sorted(set(signature.parameters) - {"self"})
    if signature.return_annotation != "None":
        assert section(value, "Returns") or section(value, "Yields")


@pytest.mark.parametrize("name", ENTRIES)
def test_an_entry_has_its_parts(name):
    value = ENTRIES[name]
    assert section(value, "See Also")
    if inspect.ismodule(value):
        own = [found for key, found in SHOWN.items() if key.rpartition(".")[0] == name]
        assert own and all(">>>" in section(found, "Example") for found in own)
    else:
        assert ">>>" in section(value, "Example")
    if is_called(value):
        assert section(value, "Raises")
    if is_called(value) or inspect.ismodule(value):
        assert "Cost:" in section(value, "Notes") and ":doc:" in section(value, "Notes")


@pytest.mark.parametrize("example", list(examples()), ids=lambda example: example.name)
def test_an_example_runs_after_importing_only_numpy_and_rkf(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example.globs, report = {"np": np, "rkf": rkf}, []
    assert not doctest.DocTestRunner(verbose=False).run(example, out=report.append).failed, report
