"""Running chapters with papermill."""

from __future__ import annotations

import logging
import os
import re
import signal
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import replace
from importlib.util import find_spec
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from rkf.support.files import naming
from rkf.support.progress import bar, on_terminal
from rkf.support.progress import tell as progress
from rkf_companion.book.chapters import ROOT, Chapter, Lab, chapters, read_notebook, write_notebook
from rkf_companion.book.convert import Book, hand_edits
from rkf_companion.book.export import FORMATS_VARIABLE
from rkf_companion.book.results import Notebook, text


class ChapterError(RuntimeError):
    """A chapter stopped before its end."""


def execute(
    chapter: Chapter,
    parameters: Mapping[str, Any],
    output: Path,
    *,
    progress: bool = False,
    figures: Sequence[str] = (),
) -> Notebook:
    """Run a chapter into ``output``, which holds the partial notebook if the run stops.

    Each figure is also drawn in the formats that ``figures`` names, for `export.take_figures`.
    """
    require_packages("papermill", "ipykernel")
    import papermill
    from nbclient.exceptions import DeadKernelError

    logging.getLogger("papermill").setLevel(logging.ERROR)
    try:
        with naming(output):
            papermill.execute_notebook(
                _literal(chapter.path),
                _literal(output),
                dict(parameters),
                progress_bar={"desc": chapter.name, "leave": False}
                if progress and on_terminal()
                else False,
                request_save_on_cell_execute=progress,
                cwd=output.parent if isinstance(chapter, Lab) else None,  # a lab writes a file
                kernel_manager_class=kernel_manager(figures),
                extra_arguments=["--log-level=CRITICAL"],
            )
    except papermill.PapermillExecutionError as error:
        absent = re.match("No module named '(.+)'", error.evalue)
        if error.ename == "ModuleNotFoundError" and absent:
            raise ModuleNotFoundError(error.evalue, name=absent[1]) from None
        kind = "" if error.ename == "ValueError" else f"{error.ename}: "
        raise ChapterError(f"{chapter.name}: {kind}{' '.join(error.evalue.split())}") from None
    except DeadKernelError:
        raise ChapterError(f"{chapter.name}: the kernel died, perhaps out of memory") from None
    notebook = read_notebook(output)
    # papermill answers an interrupt by returning as if it had finished.
    if any(c["metadata"]["papermill"]["status"] != "completed" for c in notebook["cells"]):
        raise KeyboardInterrupt
    write_notebook(_portable(notebook), output)
    return notebook


def require_packages(*names: str) -> None:
    """Raise `ModuleNotFoundError` now, and not from another process later."""
    for name in names:
        if find_spec(name) is None:
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)


def kernel_manager(figures: Sequence[str] = ()) -> type:
    """With no folder of kernels to search, python3 is the interpreter that is running."""
    from jupyter_client import AsyncKernelManager
    from jupyter_client.kernelspec import KernelSpecManager

    class Manager(AsyncKernelManager):
        def __init__(self, **options: Any) -> None:
            super().__init__(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), **options)

        async def start_kernel(self, **options: Any) -> None:  # type: ignore[override]
            variables = {**options.pop("env", os.environ), FORMATS_VARIABLE: " ".join(figures)}
            await super().start_kernel(env=variables, **options)

    return Manager


def _literal(path: Path) -> str:
    """papermill takes a path for a format string."""
    return str(path.resolve()).replace("{", "{{").replace("}", "}}")


def _portable(notebook: Notebook) -> Notebook:
    """Drop the paths, clock times and versions that differ from one run to the next."""
    notebook["metadata"] = {
        "kernelspec": notebook["metadata"]["kernelspec"],
        "language_info": {"name": "python", "pygments_lexer": "ipython3"},
    }
    for cell in notebook["cells"]:
        kept = "tags", "jupyter", "cellView"
        cell["metadata"] = {key: cell["metadata"][key] for key in kept if cell["metadata"].get(key)}
        outputs = cell.get("outputs", [])
        for i in range(len(outputs) - 1, 0, -1):  # where printed text is cut depends on the clock
            if "name" in outputs[i] and outputs[i]["name"] == outputs[i - 1].get("name"):
                joined = text(outputs[i - 1]["text"]) + text(outputs.pop(i)["text"])
                outputs[i - 1]["text"] = joined.splitlines(keepends=True)
    return notebook


def in_parallel(
    work: Callable[..., Any], tasks: Sequence[tuple[Any, ...]], jobs: int | None
) -> Iterator[tuple[int, Any]]:
    """Run ``work(*task)`` in local processes, and yield (index, result) as each ends."""
    if jobs is not None and jobs < 1:
        raise ValueError(f"jobs is {jobs}; expected at least 1")
    workers = max(1, min(jobs or min(os.cpu_count() or 1, 4), len(tasks)))
    pool = ProcessPoolExecutor(workers, get_context("spawn"), _prepare_worker)
    try:
        futures = {pool.submit(work, *task): index for index, task in enumerate(tasks)}
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _prepare_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # end quietly; the kernel follows its parent
    # Kernels that run side by side are quicker with one BLAS thread each.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")


def execute_all(
    chapters: Sequence[Chapter], edition: Mapping[str, Mapping[str, Any]], jobs: int | None = None
) -> dict[str, Notebook]:
    """Run several labs, or several chapters as their sources stand, side by side."""
    kind = "lab" if any(isinstance(chapter, Lab) for chapter in chapters) else "chapter"
    book = Book(root=chapters[0].root if chapters else ROOT)
    tasks = [
        (c, c.read() if isinstance(c, Lab) else book.notebook(c.name), edition.get(c.name, {}))
        for c in chapters
    ]
    progress(f"Running {len(tasks)} {kind}{'s' * (len(tasks) != 1)}")
    done = {}
    with bar(f"{kind.capitalize()}s", len(tasks), kind) as advance:
        for index, notebook in in_parallel(_executed, tasks, jobs):
            done[chapters[index].name] = notebook
            advance(note=f"{chapters[index].name} is done")
    return {chapter.name: done[chapter.name] for chapter in chapters}


def edition_of(
    edition: Mapping[str, Mapping[str, Any]], stored: bool, jobs: int | None, root: Path = ROOT
) -> Book:
    """Every chapter with its outputs: from a new run, or if ``stored`` only where they change."""
    book = Book(root=root)
    to_run = [found for found in chapters(root) if not stored or found.name in edition]
    for found in chapters(root):
        if found not in to_run and book.is_stale(found.name):
            raise ValueError(book.staleness(found.name))
        if hand_edits(book, found.name):
            progress(f"{found.path} was edited by hand, but the book is made from {found.source}")
    return Book(execute_all(to_run, edition, jobs), root) if to_run else book


def _executed(chapter: Chapter, notebook: Notebook, parameters: Mapping[str, Any]) -> Notebook:
    with TemporaryDirectory() as folder:
        copy = replace(chapter, root=Path(folder))
        write_notebook(notebook, copy.path)
        return execute(copy, parameters, Path(folder, chapter.path.name))


def refresh(chapters: Sequence[Chapter], jobs: int | None = None, *, changed: bool = False) -> None:
    """Make the chapters' notebooks afresh from their sources, with the outputs of a new run.

    With ``changed``, a chapter is run only if its code has changed.
    """
    if not chapters:
        return
    book = Book(root=chapters[0].root)
    for found in chapters:
        for edit in hand_edits(book, found.name):
            raise ValueError(
                f"{found.path} was edited by hand, in the cell that begins {edit[:50]!r}. Make "
                f"that change in {found.source}, or give it up by deleting the notebook"
            )
    to_run = [found for found in chapters if not changed or book.is_stale(found.name)]
    book = Book(execute_all(to_run, {}, jobs), book.root) if to_run else book
    faults = []
    for found in chapters:
        try:
            write_notebook(book.notebook(found.name), found.path)
        except ValueError as error:  # a wrong label, which is no reason to waste the run
            write_notebook(book.notebook(found.name, strict=False), found.path)
            faults.append(str(error))
    if faults:
        raise ValueError("; ".join(faults))
