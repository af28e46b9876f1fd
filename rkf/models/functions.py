"""Calling a user's function of the state, with checks, and differentiating it."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from math import isfinite
from typing import Any

import numpy as np

from rkf.support.matrices import EPS, Array
from rkf.support.stability import UnstableError

Function = Callable[[Array, Any, int], Any]
SINGLE = float(np.finfo(np.float32).eps)
BEYOND_SINGLE = (1 << 29) - 1  # the digits of a double that single precision lacks


def evaluate(
    name: str, function: Function, vectorized: bool, rows: int, X: Array, u: Any, k: int
) -> Array:
    """The function of one state or of each column of X, as a fresh array of finite numbers."""
    if X.ndim == 1:
        return evaluate(name, function, vectorized, rows, X[:, None], u, k)[:, 0]
    if vectorized:
        values = _call(name, function, (rows, X.shape[1]), X, u, k)
    else:
        values = np.column_stack([_call(name, function, (rows,), x, u, k) for x in X.T])
    if not isfinite(np.vdot(values, values)) and not np.isfinite(values).all():
        where = tuple(np.argwhere(~np.isfinite(values))[0])
        found = "NaN" if np.isnan(values[where]) else "an infinite value"
        raise UnstableError(
            f"{name} returned {found} at step {k}, in entry {where[0]}; expected finite numbers. "
            f"The state that it was given reached {np.abs(X[:, where[1]]).max():.3g}"
        )
    if vectorized and k == 0 and X.shape[1] > 1:
        copies = np.repeat(X[:, :1], X.shape[1], axis=1)
        change = np.abs(_call(name, function, values.shape, copies, u, k) - values[:, :1]).max(1)
        if (change > 0.1 * np.ptp(values, axis=1) + 1e-9 * np.abs(values).max()).any():
            warnings.warn(
                f"the result of {name} for one column depends on the other columns. With "
                "vectorized=True each column is a state of its own: look for a roll or a sum "
                "without axis=0, or a vector that is added without [:, None]",
                stacklevel=2,
            )
    return values


def _call(name: str, function: Function, shape: tuple[int, ...], x: Array, u: Any, k: int) -> Array:
    try:
        value = np.array(given := function(x.copy(), u, k))
    except Exception as error:
        error.add_note(f"This arose in the model's {name} at step {k}, given x of shape {x.shape}.")
        raise
    if value.dtype.kind not in "fiub":
        raise ValueError(
            f"{name} returned {value.dtype} entries at step {k}; expected real numbers"
        )
    if isinstance(given, np.ma.MaskedArray):
        value = np.where(given.mask, np.nan, value)
    if value.shape != shape and (1, *value.shape) != shape:
        raise ValueError(f"{name} returned shape {value.shape} at step {k}; expected {shape}")
    return value.astype(float, copy=False).reshape(shape)


def derivative(
    function: Callable[[Array], Array], x: Array, X: Array | None, size: Array, spread: Array | None
) -> Array:
    """The Jacobian at x times X (by default I), by central differences along the columns of X.

    Each state is nudged by a small share of its ``spread``, so that its units do not matter. The
    share balances the error of curvature against the round-off in numbers of this ``size``.
    """
    if spread is None:
        spread = np.maximum(size, 1e-3 * size.max()) if size.any() else np.ones(len(x))
    ratio = max(np.divide(size, spread, out=np.ones(len(x)), where=spread > 0).max(), 1)
    X = np.eye(len(x)) if X is None else X
    for eps in (EPS, SINGLE):
        nudge = np.maximum(min(np.cbrt(eps * ratio), 0.01) * spread, eps ** (2 / 3) * size)
        nudge[nudge == 0] = np.inf  # a state that is known to be zero limits no column
        nudges = (np.abs(X) / nudge[:, None]).max(axis=0)
        change = X / np.where(nudges > 0, nudges, np.inf)
        values = function(x[:, None] + np.concatenate([change, -change], axis=1))
        if (values.view(np.int64) & BEYOND_SINGLE).any():  # else it works in single precision
            break
    return (values[:, : len(nudges)] - values[:, len(nudges) :]) * (nudges / 2)
