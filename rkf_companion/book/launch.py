"""Copies of the chapters and labs to work in: in JupyterLab, on Binder or on Colab."""

from __future__ import annotations

import re
from collections.abc import Mapping
from textwrap import indent
from typing import Any

from rkf_companion.book import myst, student
from rkf_companion.book.chapters import notebook_bytes, read_notebook
from rkf_companion.book.results import Notebook, about, tags, text

SUFFIX = "-launch"  # of the branch that the site's buttons open


def readable(notebook: Notebook, links: Mapping[str, str]) -> Notebook:
    """A chapter in the Markdown that Jupyter can show, without its solutions.

    A link to a notebook in a folder that ``links`` names goes to its new place, and a link to a
    page of the site becomes plain words.
    """

    def relink(link: re.Match[str]) -> str:
        words, folder, name = link.groups()
        if folder in links and name.endswith(".ipynb"):
            return f"[{words}]({links[folder]}{name})"
        return f"*{words}*"

    names, cells = myst.labels(notebook), []
    for cell in student.strip(notebook)["cells"]:
        if cell["cell_type"] == "code":
            folded = bool({"hide-input", "remove-input"} & set(tags(cell)))
            metadata = cell["metadata"] | {"jupyter": {"source_hidden": folded}}
            outputs = [_output(output, names) for output in cell["outputs"]]
            cells.append(cell | {"metadata": metadata, "outputs": outputs})
            continue
        shown = "\n\n".join(_piece(*piece) for piece in myst.pieces(text(cell["source"]), names))
        shown = re.sub(r"\[([^]]+)\]\(([\w./]*?)([\w-]+\.(?:ipynb|md))[\w#-]*\)", relink, shown)
        cells.append(cell | {"source": shown.strip()})
    return notebook | {"cells": cells}


def _output(output: dict[str, Any], names: dict[str, str]) -> dict[str, Any]:
    if about(output) is None:
        return output
    if "text/markdown" in output["data"]:
        shown = myst.plain(myst.numbered(output, names), names)
        return output | {"data": {"text/markdown": shown}, "metadata": {}}
    return output | {"metadata": {"image/png": output["metadata"]["image/png"]}}


def _piece(kind: str, heading: str, body: str) -> str:
    if kind == "fold":
        return f"<details><summary>{heading}</summary>\n\n{body.strip()}\n\n</details>"
    if kind == "box":  # Jupyter would take the marks of a quotation for part of a long formula
        body = re.sub(r"(?s)\$\$.*?\$\$", lambda math: math[0].replace("\n", " "), body)
        return indent(f"**{heading}**\n\n{body.strip()}", "> ", lambda line: True)
    return body.strip()


def branch(notebooks: Mapping[str, Notebook], repository: str, source: str) -> dict[str, bytes]:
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
    links = {"": "", "../book/labs/": "../book/labs/"}
    copies = {f"notebooks/{name}.ipynb": readable(one, links) for name, one in notebooks.items()}
    for lab in student.labs():
        copies[f"book/labs/{lab.name}"] = student.strip(read_notebook(lab))
    files = {
        name: notebook_bytes(copy | {"cells": [install, *copy["cells"]]})
        for name, copy in copies.items()
    }
    return files | {"requirements.txt": f"{project}\n".encode(), "runtime.txt": b"python-3.11\n"}
