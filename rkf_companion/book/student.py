"""The student edition: the same notebooks without their solutions."""

from __future__ import annotations

import re
from pathlib import Path

from rkf.support.progress import tell
from rkf_companion.book.chapters import ROOT, read_notebook, write_notebook
from rkf_companion.book.results import INSTALL, Notebook, tags, text

HELP = f"\n\n<details><summary>How to run this notebook</summary>\n\n{INSTALL}\n\n</details>"
_ANSWER = re.compile(r"^( *)# BEGIN SOLUTION\n.*?# END SOLUTION$", re.DOTALL | re.MULTILINE)


def labs(root: Path = ROOT) -> list[Path]:
    """The lab notebooks, which are stored with their solutions."""
    return sorted((root / "book" / "labs").glob("*.ipynb"))


def strip(notebook: Notebook) -> Notebook:
    """Drop the cells tagged "solution", and blank the code between the solution marks."""
    cells = []
    for cell in notebook["cells"]:
        if "solution" not in tags(cell):
            gap = r'\1raise NotImplementedError("your code goes here")'
            cells.append(cell | {"source": _ANSWER.sub(gap, text(cell["source"]))})
    return notebook | {"cells": cells}


def with_help(lab: Notebook) -> Notebook:
    """A lab whose first cell ends by saying how to install what it needs."""
    first, *rest = lab["cells"]
    return lab | {"cells": [first | {"source": text(first["source"]) + HELP}, *rest]}


def blank(lab: Path) -> Notebook:
    """A lab as a student gets it."""
    return with_help(strip(read_notebook(lab)))


def hand_out(folder: Path) -> None:
    """Write the blank labs into a folder. A file that is there may hold work, and is kept."""
    folder.mkdir(parents=True, exist_ok=True)
    for lab in labs():
        path = folder / lab.name
        if not path.exists():
            write_notebook(blank(lab), path)
        elif read_notebook(path) not in (blank(lab), strip(read_notebook(lab))):
            tell(f"Kept {path}, which differs from the blank lab; delete it for a new one")
