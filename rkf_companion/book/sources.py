"""Reading what the authors write: a chapter's MyST text, the glossary and the list of works."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from textwrap import dedent
from typing import Any, NamedTuple

from rkf_companion.book import myst
from rkf_companion.book.chapters import Chapter
from rkf_companion.book.plain import term_label
from rkf_companion.book.results import Cell, Notebook, about, tags, text

METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python", "pygments_lexer": "ipython3"},
}
GENERATED = "set-up"  # the tag of a notebook's cell that is not in its source
FOLD = "fold_output()"  # the line that a notebook adds to a solution's code


class Work(NamedTuple):
    """An entry of the bibliography: who wrote it, for a sentence, and the whole reference."""

    authors: str
    entry: str


def read(chapter: Chapter) -> Notebook:
    """A chapter's source as cells of MyST and of code. Those of a solution get its tag."""
    try:
        cells = _cells(chapter.source.read_text(encoding="utf-8"))
    except ValueError as error:
        raise ValueError(f"{chapter.source}: {error}") from None
    named = [cell | {"id": f"{chapter.name}-{i}"} for i, cell in enumerate(cells)]
    return {"cells": named, "metadata": METADATA, "nbformat": 4, "nbformat_minor": 5}


@lru_cache(64)
def _cells(source: str) -> list[Cell]:
    from myst_nb.core.read import MystMetadataParsingError, read_myst_markdown_notebook

    try:
        found = read_myst_markdown_notebook(source).cells
    except MystMetadataParsingError as error:
        raise ValueError(error) from None
    cells, solving = [], False
    for cell in found:
        code = cell.cell_type == "code"
        for piece, opens, closes in [(cell.source, False, False)] if code else _cut(cell.source):
            if (opens and solving) or (closes and not (opens or solving)):
                raise ValueError("{solution-start} and {solution-end} do not take turns")
            labels = ["solution"] * (solving or opens) + list(tags(cell))
            solving = (solving or opens) and not closes
            cells.append(new_cell(cell.cell_type, piece, *dict.fromkeys(labels)))
    if solving:
        raise ValueError("the last solution has no {solution-end}")
    return cells


def _cut(source: str) -> Iterator[tuple[str, bool, bool]]:
    """Some text, cut where solutions begin and end: each piece, and whether it does either."""
    lines, marks = source.split("\n"), list(myst.spans(source))
    starts = {start for start, _, block in marks if block.kind == "solution-start"}
    ends = {end for _, end, block in marks if block.kind == "solution-end"}
    cuts = sorted({0, len(lines)} | starts | ends)
    for start, end in zip(cuts, cuts[1:], strict=False):
        if piece := "\n".join(lines[start:end]).strip("\n"):
            yield piece, start in starts, end in ends


def new_cell(kind: str, source: str, *labels: str) -> Cell:
    """A cell that has not been run."""
    unrun: Cell = {"execution_count": None, "outputs": []} if kind == "code" else {}
    metadata = {"tags": list(labels)} if labels else {}
    return {"cell_type": kind, "source": source, "metadata": metadata} | unrun


def with_outputs(source: Notebook, executed: Notebook) -> Notebook | None:
    """A source with the outputs of a run, and any parameters that papermill gave it.

    None if other code was run. Comments and layout may differ.
    """
    ran = [c for c in executed["cells"] if c["cell_type"] == "code" and GENERATED not in tags(c)]
    injected = [cell for cell in ran if "injected-parameters" in tags(cell)]
    ran = [cell for cell in ran if cell not in injected]
    written = [cell for cell in source["cells"] if cell["cell_type"] == "code"]
    if [_meaning(text(c["source"])) for c in ran] != [_meaning(c["source"]) for c in written]:
        return None
    if any(cell["execution_count"] is None for cell in ran):
        return None
    cells, runs = [], iter(ran)
    for cell in source["cells"]:
        if cell["cell_type"] == "code":
            run = next(runs)
            outputs = list(map(_unfolded, run["outputs"]))
            cell = cell | {"outputs": outputs, "execution_count": run["execution_count"]}
        cells += [cell, *injected] if "parameters" in tags(cell) else [cell]
    return source | {"cells": cells}


def _unfolded(output: dict[str, Any]) -> dict[str, Any]:
    """An output as it would be without `page.fold_output`."""
    printed = (about(output) or {}).get("printed", "").splitlines(keepends=True)
    return {"output_type": "stream", "name": "stdout", "text": printed} if printed else output


@lru_cache(4096)
def _meaning(code: str) -> str:
    lines = [line for line in code.splitlines() if line != FOLD]
    try:
        return ast.dump(ast.parse("\n".join(lines)))
    except SyntaxError:  # IPython's magics
        return "\n".join(line for line in lines if line.strip() and not line.startswith("#"))


def glossary(root: Path) -> dict[str, tuple[str, str]]:
    """Each word of the glossary and its definition, by its label."""
    page = (root / "book" / "glossary.md").read_text(encoding="utf-8")
    entries: list[tuple[list[str], list[str]]] = []
    for block in myst.blocks(page):
        for line in block.body.splitlines() if block.kind == "glossary" else ():
            if not line[:1].strip():
                entries[-1][1].append(line)
            elif entries and not entries[-1][1]:  # several words may share a definition
                entries[-1][0].append(line)
            else:
                entries.append(([line], []))
    return {
        term_label(word): (word, dedent("\n".join(lines)).strip())
        for words, lines in entries
        for word in words
    }


def works(root: Path) -> dict[str, Work]:
    """Each work that may be cited, by its label, in the style of the site's bibliography."""
    return _works((root / "book" / "references.bib").read_text(encoding="utf-8"))


@lru_cache(2)
def _works(source: str) -> dict[str, Work]:
    from pybtex.backends.markdown import Backend
    from pybtex.database import parse_string
    from pybtex.richtext import Text
    from pybtex.style.formatting.plain import Style

    class Markdown(Backend):
        def format_str(self, words: str) -> str:  # pybtex's own escapes brackets, as \( is TeX
            return words.replace("*", r"\*").replace("_", r"\_")

        def format_protected(self, words: str) -> str:
            return words

    def surname(person: Any) -> str:
        return Text.from_latex(" ".join(person.prelast_names + person.last_names)).render(
            Markdown()
        )

    found, style = {}, Style()
    for key, entry in parse_string(source, "bibtex").entries.items():
        names = [surname(person) for person in entry.persons.get("author", [])] or [key]
        authors = f"{names[0]} et al." if len(names) > 2 else " and ".join(names)
        whole = style.format_entry(key, entry).text.render(Markdown())
        found[f"cite-{key}"] = Work(authors, " ".join(whole.split()))
    return found
