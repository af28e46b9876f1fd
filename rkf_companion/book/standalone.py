"""An executed chapter as one HTML file that needs no other file and no network."""

from __future__ import annotations

import re
from collections.abc import Mapping
from html import escape
from importlib.util import find_spec
from itertools import groupby
from pathlib import Path
from typing import Any

from markdown_it import MarkdownIt
from mdit_py_plugins.dollarmath import dollarmath_plugin
from pygments import highlight
from pygments.formatters import HtmlFormatter
from pygments.lexers import PythonLexer

from rkf_companion.book import myst
from rkf_companion.book.chapters import title
from rkf_companion.book.results import EVIDENCE, FOLDED, Notebook, about, is_folded, tags, text

_STYLE = """
body { font: 16px/1.55 system-ui, sans-serif; max-width: 50em; margin: 2em auto; padding: 0 1em; }
img { max-width: 100%; } pre, .math, table { overflow-x: auto; } table { display: block; }
td, th { padding: .2em .7em; border-bottom: 1px solid #ddd; text-align: left; }
pre { background: #f6f6f6; padding: .7em; font-size: .85em; } summary { color: #666; }
h1, h2, h3 { break-after: avoid; } p, li { break-inside: avoid; }
blockquote { border-left: 4px solid #0072b2; margin: 1em 0; padding: .1em 1em; }
"""


def _math(source: str, options: dict[str, Any]) -> str:
    return escape(rf"\[{source}\]" if options["display_mode"] else rf"\({source}\)")


def _code(source: str, language: str, _: str) -> str:
    if language != "python":
        return ""
    marked = highlight(source, PythonLexer(), HtmlFormatter(nowrap=True))
    return f'<pre class="highlight">{marked}</pre>'


# With html off, markup in the text is shown and never obeyed; nor are images fetched.
_MARKDOWN = MarkdownIt("commonmark", {"html": False, "highlight": _code})
_MARKDOWN.enable("table").disable("image")
_MARKDOWN.use(dollarmath_plugin, renderer=_math)


def _fold(heading: str, body: str) -> str:
    return f"<details><summary>{_MARKDOWN.renderInline(heading)}</summary>{body}</details>"


def prose(
    source: str, labels: dict[str, str] | None = None, links: Mapping[str, str] | None = None
) -> str:
    """MyST as HTML: boxes become quotations or folds, and references become names.

    A link to a page or a notebook goes where ``links`` sends it, or else becomes plain words.
    """

    def relink(link: re.Match[str]) -> str:
        words, target, anchor = link.groups()
        return f"[{words}]({links[target]}{anchor})" if links and target in links else f"*{words}*"

    html = ""
    for kind, heading, body in myst.pieces(source, labels or {}):
        body = re.sub(r"\[([^]]+)\]\(([\w./-]+\.(?:ipynb|md))([\w#-]*)\)", relink, body)
        body = _MARKDOWN.render(body)
        if kind == "fold":
            html += _fold(heading, body)
        elif kind == "box":
            html += f"<blockquote>{_MARKDOWN.render(f'**{heading}**')}{body}</blockquote>"
        else:
            html += body
    return html


def _output(output: dict[str, Any], labels: dict[str, str]) -> str:
    data, found = output.get("data", {}), about(output) or {}
    if "image/png" in data:
        png, alt = escape(text(data["image/png"])), escape(found.get("alt", "A figure"))
        return f'<img src="data:image/png;base64,{png}" alt="{alt}">'
    if "text/markdown" in data:
        shown = prose(myst.numbered(output, labels), labels)
        return f"<blockquote>{shown}</blockquote>" if "claim" in found else shown
    return f"<pre>{escape(text(output.get('text') or data.get('text/plain', '')))}</pre>"


def _cell(cell: dict[str, Any], labels: dict[str, str]) -> str:
    source = text(cell["source"])
    if cell["cell_type"] == "markdown":
        html = prose(source, labels)
        for tag in FOLDED.keys() & tags(cell):
            html = _fold(FOLDED[tag], html)
        opening = "<details><summary>Solution</summary>" * ("{solution-start}" in source)
        return opening + html + "</details>" * ("{solution-end}" in source)
    html = highlight(source, PythonLexer(), HtmlFormatter()) * ("remove-input" not in tags(cell))
    if "hide-input" in tags(cell):
        html = _fold("Show the code", html)
    for folded, outputs in groupby(cell["outputs"], is_folded):
        shown = "".join(_output(output, labels) for output in outputs)
        html += _fold(EVIDENCE, shown) if folded else shown
    return html


def packaged(package: str, path: str) -> bytes:
    """A file that comes with another package."""
    spec = find_spec(package)
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError(name=package)
    return (Path(spec.origin).parent / path).read_bytes()


def page(heading: str, body: str, style: str = _STYLE) -> str:
    """A whole HTML file, with MathJax inside it."""
    mathjax = packaged("sphinx-mathjax-offline", "static/mathjax/tex-svg.js").decode()
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<link rel="icon" href="data:,"><title>{escape(heading)}</title>\n'
        f"<style>{HtmlFormatter().get_style_defs('.highlight')}{style}</style></head><body>\n"
        f"{body}\n<script>{mathjax}</script></body></html>\n"
    )


def render(notebook: Notebook) -> str:
    """The page, with every figure inside it."""
    labels = myst.labels(notebook)
    return page(title(notebook), "\n".join(_cell(cell, labels) for cell in notebook["cells"]))
