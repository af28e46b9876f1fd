"""``rkf book``: run the chapters, call Jupyter Book, and put what it built in its place."""

from __future__ import annotations

import re
import shutil
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import yaml

from rkf.support.files import naming
from rkf.support.progress import tell
from rkf_companion.book import launch, outputs, student
from rkf_companion.book.chapters import ROOT, write_notebook
from rkf_companion.book.execute import edition_of, require_packages


def build(
    output: Path,
    edition: Mapping[str, Mapping[str, Any]] | None = None,
    *,
    stored: bool = False,
    students: bool = False,
    pdf: bool = False,
    repository: str | None = None,
    jobs: int | None = None,
    root: Path = ROOT,
) -> Path:
    """Build the site into ``output``/html, or the PDF as ``output``/book.pdf.

    Args:
        output: The folder to build into. An earlier build stays until the new one is whole.
        edition: Parameters for some chapters, by chapter name.
        stored: Run only the chapters in ``edition``, and use the others' stored outputs.
        students: Leave out every solution.
        pdf: Build the PDF, which needs XeLaTeX, in place of the site.
        repository: The book's address on GitHub, which turns on the Binder and Colab buttons.
            What they open is left in ``output``/launch, to be pushed to a branch of its own.
        jobs: How many chapters to run at once.
        root: The project's folder.
    """
    edition = edition or {}
    result = output / ("book.pdf" if pdf else "html")
    if pdf and not (shutil.which("xelatex") and shutil.which("latexmk")):
        raise RuntimeError("the PDF needs xelatex and latexmk; the manual lists the TeX packages")
    if result.is_dir() and any(result.iterdir()) and not (result / ".buildinfo").exists():
        raise ValueError(f"{result} holds something other than a built site; choose another -o")
    require_packages("jupyter_book", "sphinx_proof", "sphinx_exercise", "sphinx-mathjax-offline")
    config = yaml.safe_load((root / "_config.yml").read_text(encoding="utf-8"))
    address = launch.repository(repository or config["repository"]["url"])
    book = edition_of(edition, stored, jobs, root)
    notebooks = book.notebooks()  # which finds any wrong label before Sphinx starts

    output.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory() as folder:
        work = Path(folder)
        config["repository"]["url"] = address
        config["sphinx"]["config"] |= {"rkf_students": students, "rkf_runs": str(work / "runs")}
        with naming(work):
            (work / "_config.yml").write_text(yaml.safe_dump(config), encoding="utf-8")
            for name, notebook in book.executed.items():
                write_notebook(notebook, work / "runs" / f"{name}.ipynb")
        tell("Building the PDF" if pdf else "Building the site")
        _jupyter_book(root, work, "pdflatex" if pdf else "html")
        if pdf:
            outputs.store(output, {result.name: (work / "_build/latex/book.pdf").read_bytes()})
        else:
            outputs.replace_folder(work / "_build" / "html", result)
            # A plain build into this folder must not take these pages for its own last ones.
            shutil.rmtree(output / ".doctrees", ignore_errors=True)
            if address:
                copies = launch.branch(notebooks, address, config["repository"]["branch"], root)
                outputs.store(output / "launch", copies)
    if students:
        student.hand_out(output / "labs")
    return result if pdf else result / "index.html"


def _jupyter_book(root: Path, work: Path, builder: str) -> None:
    program = "from jupyter_book.cli.main import main; main()"
    command = [sys.executable, "-c", program, "build", str(root), "--builder", builder]
    options = ["--config", str(work / "_config.yml"), "--path-output", str(work)]
    done = subprocess.run(
        [*command, *options, "-W", "--keep-going", "-q"],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
    log = (done.stdout + done.stderr).replace(str(root), ".")
    if done.returncode or "Latexmk: Errors" in log:
        lines = log.splitlines()
        faults = [line for line in lines if re.search("WARNING|ERROR|CRITICAL|^! ", line)]
        raise RuntimeError("the book did not build:\n" + "\n".join(faults or lines[-20:]))
