"""MyST as the Markdown that JupyterLab, GitHub, VS Code and Colab all show.

A chapter's text passes through here when its notebook is made, and its computed text as it runs.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from html import escape
from textwrap import indent
from typing import Any

from markdown_it import MarkdownIt
from mdit_py_plugins.dollarmath import dollarmath_plugin

from rkf_companion.book import myst
from rkf_companion.book.myst import Block, Reference

_NOTES = {"note", "tip", "hint", "important", "warning", "caution", "attention", "danger", "error"}
_TO_LABELS = {"numref", "eq", "ref", "prf:ref"}
_SUMMARY = MarkdownIt().use(dollarmath_plugin)
_SUMMARY.add_render_rule("math_inline", lambda _, found, i, *__: f"${escape(found[i].content)}$")


def anchor(label: str) -> str:
    """A place for links to lead to. Some viewers look for an id, and some for a name."""
    return f'<a id="{label}" name="{label}"></a>'


def fold(summary: str, body: str) -> str:
    """Text that stays hidden until its summary is clicked."""
    summary = _SUMMARY.renderInline(summary)  # no viewer looks for Markdown there
    return f"<details><summary>{summary}</summary>\n\n{body.strip()}\n\n</details>"


def folded_print(printed: str) -> str:
    """What a solution's code printed, as a fold."""
    return fold("What the solution prints", f"````text\n{printed.rstrip()}\n````")


def term_label(term: str) -> str:
    """The label of a word of the glossary."""
    return "term-" + re.sub(r"\W+", "-", term.lower()).strip("-")


def is_numbered(block: Block) -> bool:
    """Whether a block is an exercise, a proposition or the like."""
    stated = block.kind.startswith("prf:") and block.kind != "prf:proof"
    return (stated or block.kind == "exercise") and "nonumber" not in block.options


def labels_of(found: Reference) -> list[str]:
    """The labels that a reference needs. An ordinary link needs none."""
    if found.role in ("cite", "cite:p", "cite:t"):
        return [f"cite-{key.strip()}" for key in found.target.split(",")]
    if found.role == "term":
        return [term_label(found.target)]
    if found.role in _TO_LABELS:
        return [found.target]
    if not found.role and found.target.startswith("#term-"):
        return [term_label(found.target.removeprefix("#term-"))]
    return [found.target[1:]] if not found.role and found.target.startswith("#") else []


@dataclass(frozen=True)
class Converter:
    """Converts the text of one chapter.

    Args:
        chapter: Its name, with which the labels of its figures and tables begin.
        names: What each thing is called, by its address: ``{"#kalman-nile": "Figure 2.4"}``.
            A work is called by its authors and its number, as in "Kalman [2]".
        strict: Refuse what cannot be converted. Otherwise its words are kept.
    """

    chapter: str = ""
    names: Mapping[str, str] = field(default_factory=dict)
    strict: bool = False
    _quoted: bool = False

    @cached_property
    def addresses(self) -> dict[str, str]:
        """Each label's address."""
        return {address.partition("#")[2]: address for address in self.names}

    def text(self, source: str) -> str:
        """Some MyST as plain Markdown."""
        return myst.rewrite(source, self._block, self._reference)

    def output(self, source: str, about: Mapping[str, Any]) -> dict[str, Any]:
        """The output of some computed MyST, which is kept beside it unless it is the same."""
        shown = self._shown(source, about)
        kept = {**about, "source": source} if shown != source else dict(about)
        return {"data": {"text/markdown": shown}, "metadata": {"rkf": kept}}

    def _shown(self, source: str, about: Mapping[str, Any]) -> str:
        if "claim" in about and "folded" in about:
            claim = about["claim"]
            return fold(f"{claim['item']}: {claim['verdict']}", self.text(about["body"]))
        label = f"{self.chapter}-{about.get('caption_of') or about.get('table')}"
        name = self.names.get(f"#{label}")
        place = anchor(label) * ("table" in about)  # a figure's is above its picture
        return f"{place}**{name}.** " * bool(name) + self.text(source)

    def _refuse(self, what: str) -> None:
        if self.strict:
            raise ValueError(f"{self.chapter}: {what}")

    def _reference(self, found: Reference) -> str | None:
        labels = labels_of(found)
        if not labels:
            if found.role:
                self._refuse(f"a notebook cannot show the role {{{found.role}}}")
            return (found.words or found.target) if found.role else None
        if found.words and not found.role and labels[0] not in self.addresses and not self.strict:
            return None  # perhaps a link to a heading
        words = found.words or (found.target if found.role == "term" else "")
        if missing := [label for label in labels if label not in self.addresses]:
            self._refuse(f"nothing has the label {missing[0]!r}")
            return words or found.target.removeprefix("#").replace("-", " ")
        addresses = [self.addresses[label] for label in labels]
        if found.role.startswith("cite"):
            works = [(*self.names[a].removesuffix("]").rsplit(" [", 1), a) for a in addresses]
            # Not \[ and \], which Jupyter would take for the ends of a formula.
            if found.role == "cite:t":
                return ", ".join(f"{who} [[{number}]({at})]" for who, number, at in works)
            return "[" + ", ".join(f"[{number}]({at})" for _, number, at in works) + "]"
        return f"[{words or self.names[addresses[0]]}]({addresses[0]})"

    def _block(self, found: Block) -> str:
        name = self.names.get(f"#{found.label}", "")
        place = anchor(found.label) if name else ""
        if found.kind == "math":
            tag = f"\n\\tag{{{name.strip('()')}}}" * bool(name)
            math = f"$$\n{found.body}{tag}\n$$"
            if self._quoted:  # Jupyter would take a quotation's marks for part of a long formula
                math = f"$${' '.join(math[2:-2].split())}$$"
            return f"{place}\n\n{math}".lstrip()
        if found.kind == "dropdown":
            return fold(place + self.text(found.title), self.text(found.body))
        if found.kind in ("code", "code-block"):
            return f"```{found.title}\n{found.body}\n```"
        if found.kind == "only":
            return "" if found.title == "latex" else self.text(found.body)
        if found.kind in ("target", "comment", "raw", "solution-start", "solution-end"):
            return place
        title, word = self.text(found.title), found.kind.removeprefix("prf:").capitalize()
        if found.kind == "admonition":
            heading = f"**{title}**"
        elif found.kind in _NOTES:
            heading = f"**{word}.** {title}"
        elif found.kind == "exercise" or found.kind.startswith("prf:"):
            heading = f"**{name or word}**" + f" ({title})" * bool(title)
        else:
            self._refuse(f"a notebook cannot show {{{found.kind}}}")
            heading = title
        if "dropdown" in found.options.get("class", "").split():
            return fold(place + heading, self.text(found.body))
        body = replace(self, _quoted=True).text(found.body)
        return indent(f"{place}{heading}\n\n{body}", "> ", lambda line: True)
