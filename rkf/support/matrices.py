"""Turning what a caller passes into checked, read-only matrices."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Set
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator
from scipy.sparse.linalg import aslinearoperator as operator

from rkf.support.memory import require_memory, require_states

Array: TypeAlias = NDArray[Any]
Indices: TypeAlias = NDArray[np.intp]
Matrix: TypeAlias = Any  # an array, a SciPy sparse array or a LinearOperator
Check: TypeAlias = Callable[[str, Any], Matrix]

EPS = float(np.finfo(float).eps)
DENSE_UP_TO = 200  # rows or columns, up to which an array is quicker than a sparse matrix
SMALL = DENSE_UP_TO  # its released name


class HorizonError(ValueError):
    """A sequence of matrices ends before the step that is needed."""


class Varying:
    """A matrix that changes with the step: ``matrix[k]``, or ``matrix(k)``, is its value at k.

    ``length`` is the number of steps that a sequence covers, and None for a function.
    """

    def __init__(self, name: str, get: Callable[[int], Matrix], length: int | None) -> None:
        self.name, self.get, self.length = name, get, length

    def __getitem__(self, k: int) -> Matrix:
        if k < 0 or (self.length is not None and k >= self.length):
            given = "from step 0" if self.length is None else f"for steps 0 to {self.length - 1}"
            raise HorizonError(f"{self.name} is given {given}, but step {k} is needed")
        return self.get(k)

    __call__ = __getitem__
    __iter__ = None  # indexing never raises IndexError, so Python must not iterate by it


def at(value: Matrix | Varying, k: int) -> Matrix:
    """The value at step k of a matrix that may or may not vary."""
    return value[k] if isinstance(value, Varying) else value


def derive(name: str, function: Callable[..., Matrix], *values: Any) -> Any:
    """``function(*values)``: computed once if no value varies, otherwise at each step."""
    varying = [value for value in values if isinstance(value, Varying)]
    if not varying:
        return function(*values)
    length = min((value.length for value in varying if value.length is not None), default=None)
    return Varying(name, partial(_derived, function, values), length)


def _derived(function: Callable[..., Matrix], values: tuple[Any, ...], k: int) -> Matrix:
    return function(*[at(value, k) for value in values])


def numbers(name: str, value: Any, *, gaps: bool = False) -> Array:
    """Finite, read-only floats: a copy, unless they were read-only already.

    With ``gaps``, NaN may mark a missing entry.
    """
    try:
        raw = np.asarray(_unmasked(value))
        if raw.dtype.kind in "OUS":
            raw = raw.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from None
    if raw.dtype.kind not in "biuf":
        raise ValueError(f"{name} has {raw.dtype} entries; expected real numbers")
    frozen = raw.flags.owndata and not raw.flags.writeable
    if raw.size > 1_000_000:
        require_memory(raw.size, f"{name}, of shape {raw.shape},", "Give a smaller or sparse one.")
    array = np.array(raw, dtype=float, order="C", copy=None if frozen else True)
    flat = array.ravel()
    # One quick pass clears most arrays. np.vdot would wake NumPy's BLAS threads, which then spin
    # for long enough to slow SciPy's in the compiled loop.
    if not np.isfinite(np.einsum("i,i", flat, flat)):
        _require_finite(name, array, gaps)
    array.flags.writeable = False
    return array


def _unmasked(value: Any) -> Any:
    """The value with NaN for what is masked or NA, at any depth: NumPy would drop the masks."""
    if type(value) is np.ndarray and value.dtype != object:
        return value
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    if hasattr(value, "isna"):  # pandas, whose NA is not a float
        return np.where(value.isna(), np.nan, value.to_numpy())
    if isinstance(value, np.ndarray) and value.dtype == object:
        return _unmasked(value.tolist())
    if isinstance(value, list | tuple | deque) and not set(map(type, value)) <= {float, int}:
        return [_unmasked(item) for item in value]
    return np.nan if type(value).__name__ == "NAType" else value


def _require_finite(name: str, array: Array, gaps: bool) -> None:
    good = ~np.isinf(array) if gaps else np.isfinite(array)
    if not good.all():
        where = tuple(int(i) for i in np.argwhere(~good)[0])
        found = "NaN" if np.isnan(array[where]) else "an infinite value"
        expected = "finite numbers" + (", or NaN for a missing reading" if gaps else "")
        place = f" at {list(where)}" if where else ""
        raise ValueError(f"{name} has {found}{place}; expected {expected}")


def matrix(name: str, value: Any, vector: str | None = None) -> Matrix:
    """One checked matrix. ``vector`` says whether 1-D input is a "row" or a "column"."""
    if isinstance(value, LinearOperator) or sparse.issparse(value):
        require_states(max(value.shape), name)
    if isinstance(value, LinearOperator):
        probe = np.random.default_rng(0).standard_normal(value.shape[1])
        numbers(f"the product of {name} with a vector", value @ probe)
        return value
    if sparse.issparse(value):
        result = sparse.csr_array(value, copy=True)
        result.sum_duplicates()
        numbers(f"{name} (among its stored entries)", result.data)
        result = result.astype(float, copy=False)
        result.data.flags.writeable = False
    else:
        result = numbers(name, value)
        if result.ndim < 2 and (result.size == 1 or vector):
            result = result.reshape((1, -1) if vector == "row" else (-1, 1))
    if result.ndim != 2 or 0 in result.shape:
        raise ValueError(
            f"{name} has shape {result.shape}; expected a matrix with rows and columns, or a "
            "sequence of such matrices"
        )
    return result


def dense_matrix(name: str, value: Any, vector: str | None = None) -> Array:
    """`matrix`, as an array."""
    return dense(matrix(name, value, vector))


def maybe_varying(name: str, value: Any, check: Check = matrix) -> Any:
    """Check a constant matrix, a sequence of matrices with time first, or a function of k."""
    if callable(value) and not isinstance(value, LinearOperator):
        length = value.length if isinstance(value, Varying) else None
        return Varying(name, partial(_called, name, value, check), length)
    if _is_sequence(value):
        if check is matrix and isinstance(value, np.ndarray) and value.size:
            return Varying(name, numbers(name, value).__getitem__, len(value))
        items = [check(f"{name}[{k}]", item) for k, item in enumerate(value)]
        return Varying(name, items.__getitem__, len(items))
    return check(name, value)


def _called(name: str, function: Callable[[int], Any], check: Check, k: int) -> Matrix:
    return check(f"{name}({k})", function(k))


def _is_sequence(value: Any) -> bool:
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.ndim == 3
    if not isinstance(value, list | tuple | np.ndarray) or getattr(value, "ndim", 1) == 0:
        return False
    first = value[0] if len(value) else None
    if isinstance(first, list | tuple):
        return len(first) > 0 and np.ndim(first[0]) == 1
    return len(getattr(first, "shape", ())) == 2


def integer(name: str, value: Any, low: int, high: int | None = None) -> int:
    """A whole number from ``low`` to ``high``."""
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not whole or value < low or (high is not None and value > high):
        span = f"of at least {low}" if high is None else f"from {low} to {high}"
        raise ValueError(f"{name} is {value!r}; expected a whole number {span}")
    return int(value)


def positive(name: str, value: Any, *, zero: bool = False) -> float:
    """A finite number above zero, or with ``zero`` at least zero."""
    real = isinstance(value, int | float | np.integer | np.floating)
    if not real or not (0 <= value < np.inf) or (value == 0 and not zero):
        wanted = "a number that is not negative" if zero else "a positive number"
        raise ValueError(f"{name} is {value!r}; expected {wanted}")
    return float(value)


def choice(name: str, value: Any, *allowed: Any) -> None:
    """Refuse a value that is not one of those allowed."""
    if not isinstance(value, str | None) or value not in allowed:
        raise ValueError(f"{name} is {value!r}; expected one of {', '.join(map(repr, allowed))}")


def indices(name: str, value: Any, size: int, *, empty: bool = False) -> Indices:
    """Distinct indices below ``size``, in the order given, from integers, a slice or a mask."""
    if isinstance(value, slice):
        value = range(size)[value]
    found = np.atleast_1d(list(value) if isinstance(value, Set | Iterator) else value)
    if found.dtype == bool and found.shape == (size,):
        found = np.flatnonzero(found)
    if found.size == 0 and not empty:
        raise ValueError(f"{name} is empty; expected at least one index")
    if found.ndim != 1 or (found.size and found.dtype.kind not in "iu"):
        raise ValueError(f"{name} holds {found.dtype} of shape {found.shape}; expected integers")
    outside = found[(found < 0) | (found >= size)]
    if outside.size:
        raise ValueError(f"{name} holds {outside[0]}; expected indices from 0 to {size - 1}")
    if len(set(found.tolist())) < len(found):
        values, counts = np.unique(found, return_counts=True)
        raise ValueError(f"{name} holds {values[counts > 1][0]} twice; expected distinct indices")
    return found.astype(np.intp)


def dense(value: Matrix) -> Array:
    """Any kind of matrix as an array."""
    if isinstance(value, np.ndarray):
        return value
    require_memory(value.shape[0] * value.shape[1], f"an array of shape {value.shape}")
    if sparse.issparse(value):
        return value.toarray()
    rows, columns = value.shape
    if rows < columns:
        try:
            return np.asarray(value.T @ np.eye(rows), dtype=float).T
        except (NotImplementedError, TypeError):  # an operator without rmatvec
            return np.column_stack([value @ np.eye(1, columns, j)[0] for j in range(columns)])
    return np.asarray(value @ np.eye(columns), dtype=float)


def require_transpose(name: str, M: Matrix) -> None:
    """Refuse an operator that cannot be multiplied from the other side."""
    if isinstance(M, LinearOperator):
        try:
            M.T @ np.zeros(M.shape[0])
        except (NotImplementedError, TypeError):
            message = f"{name} has no transpose; give its LinearOperator an rmatvec"
            raise ValueError(message) from None


def product(left: Matrix, right: Matrix) -> Matrix:
    """``left @ right`` for any two kinds of matrix. It is sparse if both are, else dense."""
    if isinstance(left, LinearOperator) or isinstance(right, LinearOperator):
        right = dense(right)
    return left @ right


def compress(left: Matrix, M: Matrix, right: Matrix) -> Array:
    """left' M right, a few columns at a time, so that no large product is held."""
    blocks = (right[:, j : j + 32] for j in range(0, right.shape[1], 32))
    parts = [dense(left.T @ product(M, block)) for block in blocks]
    return np.hstack([np.empty((left.shape[1], 0)), *parts])


def side_by_side(a: Matrix, b: Matrix) -> Matrix:
    """[a, b], without making a large sparse matrix or an operator dense."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return np.hstack([a, b])
    split, width = a.shape[1], a.shape[1] + b.shape[1]
    first, second = sparse.eye_array(split, width), sparse.eye_array(b.shape[1], width, k=split)
    return operator(a) @ operator(first) + operator(b) @ operator(second)


def selection(size: int, chosen: Indices) -> Matrix:
    """The chosen columns of the identity."""
    if size <= DENSE_UP_TO:
        return np.ascontiguousarray(np.eye(size)[:, chosen])
    count = len(chosen)
    return sparse.csr_array((np.ones(count), (chosen, np.arange(count))), shape=(size, count))
