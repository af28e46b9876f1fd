"""Putting results into a reader's folder: all or nothing, and never at the cost of their work."""

from __future__ import annotations

import hashlib
import json
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from tempfile import mkdtemp

from rkf.support.files import naming
from rkf.support.progress import tell

LEDGER = ".rkf-written.json"  # the digest of each file as we wrote it


def _ledger(folder: Path) -> dict[str, str]:
    try:
        return dict(json.loads((folder / LEDGER).read_bytes()))
    except (OSError, ValueError, TypeError):  # then no file is known to be untouched
        return {}


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def written(folder: Path, names: Iterable[str]) -> list[str]:
    """Those of some files that we wrote."""
    ours = _ledger(folder)
    return [name for name in names if name in ours]


def require_free(folder: Path, names: Iterable[str]) -> None:
    """Refuse a folder in which a file that we never wrote has one of these names."""
    ours = _ledger(folder)
    for name in names:
        if (folder / name).exists() and name not in ours:
            raise ValueError(f"{folder / name} is not from an earlier run; choose another -o")


def keep_copies(folder: Path, names: list[str]) -> None:
    """Copy some files into a new folder beside them, and say so."""
    if not names:
        return
    home = next(path for i in count(1) if not (path := folder / f"earlier-{i}").exists())
    for name in names:
        with naming(home / name):
            (home / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(folder / name, home / name)
    tell(f"Kept in {home}, as you may have edited them: {', '.join(names)}")


@contextmanager
def _scratch(folder: Path) -> Iterator[Path]:
    with naming(folder):
        folder.mkdir(parents=True, exist_ok=True)
        scratch = Path(mkdtemp(prefix=".rkf-", dir=folder))
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _rename_all(folder: Path, moves: Iterable[tuple[Path, Path]]) -> None:
    """Make every move, or undo those that were made."""
    made = []
    try:
        for source, target in moves:
            made.append((source, target))
            with naming(folder):
                target.parent.mkdir(parents=True, exist_ok=True)
                source.replace(target)
    except BaseException:
        for source, target in reversed(made):
            if target.exists() and not source.exists():
                target.replace(source)
        raise


def store(folder: Path, files: Mapping[str, bytes], stale: Iterable[str] = ()) -> None:
    """Write files by their relative names, and remove the ``stale`` ones, all together.

    A copy is kept of each that is not exactly as we left it. results.json leaves first and
    arrives last, so that even a power cut cannot leave it beside another run's files.
    """
    ledger = _ledger(folder)
    names = sorted({*files, *stale}, key=lambda name: (name == "results.json", name))
    for name in names:
        if (folder / name).is_dir():
            raise ValueError(f"{folder / name} is a folder; choose another -o")
    old = {name: (folder / name).read_bytes() for name in names if (folder / name).exists()}
    edited = [
        name
        for name, content in old.items()
        if _digest(content) != ledger.get(name) and content != files.get(name)
    ]
    ledger = {name: digest for name, digest in ledger.items() if name not in names}
    ledger |= {name: _digest(content) for name, content in files.items()}
    new = {LEDGER: json.dumps(ledger, indent=1).encode()} | {
        n: files[n] for n in names if n in files
    }
    with _scratch(folder) as scratch:
        for name, content in new.items():
            with naming(folder / name):
                (scratch / "new" / name).parent.mkdir(parents=True, exist_ok=True)
                (scratch / "new" / name).write_bytes(content)
        keep_copies(folder, edited)
        leaving = [*reversed(old), *[LEDGER] * (folder / LEDGER).exists()]
        _rename_all(
            folder,
            [(folder / name, scratch / "old" / name) for name in leaving]
            + [(scratch / "new" / name, folder / name) for name in new],
        )


def replace_folder(source: Path, target: Path) -> None:
    """Put a copy of a folder in the place of another, which stays until the copy is whole.

    What was added at the top of the old one, such as a CNAME file, is carried over.
    """
    target = target.resolve()
    with _scratch(target.parent) as scratch:
        new = scratch / "new"
        with naming(target):
            shutil.copytree(source, new)
        moves = []
        if target.exists():
            moves = [(p, new / p.name) for p in target.iterdir() if not (new / p.name).exists()]
            moves.append((target, scratch / "old"))
        _rename_all(target, [*moves, (new, target)])
