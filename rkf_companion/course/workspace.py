"""A student's folder of labs and chapters, and JupyterLab on it."""

from __future__ import annotations

import re
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from rkf.support.progress import tell
from rkf_companion.book import launch, student
from rkf_companion.book.chapters import chapters, read_notebook, write_notebook
from rkf_companion.book.execute import require_packages
from rkf_companion.book.results import Notebook
from rkf_companion.course import routes

_LAB = re.compile(r"\[([^]]+)\]\(\.\./labs/([\w.-]+)\)")


def chapter_copies(notebooks: Mapping[str, Notebook], route: routes.Route) -> dict[str, Notebook]:
    """Every chapter, by its path in a student's folder, with links to the route's labs only."""
    labs = {lab.name for lab in route.among(student.labs())}
    copies = {}
    for name, notebook in notebooks.items():
        copy = launch.readable(notebook, {"": "", "../book/labs/": "../labs/"})
        for cell in copy["cells"]:
            if cell["cell_type"] == "markdown":
                cell["source"] = _LAB.sub(
                    lambda link: link[0] if link[2] in labs else f"*{link[1]}*", cell["source"]
                )
        copies[f"chapters/{name}.ipynb"] = copy
    return copies


def fill(folder: Path) -> None:
    """Add the labs and chapters that a folder lacks. What is there may hold work, and is kept."""
    route = routes.of_folder(folder)
    copies = chapter_copies({chapter.name: chapter.read() for chapter in chapters()}, route)
    for lab in route.among(student.labs()):
        copies[f"labs/{lab.name}"] = student.strip(read_notebook(lab))
    new = [name for name in copies if not (folder / name).exists()]
    for name in new:
        write_notebook(copies[name], folder / name)
    tell(f"{folder}: {len(new)} notebooks are new, {len(copies) - len(new)} as you left them")


def open_jupyter(folder: Path, options: Sequence[str] = ()) -> None:
    """Run JupyterLab on a folder until it is shut down. ``options`` are JupyterLab's own."""
    require_packages("jupyterlab")
    fill(folder)
    with subprocess.Popen([sys.executable, "-m", "jupyterlab", *options], cwd=folder) as jupyter:
        while jupyter.returncode is None:
            with suppress(KeyboardInterrupt):  # JupyterLab gets it too, and asks before it stops
                jupyter.wait()
    if jupyter.returncode:
        raise RuntimeError("JupyterLab stopped with the message above")
