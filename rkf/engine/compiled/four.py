"""An ordinary step for up to four states, held in the processor's registers.

At that size a loop or a call of BLAS costs more than its arithmetic. Vectors here are tuples of
four numbers, padded with zeros, and independent sensors are read one at a time.

It makes the rows for four states in the benchmark ``unsettled`` three to five times as quick as
the general step does, and takes a fifth off the fit to the Nile in the benchmark ``fit``.
"""

from __future__ import annotations

from math import sqrt

from numba import intp

from rkf.engine.compiled.algebra import inlined
from rkf.engine.joseph import MILD
from rkf.support.matrices import Array

Vector = tuple[float, float, float, float]
Square = tuple[Vector, Vector, Vector, Vector]


@inlined
def _row(X: Array, i: int) -> Vector:
    n = X.shape[1] if i < len(X) else 0
    return (
        X[i, 0] if n > 0 else 0.0,
        X[i, 1] if n > 1 else 0.0,
        X[i, 2] if n > 2 else 0.0,
        X[i, 3] if n > 3 else 0.0,
    )


@inlined
def _square(X: Array) -> Square:
    i = intp(0)  # Numba would compile `_row` anew for each literal number
    return _row(X, i), _row(X, i + 1), _row(X, i + 2), _row(X, i + 3)


@inlined
def _put(X: Array, i: int, v: Vector) -> None:
    for j in range(4):
        if j < X.shape[1]:
            X[i, j] = v[j]


@inlined
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]


@inlined
def _times(M: Square, v: Vector) -> Vector:
    return _dot(M[0], v), _dot(M[1], v), _dot(M[2], v), _dot(M[3], v)


@inlined
def _plus(a: Vector, s: float, b: Vector) -> Vector:
    return a[0] + s * b[0], a[1] + s * b[1], a[2] + s * b[2], a[3] + s * b[3]


@inlined
def _symmetric(a: Vector, b: Vector, c: Vector, d: Vector) -> Square:
    """From the upper triangle of these rows. The compiler then never works out the rest."""
    return a, (a[1], b[1], b[2], b[3]), (a[2], b[2], c[2], c[3]), (a[3], b[3], c[3], d[3])


@inlined
def step(
    k: int,
    matrices: tuple[Array, Array, Array, Array],
    y: Array,
    drift: Array,
    missing: Array,
    M: Array,
    results: tuple[Array, Array, Array, Array, Array],
) -> bool:
    """Step k of `kernel.steps`. False, with M as it was, if a sensor needs more care."""
    (As, C, Vs, R), (forecasts, analyses, innovations, standardized, scale) = matrices, results
    n = M.shape[1]
    P, before = _square(M[:n]), _row(M, n)
    z = before
    for i in range(len(C)):
        innovations[k, i], standardized[k, i], scale[k, i] = 0.0, 0.0, 1.0
        if missing[k, i]:
            continue
        c = _row(C, i)
        h = _times(P, c)
        w = _dot(c, h) + R[i, i]
        ordinary = 0 < w <= MILD * R[i, i]
        for j in range(i):
            ordinary &= R[i, j] == 0
        if not ordinary:
            return False
        e, s = y[k, i] - _dot(c, z), 1 / w
        K = h[0] * s, h[1] * s, h[2] * s, h[3] * s
        z = _plus(z, e, K)
        P = _symmetric(
            _plus(P[0], -K[0], h),
            _plus(P[1], -K[1], h),
            _plus(P[2], -K[2], h),
            _plus(P[3], -K[3], h),
        )
        innovations[k, i], scale[k, i] = y[k, i] - _dot(c, before), sqrt(w)
        standardized[k, i] = e * s * scale[k, i]
    _put(forecasts, k, before)
    _put(analyses, k, z)

    A, V = _square(As), _square(Vs)
    _put(M, n, _plus(_times(A, z), 1.0, _row(drift, k)))
    P = _symmetric(
        _plus(V[0], 1.0, _times(A, _times(P, A[0]))),
        _plus(V[1], 1.0, _times(A, _times(P, A[1]))),
        _plus(V[2], 1.0, _times(A, _times(P, A[2]))),
        _plus(V[3], 1.0, _times(A, _times(P, A[3]))),
    )
    for i in range(4):
        if i < n:
            _put(M, i, P[i])
    return True
