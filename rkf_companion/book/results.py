"""Reading claims, values and figures back from an executed chapter."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

Notebook = dict[str, Any]
Cell = dict[str, Any]

REPRODUCED = "reproduced"
ASSUMED = "reproduced under stated assumptions"
NOT_REPRODUCED = "not reproduced"
HOLDS_OUTSIDE = "holds here, outside the paper's set-up"
FAILS_OUTSIDE = "fails here, outside the paper's set-up"

# The headings under which a page folds the cells with these tags, and the verdicts' evidence.
FOLDED = {"assumptions": "What we assumed", "errata": "Misprints"}
EVIDENCE = "The evidence for each verdict"

INSTALL = (
    "This notebook needs the book's library, `rkf-book`. To install it, get a copy of the project, "
    'and in its folder run `pip install ".[notebooks]"` with the Python that runs this notebook. '
    "The package named `rkf` on PyPI is unrelated."
)

PAPERS = {
    "kim2007": "Kim, Chandrasekar, Palanthandalam-Madapusi, Ridley and Bernstein (2007)",
    "arif": "Arif, Widodo, Salmah and Apriliani",
    "farrell-ioannou": "Farrell and Ioannou",
    "kim2009": "Kim, Teixeira, Chandrasekar and Bernstein (2009)",
    "bernstein": "Bernstein, Jaganath and Ridley",
}


def about(output: dict[str, Any]) -> dict[str, Any] | None:
    """What `rkf_companion.book.page` recorded with an output; None for any other output."""
    return output.get("metadata", {}).get("rkf")


def markup(output: dict[str, Any]) -> str:
    """The MyST behind computed text, a table, a caption or a verdict; empty for other outputs."""
    found = about(output) or {}
    if not found.keys() & {"values", "claim", "caption_of"}:
        return ""
    return found.get("source") or text(output["data"]["text/markdown"])


def is_folded(output: dict[str, Any]) -> bool:
    """Whether an output is evidence, to be folded below its table."""
    return "folded" in (about(output) or {})


def _outputs(notebook: Notebook) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    for cell in notebook["cells"]:
        for output in cell.get("outputs", []):
            yield output, about(output) or {}


def claims(notebook: Notebook) -> list[dict[str, str]]:
    """The chapter's claims, in order."""
    return [dict(found["claim"]) for _, found in _outputs(notebook) if "claim" in found]


def values(notebook: Notebook) -> dict[str, Any]:
    """The values that the chapter recorded, by name."""
    return {k: v for _, found in _outputs(notebook) for k, v in found.get("values", {}).items()}


def figures(notebook: Notebook) -> dict[str, bytes]:
    """The chapter's figures as PNG, by name."""
    return {
        found["figure"]: base64.b64decode(text(output["data"]["image/png"]))
        for output, found in _outputs(notebook)
        if "figure" in found
    }


def text(value: str | list[str]) -> str:
    """A notebook's text, which its file may hold as a list of lines."""
    return "".join(value)


def tags(cell: dict[str, Any]) -> list[str]:
    """A cell's tags."""
    return cell["metadata"].get("tags", [])


def markdown_table(header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(
        "| " + " | ".join(str(cell).replace("|", r"\|") for cell in line) + " |" for line in lines
    )
