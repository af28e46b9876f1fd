"""Figures and tables in the formats that a paper needs: PDF and SVG, CSV and LaTeX."""

from __future__ import annotations

import base64
import io
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from markdown_it import MarkdownIt
from mdit_py_plugins.dollarmath import dollarmath_plugin

from rkf.support.files import write_rows
from rkf_companion.book import myst
from rkf_companion.book.results import Notebook, about, text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = "pdf", "svg"
FORMATS_VARIABLE = "RKF_FIGURES"  # tells a chapter's kernel which of them to draw

_LINE = 76  # about how many small characters fit on a line of an article
_MARKDOWN = MarkdownIt("commonmark", {"html": False}).use(dollarmath_plugin)
_RAISED, _LOWERED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "₀₁₂₃₄₅₆₇₈₉₋"
_DIGITS = str.maketrans(_RAISED + _LOWERED + "−", "0123456789-" * 2 + "-")
_TEX = {mark: f"\\{mark}" for mark in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "[": "{[}",  # which would otherwise be an option of the \\ before it
    "–": "--",
}
_SYMBOLS = {"−": "-", "×": r"\times", "±": r"\pm", "°": r"^\circ", "≤": r"\le", "≥": r"\ge"}
_SYMBOLS |= {"≈": r"\approx", "∞": r"\infty", "→": r"\to", "<": "<", ">": ">", "|": "|"}
_TAGS = {"strong": r"\textbf{", "em": r"\emph{"}


def formats(given: Iterable[str]) -> list[str]:
    """Some formats of figures, checked. PNG is always written, and needs no asking."""
    found = [kind.strip().lower() for words in given for kind in words.split(",")]
    for kind in set(found) - {"png", *FORMATS}:
        raise ValueError(f"the format of the figures is {kind!r}; expected pdf, svg or both")
    return [kind for kind in FORMATS if kind in found]


def drawn(figure: Figure, kind: str) -> bytes:
    """A figure's file. It has no date in it, and a PDF has the fonts that publishers ask for."""
    from matplotlib import rc_context

    file = io.BytesIO()
    undated: Any = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(kind)
    with rc_context({"pdf.fonttype": 42, "svg.hashsalt": "rkf"}):
        figure.savefig(file, format=kind, dpi=130 if kind == "png" else 300, metadata=undated)
    return file.getvalue()


def take_figures(notebook: Notebook) -> dict[str, bytes]:
    """Remove from a notebook the PDF and SVG files that its run drew, and return them."""
    files = {}
    for cell in notebook["cells"]:
        for found in filter(None, map(about, cell.get("outputs", []))):
            for kind, content in found.pop("files", {}).items():
                files[f"figures/{found['figure']}.{kind}"] = base64.b64decode(content)
    return files


def tables(notebook: Notebook) -> dict[str, bytes]:
    """Each table as CSV and as LaTeX. One that has no name is known by its place among those."""
    files, unnamed = {}, 0
    for output in (output for cell in notebook["cells"] for output in cell.get("outputs", [])):
        found = about(output) or {}
        if "entries" not in found:
            continue
        unnamed += "table" not in found
        name = found.get("table", f"table-{unnamed}")
        caption, rows = _as_shown(text(output["data"]["text/markdown"]))
        files[f"tables/{name}.tex"] = latex(rows, caption, found.get("table", "")).encode()
        stream = io.StringIO()
        write_rows(stream, [list(map(_for_programs, row)) for row in found["entries"]])
        files[f"tables/{name}.csv"] = stream.getvalue().encode()
    return files


def _as_shown(markdown: str) -> tuple[str, list[list[str]]]:
    """A table's caption without its number, and its entries as they are rounded on the page."""
    caption = ""
    rows: list[list[str]] = []
    for token in MarkdownIt().enable("table").parse(myst.unlinked(markdown)):
        if token.type == "tr_open":
            rows.append([])
        elif token.type == "inline" and rows:
            rows[-1].append(token.content)
        elif token.type == "inline":
            caption = re.sub(r"^<a id=.*?\.\*\* ", "", token.content)
    return caption, rows


def _for_programs(entry: str) -> str:
    """An entry without its emphasis, and a number as a program would write it."""
    words = ""
    for token in _MARKDOWN.parseInline(entry)[0].children or []:
        words += f"${token.content}$" if token.type == "math_inline" else token.content
    number = words.replace("×10", "e").translate(_DIGITS)
    if re.fullmatch(r"[+-]?\d{1,3}(,\d{3})+", number):
        return number.replace(",", "")
    if re.fullmatch(r"[+-]?\d+(\.\d+)?(e[+-]?\d+)?|-inf", number):
        return number
    return words


def latex(rows: Sequence[Sequence[str]], caption: str = "", label: str = "") -> str:
    """A table of Markdown entries, whose first row is its headings. It needs booktabs."""
    columns = list(zip(*rows, strict=True))
    widths = [max(map(len, column)) for column in columns]
    words = [max(map(len, " ".join(column).split()), default=0) for column in columns]
    # Wrap the widest columns until the table fits a line, but break no word.
    fitted, room = widths.copy(), _LINE - 3 * len(columns)
    while sum(fitted) > room and (slack := [i for i, w in enumerate(words) if fitted[i] > w]):
        fitted[max(slack, key=lambda i: fitted[i] / widths[i] ** 0.5)] -= 1
    layout = ""
    for column, width, fit in zip(columns, widths, fitted, strict=True):
        numeric = all(re.match(r"[\W_]*(\d|$)", entry) for entry in column[1:])
        layout += rf"p{{{fit / _LINE:.2f}\linewidth}}" if fit < width else "r" if numeric else "l"
    starts = [r"\raggedright " * (fit < width) for fit, width in zip(fitted, widths, strict=True)]
    end = r" \tabularnewline" if starts[-1] else r" \\"  # \raggedright takes \\ for itself
    header, *body = (
        " & ".join(start + _tex(entry) for start, entry in zip(starts, row, strict=True)) + end
        for row in rows
    )
    lines = [rf"\begin{{tabular}}{{{layout}}}", r"\toprule", header, r"\midrule", *body]
    lines = [r"{\small", *lines, r"\bottomrule", r"\end{tabular}}"]
    if caption:
        top = [rf"\caption{{{_tex(caption)}}}", rf"\label{{tab:{label}}}", r"\smallskip"]
        lines = [r"\begin{table}", r"\centering", *top, *lines, r"\end{table}"]
    return "\n".join([r"% Needs \usepackage{amsmath,booktabs}.", *lines, ""])


def literal(words: str) -> str:
    """Text as an entry for `latex`, with nothing in it taken for Markdown."""
    return re.sub(r"([\\`*_$\[\]<&])", r"\\\1", words)


def _tex(markdown: str) -> str:
    tex = ""
    for token in _MARKDOWN.parseInline(markdown)[0].children or []:
        if token.type == "math_inline":
            tex += f"${token.content}$"
        elif token.type == "code_inline":
            tex += rf"\texttt{{{_escaped(token.content)}}}"
        elif token.tag in _TAGS:
            tex += _TAGS[token.tag] if token.nesting > 0 else "}"
        else:
            tex += _escaped(token.content)
    return tex


def _escaped(words: str) -> str:
    def piece(found: re.Match[str]) -> str:
        mark = found[0]
        if mark[0] in _RAISED + _LOWERED:
            script = "super" if mark[0] in _RAISED else "sub"
            return rf"\text{script}script{{{mark.translate(_DIGITS).replace('-', '$-$')}}}"
        greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(mark, ""))
        if greek:
            name = greek[2].replace("LAMDA", "LAMBDA")
            return "$\\" + (name.lower() if greek[1] == "SMALL" else name.capitalize()) + "$"
        return f"${_SYMBOLS[mark]}$" if mark in _SYMBOLS else _TEX.get(mark, mark)

    words = re.sub(r'"([^"]*)"', r"``\1''", words)
    return re.sub(f"[{_RAISED}]+|[{_LOWERED}]+|.", piece, words)
