"""A reader's files survive a rerun, a failure and a full disk."""

import errno
import json
import shutil
import sys
from pathlib import Path

import pytest

from rkf_companion import cli
from rkf_companion.book import outputs, parameters, run, site
from rkf_companion.book.chapters import chapter, write_notebook
from rkf_companion.book.convert import Book
from rkf_companion.book.typeset import typeset

NAME = "covariance_reduction"


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


@pytest.fixture
def rerun(monkeypatch, tmp_path):
    """Runs the command, with the stored chapter standing in for a new run of it."""

    def execute(found, given, output, **options):
        notebook = found.read() | {"metadata": given}
        write_notebook(notebook, output)
        return notebook

    monkeypatch.setattr(run, "execute", execute)
    return lambda trials: cli.main(["run", NAME, "-p", f"trials={trials}", "-o", str(tmp_path)])


@pytest.mark.parametrize(
    "name", [f"{NAME}.ipynb", f"{NAME}.html", "figures/gains.png", "tables/table-1.csv"]
)
def test_a_readers_own_file_is_never_replaced(name, rerun, tmp_path, capsys):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    assert rerun(2) == 1 and "not from an earlier run" in capsys.readouterr().err
    assert contents(tmp_path) == {name: b"mine"}


def test_a_readers_own_table_stops_a_sweep(tmp_path):
    (tmp_path / "sweep.csv").write_text("mine")
    assert cli.main(["sweep", NAME, "-p", "trials=2,3", "-o", str(tmp_path)]) == 1
    assert contents(tmp_path) == {"sweep.csv": b"mine"}


def test_a_copy_is_kept_of_just_what_may_have_been_edited(rerun, tmp_path):
    assert rerun(2) == rerun(3) == 0 and not list(tmp_path.glob("earlier*"))
    for name in (f"{NAME}.ipynb", f"{NAME}.partial.ipynb"):
        (tmp_path / name).write_text("edited")
    assert rerun(4) == 0
    assert contents(tmp_path / "earlier-1") == {f"{NAME}.partial.ipynb": b"edited"}
    assert contents(tmp_path / "earlier-2") == {f"{NAME}.ipynb": b"edited"}


def test_a_result_of_the_last_release_is_replaced_and_kept(rerun, tmp_path):
    shutil.copy(Path(__file__).parents[2] / "released/0.1.0/results.json", tmp_path)
    (tmp_path / f"{NAME}.ipynb").write_text("perhaps edited")
    before = contents(tmp_path)
    assert rerun(3) == 0 and contents(tmp_path / "earlier-1") == before
    assert run.read_results(tmp_path)["parameters"]["trials"] == 3


def failing(function, at):
    calls = []

    def fail(*arguments, **options):
        calls.append(1)
        if len(calls) == at:
            raise OSError(errno.ENOSPC, "No space left on device")
        return function(*arguments, **options)

    return fail


@pytest.mark.parametrize("operation", ["write_bytes", "replace"])
@pytest.mark.parametrize("at", [2, 3, 5])
def test_a_failure_while_writing_changes_nothing(
    operation, at, rerun, tmp_path, monkeypatch, capsys
):
    rerun(2)
    before = contents(tmp_path)
    monkeypatch.setattr(Path, operation, failing(getattr(Path, operation), at))
    assert rerun(3) == 1 and str(tmp_path) in capsys.readouterr().err
    after = contents(tmp_path)
    after.pop(f"{NAME}.partial.ipynb")
    assert after == before


@pytest.mark.parametrize("pdf", [False, True])
def test_a_full_disk_leaves_the_old_book(pdf, tmp_path, monkeypatch):
    def build(root, work, builder):
        (work / "_build/latex").mkdir(parents=True)
        (work / "_build/html/_sources/notebooks").mkdir(parents=True)
        for name in ("latex/book.pdf", "html/index.html", "html/.buildinfo"):
            (work / "_build" / name).write_text(str(work))

    monkeypatch.setattr(site, "_jupyter_book", build)
    monkeypatch.setattr(shutil, "which", str)
    result = site.build(tmp_path, stored=True, pdf=pdf)
    (result.parent / "CNAME").write_text("mine")
    before = contents(tmp_path)
    with monkeypatch.context() as full:
        owner, writer = (Path, "write_bytes") if pdf else (shutil, "copyfile")  # into tmp_path
        full.setattr(owner, writer, failing(getattr(owner, writer), 2))
        with pytest.raises(OSError, match="No space") as fault:
            site.build(tmp_path, stored=True, pdf=pdf)
    assert str(tmp_path) in fault.value.filename and contents(tmp_path) == before
    site.build(tmp_path, stored=True, pdf=pdf)
    after = contents(tmp_path)
    changed = {Path(name).name for name in after if after[name] != before[name]}
    assert after.keys() == before.keys() and changed - {outputs.LEDGER, ".buildinfo"} == {
        result.name
    }


def test_chapters_run_in_this_interpreter(tmp_path, monkeypatch):
    spec = tmp_path / "kernels/python3/kernel.json"
    spec.parent.mkdir(parents=True)
    argv = [sys.executable, "-c", "raise SystemExit(1)"]
    spec.write_text(json.dumps(dict(argv=argv, display_name="theirs", language="python")))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path))
    assert cli.main(["run", NAME, "-p", "trials=2", "-o", str(tmp_path / "out")]) == 0
    assert "theirs" not in (tmp_path / "out" / f"{NAME}.ipynb").read_text(encoding="utf-8")[-300:]


def test_a_value_in_a_list_is_text():
    text = r"run #1.nc,#2, a: b,*c ,&d,!e,{f},C:\g,'h, i'"
    expected = ["run #1.nc", "#2", "a: b", "*c", "&d", "!e", "{f}", r"C:\g", "h, i"]
    assert parameters.as_list("x", text) == parameters.as_list("x", f"[{text}]") == expected
    with pytest.raises(ValueError, match="3 #4"):
        parameters.typed(chapter("wire"), dict(orders="[2,3 #4]"))


def test_the_printed_book_has_no_control_that_paper_lacks(tmp_path):
    pages = {}
    for pdf in (False, True):
        cells = typeset(Book().source("kalman"), "kalman", tmp_path, sliders=not pdf)["cells"]
        pages[pdf] = "\n".join("".join(cell["source"]) for cell in cells)
    for control in ("````{dropdown}", "{solution-start}", "{solution-end}", 'type="range"'):
        assert control in pages[False] and control not in pages[True]
    assert pages[True].count("{rubric} Solution") == pages[False].count("{solution-start}")
    assert "whose positive root" in pages[True] and "slider is on the website" in pages[True]
