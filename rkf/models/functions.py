"""Calling a user's function of the state, with checks, and differentiating it.

For a slope, the function is run a little ahead of x and a little behind, which gives two one-sided
slopes. If it is smooth they agree, and their mean is the answer. If not, `_search` tries steps of
every size.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from math import isfinite
from typing import Any

import numpy as np

from rkf.support.matrices import EPS, Array, Matrix, matrix
from rkf.support.stability import UnstableError

Function = Callable[[Array, Any, int], Any]
Map = Callable[[Array], Array]
SINGLE = float(np.finfo(np.float32).eps)
BEYOND_SINGLE = (1 << 29) - 1  # the digits of a double that single precision lacks
# The step behind is this share of the step ahead. Equal steps would often cover equally many
# stairs of a rounded function, and so agree on a wrong slope. The golden ratio does that least.
BEHIND = (5**0.5 - 1) / 2
# The two rises, times this, give the mean slope in which curvature cancels, and the slopes' gap.
MIX = np.array([[BEHIND / (1 + BEHIND), -1 / (BEHIND + BEHIND**2)], [1, 1 / BEHIND]])
STEPS = np.outer([1, -BEHIND], np.exp(np.arange(-33, 2, 2)))  # for `_search`, in spreads
TRUST = 0.01  # the relative error up to which a slope is trusted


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
    if (dtype := value.dtype).kind not in "fiub":
        raise ValueError(f"{name} returned {dtype} entries at step {k}; expected real numbers")
    if isinstance(given, np.ma.MaskedArray):
        value = np.where(given.mask, np.nan, value)
    if value.shape != shape and (1, *value.shape) != shape:
        raise ValueError(f"{name} returned shape {value.shape} at step {k}; expected {shape}")
    return value.astype(float, copy=False).reshape(shape)


def jacobian(name: str, function: Function, rows: int, x: Array, u: Any, k: int) -> Matrix:
    """The checked matrix that a user's linearization gives."""
    A = matrix(name := f"the {name} at step {k}", function(x.copy(), u, k), "row")
    if A.shape != (rows, len(x)):
        raise ValueError(f"{name} has shape {A.shape}; expected {(rows, len(x))}")
    return A


@np.errstate(all="ignore")
def derivative(
    function: Map, x: Array, X: Array | None, spread: Array | None, R: Any = None
) -> tuple[Array, Array]:
    """The function at x, and its Jacobian there times X (by default I).

    The function is a measurement whose noise has the covariance R, or a step if R is None. Each
    state is nudged by a small share of its ``spread``, so that its units do not matter. The share
    balances the error of curvature against round-off.
    """
    # Unless the value is needed to size the nudges, x is run along with them, which is quicker.
    value: Any = None if R is None and spread is not None else function(x)
    size = np.abs(x) if value is None or R is not None else np.maximum(np.abs(x), np.abs(value))
    if spread is None:
        spread = np.maximum(size, 1e-3 * size.max()) if size.any() else np.ones(len(x))
    noise = spread if R is None else np.sqrt(R.diagonal())  # the uncertainty of each value
    ratios = size / spread if R is None else np.append(size / spread, np.abs(value) / noise)
    # X times the weights holds changes of one standard deviation, by which errors are judged.
    X, weights = (np.eye(len(x)), spread) if X is None else (X, np.ones(X.shape[1]))
    if R is None and len(weights) < len(x):  # a truncated covariance has dropped more than this
        noise = np.maximum(noise, 1e-3 * noise.max())
    attempt = partial(_attempt, function, len(noise))

    for eps in (EPS, SINGLE):
        share = min((eps * float(ratios[ratios < np.inf].max(initial=1))) ** (1 / 3), 0.01)
        nudge = np.maximum(share * spread, eps ** (2 / 3) * size)
        nudge[nudge == 0] = share  # the slope along a state that is known to be zero has no effect
        nudges = (np.abs(X) / nudge[:, None]).max(axis=0)
        change = X / np.where(nudges > 0, nudges, np.inf)
        centre = np.zeros((len(x), int(value is None)))
        values = attempt(x[:, None] + np.concatenate([centre, change, -BEHIND * change], axis=1))
        if value is None:  # if x itself has failed, running it again raises the error
            value = values[:, 0].copy() if isfinite(values[0, 0]) else function(x)
        if (values.view(np.int64) & BEYOND_SINGLE).any():  # else it works in single precision
            break
    # From here a direction is a row, since NumPy is quicker at a maximum down the columns.
    rises = np.subtract(values.T[centre.shape[1] :], value, order="C").reshape(2, -1)
    both = MIX.dot(rises).reshape(2, len(nudges), -1) * nudges[:, None]
    slopes, (effects, bends) = both[0].T, np.abs(both) * weights[:, None]

    effect, there = np.fmax.reduce(effects), np.abs(value)
    scale = effect + 0.3 * noise
    agreed = bends <= (2e-4 + 2 * share) * scale
    # A value that barely moved may have lost the nudge in rounding. One wide step shows that.
    if (faint := (effect == 0) | (eps**0.75 * (nudges * weights).max() * there > scale)).any():
        wide = weights * np.geomspace(np.e, 1, len(weights))
        found, expected = attempt((x + X @ wide)[:, None])[:, 0] - value, slopes @ wide
        allowed = 4 * eps * there + eps**0.25 * scale
        agreed &= (np.abs(found - expected) <= allowed)[faint].all()
    if agreed.all():
        return value, slopes

    doubts = np.zeros(slopes.shape)
    for j in np.flatnonzero(~agreed.all(axis=1)):
        search, column = partial(_search, attempt, x, value), change[:, j] / share
        if np.isnan(found := search(column)).any():  # some state leaves the domain either way
            found = search(column.clip(min=0)) + search(column.clip(max=0))
        slopes[:, j], doubts[:, j] = found * (share * nudges[j])
    scale = (np.abs(slopes) * weights).max(axis=1) + 0.3 * noise
    slack = 1e3 * EPS * there * (R is None)  # a state cannot hold so small a spread
    doubtful = np.isnan(slopes) | (doubts * weights > (TRUST * scale + slack)[:, None])
    if len(rows := np.nonzero(doubtful)[0]):
        name, prefix = ("step", "") if R is None else ("measurement", "measurement_")
        text = f"the slope of entry {rows[0]} of the {name} cannot be trusted: near x it"
        advice = f"Give the model a {prefix}linearization, or use EnsembleFilter"
        if np.isnan(slopes).any():
            raise ValueError(f"{text} fails on both sides. {advice}")
        warnings.warn(f"{text} has a kink, a jump, a cusp or noise. {advice}", stacklevel=3)
    return value, slopes


def _attempt(function: Map, rows: int, X: Array) -> Array:
    """The function of each column, or NaN for one that is outside its domain."""
    try:
        return function(X)
    except (ValueError, ArithmeticError):
        if X.shape[1] == 1:
            return np.full((rows, 1), np.nan)
    return np.hstack([_attempt(function, rows, x[:, None]) for x in X.T])


def _search(function: Map, x: Array, value: Array, column: Array) -> Array:
    """The slope of each value along a column, and in a second row how far it may be wrong.

    On each side, a slope has settled where three steps in a row give the same. A jump or the edge
    of a domain spoils only one side, and at a kink the two settle on different slopes. A noisy
    function may settle on neither, and then central differences, which can be wider, do better.
    """
    values = function(x[:, None] + np.outer(column, STEPS)) - value[:, None]
    slopes = values.reshape(-1, *STEPS.shape) / STEPS  # (values, sides, steps)
    secants = _best(np.isnan(slopes)[..., ::-1], slopes[..., ::-1])  # the widest on each side
    widest = np.abs(secants)[..., None]
    slopes[(slopes == 0) & (widest != 0)] = np.nan  # these steps were rounded away
    largest = np.fmax.reduce(widest[..., 0], axis=1)

    central = np.average(slopes, 1, [BEHIND, 1])
    doubts = np.abs(np.diff(central)) + 3 * TRUST * np.ptp(slopes[..., 1:], axis=1)
    across, doubt = _best(doubts, central[:, 1:]), np.fmin.reduce(doubts, axis=1)

    changes, slopes = np.abs(np.diff(slopes)), slopes[..., 2:]
    errors = changes[..., 1:] + changes[..., :-1] / 7  # round-off is 7 times more at the next step
    # A slope far steeper than the widest must agree better, since noise can do so by chance.
    shares = np.where(errors == 0, 0, errors / np.sqrt(widest * np.maximum(abs(slopes), widest)))
    # Of the steps that give six digits, the smallest is the least likely to span a kink.
    ranks, settled = np.maximum(shares, 1e-6), np.fmin.reduce(shares, axis=-1) < TRUST
    sides = np.nan_to_num(_best(ranks, slopes))
    # Curvature puts the two sides off in opposite ways, so it cancels in this weighted mean.
    weights = np.where(settled, 1 / np.maximum(_best(ranks, errors), 1e-200), 0)
    mean = (sides * (weights / weights.sum(axis=1, keepdims=True))).sum(axis=1)
    kink = np.ptp(sides, axis=1) > 3 * TRUST * np.maximum(largest, np.abs(sides).max(axis=1))
    both, one = settled.all(axis=1), settled.any(axis=1) & ~(doubt < TRUST * largest)
    doubt = np.where(both | np.isnan(doubt), largest, doubt)
    across = np.where(np.isnan(across), _best(-widest[..., 0], secants), across)
    return np.where(np.where(both, ~kink, one), [mean, 0 * mean], np.array([across, doubt]))


def _best(keys: Array, values: Array) -> Array:
    """Along the last axis, the first value at which the key is least, and not NaN."""
    return np.take_along_axis(values, np.fmin(keys, np.inf).argmin(-1)[..., None], -1)[..., 0]
