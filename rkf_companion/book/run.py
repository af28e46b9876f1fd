"""One chapter with a reader's parameters, and the files that it leaves."""

from __future__ import annotations

import json
import platform
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from rkf_companion.book import export, launch, results
from rkf_companion.book.chapters import Chapter, notebook_bytes, read_notebook
from rkf_companion.book.execute import ChapterError, execute
from rkf_companion.book.outputs import keep_copies, require_free, store

FORMAT = 1  # of results.json
_PACKAGES = "rkf-book", "numpy", "scipy", "control", "slycot", "matplotlib", "papermill"


def read_results(folder: Path) -> dict[str, Any] | None:
    """A folder's results.json, if it has one."""
    path = folder / "results.json"
    if not path.exists():
        return None
    try:
        found = json.loads(path.read_text(encoding="utf-8"))
        if found["format"] <= FORMAT and {"chapter", "figures"} <= set(found):
            return found
    except (ValueError, KeyError, TypeError):
        pass
    raise ValueError(f"{path} is not a result that this rkf can read; choose another -o")


def run(
    chapter: Chapter,
    parameters: Mapping[str, Any],
    folder: Path,
    *,
    progress: bool = True,
    figures: Sequence[str] = (),
) -> None:
    """Leave the notebook, its HTML, its figures, its tables and results.json in a folder.

    Each figure is a PNG file, and one in each format that ``figures`` names: "pdf", "svg".
    An earlier result there is replaced only once this run has succeeded, and a copy is kept
    of any file that may have been edited since.
    """
    from rkf_companion.book import standalone

    figures, earlier = export.formats(figures), read_results(folder)
    notebook_path = folder / chapter.path.name
    if earlier and earlier["chapter"] != chapter.name:
        raise ValueError(f"{folder} holds a result of {earlier['chapter']}; choose another -o")
    if notebook_path.resolve() == chapter.path:
        raise ValueError(f"{folder} holds the book's own chapter; choose another -o")
    if not earlier:
        stored, kinds = chapter.read(), ["png", *figures]
        drawn = [f"figures/{name}.{kind}" for name in results.figures(stored) for kind in kinds]
        names = [notebook_path.name, f"{chapter.name}.html", *drawn, *export.tables(stored)]
        require_free(folder, names)
    folder.mkdir(parents=True, exist_ok=True)
    partial = folder / f"{chapter.name}.partial.ipynb"
    if partial.exists() and not _is_untouched(partial, chapter):
        keep_copies(folder, [partial.name])
    try:
        notebook = execute(chapter, parameters, partial, progress=progress, figures=figures)
    except ChapterError as error:
        raise ChapterError(f"{error} (see {partial})" if progress else str(error)) from None
    except KeyboardInterrupt:
        raise KeyboardInterrupt(f"what had run is in {partial}") from None

    pictures = {f"figures/{name}.png": png for name, png in results.figures(notebook).items()}
    pictures |= export.take_figures(notebook)
    tables = export.tables(notebook)
    defaults = {name: parameter.default for name, parameter in chapter.parameters.items()}
    report = {
        "format": FORMAT,
        "chapter": chapter.name,
        "parameters": defaults | dict(parameters),
        "versions": {"python": platform.python_version()} | _versions(),
        "values": results.values(notebook),
        "verdicts": results.claims(notebook),
        "figures": list(pictures),
        "tables": list(tables),
    }
    files = pictures | tables | {f"{chapter.name}.html": standalone.render(notebook).encode()}
    files[notebook_path.name] = notebook_bytes(launch.relinked(notebook, {}))
    files["results.json"] = json.dumps(report, indent=2).encode()
    stale = [
        f"{kind}/{Path(name).name}"
        for kind in ("figures", "tables")
        for name in (earlier or {}).get(kind, [])
    ]
    store(folder, files, stale)
    partial.unlink()


def _versions() -> dict[str, str]:
    """Those of the packages that are installed. An older Mac has no slycot."""
    found = {}
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):
            found[package] = version(package)
    return found


def _is_untouched(partial: Path, chapter: Chapter) -> bool:
    """Whether a failed run's notebook holds only the chapter's cells and papermill's."""
    try:
        cells = read_notebook(partial)["cells"]
    except (ValueError, KeyError, TypeError):
        return False
    added = {"injected-parameters", "papermill-error-cell-tag"}
    sources = [results.text(c["source"]) for c in cells if not added & set(results.tags(c))]
    return sources == [results.text(cell["source"]) for cell in chapter.read()["cells"]]
