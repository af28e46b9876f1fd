"""The book's markup as plain Markdown, for whatever shows a chapter without Sphinx."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import cache
from typing import Any

from pybtex.backends.plaintext import Backend
from pybtex.database import parse_file
from pybtex.richtext import Text

from rkf_companion.book.chapters import ROOT
from rkf_companion.book.results import Notebook, about, text

_EQUATION = re.compile(r"\$\$ \((eq-[\w-]+)\)")


def labels(notebook: Notebook) -> dict[str, str]:
    """What each figure, table and equation is called in the text, by the end of its label."""
    names: dict[str, str] = {}
    outputs = [about(out) or {} for cell in notebook["cells"] for out in cell.get("outputs", [])]
    for kind in ("figure", "table"):
        found = [entry[kind] for entry in outputs if kind in entry]
        names |= {name: f"{kind.capitalize()} {i}" for i, name in enumerate(found, 1)}
    source = "\n".join(text(cell["source"]) for cell in notebook["cells"])
    names |= {name: f"({i})" for i, name in enumerate(_EQUATION.findall(source), 1)}
    for kind, title_, label in re.findall(r"\{(?:prf:)?(\w+)\} (.*)\n:label: (\S+)", source):
        names[label] = f"the {kind} “{title_}”"
    return names


@cache
def _works() -> Any:
    return parse_file(ROOT / "book" / "references.bib").entries


def _citation(match: re.Match[str]) -> str:
    """The page has no bibliography, so a citation gives the first author and the title."""
    named = []
    for key in match[2].replace(" ", "").split(","):
        work = _works()[key]
        authors = work.persons["author"]
        author = " ".join(authors[0].prelast_names + authors[0].last_names)
        parts = author + " et al." * (len(authors) > 1), f"“{work.fields['title']}”"
        named.append(Text.from_latex(", ".join(parts)).render(Backend()))
    return "; ".join(named) if match[1] else f"({'; '.join(named)})"


def numbered(output: dict[str, Any], names: dict[str, str]) -> str:
    """An output's Markdown, after its number if it is a caption or a table."""
    found = about(output) or {}
    number = names.get(found.get("caption_of") or found.get("table", ""))
    return f"**{number}.** " * bool(number) + text(output["data"]["text/markdown"])


def plain(source: str, names: dict[str, str]) -> str:
    """Text in which references and citations have become names."""

    def name(label: str) -> str:
        return names.get(label) or names.get(label.partition("-")[2]) or label.replace("-", " ")

    source = re.sub(r"(?s)```\{solution-\w+\}.*?```|(?m:^\([\w-]+\)=$)", "", source)
    source = _EQUATION.sub(lambda m: rf"\tag*{{{name(m[1])}}}$$", source)
    source = re.sub(r"\{cite(:t)?\}`([^`]+)`", _citation, source)
    source = re.sub(r"\{(?:term|download)\}`([^`<]+?)(?:\s*<[^`]+>)?`", r"\1", source)
    return re.sub(r"\{[\w:]+\}`([\w-]+)`", lambda m: name(m[1]), source)


def pieces(source: str, names: dict[str, str]) -> Iterator[tuple[str, str, str]]:
    """The kind ("text", "box" or "fold"), heading and `plain` body of each piece of a cell."""
    first, *rest = re.split(r"(?s)````\{(?:prf:)?(\w+)\} ?([^\n]*)\n(.*?)\n````", source)
    yield "text", "", plain(first, names)
    for kind, heading, body, after in zip(*(rest[i::4] for i in range(4)), strict=True):
        if kind not in ("dropdown", "admonition"):
            heading = f"{kind.capitalize()}: {heading}"
        body = plain(re.sub(r"(?m)^:\w+:.*\n", "", body), names)
        yield "fold" if kind == "dropdown" else "box", plain(heading.strip(), names), body
        yield "text", "", plain(after, names)
