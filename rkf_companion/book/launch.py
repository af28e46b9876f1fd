"""Copies of the chapters and labs to work in: in JupyterLab, on Binder or on Colab."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from rkf_companion.book import myst, student
from rkf_companion.book.chapters import ROOT, notebook_bytes, read_notebook
from rkf_companion.book.results import Notebook, about, tags, text

SUFFIX = "-launch"  # of the branch that the site's buttons open


def repository(address: str) -> str:
    """The book's address on GitHub, checked; empty if it has none."""
    address = address.rstrip("/").removesuffix(".git")
    if address and not re.fullmatch(r"https://github\.com/[\w.-]+/[\w.-]+", address):
        raise ValueError(f"repository is {address!r}; expected https://github.com/OWNER/NAME")
    return address


def relinked(notebook: Notebook, places: Mapping[str, str]) -> Notebook:
    """A chapter for another folder than notebooks/.

    A link to a file goes where ``places`` sends it, or else becomes plain words.
    """

    def moved(words: str | list[str]) -> list[str]:
        return myst.relink(text(words), places).splitlines(keepends=True)

    cells = []
    for cell in notebook["cells"]:
        if cell["cell_type"] == "markdown":
            cells.append(cell | {"source": moved(cell["source"])})
            continue
        outputs = []
        for output in cell["outputs"]:
            if about(output) is not None and "text/markdown" in (data := output["data"]):
                output = output | {"data": data | {"text/markdown": moved(data["text/markdown"])}}
            outputs.append(output)
        cells.append(cell | {"outputs": outputs})
    return notebook | {"cells": cells}


def places(chapters: Iterable[str], labs: Iterable[Path], folder: str) -> dict[str, str]:
    """For `relinked`: these chapters lie together, and these labs in that folder."""
    found = {f"{name}.ipynb": f"{name}.ipynb" for name in chapters}
    return found | {f"../book/labs/{lab.name}": f"{folder}/{lab.name}" for lab in labs}


def branch(
    notebooks: Mapping[str, Notebook], repository: str, source: str, root: Path = ROOT
) -> dict[str, bytes]:
    """The files of the branch that Binder and Colab open. They install ``source``'s project."""
    project = f"rkf-book[notebooks] @ git+{repository}@{source}"
    install: dict[str, Any] = {
        "cell_type": "code",
        "id": "install",
        "metadata": {},
        "execution_count": None,
        "outputs": [],
        "source": "# Run this first. If it asks you to restart the session, do so.\n"
        "from importlib.util import find_spec\n\n"
        'if find_spec("rkf") is None:\n'
        f'    %pip install --quiet "{project}"',
    }
    links = places(notebooks, student.labs(root), "../book/labs")
    copies = {
        f"notebooks/{name}.ipynb": relinked(student.strip(notebook), links)
        for name, notebook in notebooks.items()
    }
    for lab in student.labs(root):
        copies[f"book/labs/{lab.name}"] = student.strip(read_notebook(lab))
    files = {}
    for name, copy in copies.items():
        cells = [cell for cell in copy["cells"] if "how-to-run" not in tags(cell)]
        files[name] = notebook_bytes(copy | {"cells": [install, *cells]})
    return files | {"requirements.txt": f"{project}\n".encode(), "runtime.txt": b"python-3.11\n"}
