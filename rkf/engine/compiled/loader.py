"""Whether the compiled loop is worth its wait, and getting it when it is.

Importing Numba and reading the loop from its cache takes a while, and the first compile takes
far longer. So runs go in Python, and keep an account of the time that the compiled loop would
have saved. Each wait is accepted only once the account covers it. A process then loses at most
about as much again as the better choice would have cost it.

``python -m rkf.engine.compiled.loader`` fills the cache.
"""

from __future__ import annotations

import os
import threading
import warnings
import zlib
from collections.abc import Callable
from importlib.util import find_spec
from math import inf
from pathlib import Path
from pickle import UnpicklingError
from typing import Any

LOADING, COMPILING = 0.4, 10.0  # seconds, on the machine whose steps `batches` prices


class _NotCached(Exception):
    """The loop would have to be compiled."""


def setting() -> bool | None:
    """What RKF_COMPILED asks for: always, never, or None for whichever is quicker."""
    given = os.environ.get("RKF_COMPILED") or "auto"
    if given not in ("0", "1", "auto"):
        raise ValueError(f"RKF_COMPILED is {given!r}; expected 1 (always), 0 (never) or auto")
    return None if given == "auto" else given == "1"


class Account:
    """The compiled loop if this process has it, and the time that it has lost without."""

    def __init__(self) -> None:
        self.loop: Callable[..., Any] | None = None
        self.lost, self.price = 0.0, LOADING
        self.fault: str | None = None  #: why there can be no compiled loop

    def get(self, forced: bool, expected: float = 0.0) -> Callable[..., Any] | None:
        """The loop, if it is forced or paid for by the time lost and that ``expected`` to be."""
        if self.loop is None and (forced or self.lost + expected >= self.price):
            with _lock:
                if self.loop is None and self.fault is None:
                    self._fetch(forced, forced or self.lost + expected >= COMPILING)
            if forced and self.fault:
                raise ValueError(
                    f"RKF_COMPILED is 1, but {self.fault}; install rkf-book[fast], or unset it"
                )
        return self.loop

    def _fetch(self, forced: bool, may_compile: bool) -> None:
        installed = True
        try:
            if not (installed := find_spec("numba") is not None):
                raise ImportError
            self.loop = _load(may_compile)
        except _NotCached:
            self.price = COMPILING
        except Exception as error:  # a Numba that does not suit NumPy can fail in any way
            self.price, self.fault = inf, "Numba is not installed"
            if installed:
                first_line = str(error).strip().partition("\n")[0]
                self.fault = f"Numba failed ({type(error).__name__}: {first_line})"
            if installed and not forced:
                message = f"{self.fault}, so filters run without it. RKF_COMPILED=0 hides this"
                warnings.warn(message, stacklevel=1)


def _load(may_compile: bool) -> Callable[..., Any]:
    import numba
    from numba.core import event

    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    from rkf.engine.compiled import algebra, four, kernel

    # Numba watches only the file of a cached function, so the name must tell of the others.
    modules = algebra, four, kernel
    constants = [v for m in modules for v in vars(m).values() if isinstance(v, int | float)]
    sources = b"".join(Path(str(m.__file__)).read_bytes() for m in modules)
    kernel.steps.__qualname__ = f"steps_{zlib.crc32(sources + repr(constants).encode()):x}"

    class Veto(event.Listener):
        def on_start(self, started: Any) -> None:
            if not may_compile and started.data["dispatcher"].py_func is kernel.steps:
                raise _NotCached

        def on_end(self, ended: Any) -> None:
            pass

    options: dict[str, Any] = algebra.OPTIONS | dict(nogil=True)
    try:
        loop = numba.njit(cache=True, **options)(kernel.steps)
    except RuntimeError:  # no folder can be written, not even the user's own cache
        loop = numba.njit(**options)(kernel.steps)
    with event.install_listener("numba:compile", Veto()):
        try:
            loop.compile(kernel.SIGNATURE)
        except (OSError, EOFError, UnpicklingError):
            if not loop.signatures:  # the cache is damaged; otherwise it only could not be saved
                loop.recompile()  # which empties it
                loop.compile(kernel.SIGNATURE)
    loop.disable_compile()
    return loop


_lock = threading.Lock()
account = Account()

if __name__ == "__main__":
    account.get(forced=True)
