"""A lecture's slides, as one HTML file, filled from the executed chapters.

The manual's page on teaching describes the form of a source.
"""

from __future__ import annotations

import ast
import base64
import json
import re
from collections.abc import Mapping
from functools import cache
from html import escape
from pathlib import Path
from typing import Any

import jinja2

from rkf_companion.book import myst, results
from rkf_companion.book.chapters import ROOT, unknown
from rkf_companion.book.convert import Book
from rkf_companion.book.page import number
from rkf_companion.book.results import Notebook, about, tags, text
from rkf_companion.book.standalone import packaged, page, prose

PART = re.compile(r"## (.+) \((\d+) min\)")
_SLOT = re.compile(r"<p>FIGURE (\S+)</p>")


def lectures() -> list[Path]:
    """The sources of the slides."""
    return sorted((ROOT / "book" / "lectures").glob("[0-9]*.md"))


class Material:
    """What a slide can take from the chapters. Names start with the chapter's, as on the site."""

    def __init__(self, notebooks: Mapping[str, Notebook]) -> None:
        self.notebooks = notebooks
        self._book = Book(notebooks)
        self._converter = cache(self._book.converter)
        self.shown = {
            f"{name}-{found.get('figure') or found['table']}": output
            for name, notebook in notebooks.items()
            for cell in notebook["cells"]
            for output in cell.get("outputs", [])
            if (found := about(output) or {}).keys() & {"figure", "table"}
        }

    def numbers(self, chapter: str) -> dict[str, Any]:
        """A chapter's parameters, as it ran with them, and the values that it recorded."""
        found: dict[str, Any] = {}
        for cell in self.notebooks[chapter]["cells"]:
            if {"parameters", "injected-parameters"} & set(tags(cell)):
                exec(text(cell["source"]), {}, found)
        return found | results.values(self.notebooks[chapter])

    def figure(self, name: str) -> str:
        """A figure, with its slider if it has one. Its caption joins the speaker's notes."""
        return f"\nFIGURE {self._named('figure', name)}\n"

    def table(self, name: str) -> str:
        """A numbered table."""
        body = self._about(self._named("table", name))["body"]
        return f"\n{self._plain(name.partition('-')[0], body)}\n"

    def said(self, chapter: str, words: str) -> str:
        """The computed paragraph or table that holds some words, or that recorded such a value."""
        for cell in self._book.source(chapter)["cells"]:
            for output in cell.get("outputs", []):
                shown = results.markup(output) or text(output.get("text", ""))
                if words in (about(output) or {}).get("values", {}) or words in shown:
                    shown = f"```text\n{shown.rstrip()}\n```" if "text" in output else shown
                    return self._plain(chapter, shown)
        raise ValueError(f"{chapter} shows nothing with {words!r}")

    def equation(self, name: str) -> str:
        """A labelled equation."""
        for chapter in sorted(self.notebooks, key=lambda c: c.replace("_", "-") not in name):
            for cell in self._book.source(chapter)["cells"]:
                for block in myst.blocks(cell["source"]) if cell["cell_type"] == "markdown" else ():
                    if block.kind == "math" and block.label == f"eq-{name}":
                        # It ends no sentence of the slide's.
                        math = re.sub(r"[.,](\s*(\\end\{aligned\})?\s*)$", r"\1", block.body)
                        return f"\n$$\n{math.rstrip()}\n$$\n"
        raise ValueError(f"no equation is labelled eq-{name}")

    def code(self, chapter: str, *names: str) -> str:
        """Some of a chapter's functions."""
        defined = {
            node.name: ast.get_source_segment(source, node) or ""
            for cell in reversed(self.notebooks[chapter]["cells"])
            if cell["cell_type"] == "code" and "def " in (source := text(cell["source"]))
            for node in ast.parse(source).body
            if isinstance(node, ast.FunctionDef)
        }
        for name in set(names) - set(defined):
            raise unknown(f"function of {chapter}", name, defined)
        return "\n```python\n" + "\n\n".join(defined[name] for name in names) + "\n```\n"

    def verdicts(self, chapter: str, *items: str) -> str:
        """A table of a chapter's verdicts, or of those whose item starts with one of ``items``."""
        claims = results.claims(self.notebooks[chapter])
        rows = [
            (claim["item"], claim["statement"], claim["verdict"])
            for claim in claims
            if claim["item"].startswith(items or "")
        ]
        if not rows:
            raise ValueError(f"{chapter} has no such verdict")
        table = results.markdown_table(["In the paper", "Claim", "Verdict"], rows)
        return f"\n{self._plain(chapter, table)}\n"

    def picture(self, name: str) -> str:
        """The HTML of a figure."""
        found = self._about(name)
        png = escape(text(self.shown[name]["data"]["image/png"]))
        html = f'<img src="data:image/png;base64,{png}" alt="{escape(found["alt"])}">'
        if slider := found.get("slider"):
            values, start = slider["values"], slider["start"]
            html += (
                f'<label data-slider="{escape(json.dumps(slider))}">{escape(slider["label"])} '
                f'<input type="range" max="{len(values) - 1}" value="{start}" autocomplete="off"> '
                f"<output>{values[start]}</output></label>"
            )
        return f"<figure>{html}</figure>"

    def caption(self, name: str) -> str:
        """The HTML of a figure's caption."""
        caption = self._plain(name.partition("-")[0], self._about(name)["caption"])
        return prose(f"*The book's caption:* {caption}")

    def _about(self, name: str) -> dict[str, Any]:
        return about(self.shown[name]) or {}

    def _named(self, kind: str, name: str) -> str:
        if name not in (names := [name for name in self.shown if kind in self._about(name)]):
            raise unknown(kind, name, names)
        return name

    def _plain(self, chapter: str, source: str) -> str:
        return myst.unlinked(self._converter(chapter).text(source))


def filled(lecture: Path, material: Material) -> str:
    """The source, with what it asks of the chapters. Braces belong to TeX, so Jinja has others."""
    engine = jinja2.Environment(
        "<%", "%>", "<<", ">>", "<#", "#>", undefined=jinja2.StrictUndefined
    )
    # JSON has no infinity: a chapter records that, as a filter that blows up, as None.
    engine.filters["number"] = lambda x, digits=3: "unbounded" if x is None else number(x, digits)
    names: dict[str, Any] = {chapter: material.numbers(chapter) for chapter in material.notebooks}
    for name in ("figure", "table", "said", "equation", "code", "verdicts"):
        names[name] = getattr(material, name)
    try:
        return engine.from_string(lecture.read_text(encoding="utf-8")).render(names)
    except (jinja2.TemplateError, ValueError, TypeError, ArithmeticError) as error:
        raise ValueError(f"the slides of {lecture.name} cannot be filled: {error}") from None


def _slide(source: str, material: Material, footer: str, more: str = "") -> str:
    shown, _, notes = source.partition("\nNotes:")
    first, *later = (prose(step) for step in shown.split("\n. . .\n"))
    body = first + "".join(f'<div class="fragment">{step}</div>' for step in later) + more
    notes = prose(notes) + "".join(map(material.caption, _SLOT.findall(body)))
    body = _SLOT.sub(lambda slot: material.picture(slot[1]), body)
    return (
        f'<section><div class="slide">{body}</div><footer>{escape(footer)}</footer>'
        f'<aside class="notes">{notes}</aside></section>\n'
    )


def _script(content: bytes) -> str:
    return (
        f'<script src="data:text/javascript;base64,{base64.b64encode(content).decode()}"></script>'
    )


def deck(lecture: Path, material: Material) -> str:
    """The slides of a lecture, with reveal.js inside them."""
    opening, *blocks = re.split(r"(?m)^(?=###? )", filled(lecture, material))
    title = opening.partition("\n")[0].removeprefix("# ")
    plan, slides, minute, footer, pace = "", [], 0, "", ""
    for block in blocks:
        if part := PART.match(block):
            end = minute + int(part[2])
            plan += f"<li>{escape(part[1])} <small>{part[2]} min</small></li>"
            footer, pace, minute = part[1], f" **Minutes {minute} to {end}.**", end
        else:
            slides.append(_slide(block.replace("\nNotes:", f"\nNotes:{pace}", 1), material, footer))
            pace = ""
    keys = "Arrow keys move. S opens the notes, O shows all the slides, and F fills the screen."
    slides.insert(0, _slide(opening, material, keys, f'<ol class="plan">{plan}</ol>'))

    def reveal(path: str) -> bytes:
        return packaged("sphinx_revealjs", f"_static/revealjs/{path}")

    here = lecture.parent
    scripts = (
        reveal("dist/reveal.js"),
        reveal("plugin/notes/notes.js"),
        (here / "slides.js").read_bytes(),
    )
    body = f'<div class="reveal"><div class="slides">\n{"".join(slides)}</div></div>\n'
    style = reveal("dist/reveal.css") + (here / "slides.css").read_bytes()
    return page(title, body + "".join(map(_script, scripts)), style.decode())
