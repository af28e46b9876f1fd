"""Running chapters with papermill."""

from __future__ import annotations

import logging
import os
import re
import signal
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from importlib.util import find_spec
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from rkf.support.files import naming
from rkf.support.progress import bar, on_terminal
from rkf.support.progress import tell as progress
from rkf_companion.book.chapters import Chapter, Lab, chapters, read_notebook, write_notebook
from rkf_companion.book.results import Notebook, text


class ChapterError(RuntimeError):
    """A chapter stopped before its end."""


def execute(
    chapter: Chapter, parameters: Mapping[str, Any], output: Path, *, progress: bool = False
) -> Notebook:
    """Run a chapter into ``output``, which holds the partial notebook if the run stops."""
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
                kernel_manager_class=kernel_manager(),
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


def kernel_manager() -> type:
    """With no folder of kernels to search, python3 is the interpreter that is running."""
    from jupyter_client import AsyncKernelManager
    from jupyter_client.kernelspec import KernelSpecManager

    class Manager(AsyncKernelManager):
        def __init__(self, **options: Any) -> None:
            super().__init__(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), **options)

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
        cell["metadata"] = {"tags": found} if (found := cell["metadata"].get("tags")) else {}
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
    """Run several chapters side by side."""
    tasks = [(chapter, edition.get(chapter.name, {})) for chapter in chapters]
    kind = "lab" if any(isinstance(chapter, Lab) for chapter in chapters) else "chapter"
    progress(f"Running {len(tasks)} {kind}{'s' * (len(tasks) != 1)}")
    done = {}
    with bar(f"{kind.capitalize()}s", len(tasks), kind) as advance:
        for index, notebook in in_parallel(_executed, tasks, jobs):
            done[chapters[index].name] = notebook
            advance(note=f"{chapters[index].name} is done")
    return {chapter.name: done[chapter.name] for chapter in chapters}


def edition_of(
    edition: Mapping[str, Mapping[str, Any]], stored: bool, jobs: int | None
) -> dict[str, Notebook]:
    """Every chapter with its outputs: from a new run, or if ``stored`` only where they change."""
    to_run = [chapter for chapter in chapters() if not stored or chapter.name in edition]
    notebooks = {chapter.name: chapter.read() for chapter in chapters()}
    return notebooks | (execute_all(to_run, edition, jobs) if to_run else {})


def _executed(chapter: Chapter, parameters: Mapping[str, Any]) -> Notebook:
    with TemporaryDirectory() as folder:
        return execute(chapter, parameters, Path(folder, chapter.path.name))


def refresh(chapters: Sequence[Chapter], jobs: int | None = None) -> None:
    """Replace the chapters' stored outputs with those of a new run."""
    for name, notebook in execute_all(chapters, {}, jobs).items():
        write_notebook(notebook, Chapter(name).path)
