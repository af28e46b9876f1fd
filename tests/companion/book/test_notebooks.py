"""The notebooks as someone meets them who knows Jupyter, papermill and nbval, and not rkf."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from browser import jupyter_lab, needs_browser, opened
from helpers import ROOT
from notebook_faults import faults
from playwright.sync_api import expect

from rkf_companion.book import results
from rkf_companion.book.chapters import chapter, chapters, notebook_bytes, read_notebook
from rkf_companion.book.convert import Book
from rkf_companion.book.parameters import convert_parameters
from rkf_companion.book.results import tags, text

every_chapter = pytest.mark.parametrize("found", chapters(), ids=lambda found: found.name)

IN_JUPYTER = r"""() => {
  const all = selector => [...document.querySelectorAll(selector)];
  const words = all(".jp-RenderedMarkdown").map(cell => {
    const copy = cell.cloneNode(true);
    copy.querySelectorAll("pre, mjx-container").forEach(node => node.remove());
    return copy.textContent;
  }).join("\n");
  const markup =
    /.{0,9}(\$|\\[a-z(]|```|\{[\w:]+\}|\(eq-|^:\w+:|\]\(|<\/?[a-z]|\*\*\w+ \w).{0,9}/gm;
  const places = new Set(all("a").map(a => a.dataset.jupyterId ?? a.id));
  return [
    ...(words.match(markup) ?? []),
    ...all("mjx-merror, .jp-RenderedText[data-mime-type$=stderr]").map(e => e.textContent),
    ...all(".jp-RenderedMarkdown details[open]").map(e => "open: " + e.textContent),
    ...all(".jp-RenderedMarkdown a[href^='#']:not(.jp-InternalAnchorLink)")
      .map(a => a.getAttribute("href")).filter(href => !places.has(href.slice(1))),
  ];
}"""
KERNEL = "jupyterapp.shell.currentWidget.sessionContext.session?.kernel"


@pytest.fixture(scope="module")
def book():
    return Book()


@every_chapter
def test_it_is_in_step_with_its_source(found, book):
    same = notebook_bytes(book.notebook(found.name)).decode() == found.path.read_text("utf-8")
    assert same and not book.is_stale(found.name), "run `rkf refresh --changed`"


@every_chapter
def test_it_is_plain_numbered_and_linked(found):
    assert not faults(found.read(), found.path.parent)


@needs_browser
@pytest.mark.skipif(os.name == "nt", reason="stops the server by its process group")
def test_chapters_read_well_in_jupyterlab_before_and_after_run_all(browser, tmp_path):
    settings = tmp_path / "CONFIG/lab/user-settings/@jupyterlab/notebook-extension"
    settings.mkdir(parents=True)  # draw the cells that are out of view too
    (settings / "tracker.jupyterlab-settings").write_text('{"windowingMode": "none"}')
    command = [sys.executable, "-m", "jupyterlab", tmp_path, "--expose-app-in-browser"]
    with (
        jupyter_lab(command, tmp_path) as (address, token),
        opened(browser, address, False) as page,
    ):
        page.set_default_timeout(120_000)
        for name in ("covariance_reduction", "kalman"):
            shutil.copy(chapter(name).path, tmp_path)
            page.goto(f"{address}lab/workspaces/{name}/tree/{name}.ipynb{token}")
            page.locator(".jp-Notebook-ExecutionIndicator[data-status=idle]").wait_for()
            assert_reads_well(page)
            page.wait_for_function(f"{KERNEL}?.connectionStatus === 'connected'")
            page.evaluate(f"{KERNEL}.info.then(() => null)")
            page.evaluate("jupyterapp.commands.execute('notebook:clear-all-cell-outputs')")
            assert page.evaluate("jupyterapp.commands.execute('notebook:run-all-cells')")
            assert_reads_well(page)

        shown = page.locator(".jp-RenderedMarkdown")
        expect(shown.get_by_text("Figure 2.4.", exact=True)).to_be_visible()
        for answer in ("whose positive root", "Steady gain for the Nile: 0.267"):
            expect(shown.get_by_text(answer)).to_be_hidden()
        shown.get_by_text("Solution to Exercise 2.1", exact=True).click()
        expect(shown.get_by_text("whose positive root")).to_be_visible()
        page.get_by_role("link", name="Figure 2.2", exact=True).click()
        cell = page.locator(".jp-CodeCell", has=page.get_by_text("Figure 2.2.", exact=True))
        expect(cell.locator(".jp-RenderedImage img")).to_be_in_viewport(ratio=0.9)
        picture = page.locator(".jp-OutputArea label + img")
        before = picture.screenshot()
        page.locator(".jp-OutputArea input[type=range]").press("Home")
        picture.evaluate("image => image.decode()")
        assert picture.screenshot() != before
        cell = page.locator(".jp-CodeCell", has=page.locator("input[type=range]"))
        expect(cell.locator(".jp-RenderedImage img:visible")).to_have_count(1)  # not the sheet


def assert_reads_well(page):
    page.get_by_role("heading", name="References").wait_for()
    for _ in range(60):  # mathematics is set a moment after its text
        if not (found := page.evaluate(IN_JUPYTER)):
            break
        page.wait_for_timeout(500)
    assert not found and page.locator("mjx-mlabeledtr, mjx-labels").count() > 3


def test_the_manuals_lines_for_papermill_and_nbval(tmp_path):
    manual = (ROOT / "book/rerunning.md").read_text(encoding="utf-8")
    lines = re.findall(r"```console\n((?:papermill|pytest) .*)", manual)
    shutil.copytree(ROOT / "notebooks", tmp_path / "notebooks")
    assert len(lines) == 2
    for line in lines:
        command = [sys.executable, "-m", *shlex.split(line)]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8")
        assert done.returncode == 0, done.stdout + done.stderr
    ran = read_notebook(tmp_path / "out.ipynb")
    assert not faults(ran, ROOT / "notebooks")
    costs = next(
        m
        for c in ran["cells"]
        for o in c.get("outputs", [])
        if "| Greedy |" in (m := results.markup(o))
    )
    assert re.findall(r"(?m)^\| (\d+) \|", costs) == ["2", "4"]


@every_chapter
def test_the_cell_after_the_parameters_converts_each_from_text(found):
    cells = found.read()["cells"]
    after = cells[1 + next(i for i, cell in enumerate(cells) if "parameters" in tags(cell))]
    defaults = {name: known.default for name, known in found.parameters.items()}
    given = {name: v if isinstance(v, str) else json.dumps(v) for name, v in defaults.items()}
    exec(text(after["source"]), given)
    assert repr({name: given[name] for name in defaults}) == repr(defaults)


@pytest.mark.parametrize(
    "value, kind, expected",
    [
        (4, list[int], [4]),
        (np.arange(2, 4), list[int], [2, 3]),
        (range(2), list[float], [0.0, 1.0]),
        (1e3, int, 1000),
        (Path("a.nc"), str, "a.nc"),
    ],
)
def test_a_readers_value_is_converted(value, kind, expected):
    given = {"x": value}
    convert_parameters(given, x=kind)
    assert repr(given["x"]) == repr(expected)


@pytest.mark.parametrize(
    "value, kind",
    [(2.5, int), (True, int), (None, float), ([1], float), ("[2,a]", list[int]), (3, str)],
)
def test_a_readers_value_is_refused_by_name(value, kind):
    with pytest.raises(ValueError, match="starts is .*; expected"):
        convert_parameters({"starts": value}, starts=kind)


@every_chapter
def test_without_rkf_the_first_cell_says_how_to_install_it(found, monkeypatch):
    monkeypatch.setitem(sys.modules, "rkf_companion.book.page", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[notebooks\]"'):
        exec(found.code[0], {})
