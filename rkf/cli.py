"""The ``rkf`` command: its arguments, and how its errors are shown."""

from __future__ import annotations

import os
import sys
import warnings
from argparse import ArgumentParser
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from rkf import __version__

_EXTRAS = {"distributed": "dask", "pandas": "io", "h5py": "io", "openpyxl": "io"}


def parser() -> ArgumentParser:
    """The parser. Each command names the function that carries it out."""
    top = ArgumentParser(prog="rkf", description="Reduced-order Kalman filters, and their book.")
    top.add_argument("--version", action="version", version=f"rkf {__version__}")
    commands = top.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, action: str, summary: str) -> Any:
        sub = commands.add_parser(name, help=summary, description=summary)
        sub.set_defaults(action=action)
        return sub.add_argument

    jobs = {"type": int, "metavar": "N", "help": "processes to use (default: up to 4)"}

    add = command("list", "companion.list_chapters", "show the chapters and their parameters")
    add("chapters", nargs="*", metavar="CHAPTER", help="default: all")

    add = command("book", "companion.book", "run every chapter and build the site")
    add("-f", "--file", type=Path, help="YAML of 'chapter: {name: value}' for another edition")
    add("-o", "--output", type=Path, metavar="DIR", help="build into DIR/html (default: _build)")
    add("--stored", action="store_true", help="run only the chapters that the file changes")
    add("--student", action="store_true", help="no solutions; blank labs in DIR/labs")
    add("--pdf", action="store_true", help="build DIR/book.pdf in place of the site")
    add("--repository", metavar="URL", help="the book's GitHub address, for Binder and Colab")
    add("-j", "--jobs", **jobs)

    add = command("claims", "companion.claims", "show the papers' claims and our verdicts")
    add("--json", action="store_true", help="with statements, evidence and assumptions")

    add = command("refresh", "companion.refresh", "rerun chapters and store their outputs")
    add("chapters", nargs="*", metavar="CHAPTER", help="default: all")
    add("-j", "--jobs", **jobs)
    return top


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. A fault is one message on standard error, and a nonzero status."""
    args = parser().parse_args(argv)
    package, function = args.action.split(".")
    if hasattr(sys.stdout, "reconfigure"):  # a Windows code page cannot hold every symbol
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _warn
            getattr(import_module(f"rkf.{package}.commands"), function)(args)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt as error:
        return _tell(f"interrupted{': ' * bool(error.args)}{error}", 130)
    except ModuleNotFoundError as error:
        extra = _EXTRAS.get(str(error.name), "book")
        return _tell(f"error: this needs {error.name}; install the project with its {extra} extra")
    except OSError as error:
        return _tell(f"error: {error.filename}: {error.strerror}" if error.filename else f"{error}")
    except (ValueError, RuntimeError, MemoryError) as error:
        return _tell(f"error: {str(error) or 'out of memory'}")
    return 0


def _warn(message: Any, *_: Any, **__: Any) -> None:
    _tell(f"warning: {message}")


def _tell(message: str, status: int = 1) -> int:
    print(f"rkf: {message}", file=sys.stderr)
    return status
