"""The student edition: the same notebooks without their solutions."""

from __future__ import annotations

import re
from pathlib import Path

from rkf.support.progress import tell
from rkf_companion.book.chapters import ROOT, read_notebook, write_notebook
from rkf_companion.book.results import Notebook, tags, text

_ANSWER = re.compile(r"^( *)# BEGIN SOLUTION\n.*?# END SOLUTION$", re.DOTALL | re.MULTILINE)


def labs() -> list[Path]:
    """The lab notebooks, which are stored with their solutions."""
    return sorted((ROOT / "book" / "labs").glob("*.ipynb"))


def strip(notebook: Notebook) -> Notebook:
    """Drop the cells tagged "solution", and blank the code between the solution marks."""
    cells = []
    for cell in notebook["cells"]:
        if "solution" not in tags(cell):
            blank = r'\1raise NotImplementedError("your code goes here")'
            cells.append(cell | {"source": _ANSWER.sub(blank, text(cell["source"]))})
    return notebook | {"cells": cells}


def hand_out(folder: Path) -> None:
    """Write the blank labs into a folder. A file that is there may hold work, and is kept."""
    folder.mkdir(parents=True, exist_ok=True)
    for lab in labs():
        blank, path = strip(read_notebook(lab)), folder / lab.name
        if not path.exists():
            write_notebook(blank, path)
        elif read_notebook(path) != blank:
            tell(f"Kept {path}, which differs from the blank lab; delete it for a new one")
