"""Turning an executed chapter's outputs into the site's figures, sliders and verdict boxes."""

from __future__ import annotations

import base64
import html
import json
import re
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

from rkf_companion.book import myst
from rkf_companion.book.plain import Converter, labels_of
from rkf_companion.book.results import (
    ASSUMED,
    EVIDENCE,
    FOLDED,
    NOT_REPRODUCED,
    REPRODUCED,
    Notebook,
    about,
    is_folded,
    markup,
    tags,
    text,
)

_VERDICT_CLASS = {REPRODUCED: "tip", ASSUMED: "note", NOT_REPRODUCED: "error"}
_ROLES = {"Figure": "numref", "Table": "numref", "(": "eq", "Exercise": "ref"}
_PARAMETERS = (
    "This chapter is computed from these parameters; you can [rerun](../book/rerunning.md) it as "
    "`{}` with others."
)


def claim_label(claim: dict[str, str]) -> str:
    """The label by which other pages link to a claim."""
    return re.sub(r"\W+", "-", f"claim {claim['paper']} {claim['item']}".lower()).strip("-")


def typeset(
    notebook: Notebook,
    name: str,
    source: Path,
    *,
    sliders: bool,
    converter: Converter | None = None,
) -> Notebook:
    """A chapter's MyST cells, with what `rkf_companion.book.page` showed moved into Markdown cells.

    Figures are written below the folder ``source``. Without ``sliders``, the chapter is set for
    paper. ``converter`` knows what kind of thing each label belongs to.
    """
    cells: list[dict[str, Any]] = []
    for cell in notebook["cells"]:
        if "parameters" in tags(cell):
            note = {"cell_type": "markdown", "id": f"{cell['id']}-note", "metadata": {}}
            cells.append(note | {"source": _PARAMETERS.format(name)})
        for tag in FOLDED.keys() & tags(cell):
            cell = cell | {"source": _fold(FOLDED[tag], text(cell["source"]))}
        ours = [output for output in cell.get("outputs", []) if about(output) is not None]
        if not ours:
            cells.append(cell)
            continue
        cells.append(cell | {"outputs": [out for out in cell["outputs"] if about(out) is None]})
        blocks = []
        for folded, outputs in groupby(ours, is_folded):
            block = "\n\n".join(_block(output, name, source, sliders) for output in outputs)
            blocks.append(_fold(EVIDENCE, block) if folded else block)
        page = {"cell_type": "markdown", "id": f"{cell['id']}-out", "metadata": {}}
        cells.append(page | {"source": "\n\n".join(blocks)})
    roles = partial(_as_role, converter or Converter())
    for i, cell in enumerate(cells):
        if cell["cell_type"] == "markdown":
            words = myst.rewrite(text(cell["source"]), reference=roles)
            cells[i] = cell | {"source": words if sliders else myst.rewrite(words, _on_paper)}
    return notebook | {"cells": cells}


def _as_role(converter: Converter, found: myst.Reference) -> str | None:
    """A link to a label as the role by which Sphinx numbers it."""
    if found.role or not (labels := labels_of(found)):
        return None
    target, name = found.target[1:], converter.names.get(converter.addresses.get(labels[0], ""), "")
    if target.startswith("term-"):
        return f"{{term}}`{found.words or name} <{name}>`"
    numbered = re.fullmatch(r"(\w+ |\()\d+\.\d+\)?", name)
    role = _ROLES.get(numbered[1].strip(), "prf:ref") if numbered else "ref"
    return None if found.words else f"{{{role}}}`{target}`"


def _on_paper(block: myst.Block) -> str | None:
    """An aside gets a box, to show where it ends. A solution loses its box, since LaTeX cannot
    break one box inside another across pages."""
    if block.kind == "dropdown" and block.title not in (EVIDENCE, *FOLDED.values()):
        return myst.directive(replace(block, kind="admonition"), "`" * 8)
    return {"solution-start": "```{rubric} Solution\n```", "solution-end": ""}.get(block.kind)


def _fold(title: str, body: str) -> str:
    return f"::::::{{dropdown}} {title}\n\n{body}\n::::::"


def _block(output: dict[str, Any], name: str, source: Path, sliders: bool) -> str:
    found = about(output) or {}
    if found.keys() & {"anchor_of", "caption_of", "slider_of"}:
        return ""
    if "claim" in found:
        claim = found["claim"]
        return (
            f":::{{admonition}} {claim['item']}: {claim['verdict']}\n"
            f":class: verdict {_VERDICT_CLASS.get(claim['verdict'], 'seealso')}\n"
            f":name: {claim_label(claim)}\n\n{found['body']}\n:::"
        )
    if "table" in found:
        label = f"{name}-{found['table']}"
        return f":::{{table}} {found['caption']}\n:name: {label}\n\n{found['body']}\n:::"
    if "figure" not in found:
        return markup(output)
    stem = f"{name}-{found['figure']}"
    _save(source / "figures" / f"{stem}.png", text(output["data"]["image/png"]))
    control, caption = "", found["caption"]
    if "slider" in found and sliders:
        control = _slider(found["slider"], stem, source)
    elif "slider" in found:
        caption += " (Its slider is on the website.)"
    return (
        f"{control}:::{{figure}} /figures/{stem}.png\n:name: {stem}\n"
        f":alt: {json.dumps(found['alt'], ensure_ascii=False)}\n\n{caption}\n:::"
    )


def _slider(slider: dict[str, Any], stem: str, source: Path) -> str:
    """A range input. The site's script ties it to the figure that follows it."""
    for index, frame in enumerate(slider["frames"]):
        _save(source / "book" / "_static" / "frames" / f"{stem}-{index}.png", frame)
    values, start = slider["values"], slider["start"]
    return (
        f'```{{raw}} html\n<label class="rkf-slider" data-frames="../_static/frames/{stem}" '
        f'data-values="{html.escape(json.dumps(values))}">{html.escape(slider["label"])} '
        f'<input type="range" min="0" max="{len(values) - 1}" value="{start}" autocomplete="off"> '
        f"<output>{values[start]}</output></label>\n```\n\n"
    )


def _save(path: Path, png: str) -> None:
    """An unchanged picture keeps its date, by which Sphinx knows to leave its page alone."""
    content = base64.b64decode(png)
    if not path.exists() or path.read_bytes() != content:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
