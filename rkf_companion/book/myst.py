"""Finding MyST's own markup with a Markdown parser, and putting something else in its place.

All other text is kept as it was written, which a parser's renderer would not do.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any
from urllib.parse import urlsplit

from markdown_it import MarkdownIt
from markdown_it.rules_inline import StateInline, link
from markdown_it.token import Token
from mdit_py_plugins.amsmath import amsmath_plugin
from mdit_py_plugins.colon_fence import colon_fence_plugin
from mdit_py_plugins.dollarmath import dollarmath_plugin
from mdit_py_plugins.myst_blocks import myst_block_plugin
from mdit_py_plugins.myst_role.index import myst_role

# The directives whose content is not Markdown.
_VERBATIM = {"math", "code", "code-block", "code-cell", "raw", "eval-rst"}


@dataclass(frozen=True)
class Block:
    """A directive by its name, or else "math", "amsmath", "target" or "comment"."""

    kind: str
    title: str = ""
    body: str = ""
    options: dict[str, str] = field(default_factory=dict)

    @property
    def label(self) -> str:
        return self.options.get("label") or self.options.get("name", "")


@dataclass(frozen=True)
class Reference:
    """``{role}`words <target>```, or with no role ``[words](target)``. Words may be absent."""

    role: str
    target: str
    words: str = ""


BlockRule = Callable[[Block], str | None]
ReferenceRule = Callable[[Reference], str | None]


def _recording(rule: Callable[[StateInline, bool], bool]) -> Callable[[StateInline, bool], bool]:
    """An inline rule that also notes what it found and where, which tokens do not tell."""

    def recorded(state: StateInline, silent: bool) -> bool:
        start, before = state.pos, len(state.tokens)
        if not rule(state, silent):
            return False
        if not silent and state.src is state.env["source"]:  # and not the words of an image
            token = next(t for t in state.tokens[before:] if t.type != "text")
            if token.type == "myst_role":
                named = re.fullmatch(r"(.+?)\s*<([^<>]+)>", token.content)
                words, target = named.groups() if named else ("", token.content)
                found = Reference(token.meta["name"], target, words)
            else:
                close = state.md.helpers.parseLinkLabel(state, start, True)
                found = Reference("", str(token.attrs["href"]), state.src[start + 1 : close])
            inner = state.env["found"]  # a link takes with it whatever is in its words
            state.env["found"] = [*(x for x in inner if x[0] < start), (start, state.pos, found)]
        return True

    return recorded


_PARSER = MarkdownIt("commonmark").enable("table")
_PARSER.use(dollarmath_plugin).use(amsmath_plugin).use(colon_fence_plugin).use(myst_block_plugin)
_PARSER.core.ruler.disable("inline")
_PARSER.inline.ruler.before("backticks", "myst_role", _recording(myst_role))
_PARSER.inline.ruler.at("link", _recording(link))
_parse = lru_cache(4096)(_PARSER.parse)  # a build goes through each text several times


def _block(token: Token) -> Block | None:
    if token.type in ("math_block", "math_block_label"):
        return Block("math", "", token.content.strip(), {"label": token.info})
    if token.type == "myst_target":
        return Block("target", options={"label": token.content})
    if token.type in ("amsmath", "myst_line_comment"):
        return Block(token.type.removeprefix("myst_line_"), body=token.content)
    named = re.fullmatch(r"\{([\w:-]+)\}\s*(.*)", token.info.strip())
    if token.type not in ("fence", "colon_fence") or not named:
        return None
    lines, options = token.content.splitlines(), {}
    while lines and (option := re.fullmatch(r":([\w-]+):\s*(.*)", lines[0])):
        options[option[1]] = option[2].strip()
        lines.pop(0)
    return Block(named[1], named[2], "\n".join(lines).strip("\n"), options)


def directive(block: Block, fence: str) -> str:
    """A directive as MyST, between two such fences."""
    options = [f":{name}: {value}" for name, value in block.options.items()]
    body = ["", block.body] if block.body else []
    return "\n".join([f"{fence}{{{block.kind}}} {block.title}".rstrip(), *options, *body, fence])


def spans(source: str) -> Iterator[tuple[int, int, Block]]:
    """The outermost blocks, each after its first line and the line that follows it."""
    tokens = _parse(source)
    for i, token in enumerate(tokens):
        if token.map and (found := _block(token)):
            if found.kind == "target" and [t.type for t in tokens[i + 1 : i + 2]] == [
                "heading_open"
            ]:
                found = Block("target", tokens[i + 2].content, options=found.options)
            yield token.map[0], token.map[1], found


def blocks(source: str) -> Iterator[Block]:
    """Every block in order, those inside others included. A target has its heading's title."""
    for _, _, found in spans(source):
        yield found
        if found.kind not in {*_VERBATIM, "amsmath", "comment"}:
            yield from blocks(found.body)


def rewrite(
    source: str, block: BlockRule | None = None, reference: ReferenceRule | None = None
) -> str:
    """The source, with what two rules return in place of its blocks and its references.

    Where a rule returns None, the markup stays, and the rules go on to what is inside it.
    """
    lines = source.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    pieces, done = [], 0
    for token in _parse(source):
        if not token.map or token.map[0] < done:  # such as a cell of a row that has been seen
            continue
        start, end = token.map
        if token.type in ("inline", "tr_open"):
            new = _inline("\n".join(lines[start:end]), reference)
        elif found := _block(token):
            replaced = _replace(found, token, block, reference)
            if replaced is None:
                continue
            new = _placed(replaced, lines[start], token.markup or "$$")
        else:
            continue
        pieces += [*lines[done:start], new]
        done = end
    return "\n".join(pieces + lines[done:])


def _replace(
    found: Block, token: Token, block: BlockRule | None, reference: ReferenceRule | None
) -> str | None:
    new = block(found) if block else None
    if new is not None or not token.type.endswith("fence") or found.kind in _VERBATIM:
        return new
    title, body = _inline(found.title, reference), rewrite(found.body, block, reference)
    inside = Block(found.kind, title, body, found.options)
    return None if inside == found else directive(inside, token.markup)


def _placed(new: str, line: str, opening: str) -> str:
    """A block's replacement, inside whatever list or quotation held the block."""
    lead = line[: max(line.find(opening[0]), 0)]
    follow = "".join(mark if mark in ">\t" else " " for mark in lead)
    return lead + new.replace("\n", f"\n{follow}")


def _inline(source: str, rule: ReferenceRule | None) -> str:
    if rule is None or ("`" not in source and "](" not in source):
        return source
    pieces, done = [], 0
    for start, end, found in _located(source):
        if (new := rule(found)) is not None:
            pieces += [source[done:start], new]
            done = end
    return "".join(pieces) + source[done:]


@lru_cache(4096)
def _located(source: str) -> list[tuple[int, int, Reference]]:
    env: dict[str, Any] = {"source": source, "found": []}
    _PARSER.inline.parse(source, _PARSER, env, [])
    return env["found"]


def references(source: str) -> list[Reference]:
    """Every role and link, in order."""
    found: list[Reference] = []
    rewrite(source, reference=found.append)
    return found


def unlinked(source: str) -> str:
    """The source with each link to a place on its own page as mere words."""
    return rewrite(source, reference=lambda r: r.words if r.target.startswith("#") else None)


def relink(source: str, places: Mapping[str, str]) -> str:
    """The source with each link to a file sent to its place, or if it has none as mere words."""

    def moved(found: Reference) -> str | None:
        address = urlsplit(found.target)
        if found.role or address.scheme or not address.path:
            return None
        if address.path not in places:
            return f"*{found.words}*"
        place = address._replace(path=places[address.path])
        return f"[{found.words}]({place.geturl()})"

    return rewrite(source, reference=moved)
