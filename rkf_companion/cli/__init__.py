"""The ``rkf`` command: how it starts, and how its errors are shown."""

from __future__ import annotations

import errno
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

from rkf.support import progress
from rkf_companion.cli.arguments import METHODS, parser

__all__ = ["METHODS", "main", "parser"]

_EXTRAS = {
    "distributed": "dask",
    "h5py": "io",
    "openpyxl": "io",
    "matplotlib": "io",
    "cycler": "io",
    "jupyterlab": "course",
    "nbgrader": "course",
    "sphinx_revealjs": "course",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. A fault is one message on standard error, and a nonzero status."""
    args = parser().parse_args(argv)
    module, function = args.action.split(".")
    if hasattr(sys.stdout, "reconfigure"):  # a Windows code page cannot hold every symbol
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(), progress.for_runs():
            warnings.showwarning = _warn
            getattr(import_module(f"rkf_companion.cli.{module}"), function)(args)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as head, has seen enough
        _close_output()
    except KeyboardInterrupt as error:
        return _tell(f"interrupted{': ' * bool(error.args)}{error}", 130)
    except ModuleNotFoundError as error:
        if error.name == "slycot":  # no extra gives it, and the library says what does
            return _tell(f"error: {error}")
        return _tell(f"error: {_how_to_install(str(error.name).partition('.')[0])}")
    except OSError as error:
        where = error.filename
        if not where and error.errno == errno.ENOSPC:  # every file that we write is named
            where = "standard output"
            with suppress(OSError):
                _close_output()
        return _tell(f"error: {where}: {error.strerror}" if where else f"error: {error}")
    except (ValueError, RuntimeError, MemoryError) as error:
        return _tell(f"error: {str(error) or 'out of memory'}")
    return 0


def _close_output() -> None:
    """Python would try again to write what is left, and report that too."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _how_to_install(package: str) -> str:
    # pip finds rkf-book installed already, and fetches only what the extra adds.
    python = f'"{sys.executable}"' if " " in sys.executable else sys.executable
    extra = _EXTRAS.get(package, "book")
    return f'this needs {package}; install it with: {python} -m pip install "rkf-book[{extra}]"'


def _warn(message: Any, *_: Any, **__: Any) -> None:
    _tell(f"warning: {message}")


def _tell(message: str, status: int = 1) -> int:
    progress.tell(f"rkf: {message}")
    return status
