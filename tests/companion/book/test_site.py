"""The built site in a real browser, served on loopback."""

import json
import re
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urldefrag

import pytest
from browser import FAULTS, needs_browser, opened
from helpers import ROOT
from notebook_faults import jupyter_book
from playwright.sync_api import expect

import rkf
from rkf_companion.book import standalone, student
from rkf_companion.book.chapters import all_claims, chapters, read_notebook
from rkf_companion.book.convert import Book
from rkf_companion.book.results import tags, text

pytestmark = needs_browser

UNFOLD = """() => document.querySelectorAll("article details, .toggle-hidden").forEach(e => {
  e.open = true;
  e.classList.remove("toggle-hidden");
})"""
OVERFLOW = """() => {
  const width = document.documentElement.clientWidth;
  const scrolls = e => !e.matches("article")
    && (/auto|scroll/.test(getComputedStyle(e).overflowX) || scrolls(e.parentElement));
  const wide = [...document.querySelectorAll("article *:not(mjx-assistive-mml *)")]
    .filter(e => e.getBoundingClientRect().right > width + 1 && !scrolls(e.parentElement));
  const page = document.documentElement.scrollWidth > width ? ["the page"] : [];
  return page.concat(wide.slice(0, 3).map(e => e.outerHTML.slice(0, 120)));
}"""
CUT_OFF = """async () => {
  for (let frame = 0; frame < 3; frame++) {  // math.js fits equations a frame after a resize
    document.getAnimations().forEach(animation => animation.finish());
    await new Promise(requestAnimationFrame);
  }
  const isCut = math => {
    const glyphs = [...math.querySelectorAll("mjx-c:not(mjx-stretchy-v *, mjx-stretchy-h *)")]
      .map(e => e.getBoundingClientRect()).filter(box => box.width && box.height);
    for (let e = math; !e.matches("article"); e = e.parentElement) {
      if (getComputedStyle(e).overflowY === "visible") continue;
      const { top, bottom, left, right } = e.getBoundingClientRect();
      const outside = g => Math.max(top - g.top, g.bottom - bottom, left - g.left, g.right - right);
      if (glyphs.some(g => outside(g) > 0.5)) return true;
    }
  };
  return [...document.querySelectorAll("article mjx-math:not(table *)")].filter(isCut)
    .map(math => "cut off: " + math.nextElementSibling.textContent.slice(0, 60));
}"""
UNCAPTIONED = """() => [...document.querySelectorAll("article figure")]
  .filter(e => !/\\d/.test(e.querySelector(".caption-number")?.textContent ?? "")
    || (e.querySelector(".caption-text")?.textContent ?? "").length < 20)
  .map(e => "no number or caption: " + e.id)"""


class Quiet(SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The site as Jupyter Book alone builds it."""
    output = tmp_path_factory.mktemp("site")
    jupyter_book(ROOT, "--path-output", output)
    return output / "_build" / "html"


@pytest.fixture(scope="module")
def address(folder):
    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(Quiet, directory=folder))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield f"http://127.0.0.1:{server.server_port}/"
    server.shutdown()
    server.server_close()


@pytest.fixture
def page(browser, address):
    with opened(browser, address) as page:
        yield page


def test_every_page(page, address, folder):
    names = [path.relative_to(folder).as_posix() for path in sorted(folder.glob("[bn]*/**/*.html"))]
    assert len(names) > 25
    anchors, links, faults = {}, set(), {}
    widths = [1280, 375]  # a desktop, and a phone
    for name in [*names, "genindex.html", "search.html"]:
        page.goto(address + name)
        page.evaluate(UNFOLD)
        found = page.evaluate(FAULTS) + page.evaluate(UNCAPTIONED) * name.startswith("notebooks")
        for width in widths:
            page.set_viewport_size({"width": width, "height": 700})
            found += [f"{width}: {f}" for f in page.evaluate(CUT_OFF) + page.evaluate(OVERFLOW)]
        widths.reverse()  # the next page loads at the width where this one ended
        if found:
            faults[name] = found
        anchors[name] = set(page.eval_on_selector_all("[id]", "all => all.map(e => e.id)"))
        links |= set(page.eval_on_selector_all("a[href]", "all => all.map(e => e.href)"))
    assert not faults

    assert not [link for link in links if "mybinder" in link or "colab" in link]
    for link in (link for link in links if link.startswith(address)):
        name, fragment = map(unquote, urldefrag(link.removeprefix(address)))
        assert (folder / name).is_file(), link
        if name.startswith("_modules") and fragment:
            assert f'id="{fragment}"' in (folder / name).read_text(encoding="utf-8"), link
        else:
            assert not fragment or fragment in anchors[name], link
    assert len([link for link in links if "_modules/rkf/filters/" in link]) > 10


def test_the_page_test_sees_a_clipped_superscript(page, address):
    page.goto(address + "notebooks/kalman.html")
    page.evaluate(FAULTS)
    page.add_style_tag(content="div.math mjx-container { padding: 0 !important }")
    assert page.evaluate(CUT_OFF)


def test_the_page_test_sees_and_stops_a_request_to_another_host(browser, address):
    same_server = address.replace("127.0.0.1", "localhost")
    fetch = "url => fetch(url, {mode: 'no-cors'}).then(() => 'answered', () => 'stopped')"
    faulted = pytest.raises(AssertionError, match=f"asks {same_server}")
    with faulted, opened(browser, address) as page:
        page.goto(address + "search.html")
        outcome = page.evaluate(fetch, same_server)
    assert outcome == "stopped"


def test_the_report_links_every_claim(page, address):
    page.goto(address + "book/report.html")
    expect(page.locator('article a[href*="#claim-"]')).to_have_count(len(all_claims()))


def test_every_entry_of_the_reference_is_read_as_it_was_written(folder):
    """Sphinx takes what stands before a colon in an attribute's first line for its type."""
    reference = "".join(path.read_text(encoding="utf-8") for path in folder.glob("book/api/*"))
    assert "rkf.Estimates.loglik" in reference
    assert ">Type<" not in reference and "Alias for field" not in reference


def test_every_released_address_is_there(folder):
    for path in ROOT.glob("tests/released/*/interface.json"):
        released = json.loads(path.read_text(encoding="utf-8")).get("addresses", {})
        assert not [name for name in released if not (folder / name).is_file()]
        entries = "".join(page.read_text(encoding="utf-8") for page in folder.glob("book/api/*"))
        assert not [
            name for name in released.get("book/api.html", ()) if f'"{name}"' not in entries
        ]


@pytest.mark.parametrize(
    "old, new",
    [
        ("book/api.html#rkf.Model.at", "book/api/model.html#rkf.Model.at"),
        ("book/api.html#rkf.Fit", "book/api/fit.html#rkf.Fit"),
        (
            "book/api.html#rkf.systems.wire.model",
            "book/api/systems-wire.html#rkf.systems.wire.model",
        ),
        ("_modules/rkf/io/table.html", "_modules/rkf_companion/tables/table.html"),
    ],
)
def test_a_released_address_leads_on_to_what_it_showed(old, new, page, address):
    page.goto(address + old)
    expect(page).to_have_url(address + new)


def test_the_copy_button_leaves_out_prompts_and_output(page, address):
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    page.goto(address + "book/api/balanced-filter.html")
    block = page.locator("div.highlight", has_text="compartments.model")
    block.hover()
    block.locator("button.copybtn").click()
    copied = page.evaluate("navigator.clipboard.readText()")
    exec(copied, names := {"rkf": rkf})
    assert names["f"].order == 5 and "(200, 25)" not in copied


def test_the_table_of_advice_links_each_name_to_its_entry(page, address):
    page.goto(address + "notebooks/which_filter.html")
    names = page.locator("#deciding table code")
    assert names.count() > 10
    expect(page.locator('#deciding table a[href*="/api/"] code')).to_have_count(names.count())


def test_search_finds_hankel(page, address):
    page.goto(address + "search.html?q=Hankel")
    expect(page.locator('#search-results a[href*="balancing.html"]').first).to_be_visible(
        timeout=30_000
    )


@pytest.mark.parametrize(
    "name", ["compartments", "wire", "storm_track", "optimal_projection", "masses"]
)
def test_a_slider_changes_its_figure(page, address, name):
    page.goto(f"{address}notebooks/{name}.html")
    picture, label = page.locator(".rkf-slider + figure img"), page.locator(".rkf-slider output")
    before = picture.screenshot(), label.inner_text()
    page.locator(".rkf-slider input").press("End")
    picture.evaluate("image => image.decode()")
    assert picture.screenshot() != before[0] and label.inner_text() != before[1]


def test_a_solution_unfolds(page, address):
    page.goto(address + "notebooks/kalman.html")
    solution = page.locator("div.solution").first
    folded = solution.bounding_box()["height"]
    solution.locator(".admonition-title").click()
    page.wait_for_function(
        "([e, h]) => e.offsetHeight > h + 30", arg=[solution.element_handle(), folded]
    )
    expect(solution.get_by_text("whose positive root")).to_be_visible()


def test_downloads_are_the_chapters_themselves(folder):
    for found in chapters():
        assert (
            folder / "_sources/notebooks" / found.path.name
        ).read_bytes() == found.path.read_bytes()


def test_the_notebooks_number_everything_as_the_site_does(folder):
    book, compared = Book(), 0
    for name in book.chapters:
        html = (folder / f"notebooks/{name}.html").read_text(encoding="utf-8")
        for address, words in book.converter(name).names.items():
            if address.startswith("#") and re.search(r"\d\.\d", words):
                label = address[1:].replace("_", "[_-]")
                number = rf'id="(?:equation-)?{label}".*?"(?:caption-number|eqno)">([^<]*)'
                assert re.search(number, html, re.DOTALL)[1].strip() == words, address
                compared += 1
    assert compared > 500


def test_no_solution_of_a_lab_is_anywhere_on_the_site(folder):
    cells = [cell for lab in student.labs() for cell in read_notebook(lab)["cells"]]
    answers = "\n".join(text(cell["source"]) for cell in cells if "solution" in tags(cell))
    files = [*folder.glob("**/labs/*"), *folder.glob("_downloads/*/*"), folder / "searchindex.js"]
    shown = "\n".join(path.read_text(encoding="utf-8") for path in files)
    asked = "\n".join(text(cell["source"]) for cell in cells if "solution" not in tags(cell))
    phrases = [p for p in re.findall(r"[a-z][a-z ]{55,}", answers) if p not in asked]
    assert len(files) == 3 * len(student.labs()) + 1 and len(phrases) > 30
    assert not [phrase for phrase in [*phrases, "BEGIN SOLUTION"] if phrase in shown]


def test_each_chapter_as_one_file(page, address, folder):
    for found in chapters():
        (folder / f"{found.name}.htm").write_text(standalone.render(found.read()), encoding="utf-8")
        page.goto(f"{address}{found.name}.htm")
        assert not page.evaluate(FAULTS), found.name
