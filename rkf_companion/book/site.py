"""Building the book from a copy of its sources, so that the originals never change."""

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
from rkf_companion.book import launch, outputs, report, student
from rkf_companion.book.chapters import ROOT, read_notebook, write_notebook
from rkf_companion.book.execute import edition_of, require_packages
from rkf_companion.book.results import Notebook, text
from rkf_companion.book.typeset import typeset


def build(
    output: Path,
    edition: Mapping[str, Mapping[str, Any]] | None = None,
    *,
    stored: bool = False,
    students: bool = False,
    pdf: bool = False,
    repository: str | None = None,
    jobs: int | None = None,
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
    """
    edition = edition or {}
    result = output / ("book.pdf" if pdf else "html")
    if pdf and not (shutil.which("xelatex") and shutil.which("latexmk")):
        raise RuntimeError("the PDF needs xelatex and latexmk; the manual lists the TeX packages")
    if result.is_dir() and any(result.iterdir()) and not (result / ".buildinfo").exists():
        raise ValueError(f"{result} holds something other than a built site; choose another -o")
    require_packages("jupyter_book", "sphinx_proof", "sphinx_exercise", "sphinx-mathjax-offline")
    config = _config(repository)
    notebooks = edition_of(edition, stored, jobs)
    if students:
        notebooks = {name: student.strip(notebook) for name, notebook in notebooks.items()}

    output.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory() as folder:
        work = Path(folder)
        with naming(work):
            _stage(work / "source", notebooks, config, pdf=pdf)
        tell("Building the PDF" if pdf else "Building the site")
        _jupyter_book(work, "pdflatex" if pdf else "html")
        if pdf:
            outputs.store(output, {result.name: (work / "_build/latex/book.pdf").read_bytes()})
        else:
            site = work / "_build" / "html"
            for name, notebook in notebooks.items():  # downloads are the notebooks as they ran
                write_notebook(notebook, site / "_sources" / "notebooks" / f"{name}.ipynb")
            for lab in student.labs():
                blank = student.strip(read_notebook(lab))
                write_notebook(blank, site / "_sources" / "book" / "labs" / lab.name)
            outputs.replace_folder(site, result)
            if address := config["repository"]["url"]:
                source = config["repository"]["branch"].removesuffix(launch.SUFFIX)
                outputs.store(output / "launch", launch.branch(notebooks, address, source))
    if students:
        student.hand_out(output / "labs")
    return result if pdf else result / "index.html"


def _config(repository: str | None) -> dict[str, Any]:
    config = yaml.safe_load((ROOT / "_config.yml").read_text(encoding="utf-8"))
    address = (repository or config["repository"]["url"]).rstrip("/").removesuffix(".git")
    if address:
        if not re.fullmatch(r"https://github\.com/[\w.-]+/[\w.-]+", address):
            raise ValueError(f"repository is {address!r}; expected https://github.com/OWNER/NAME")
        config["repository"]["url"] = address
        config["repository"]["branch"] += launch.SUFFIX
        config["html"]["use_repository_button"] = True
        config["launch_buttons"] = {
            "binderhub_url": "https://mybinder.org",
            "colab_url": "https://colab.research.google.com",
            "notebook_interface": "jupyterlab",
        }
    return config


def _stage(
    source: Path,
    notebooks: Mapping[str, Notebook],
    config: dict[str, Any],
    *,
    pdf: bool,
) -> None:
    litter = shutil.ignore_patterns(".*", "__pycache__")
    shutil.copytree(ROOT / "book", source / "book", ignore=litter, copy_function=shutil.copyfile)
    shutil.copyfile(ROOT / "_toc.yml", source / "_toc.yml")
    (source / "_config.yml").write_text(yaml.safe_dump(config), encoding="utf-8")
    (source / "notebooks").mkdir()
    for name, notebook in notebooks.items():
        page = typeset(notebook, name, source, sliders=not pdf)
        write_notebook(page, source / "notebooks" / f"{name}.ipynb")
    sections = report.sections(notebooks)
    for path in (source / "book").rglob("*.md"):
        content = path.read_text(encoding="utf-8")
        for name, section in sections.items():
            content = content.replace(f"<!-- {name} -->", section)
        path.write_text(content, encoding="utf-8")
    (source / "book" / "labs" / "blank").mkdir()
    for lab in student.labs():  # every edition offers them blank
        blank = student.strip(read_notebook(lab))
        write_notebook(blank, source / "book" / "labs" / "blank" / lab.name)
        page = blank if pdf else _with_download(blank, lab.name)
        write_notebook(page, source / "book" / "labs" / lab.name)


def _with_download(lab: Notebook, name: str) -> Notebook:
    """A lab as a page, with the way to work on it below its title."""
    first, *rest = lab["cells"]
    heading, _, opening = text(first["source"]).partition("\n")
    how = (
        f"```{{tip}}\n{{download}}`Download this lab <blank/{name}>`, or open all the labs with "
        "`rkf lab`. [Working on the labs](../labs.md) explains how.\n```"
    )
    return lab | {"cells": [first | {"source": f"{heading}\n\n{how}\n{opening}"}, *rest]}


def _jupyter_book(work: Path, builder: str) -> None:
    # Sphinx holds millions of nodes, which Python would keep searching for garbage.
    program = "import gc; gc.set_threshold(200_000); from jupyter_book.cli.main import main; main()"
    command = [sys.executable, "-c", program, "build"]
    options = ["--path-output", str(work), "--builder", builder, "-W", "--keep-going", "-q"]
    done = subprocess.run(
        [*command, str(work / "source"), *options],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
    log = (done.stdout + done.stderr).replace(str(work / "source"), ".")
    if done.returncode or "Latexmk: Errors" in log:
        lines = log.splitlines()
        faults = [line for line in lines if re.search("WARNING|ERROR|CRITICAL|^! ", line)]
        raise RuntimeError("the book did not build:\n" + "\n".join(faults or lines[-20:]))
