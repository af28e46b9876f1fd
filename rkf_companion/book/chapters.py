"""Finding the chapters, and reading their parameters."""

from __future__ import annotations

import ast
import difflib
import json
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from rkf.support.files import replacing
from rkf_companion.book import results
from rkf_companion.book.results import Notebook, tags, text

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel carries the book inside the package; a checkout has it beside the package.
ROOT = _PACKAGE / "_book" if (_PACKAGE / "_book").is_dir() else _PACKAGE.parent


class Parameter(NamedTuple):
    """One line of a chapter's parameters cell: ``name = default  # meaning``."""

    default: Any
    meaning: str


@dataclass(frozen=True)
class Chapter:
    """A stored notebook of the book."""

    name: str
    root: Path = ROOT

    @property
    def path(self) -> Path:
        return self.root / "notebooks" / f"{self.name}.ipynb"

    @property
    def source(self) -> Path:
        """The MyST text that the notebook is made from."""
        return self.root / "book" / "chapters" / f"{self.name}.md"

    def read(self) -> Notebook:
        """The notebook, with its stored outputs."""
        return read_notebook(self.path)

    @property
    def title(self) -> str:
        return title(self.read())

    @cached_property
    def code(self) -> list[str]:
        return [text(c["source"]) for c in self.read()["cells"] if c["cell_type"] == "code"]

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        return parameters_of(self.read())


class Lab(Chapter):
    """A lab of the course, which is stored with its solutions and without outputs."""

    @property
    def path(self) -> Path:
        return self.root / "book" / "labs" / f"{self.name}.ipynb"


def read_notebook(path: Path) -> Notebook:
    """A notebook file as plain data."""
    return json.loads(path.read_text(encoding="utf-8"))


def notebook_bytes(notebook: Notebook) -> bytes:
    """A notebook's file, as Jupyter writes it."""
    return (json.dumps(notebook, indent=1, sort_keys=True, ensure_ascii=False) + "\n").encode()


def write_notebook(notebook: Notebook, path: Path) -> None:
    """Write a notebook. A failure leaves the file as it was."""
    with replacing(path) as scratch:
        scratch.write_bytes(notebook_bytes(notebook))


def title(notebook: Notebook) -> str:
    """A notebook's first heading."""
    lines = text(notebook["cells"][0]["source"]).splitlines()
    return next(line[2:] for line in lines if line.startswith("# "))


def parameters_of(notebook: Notebook) -> dict[str, Parameter]:
    """What a notebook's parameters cell sets."""
    cells = [text(cell["source"]) for cell in notebook["cells"] if "parameters" in tags(cell)]
    if len(cells) != 1:
        raise ValueError(f"{title(notebook)!r} has {len(cells)} cells of parameters; expected 1")
    lines = cells[0].encode().splitlines()  # the parser counts columns in bytes
    found = {}
    for node in ast.parse(cells[0]).body:
        if isinstance(node, ast.Assign) and node.end_lineno:
            comment = lines[node.end_lineno - 1][node.end_col_offset :].decode()
            default = ast.literal_eval(node.value)
            found[ast.unparse(node.targets[0])] = Parameter(default, comment.strip(" #"))
    return found


def chapters(root: Path = ROOT) -> list[Chapter]:
    """All the chapters, in the book's order."""
    contents = (root / "_toc.yml").read_text(encoding="utf-8")
    return [Chapter(name, root) for name in re.findall(r"file: notebooks/(\w+)", contents)]


def chapter(name: str) -> Chapter:
    """The chapter of that name."""
    names = [found.name for found in chapters()]
    if name not in names:
        raise unknown("chapter", name, names)
    return Chapter(name)


def unknown(kind: str, name: Any, names: Iterable[str]) -> ValueError:
    """The error for a name that does not exist, with the nearest that does."""
    names = list(names)
    nearest = difflib.get_close_matches(str(name), names, 1, cutoff=0.4)
    hint = f"did you mean {nearest[0]}?" if nearest else f"there are {', '.join(names)}"
    return ValueError(f"no {kind} is named {name!r}; {hint}")


def all_claims() -> list[dict[str, str]]:
    """The claims of the stored chapters."""
    return [c | {"chapter": ch.name} for ch in chapters() for c in results.claims(ch.read())]
