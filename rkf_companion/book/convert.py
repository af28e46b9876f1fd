"""From the chapters' sources, and the outputs of a run, to the notebooks that readers get."""

from __future__ import annotations

import hashlib
import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from rkf_companion.book import myst, results, sources
from rkf_companion.book.chapters import ROOT, chapters, parameters_of
from rkf_companion.book.plain import Converter, anchor, fold, folded_print, is_numbered, labels_of
from rkf_companion.book.results import FOLDED, INSTALL, Cell, Notebook, about, tags, text
from rkf_companion.book.sources import FOLD, GENERATED, new_cell

_RUNNING = f"""{INSTALL}

Then run the cells in order. Code that only draws a figure or repeats an experiment may be \
collapsed, and opens at a click. Links to other chapters and to the labs need those files too, \
laid out as in the project, or in the folder that `rkf lab` fills."""
_PARAMETERS = "This chapter is computed from these parameters. Change them, and run it all again."
_START = """# Set-up: find the book's library, and tell it the numbers of the figures.
try:
    from rkf_companion.book.page import {imported}
except ImportError as error:
    raise ImportError(
        "This notebook needs the book's library, rkf-book. Install it from a copy of "
        'the project, by running in its folder: pip install ".[notebooks]" '
        "(the package named rkf on PyPI is unrelated). Then restart the kernel."
    ) from error

use_names(
    "{chapter}",
    {{
{names}    }},
)"""
_TYPES = """# Set-up: give each parameter its type, since papermill passes a list as text.
from rkf_companion.book.parameters import convert_parameters

convert_parameters(
    globals(),
{types})"""


class Book:
    """The chapters' sources, each with the outputs of a run.

    Args:
        executed: Runs of some chapters, by name. The others have their stored outputs.
        root: The project's folder.
    """

    def __init__(self, executed: Mapping[str, Notebook] | None = None, root: Path = ROOT) -> None:
        self.root, self.executed = root, executed or {}
        self.chapters = {chapter.name: chapter for chapter in chapters(root)}
        self._sources: dict[str, Notebook] = {}
        self._names: dict[str, dict[str, str]] = {}

    def source(self, name: str) -> Notebook:
        """A chapter's MyST and code, with outputs unless its code has changed since they came."""
        if name not in self._sources:
            chapter = self.chapters[name]
            found = sources.read(chapter)
            run = self.executed.get(name) or (chapter.path.exists() and chapter.read())
            self._sources[name] = (run and sources.with_outputs(found, run)) or found
        return self._sources[name]

    def is_stale(self, name: str) -> bool:
        """Whether a chapter's code has yet to be run."""
        return any(cell.get("execution_count", 0) is None for cell in self.source(name)["cells"])

    def staleness(self, name: str) -> str:
        """What to tell someone who needs the outputs of a stale chapter."""
        return f"the code of {name} has changed since it was run; run `rkf refresh --changed`"

    def converter(self, name: str) -> Converter:
        """What converts a chapter's text. It knows all that the chapter has or refers to."""
        names = {f"#{label}": words for label, words in self._own(name).items()}
        wanted, cited = _wanted(_prose(self.source(name))), 0
        for label in wanted:
            if f"#{label}" in names:
                continue
            if label in self._glossary:
                names[f"#{label}"] = self._glossary[label][0]
            elif label in self._works:
                cited += 1
                names[f"#{label}"] = f"{self._works[label].authors} [{cited}]"
            elif home := next((other for other in self.chapters if label in self._own(other)), ""):
                names[f"{home}.ipynb#{label}"] = self._own(home)[label]
        # Figures and tables are known only from a run, so until then a label may be missing.
        drawing = {name, *(label.partition("-")[0] for label in wanted)} & self.chapters.keys()
        return Converter(name, names, strict=not any(map(self.is_stale, drawing)))

    def notebooks(self) -> dict[str, Notebook]:
        """Every chapter's `notebook`."""
        return {name: self.notebook(name) for name in self.chapters}

    def notebook(self, name: str, *, strict: bool = True) -> Notebook:
        """A chapter as a plain notebook. Unless ``strict``, a wrong label is let through."""
        source, convert = self.source(name), self.converter(name)
        convert = convert if strict else replace(convert, strict=False)
        cells, solution = [], ""
        for cell in source["cells"]:
            if cell["cell_type"] == "code":
                if "parameters" in tags(cell):
                    cells.append(new_cell("markdown", _PARAMETERS, GENERATED))
                cells.append(_code(cell, convert, solution))
                continue
            words, summary = convert.text(cell["source"]).strip(), f"{solution}, continued"
            for block in myst.blocks(cell["source"]):
                if block.kind == "solution-start":
                    exercise = convert.names.get(f"#{block.title}", "the exercise")
                    solution = summary = f"Solution to {exercise}"
            if "solution" in tags(cell) and words:
                words = fold(summary, words)
            for tag in FOLDED.keys() & tags(cell):
                words = fold(FOLDED[tag], words)
            cells += [cell | {"source": words}] * bool(words)
        _add_set_up(cells, source, convert)
        cells += self._appendix(convert)
        return source | {"cells": _finished(cells, run=not self.is_stale(name))}

    @cached_property
    def _glossary(self) -> dict[str, tuple[str, str]]:
        return sources.glossary(self.root)

    @cached_property
    def _works(self) -> dict[str, sources.Work]:
        return sources.works(self.root)

    def _own(self, name: str) -> dict[str, str]:
        """What a chapter's labels are called, with the numbers that Sphinx gives them."""
        if name not in self._names:
            number, found = list(self.chapters).index(name) + 1, {}
            count: Counter[str] = Counter()
            for kind, label, title in _labelled(name, self.source(name)):
                count[kind] += 1
                place = f"{number}.{count[kind]}"
                found[label] = title or (f"({place})" if kind == "math" else f"{kind} {place}")
            self._names[name] = found
        return self._names[name]

    def _appendix(self, convert: Converter) -> list[Cell]:
        """The words and the works that a chapter links to, so that it needs no other page."""
        labels, cells = list(convert.addresses), []
        lenient = replace(convert, strict=False)  # a definition may use a word that is not here
        terms = [(label, *self._glossary[label]) for label in labels if label in self._glossary]
        entries = {
            "Glossary": [
                f"{anchor(label)}**{word}.** {lenient.text(meaning)}"
                for label, word, meaning in sorted(terms)
            ],
            "References": [
                f"{anchor(label)}[{number}] {self._works[label].entry}"
                for number, label in enumerate(filter(self._works.__contains__, labels), 1)
            ],
        }
        for heading, found in entries.items():
            if found:
                cells.append(
                    new_cell("markdown", "\n\n".join([f"## {heading}", *found]), GENERATED)
                )
        return cells


def _prose(source: Notebook) -> Iterator[str]:
    """All of a chapter's MyST, written and computed."""
    for cell in source["cells"]:
        if cell["cell_type"] == "markdown":
            yield cell["source"]
        yield from map(results.markup, cell.get("outputs", []))


def _wanted(prose: Iterator[str]) -> list[str]:
    found = (labels_of(reference) for words in prose for reference in myst.references(words))
    return list(dict.fromkeys(label for labels in found for label in labels))


def _labelled(name: str, source: Notebook) -> Iterator[tuple[str, str, str]]:
    """The kind and label of all that can be referred to, and the title of what has no number."""
    for cell in source["cells"]:
        for block in myst.blocks(cell["source"]) if cell["cell_type"] == "markdown" else ():
            if is_numbered(block):
                if not block.label:
                    raise ValueError(f"{name}: the {{{block.kind}}} {block.title!r} has no :label:")
                yield block.kind.removeprefix("prf:").capitalize(), block.label, ""
            elif block.label:
                title = block.title or block.label
                yield block.kind, block.label, "" if block.kind == "math" else title
        for output in cell.get("outputs", []):
            for kind in {"figure", "table"} & (found := about(output) or {}).keys():
                yield kind.capitalize(), f"{name}-{found[kind]}", ""


def _code(cell: Cell, convert: Converter, solution: str) -> Cell:
    """A cell of code, with its text numbered afresh. If the site folds it, it is collapsed, and
    shows only a first line that says what it is for."""
    outputs, code = [_output(output, convert) for output in cell["outputs"]], cell["source"]
    if not {"solution", "hide-input", "remove-input"} & set(tags(cell)):
        return cell | {"outputs": outputs}
    if code.startswith("%%"):  # a cell magic must stay first
        return _collapsed(cell | {"outputs": outputs})
    if "solution" in tags(cell):
        gap = "\n" * (2 if re.match(r"(#.*\n)*(def |class |@)", code) else 1)  # as ruff wants
        code = f"# {solution}: the code.\n{FOLD}\n{gap}{code}"
        return _collapsed(cell | {"source": code, "outputs": _print_folded(outputs)})
    labelled = _labelled(convert.chapter, {"cells": [cell]})
    made = " and ".join(convert.names[f"#{label}"] for _, label, _ in labelled)
    purpose = f"Code for {made or 'what follows'}" if outputs else "Supporting code"
    return _collapsed(cell | {"source": f"# {purpose}.\n{code}", "outputs": outputs})


def _output(output: dict[str, Any], convert: Converter) -> dict[str, Any]:
    if not (source := results.markup(output)):
        return output
    found = {key: value for key, value in (about(output) or {}).items() if key != "source"}
    return output | convert.output(source, found)


def _print_folded(outputs: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Some outputs as `page.fold_output` leaves them."""
    printed = "".join(text(o["text"]) for o in outputs if o.get("name") == "stdout")
    data, metadata = {"text/markdown": folded_print(printed)}, {"rkf": {"printed": printed}}
    folded = {"output_type": "display_data", "data": data, "metadata": metadata}
    return [o for o in outputs if o.get("name") != "stdout"] + [folded] * bool(printed)


def _collapsed(cell: Cell) -> Cell:
    """JupyterLab and VS Code read the first of these, and Colab the second."""
    hidden = {"jupyter": {"source_hidden": True}, "cellView": "form"}
    return cell | {"metadata": cell["metadata"] | hidden}


def _add_set_up(cells: list[Cell], source: Notebook, convert: Converter) -> None:
    """Add the cells that let a notebook run by itself: one first, and one after its parameters."""
    code = [cell for cell in source["cells"] if cell["cell_type"] == "code"]
    used = _wanted(_prose({"cells": code}))
    names = "".join(
        f"        {json.dumps(address)}: {json.dumps(words, ensure_ascii=False)},\n"
        for address, words in convert.names.items()
        if address.partition("#")[2] in used
        or (address.startswith("#") and words.startswith(("Figure ", "Table ")))
    )
    types = "".join(
        f"    {name}={_type(parameter.default)},\n"
        for name, parameter in parameters_of(source).items()
    )

    imported = "fold_output, " * any("solution" in tags(cell) for cell in code) + "use_names"

    def hidden(words: str) -> Cell:
        return _collapsed(new_cell("code", words, GENERATED, "remove-input"))

    given = [i for i, c in enumerate(cells) if {"parameters", "injected-parameters"} & {*tags(c)}]
    cells.insert(given[-1] + 1, hidden(_TYPES.format(types=types)))
    first = next(i for i, c in enumerate(cells) if c["cell_type"] == "code" or GENERATED in tags(c))
    cells[first:first] = [
        new_cell("markdown", fold("How to run this notebook", _RUNNING), GENERATED, "how-to-run"),
        hidden(_START.format(imported=imported, chapter=convert.chapter, names=names)),
    ]


def _type(default: Any) -> str:
    return f"list[{_type(default[0])}]" if isinstance(default, list) else type(default).__name__


def _digest(cell: Cell) -> str:
    return hashlib.sha256(text(cell["source"]).encode()).hexdigest()[:10]


def _finished(cells: list[Cell], *, run: bool) -> list[Cell]:
    """The cells as Jupyter stores them. Each is named by its text, which keeps diffs short."""
    done, count = [], 0
    seen: Counter[str] = Counter()
    for cell in cells:
        seen[name := _digest(cell)] += 1
        cell = cell | {"id": f"{name}-{seen[name]}", "source": _lines(cell["source"])}
        if cell["cell_type"] == "code":
            count += 1
            outputs = [_stored(output, count) for output in cell["outputs"]]
            cell |= {"execution_count": count if run else None, "outputs": outputs}
        done.append(cell)
    return done


def _lines(words: str | list[str]) -> list[str]:
    return text(words).splitlines(keepends=True)


def _stored(output: dict[str, Any], count: int) -> dict[str, Any]:
    if "execution_count" in output:
        return output | {"execution_count": count}
    if "text/markdown" not in output.get("data", {}):
        return output
    shown = _lines(output["data"]["text/markdown"])
    return output | {"data": output["data"] | {"text/markdown": shown}}


def hand_edits(book: Book, name: str) -> list[str]:
    """The cells that were changed in a chapter's stored notebook, and not in its source too."""
    chapter = book.chapters[name]
    cells = chapter.read()["cells"] if chapter.path.exists() else []
    edited = [cell for cell in cells if not cell.get("id", "").startswith(_digest(cell))]
    made = set(map(_digest, book.notebook(name, strict=False)["cells"])) if edited else set()
    return [
        text(cell["source"])
        for cell in edited
        if _digest(cell) not in made and text(cell["source"]).strip()
    ]
