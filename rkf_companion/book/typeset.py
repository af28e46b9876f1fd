"""Turning an executed chapter's outputs into the site's figures, sliders and verdict boxes."""

from __future__ import annotations

import base64
import html
import json
import re
from itertools import groupby
from pathlib import Path
from typing import Any

from rkf_companion.book.results import (
    ASSUMED,
    EVIDENCE,
    FOLDED,
    NOT_REPRODUCED,
    REPRODUCED,
    Notebook,
    about,
    is_folded,
    tags,
    text,
)

_VERDICT_CLASS = {REPRODUCED: "tip", ASSUMED: "note", NOT_REPRODUCED: "error"}
_PARAMETERS = (
    "This chapter is computed from these parameters; you can [rerun](../book/rerunning.md) it as "
    "`{}` with others."
)


def claim_label(claim: dict[str, str]) -> str:
    """The label by which other pages link to a claim."""
    return re.sub(r"\W+", "-", f"claim {claim['paper']} {claim['item']}".lower()).strip("-")


def typeset(notebook: Notebook, name: str, source: Path, *, sliders: bool) -> Notebook:
    """The notebook, with what `rkf_companion.book.page` showed moved into Markdown cells.

    Figures are written below ``source``, the folder that Sphinx reads. Without ``sliders``, the
    chapter is set for paper.
    """
    cells = []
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
    return notebook | {"cells": cells if sliders else list(map(_on_paper, cells))}


def _on_paper(cell: dict[str, Any]) -> dict[str, Any]:
    """An aside gets a box, to show where it ends. A solution loses its box, since LaTeX cannot
    break one box inside another across pages."""
    if cell["cell_type"] != "markdown":
        return cell
    source = text(cell["source"]).replace("````{dropdown}", "````{admonition}")
    source = re.sub(r"(?s)```\{solution-start\}.*?```", "```{rubric} Solution\n```", source)
    return cell | {"source": re.sub(r"(?s)```\{solution-end\}.*?```", "", source)}


def _fold(title: str, body: str) -> str:
    return f"::::::{{dropdown}} {title}\n\n{body}\n::::::"


def _block(output: dict[str, Any], name: str, source: Path, sliders: bool) -> str:
    found = about(output) or {}
    if "caption_of" in found:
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
        return text(output["data"]["text/markdown"])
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
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(base64.b64decode(png))
