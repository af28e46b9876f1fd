"""A student's folder of labs and chapters, and JupyterLab on it."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from rkf.companion import launch, student
from rkf.companion.chapters import chapters, read_notebook, write_notebook
from rkf.companion.execute import require_packages
from rkf.companion.results import Notebook
from rkf.support.progress import tell


def chapter_copies(notebooks: Mapping[str, Notebook]) -> dict[str, Notebook]:
    """The chapters to work in, by their paths in a student's folder."""
    links = {"": "", "../book/labs/": "../labs/"}
    return {f"chapters/{n}.ipynb": launch.readable(found, links) for n, found in notebooks.items()}


def fill(folder: Path) -> None:
    """Add the labs and chapters that a folder lacks. What is there may hold work, and is kept."""
    copies = chapter_copies({chapter.name: chapter.read() for chapter in chapters()})
    copies |= {f"labs/{lab.name}": student.strip(read_notebook(lab)) for lab in student.labs()}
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
