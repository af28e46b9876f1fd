"""A student's folder of labs and chapters, and JupyterLab on it."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from rkf.support.progress import tell
from rkf_companion.book import launch, student
from rkf_companion.book.chapters import chapters, write_notebook
from rkf_companion.book.execute import require_packages
from rkf_companion.book.results import Notebook
from rkf_companion.course import routes


def chapter_copies(notebooks: Mapping[str, Notebook], route: routes.Route) -> dict[str, Notebook]:
    """Every chapter, by its path in a student's folder, with links to the route's labs only."""
    places = launch.places(notebooks, route.among(student.labs()), "../labs")
    return {
        f"chapters/{name}.ipynb": launch.relinked(student.strip(notebook), places)
        for name, notebook in notebooks.items()
    }


def fill(folder: Path) -> None:
    """Add the labs and chapters that a folder lacks. What is there may hold work, and is kept."""
    route = routes.of_folder(folder)
    copies = chapter_copies({chapter.name: chapter.read() for chapter in chapters()}, route)
    for lab in route.among(student.labs()):
        copies[f"labs/{lab.name}"] = student.blank(lab)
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
