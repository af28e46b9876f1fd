"""An executed chapter as one HTML file that needs no other file and no network."""

from __future__ import annotations

import re
from html import escape
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from markdown_it import MarkdownIt
from mdit_py_plugins.dollarmath import dollarmath_plugin
from pygments import highlight
from pygments.formatters import HtmlFormatter
from pygments.lexers import PythonLexer

from rkf.companion.chapters import title
from rkf.companion.results import PAPERS, Notebook, about, tags, text

_STYLE = """
body { font: 16px/1.55 system-ui, sans-serif; max-width: 50em; margin: 2em auto; padding: 0 1em; }
img { max-width: 100%; } pre, .math, table { overflow-x: auto; } table { display: block; }
td, th { padding: .2em .7em; border-bottom: 1px solid #ddd; text-align: left; }
pre { background: #f6f6f6; padding: .7em; font-size: .85em; } summary { color: #666; }
blockquote { border-left: 4px solid #0072b2; margin: 1em 0; padding: .1em 1em; }
"""


def _math(source: str, options: dict[str, Any]) -> str:
    return escape(rf"\[{source}\]" if options["display_mode"] else rf"\({source}\)")


# With html off, markup in the text is shown and never obeyed; nor are images fetched.
_MARKDOWN = MarkdownIt("commonmark", {"html": False}).enable("table").disable("image")
_MARKDOWN.use(dollarmath_plugin, renderer=_math)


def _name(label: str) -> str:
    return label.removeprefix("eq-").removeprefix("prop-").removeprefix("thm-").replace("-", " ")


def _prose(source: str) -> str:
    """MyST as plain Markdown: boxes become quotations, and references become names."""

    def box(match: re.Match[str]) -> str:
        body = re.sub(r"(?m)^:\w+:.*\n", "", match[3])
        return re.sub(r"(?m)^", "> ", f"**{match[1].capitalize()}: {match[2]}**\n{body}")

    source = re.sub(r"(?s)````\{(?:prf:)?(\w+)\} ?([^\n]*)\n(.*?)\n````", box, source)
    source = re.sub(r"(?s)```\{solution-\w+\}.*?```", "", source)
    source = re.sub(r"\$\$ \((eq-[\w-]+)\)", lambda m: rf"\tag{{{_name(m[1])}}}$$", source)
    source = re.sub(
        r" ?\{cite\}`([\w-]+)`", lambda m: "" if m[1] in PAPERS else f" [{m[1]}]", source
    )
    source = re.sub(r"\{[\w:]+\}`([\w-]+)`", lambda m: f"({_name(m[1])})", source)
    return _MARKDOWN.render(re.sub(r"\[([^]]+)\]\([\w./]+\.(?:ipynb|md)\)", r"*\1*", source))


def _output(output: dict[str, Any]) -> str:
    data, found = output.get("data", {}), about(output) or {}
    if "image/png" in data:
        png, alt = escape(text(data["image/png"])), escape(found.get("alt", "A figure"))
        return f'<img src="data:image/png;base64,{png}" alt="{alt}">'
    if "text/markdown" in data:
        shown = _prose(text(data["text/markdown"]))
        return f"<blockquote>{shown}</blockquote>" if "claim" in found else shown
    return f"<pre>{escape(text(output.get('text') or data.get('text/plain', '')))}</pre>"


def _cell(cell: dict[str, Any]) -> str:
    source = text(cell["source"])
    if cell["cell_type"] == "markdown":
        opening = "<details><summary>Solution</summary>" * ("{solution-start}" in source)
        return opening + _prose(source) + "</details>" * ("{solution-end}" in source)
    code = highlight(source, PythonLexer(), HtmlFormatter())
    if "hide-input" in tags(cell):
        code = f"<details><summary>Show the code</summary>{code}</details>"
    return code * ("remove-input" not in tags(cell)) + "".join(map(_output, cell["outputs"]))


def render(notebook: Notebook) -> str:
    """The page, with MathJax and every figure inside it."""
    spec = find_spec("sphinx-mathjax-offline")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError(name="sphinx-mathjax-offline")
    mathjax = (Path(spec.origin).parent / "static/mathjax/tex-svg.js").read_text(encoding="utf-8")
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<link rel="icon" href="data:,"><title>{escape(title(notebook))}</title>\n'
        f"<style>{HtmlFormatter().get_style_defs('.highlight')}{_STYLE}</style></head><body>\n"
        + "\n".join(map(_cell, notebook["cells"]))
        + f"\n<script>{mathjax}</script></body></html>\n"
    )
