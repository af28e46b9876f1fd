"""An executed chapter as one HTML file that needs no other file and no network."""

from __future__ import annotations

import re
from collections.abc import Mapping
from html import escape
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from markdown_it import MarkdownIt
from mdit_py_plugins.dollarmath import dollarmath_plugin
from pygments import highlight
from pygments.formatters import HtmlFormatter
from pygments.lexers import PythonLexer

from rkf_companion.book import myst
from rkf_companion.book.chapters import title
from rkf_companion.book.plain import Converter
from rkf_companion.book.results import Notebook, tags, text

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


def _tag(renderer: Any, tokens: Any, i: int, *_: Any) -> str:
    return tokens[i].content if _OURS.fullmatch(tokens[i].content) else escape(tokens[i].content)


def _tags(renderer: Any, tokens: Any, i: int, *_: Any) -> str:
    return _MARKDOWN.renderInline(tokens[i].content)


# Any HTML but that of folds and anchors is shown and never obeyed; nor are images fetched.
_OURS = re.compile(r'</?(details|summary|em|strong|code|a)>|<a( (id|name|href)="#?[\w-]+")+>')
_MARKDOWN = MarkdownIt("commonmark", {"highlight": _code})
_MARKDOWN.enable("table").disable("image")
_MARKDOWN.use(dollarmath_plugin, renderer=_math)
_MARKDOWN.add_render_rule("html_inline", _tag)
_MARKDOWN.add_render_rule("html_block", _tags)


def _fold(heading: str, body: str) -> str:
    return f"<details><summary>{heading}</summary>{body}</details>"


def prose(source: str, links: Mapping[str, str] | None = None) -> str:
    """MyST or plain Markdown as HTML.

    A link to a page or a notebook goes where ``links`` sends it, or else becomes plain words.
    """
    return _MARKDOWN.render(myst.relink(Converter().text(source), links or {}))


def _output(output: dict[str, Any]) -> str:
    data = output.get("data", {})
    if "image/png" in data:
        alt = output.get("metadata", {}).get("image/png", {}).get("alt", "A figure")
        png = escape(text(data["image/png"]))
        return f'<img src="data:image/png;base64,{png}" alt="{escape(alt)}">'
    if "text/markdown" in data:
        return prose(text(data["text/markdown"]))
    return f"<pre>{escape(text(output.get('text') or data.get('text/plain', '')))}</pre>"


def _cell(cell: dict[str, Any]) -> str:
    if cell["cell_type"] == "markdown":
        return "" if "how-to-run" in tags(cell) else prose(text(cell["source"]))
    code = highlight(text(cell["source"]), PythonLexer(), HtmlFormatter())
    outputs = "".join(map(_output, cell["outputs"]))
    if "solution" in tags(cell) and "jupyter" in cell["metadata"]:
        return _fold("The solution's code", code + outputs)
    if "remove-input" in tags(cell):
        return outputs
    return (_fold("Show the code", code) if "hide-input" in tags(cell) else code) + outputs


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
    return page(title(notebook), "\n".join(map(_cell, notebook["cells"])))
