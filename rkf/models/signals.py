"""Checking readings and inputs, and recording series whose rows may change in length."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np

from rkf.models.linear import Model
from rkf.support.matrices import Array, numbers
from rkf.support.memory import require_memory
from rkf.support.timeline import oldest_first as oldest_first

Series = Any  # an array with time first, or a list of arrays where sizes change


def series(name: str, value: Any, width: int, noun: str, *, gaps: bool = False) -> Series:
    """A checked series with one row a step; ``width`` is the length of its first row."""
    if gaps:
        value = _with_whole_gaps(value, lambda k: width)
    if isinstance(value, list | tuple) and len({_length(row) for row in value}) > 1:
        rows = [numbers(f"{name}[{k}]", row, gaps=gaps) for k, row in enumerate(value)]
        return [np.atleast_1d(row) for row in rows]
    array = numbers(name, value, gaps=gaps)
    if array.ndim < 2 and width == 1:
        array = array.reshape(-1, 1)
    if array.ndim != 2 or array.shape[1] != width:
        raise ValueError(
            f"{name} has shape {array.shape}; expected (steps, {width}), one column for each {noun}"
        )
    return array


def _length(row: Any) -> int:
    return len(row) if isinstance(row, list | tuple) else np.size(row)


def _is_absent(row: Any) -> bool:
    return row is None or row is np.ma.masked


def _with_whole_gaps(value: Any, width: Callable[[int], int]) -> Any:
    """A sequence of rows, with a row of NaN for each step that is given as None."""
    objects = getattr(value, "dtype", None) == np.dtype(object) and np.ndim(value) == 1
    if not (objects or isinstance(value, list | tuple | deque)) or np.ma.isMaskedArray(value):
        return value
    if not any(map(_is_absent, value)):
        return list(value)
    rows = [np.full(width(k), np.nan) if _is_absent(row) else row for k, row in enumerate(value)]
    return [row if hasattr(row, "__len__") else [row] for row in rows]


def reading(name: str, value: Any, k: int, size: int) -> Array:
    """The checked reading of one step. None says that every sensor is missing."""
    if _is_absent(value):
        return np.full(size, np.nan)
    row = np.atleast_1d(numbers(name, value, gaps=True))
    check_row(name, row, k, size)
    return row


def readings(model: Model, y: Any) -> Series:
    """The checked readings of a run."""
    if "C" in model.varying:
        y = _with_whole_gaps(y, lambda k: model.compact(k).C.shape[0])
    y = series("y", y, model.n_sensors, "sensor", gaps=True)
    if len(y) == 0:
        raise ValueError("y has no rows; expected at least one reading")
    check_horizon(model, len(y))
    return y


def record(model: Model, y: Any, u: Any) -> tuple[Series, Series | None]:
    """The checked readings and inputs of a run, oldest first."""
    y, u = oldest_first(y=y, u=u)
    y = readings(model, y)
    return y, inputs(model, u, len(y))


def flat(values: Series) -> np.ndarray:
    """All the entries of a series, in one vector."""
    return np.concatenate(values) if isinstance(values, list) else values.ravel()


def check_horizon(model: Model, steps: int) -> None:
    """Refuse a run that is longer than the model's sequences."""
    for name in model.varying:
        length = getattr(model, name).length
        if length is not None and length < steps:
            raise ValueError(f"{name} is given for {length} steps, but {steps} are needed")


def _inputs_expected(u: Any, count: int) -> bool:
    if u is not None and not count:
        raise ValueError("u is given, but the model has no inputs")
    if u is None and count:
        raise ValueError(f"u is missing, but the model has inputs ({count}); pass u=0 for none")
    return count > 0


def input_row(u: Any, k: int, count: int) -> Array | None:
    """The checked input of one step. A scalar is held on every input."""
    if not _inputs_expected(u, count):
        return None
    row = numbers("u", u)
    row = row if row.ndim else np.full(count, row)
    check_row("u", row, k, count)
    return row


def inputs(model: Model, u: Any, steps: int) -> Series | None:
    """The checked inputs of a run. A scalar is held on every input throughout."""
    if not _inputs_expected(u, model.n_inputs):
        return None
    if np.isscalar(u):
        level = numbers("u", u)
        if {"B", "D"} & set(model.varying):
            return stack([np.full(model.compact(k).n_inputs, level) for k in range(steps)])
        return np.broadcast_to(level, (steps, model.n_inputs))
    u = series("u", u, model.n_inputs, "input")
    if len(u) != steps:
        raise ValueError(f"u has {len(u)} rows; expected {steps}, one for each step")
    return u


def check_row(name: str, row: Array, k: int, size: int) -> None:
    """Refuse a row of y or u that does not fit the matrices of step k."""
    if row.shape != (size,):
        raise ValueError(f"{name} at step {k} has shape {row.shape}; expected ({size},)")


def check_state_size(k: int, size: int, columns: int) -> None:
    """Refuse a sequence of matrices A whose sizes do not chain."""
    if size != columns:
        raise ValueError(
            f"A at step {k} has {columns} columns; expected {size}, the rows of A at step {k - 1}"
        )


def stack(rows: list[Array]) -> Series:
    """One array with time first if the rows have one shape, otherwise the list."""
    return np.array(rows) if len({row.shape for row in rows}) == 1 else rows


class Rows:
    """A series filled in order of time: an array until a row of another shape arrives."""

    def __init__(self, steps: int, shape: tuple[int, ...]) -> None:
        advice = "Name the states to record with keep, or step through the record with stream()."
        require_memory(
            2 * steps * prod(shape), f"a record of {steps} rows of shape {shape}", advice
        )
        self.shape: tuple[int, ...] | None = shape
        self.values: Series = np.empty((steps, *shape))

    def put(self, k: int, row: Array) -> None:
        """Store the row of step k."""
        if row.shape != self.shape:
            if self.shape is not None:
                self.shape, self.values = None, list(self.values)
            row = row.copy()
        self.values[k] = row
