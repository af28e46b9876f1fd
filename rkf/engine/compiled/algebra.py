"""Small dense algebra for the compiled loop. Results go into arrays that the caller gives."""

from __future__ import annotations

from math import sqrt
from typing import Any

from llvmlite import binding, ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from rkf.support.covariance import ROUND_OFF
from rkf.support.matrices import EPS, Array

# Nothing here allocates, so Numba need not count references, which costs more than a small step.
# A product and a sum may be fused, but nothing is reordered, and NaN keeps its meaning.
OPTIONS: Any = dict(error_model="numpy", fastmath={"contract"}, _nrt=False, no_cfunc_wrapper=True)
_INNER: Any = OPTIONS | dict(no_cpython_wrapper=True)
routine: Any = njit(**_INNER)
inlined: Any = njit(**_INNER, forceinline=True)

BAND = 24  # the fewest rows of a large symmetric product that are found at once
TINY = 32  # multiplications, up to which a product takes less time than the call of BLAS
DOUBTFUL = 1e-11  # a pivot this far below its variance may be nothing but round-off
PLAIN, TURNED = b"NT"

binding.add_symbol("rkf_dgemm", get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))


def _call_dgemm(_: Any, packed: Any) -> Any:
    """SciPy's BLAS product. Unlike ``np.dot``, it can add to its result or fill a part of it.

    It takes a tuple of the usual arguments, without the second, which is always `PLAIN`.
    """
    letter, size, real = types.uint8, types.int32, types.float64
    kinds = letter, size, size, size, real, None, size, None, size, real, None, size

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        pointers = []  # Fortran takes everything by address
        values = cgutils.unpack_tuple(builder, arguments[0])
        for value, found, kind in zip(values, packed, kinds, strict=True):
            if kind is None:
                pointers.append(context.make_array(found)(context, builder, value).data)
            else:
                number = context.cast(builder, value, found, kind)
                pointers.append(cgutils.alloca_once_value(builder, number))
        pointers.insert(1, cgutils.alloca_once_value(builder, ir.IntType(8)(PLAIN)))
        form = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(cgutils.get_or_insert_function(builder.module, form, "rkf_dgemm"), pointers)

    return types.void(packed), build


_dgemm: Any = intrinsic(_call_dgemm)


@routine
def product(out: Array, X: Array, Y: Array, scale: float, old: float) -> None:
    """out = scale X Y + old out. Spare rows of out and Y are ignored."""
    (rows, inner), columns = X.shape, Y.shape[1]
    if rows * inner * columns > TINY:
        _dgemm((PLAIN, columns, rows, inner, scale, Y, columns, X, inner, old, out, columns))
        return
    for i in range(rows):
        for j in range(columns):
            total = 0.0
            for s in range(inner):
                total += X[i, s] * Y[s, j]
            out[i, j] = scale * total + (old * out[i, j] if old else 0.0)


@routine
def turned_product(out: Array, X: Array, Y: Array, scale: float, old: float) -> None:
    """out = scale X Y' + old out."""
    (rows, inner), columns = X.shape, len(Y)
    _dgemm((TURNED, columns, rows, inner, scale, Y, inner, X, inner, old, out, columns))


@routine
def lower_product(out: Array, X: Array, Y: Array) -> None:
    """At least the lower triangle of X Y, which is square."""
    n = len(X)
    band = n if n < 2 * BAND else max(BAND, n // 32 * 8)
    for i in range(0, n, band):
        end = min(i + band, n)
        _dgemm((PLAIN, end, end - i, n, 1.0, Y, n, X[i:], n, 0.0, out[i:], n))


@routine
def sparse_product(out: Array, X: Array, Y: Array) -> None:
    """out = X Y, for an X that is mostly zeros."""
    for i in range(len(X)):
        for j in range(Y.shape[1]):
            out[i, j] = 0.0
        for s in range(X.shape[1]):
            x = X[i, s]
            if x != 0:
                for j in range(Y.shape[1]):
                    out[i, j] += x * Y[s, j]


@routine
def copy(out: Array, X: Array) -> None:
    """Fill ``out`` from the first rows of X."""
    for i in range(len(out)):
        for j in range(out.shape[1]):
            out[i, j] = X[i, j]


@routine
def transpose(out: Array, X: Array) -> None:
    """Fill ``out`` from the first rows of X, turned."""
    for i in range(len(out)):
        for j in range(out.shape[1]):
            out[i, j] = X[j, i]


@routine
def cholesky(L: Array, inverse: Array, W: Array, missing: Array) -> bool:
    """Factor the lower triangle of W as L L', with the inverses of L's diagonal. False if in doubt.

    A missing sensor gets a row of the identity, and an inverse of zero that drops it from
    whatever is then solved.
    """
    for i in range(len(W)):
        pivot = W[i, i]
        for j in range(i):
            total = W[i, j]
            for s in range(j):
                total -= L[i, s] * L[j, s]
            L[i, j] = 0.0 if missing[i] else total * inverse[j]
            pivot -= L[i, j] ** 2
        if missing[i]:
            L[i, i], inverse[i] = 1.0, 0.0
        elif pivot > DOUBTFUL * abs(W[i, i]):
            L[i, i] = sqrt(pivot)
            inverse[i] = 1 / L[i, i]
        else:
            return False
    return True


@routine
def whiten(X: Array, L: Array, inverse: Array) -> None:
    """X becomes X L'⁻¹."""
    for j in range(len(L)):
        for i in range(len(X)):
            total = X[i, j]
            for s in range(j):
                total -= X[i, s] * L[j, s]
            X[i, j] = total * inverse[j]


@routine
def to_gain(out: Array, X: Array, L: Array, inverse: Array) -> None:
    """out = X L⁻¹, which turns a gain for whitened innovations into one for plain ones."""
    for j in range(len(L) - 1, -1, -1):
        for i in range(len(out)):
            total = X[i, j]
            for s in range(j + 1, len(L)):
                total -= out[i, s] * L[s, j]
            out[i, j] = total * inverse[j]


@routine
def factor(F: Array, P: Array, sizes: Array) -> None:
    """F' F = P, by pivoted Cholesky, as in `rkf.support.covariance.factor`. P is used up."""
    n, largest, proper = len(P), 0.0, True
    for i in range(n):
        sizes[i] = P[i, i] if P[i, i] > 0 else 1.0
        for j in range(i + 1):
            largest, F[i, j], F[j, i] = max(largest, abs(P[i, j])), 0.0, 0.0
            proper &= abs(P[i, j]) <= (1 + ROUND_OFF) * sqrt(sizes[i]) * sqrt(sizes[j])
    for rank in range(n):
        pivot, best = -1, 8 * n * EPS
        for i in range(n):
            left = P[i, i] / (sizes[i] if proper else largest)
            if left > best:
                pivot, best = i, left
        if pivot < 0:
            return
        deviation = sqrt(P[pivot, pivot])
        for j in range(n):
            F[rank, j] = P[pivot, j] / deviation
        for i in range(n):
            share = F[rank, i]
            for j in range(n):
                P[i, j] -= share * F[rank, j]
        for j in range(n):
            P[pivot, j] = P[j, pivot] = 0.0
