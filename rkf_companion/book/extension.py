"""The Sphinx extension by which ``jupyter-book build`` makes the site, or the PDF.

Sphinx is told of notebooks/, which fixes the pages' addresses, but is handed each chapter's MyST
with its stored outputs. It gets the labs blank, and the report filled in. What must be a file,
such as a figure, is written beside the site, so that the project itself never changes.
"""

from __future__ import annotations

import gc
import hashlib
import posixpath
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx.util import logging

from rkf_companion.book import launch, report, student
from rkf_companion.book.chapters import notebook_bytes, read_notebook
from rkf_companion.book.convert import Book
from rkf_companion.book.results import Notebook, text
from rkf_companion.book.typeset import typeset

_LOG = logging.getLogger(__name__)

# Released pages of source code whose module has moved, each with the page that it leads on to.
MOVED_PAGES = {
    "rkf/filters/square_root": "rkf/filters/ensemble",
    "rkf/io/readings": "rkf_companion/tables/readings",
    "rkf/io/table": "rkf_companion/tables/table",
}


class Pages:
    """What one build makes of the project, and the hooks through which Sphinx takes it."""

    def __init__(self) -> None:
        self.pages: dict[str, str] = {}  # what Sphinx reads in place of a file, by document
        self.downloads: dict[str, bytes] = {}  # by their paths in the site
        self.folder = Path()  # of the figures

    def prepare(self, app: Any) -> None:
        """Make every page that is not simply a file."""
        root, paper = Path(app.srcdir), app.builder.format == "latex"
        self.folder = Path(app.doctreedir) / "rkf"
        runs = Path(app.config.rkf_runs).glob("*.ipynb") if app.config.rkf_runs else ()
        book = Book({path.stem: read_notebook(path) for path in runs}, root)
        edition = student.strip if app.config.rkf_students else dict
        for name in book.chapters:
            if book.is_stale(name):
                _LOG.warning(book.staleness(name))
            names, source = book.converter(name), edition(book.source(name))
            page = typeset(source, name, self.folder, sliders=not paper, converter=names)
            self._add(f"notebooks/{name}", page, edition(book.notebook(name)))
        for lab in student.labs(root):  # every edition has them blank
            blank, copy = student.strip(read_notebook(lab)), student.blank(lab)
            self.downloads[_download(lab)] = notebook_bytes(copy)
            self._add(f"book/labs/{lab.stem}", blank if paper else _with_download(blank, lab), copy)
        self._fill(root, report.sections({name: book.source(name) for name in book.chapters}))
        app.builder.copysource = False  # it would copy the files, with their solutions
        if (static := self.folder / "book" / "_static").is_dir():
            self.downloads |= {
                f"_static/{path.relative_to(static).as_posix()}": path.read_bytes()
                for path in static.rglob("*.png")
            }

    def _add(self, document: str, page: Notebook, download: Notebook) -> None:
        self.pages[document] = notebook_bytes(page).decode()
        self.downloads[f"_sources/{document}.ipynb"] = notebook_bytes(download)

    def _fill(self, root: Path, sections: Mapping[str, str]) -> None:
        for path in (root / "book").glob("*.md"):
            page = path.read_text(encoding="utf-8")
            for name, section in sections.items():
                page = page.replace(f"\n<!-- {name} -->", f"\n{section}")
            self.pages[f"book/{path.stem}"] = page
            self.downloads[f"_sources/book/{path.name}"] = page.encode()

    def outdated(self, app: Any, env: Any, *_: Any) -> list[str]:
        """The pages that differ from the last build's, whichever file it was that changed."""
        before = getattr(env, "rkf_digests", {})
        env.rkf_digests = {
            document: hashlib.sha256(page.encode()).digest()
            for document, page in self.pages.items()
        }
        changed = (name for name, digest in env.rkf_digests.items() if before.get(name) != digest)
        return [document for document in changed if document in env.found_docs]

    def read(self, app: Any, document: str, source: list[str]) -> None:
        """Hand over a page."""
        source[0] = self.pages.get(document, source[0])

    def place_figures(self, app: Any, tree: Any) -> None:
        """Any page may show a chapter's figure, as /figures/CHAPTER-NAME.png."""
        for image in tree.findall(nodes.image):
            if image["uri"].startswith("/figures/"):
                # Sphinx joins what follows the slash to the project's path, which it may replace.
                image["uri"] = f"/{self.folder.resolve().as_posix()}{image['uri']}"

    def finish(self, app: Any, failure: Exception | None) -> None:
        """Write what the pages offer for download, and the pictures of the sliders."""
        if failure or app.builder.format != "html":
            return
        files = {f"_modules/{old}.html": _forward(old, new) for old, new in MOVED_PAGES.items()}
        for document in app.env.found_docs:
            path = Path(app.env.doc2path(document))
            name = f"_sources/{document}{path.suffix}"
            files[name] = self.downloads.get(name) or path.read_bytes()
        files |= {n: data for n, data in self.downloads.items() if not n.startswith("_sources/")}
        for name, content in files.items():
            Path(app.outdir, name).parent.mkdir(parents=True, exist_ok=True)
            Path(app.outdir, name).write_bytes(content)


def _forward(old: str, new: str) -> bytes:
    address = f"{posixpath.relpath(new, posixpath.dirname(old))}.html"
    return (
        f'<!DOCTYPE html><meta http-equiv="refresh" content="0; url={address}">'
        f'<title>Moved</title><a href="{address}">This page has moved.</a>'
    ).encode()


def _download(lab: Path) -> str:
    """A blank lab's address, which is that of a Sphinx download of book/labs/blank/NAME."""
    folder = hashlib.md5(f"book/labs/blank/{lab.name}".encode(), usedforsecurity=False)
    return f"_downloads/{folder.hexdigest()}/{lab.name}"


def _with_download(blank: Notebook, lab: Path) -> Notebook:
    """A lab as a page, with the way to work on it below its title."""
    first, *rest = blank["cells"]
    heading, _, opening = text(first["source"]).partition("\n")
    link = f'<a class="reference download internal" download href="../../{_download(lab)}">'
    how = (
        f"```{{tip}}\nYou can {link}download this lab</a>, or open all the labs with `rkf lab`. "
        "[Working on the labs](../labs.md) explains how.\n```"
    )
    return blank | {"cells": [first | {"source": f"{heading}\n\n{how}\n{opening}"}, *rest]}


def _add_buttons(app: Any, config: Any) -> None:
    """Given a repository, offer Binder and Colab on the branch that holds the copies for them."""
    options = config.html_theme_options
    if address := launch.repository(options.get("repository_url") or ""):
        options["repository_url"] = address
        options["repository_branch"] += launch.SUFFIX
        options["use_repository_button"] = True
        options["launch_buttons"] = options.get("launch_buttons", {}) | {
            "binderhub_url": "https://mybinder.org",
            "colab_url": "https://colab.research.google.com",
            "notebook_interface": "jupyterlab",
        }


def setup(app: Any) -> dict[str, bool]:
    """Sphinx's entry point. ``rkf book`` sets the two options."""
    app.add_config_value("rkf_students", False, "env")  # leave out the solutions
    app.add_config_value("rkf_runs", "", "")  # a folder of runs, to use before the stored ones
    app.setup_extension("rkf_companion.book.without_thebe")
    gc.set_threshold(200_000)  # Python would keep searching millions of nodes for garbage
    pages = Pages()
    app.connect("config-inited", _add_buttons)
    app.connect("builder-inited", pages.prepare)
    app.connect("env-get-outdated", pages.outdated)
    app.connect("source-read", pages.read, priority=100)
    app.connect("doctree-read", pages.place_figures, priority=100)  # before Sphinx looks for them
    app.connect("build-finished", pages.finish)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
