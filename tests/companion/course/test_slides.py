"""The slides: their sources, what they take from the chapters, and every slide in a browser."""

import re

import pytest
from browser import FAULTS, needs_browser, opened
from helpers import ROOT

from rkf_companion.book.chapters import chapters
from rkf_companion.course import slides

each_lecture = pytest.mark.parametrize("lecture", slides.lectures(), ids=lambda path: path.stem)

MISFITS = """() => Reveal.getSlides().flatMap((section, i) => {
  Reveal.slide(i, 0, 99);
  const slide = section.querySelector(".slide"), scale = Reveal.getScale();
  const frame = slide.getBoundingClientRect(), found = [];
  const parts = slide.querySelectorAll("p, li, table, pre, pre span, mjx-container > svg, figure");
  const boxes = [...parts].map(e => e.getBoundingClientRect());
  if (boxes.some(box => box.bottom > frame.bottom + 1)) found.push("too tall");
  if (boxes.some(box => box.right > frame.right - 30 * scale)) found.push("too wide");
  if ([...slide.querySelectorAll("img")].some(e => e.clientHeight < 300)) found.push("tiny figure");
  return found.map(fault => `slide ${i + 1}: ${fault}`);
})"""


@pytest.fixture(scope="module")
def material():
    return slides.Material({found.name: found.read() for found in chapters()})


@each_lecture
def test_it_lasts_ninety_minutes_and_every_slide_has_notes(lecture):
    source = lecture.read_text(encoding="utf-8")
    assert source.startswith(f"# Lecture {int(lecture.name[:2])}: ")
    parts = slides.PART.findall(source)
    assert len(parts) == source.count("\n## ") and sum(int(n) for _, n in parts) == 90
    for slide in re.split(r"(?m)^### ", source):
        assert len(slide.partition("\nNotes:")[2].split()) >= 25, slide[:60]
    assert source.count("\n### ") >= 20 and source.count("<<figure(") >= 3


@each_lecture
def test_the_syllabus_has_its_plan_and_its_lab(lecture):
    source = lecture.read_text(encoding="utf-8")
    syllabus = (ROOT / "book" / "syllabus.md").read_text(encoding="utf-8")
    entry = syllabus.partition(f"#{source.splitlines()[0]}\n")[2].partition("\n#")[0]
    plan = re.findall(r"(?m)^\| (\d+) to (\d+) \| (.+?) \|", entry)
    parts = [(name, int(minutes)) for name, minutes in slides.PART.findall(source)]
    assert [(name, int(end) - int(start)) for start, end, name in plan] == parts
    assert f"labs/{lecture.stem}.ipynb" in entry


def test_the_syllabus_has_every_chapter():
    syllabus = (ROOT / "book" / "syllabus.md").read_text(encoding="utf-8")
    assert not [found.name for found in chapters() if f"/{found.path.name}" not in syllabus]


@needs_browser
@each_lecture
def test_every_slide_fits_and_needs_no_network(lecture, material, browser, tmp_path):
    path = tmp_path / "deck.html"
    path.write_text(slides.deck(lecture, material), encoding="utf-8")
    with opened(browser, path.as_uri()) as page:
        page.goto(path.as_uri())
        assert not page.evaluate(FAULTS) + page.evaluate(MISFITS)


@needs_browser
def test_the_notes_open_and_a_slider_moves(material, browser, tmp_path):
    path = tmp_path / "deck.html"
    path.write_text(slides.deck(ROOT / "book/lectures/02-kalman.md", material), encoding="utf-8")
    with opened(browser, path.as_uri()) as page:
        page.goto(path.as_uri())
        page.evaluate(FAULTS)
        page.evaluate("Reveal.slide(Reveal.getSlides().findIndex(e => e.querySelector('input')))")
        picture = page.locator("section.present img")
        before = picture.get_attribute("src")
        page.locator("section.present input").fill("0")
        assert picture.get_attribute("src") != before
        page.locator("section.present h3").click()
        with page.expect_popup() as speaker:
            page.keyboard.press("s")
        speaker.value.get_by_text("The book's caption").wait_for(timeout=60_000)


@pytest.mark.parametrize(
    ("asked", "said"),
    [
        ('figure("kalman-nil")', "did you mean kalman-nile"),
        ("kalman.steady_gian", "steady_gian"),
        ('code("kalman", "analyze")', "did you mean analyse"),
        ('equation("kalman-none")', "eq-kalman-none"),
        ('said("kalman", "no such words")', "no such words"),
    ],
)
def test_what_a_chapter_lacks_is_named(asked, said, material, tmp_path):
    (tmp_path / "01-mine.md").write_text(f"# Mine\n\n### A slide\n\n<<{asked}>>\n")
    with pytest.raises(ValueError, match=f"01-mine.md.*{said}"):
        slides.deck(tmp_path / "01-mine.md", material)
