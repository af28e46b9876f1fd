"""The reproduction report, gathered from the executed chapters."""

from __future__ import annotations

from collections.abc import Mapping

from rkf_companion.book import results
from rkf_companion.book.chapters import title
from rkf_companion.book.results import ASSUMED, NOT_REPRODUCED, PAPERS, REPRODUCED, Notebook
from rkf_companion.book.typeset import claim_label


def sections(notebooks: Mapping[str, Notebook]) -> dict[str, str]:
    """The Markdown that replaces each ``<!-- name -->`` in the book's pages."""
    claims = [claim for notebook in notebooks.values() for claim in results.claims(notebook)]
    by_paper = {key: [c for c in claims if c["paper"] == key] for key in PAPERS}
    by_paper = {key: found for key, found in by_paper.items() if found}
    verdicts = [REPRODUCED, ASSUMED, NOT_REPRODUCED]
    verdicts += sorted({c["verdict"] for c in claims} - set(verdicts))  # in a reader's edition
    counts = [
        [PAPERS[key], *(sum(c["verdict"] == verdict for c in found) for verdict in verdicts)]
        for key, found in by_paper.items()
    ]
    return {
        "scores": results.markdown_table(["Paper", *map(str.capitalize, verdicts)], counts),
        "claims": "\n\n".join(_claims(key, found) for key, found in by_paper.items()),
        "errata": _gather(notebooks, "errata"),
        "assumptions": _gather(notebooks, "assumptions"),
    }


def _claims(key: str, claims: list[dict[str, str]]) -> str:
    rows = [
        [
            f"{{ref}}`{c['item']} <{claim_label(c)}>`",
            c["statement"],
            f"**{c['verdict']}**" if c["verdict"] == NOT_REPRODUCED else c["verdict"],
        ]
        for c in claims
    ]
    listing = results.markdown_table(["In the paper", "Claim", "Verdict"], rows)
    return f"### {PAPERS[key]}\n\nThe paper is {{cite}}`{key}`.\n\n{listing}"


def _gather(notebooks: Mapping[str, Notebook], tag: str) -> str:
    """The Markdown cells with a tag, each under a link to its chapter."""
    return "\n\n".join(
        f"**From [{title(notebook)}](../notebooks/{name}.ipynb)**\n\n{results.text(cell['source'])}"
        for name, notebook in notebooks.items()
        for cell in notebook["cells"]
        if tag in results.tags(cell)
    )
