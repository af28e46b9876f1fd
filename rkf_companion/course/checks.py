"""The checks of a lab: a wrong answer gets a hint, and a known mistake is named."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse


class NotYet(AssertionError):
    """A check has failed. Jupyter shows the hint alone, with no traceback to search through."""

    def _render_traceback_(self) -> list[str]:
        return [f"Not yet. {self}"]


def require(condition: Any, hint: str) -> None:
    """Fail with a hint unless the condition holds."""
    if not np.all(condition):
        raise NotYet(hint)


def expect(
    what: str,
    found: Any,
    wanted: Any,
    hint: str,
    mistakes: Mapping[str, Any] | None = None,
    tol: float = 1e-6,
) -> None:
    """Fail unless ``found`` is ``wanted``, to within ``tol`` times its largest entry.

    Args:
        what: The name of the result, to start a sentence with.
        found: The student's result.
        wanted: The right one.
        hint: What to look at when nothing more can be said.
        mistakes: For each usual mistake, its own hint and the result that it gives.
        tol: The relative difference allowed.

    >>> expect("The gain", [0.7, 0], [0.7, 0.5], "Check W.", {"Use all of P.": [0.7, 0]})
    Traceback (most recent call last):
    rkf_companion.course.checks.NotYet: The gain is not right. Use all of P.
    """
    require(found is not None, f"{what} is None. Does your function end with `return`?")
    try:
        found = _array(found)
    except (TypeError, ValueError):
        kind = type(found).__name__
        raise NotYet(f"{what} should be one number or one array, but is a {kind}.") from None
    wanted = _array(wanted)
    if _same(found, wanted, tol):
        return
    for advice, result in (mistakes or {}).items():
        require(not _same(found, _array(result), tol), f"{what} is not right. {advice}")
    require(not _same(found.T, wanted, tol), f"{what} is the transpose of the right one.")
    require(
        found.shape == wanted.shape,
        f"{what} has shape {found.shape}, and should have {wanted.shape}. {hint}",
    )
    require(np.isfinite(found) | np.isnan(wanted), f"{what} holds NaN or infinity. {hint}")
    require(not _same(-found, wanted, tol), f"{what} has the wrong sign. {hint}")
    worst = np.unravel_index(np.argmax(_apart(found, wanted)), wanted.shape)
    where = f" at {list(map(int, worst))}" if worst else ""
    raise NotYet(f"{what} is {found[worst]:.6g}{where}, and should be {wanted[worst]:.6g}. {hint}")


def _apart(found: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The size of each difference. NaN is right only where NaN is wanted."""
    apart = np.nan_to_num(np.abs(found - wanted), nan=np.inf)
    return np.where(np.isnan(found) & np.isnan(wanted), 0, apart)


def _array(value: Any) -> np.ndarray:
    return np.asarray(value.toarray() if sparse.issparse(value) else value) * 1.0


def _same(found: np.ndarray, wanted: np.ndarray, tol: float) -> bool:
    if found.shape != wanted.shape:
        return False
    size = np.abs(wanted[np.isfinite(wanted)]).max(initial=0)
    return np.allclose(found, wanted, rtol=0, atol=tol * size, equal_nan=True)
