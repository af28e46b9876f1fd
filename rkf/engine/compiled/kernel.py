"""The loop of `rkf.engine.loop` and the gains of `rkf.filters.kalman`, in one function.

With W = L L' and U = P C' L'⁻¹, the analysis is Pa = P - U U' and za = z + U L⁻¹ e. The estimate z
is held as one more row under P, so that each product moves both.
"""

from __future__ import annotations

from math import inf, sqrt

from numba import types

from rkf.engine.compiled import four
from rkf.engine.compiled.algebra import (
    cholesky,
    copy,
    factor,
    inlined,
    lower_product,
    product,
    routine,
    sparse_product,
    to_gain,
    transpose,
    turned_product,
    whiten,
)
from rkf.engine.joseph import CANCELLED, MILD, SEVERE
from rkf.engine.schedule import SETTLED
from rkf.engine.step import SINGULAR
from rkf.support.matrices import Array


@routine
def _amplification(X: Array, L: Array, inverse: Array, terms: Array) -> float:
    """The trace in `rkf.engine.step.redundant`. X becomes L'⁻¹."""
    for i in range(len(X)):
        for j in range(len(X)):
            X[i, j] = i == j
    whiten(X, L, inverse)
    total = 0.0
    for i in range(len(X)):
        for j in range(len(X)):
            total += terms[i] * X[i, j] ** 2
    return total


@routine
def _joseph(
    P: Array, K: Array, PC: Array, Ct: Array, R: Array, severe: bool, square: Array, tall: Array
) -> None:
    """P becomes (I - KC) P (I - KC)' + K R K', as in `rkf.engine.joseph.joseph`."""
    n = len(P)
    F, spare = square[0, :n], tall[:n]
    if severe:
        factor(F, P, square[0, n])
        product(spare, F, Ct, 1.0, 0.0)
        turned_product(square[1, :n], spare, K, 1.0, 0.0)
        for i in range(n):
            for j in range(n):
                left = F[i, j] - square[1, i, j]
                F[i, j] = 0.0 if abs(left) < CANCELLED * abs(F[i, j]) else left
        transpose(square[1, :n], F)
        product(P, square[1, :n], F, 1.0, 0.0)
        product(spare, K, R, -1.0, 0.0)
    else:
        turned_product(P, K, PC, -1.0, 1.0)
        product(spare, P, Ct, 1.0, 0.0)
        product(spare, K, R, -1.0, 1.0)
    turned_product(P, spare, K, -1.0, 1.0)
    for i in range(n):
        for j in range(i):
            P[i, j] = P[j, i] = (P[i, j] + P[j, i]) / 2


@routine
def _same(before: Array, P: Array, deviations: Array) -> bool:
    """The test of `rkf.engine.schedule`."""
    for i in range(len(P)):
        deviations[i] = sqrt(SETTLED * abs(P[i, i]))
        for j in range(i + 1):
            if not abs(P[i, j] - before[i, j]) <= deviations[i] * deviations[j] < inf:
                return False
    return True


@inlined
def _changes(missing: Array, k: int) -> bool:
    changed = False
    for i in range(missing.shape[1]):
        changed |= missing[k, i] != missing[k - 1, i]
    return changed


def steps(
    As: Array,  # the matrices, each for one step or for all of y
    Cs: Array,
    Vs: Array,
    Rs: Array,
    GSs: Array,  # empty for zero
    y: Array,  # less D u
    drift: Array,  # B u; empty for zero
    missing: Array,  # for these steps and all the later ones
    sparse: bool,  # whether A is mostly zeros
    patience: int,  # stop if the gain has settled for this many steps to come; 0 if it cannot
    M: Array,  # P over z, which the loop moves on
    forecasts: Array,  # the results
    analyses: Array,
    innovations: Array,
    standardized: Array,  # the same, whitened
    scale: Array,  # the diagonals of L
    Ps: Array,  # Pf and Pa; empty if not wanted
    gains: Array,  # K, and J if there is one; empty if not wanted
    roots: Array,  # with them, L'
    square: Array,  # room to work in
    tall: Array,
    wide: Array,
    small: Array,
    deviations: Array,
) -> tuple[int, bool]:
    """Filter the rows of y. Returns the steps taken, and whether the gain has settled.

    It stops before a step whose innovation covariance is in doubt.
    """
    n, p = M.shape[1], y.shape[1]
    P, z = M[:n], M[n]
    T, spare, At, before = square[0], square[1, :n], square[2, :n], square[3, :n]
    U, PC, K, Ct, GS_whitened = tall[0], tall[1, :n], tall[2, :n], tall[3, :n], tall[4, :n]
    W, L, precision, inverse = small[0], small[1], small[2], small[3, 0]
    terms = small[4, 0]
    results = forecasts, analyses, innovations, standardized, scale
    few = n <= 4 and not (len(GSs) or len(Ps) or len(gains))
    settled, invertible, stale = False, False, True
    calm = 0  # steps since the set of missing sensors changed

    for k in range(len(y)):
        A, C = As[min(k, len(As) - 1)], Cs[min(k, len(Cs) - 1)]
        V, R = Vs[min(k, len(Vs) - 1)], Rs[min(k, len(Rs) - 1)]
        absent, seen = missing[k], 0
        for i in range(p):
            seen += not absent[i]
        calm = 0 if k == 0 or _changes(missing, k) else calm + 1
        settled &= calm > 0
        testing = patience > 0 and calm % 8 == 7 and not settled
        testing &= not (stale and patience > len(missing))  # `four` outruns a settled step here
        plain = few and not (testing or settled)
        if plain and four.step(k, (A, C, V, R), y, drift, missing, M, results):
            stale = True
            continue
        if stale or k < len(As):
            transpose(At, A)
        if stale or k < len(Cs):
            transpose(Ct, C)
        if seen and (stale or calm == 0 or k < len(Rs)):
            for i in range(p):
                terms[i] = R[i, i]
            invertible = (
                cholesky(L, inverse, R, absent) and _amplification(W, L, inverse, terms) < SEVERE
            )
            turned_product(precision, W, W, 1.0, 0.0)
        stale = False
        if testing:
            copy(before, P)
        top = n if settled else 0  # once P has settled, only z moves

        # The innovation, and its covariance.
        product(U[top:], M[top:], Ct, 1.0, 0.0)
        mild, severe = True, False
        if not settled:
            product(W, C, U, 1.0, 0.0)
            reduction = 0.0
            for i in range(p):
                for j in range(p):
                    W[i, j] += R[i, j]
                    reduction += W[i, j] * precision[i, j]
                severe |= not absent[i] and W[i, i] > SEVERE * R[i, i]
            if not cholesky(L, inverse, W, absent):
                return k, False
            mild = not seen or (invertible and reduction <= MILD)
            if not mild:
                copy(PC, U)
                for i in range(p):  # at least those of `rkf.engine.joseph.terms`
                    terms[i] = R[i, i]
                    for j in range(n):
                        terms[i] += n * C[i, j] ** 2 * abs(P[j, j])
                if not _amplification(W, L, inverse, terms) < SINGULAR / 100:
                    return k, False
        for i in range(p):
            U[n, i] -= y[k, i]
            innovations[k, i] = -U[n, i]
        whiten(U[top:], L, inverse)
        for i in range(p):
            standardized[k, i], scale[k, i] = -U[n, i], L[i, i]
        for i in range(n):
            forecasts[k, i] = z[i]

        # The analysis.
        if len(Ps):
            copy(Ps[0, k], P)
        if not settled:
            transpose(wide, U)
            if len(gains) or not mild:
                to_gain(K, U, L, inverse)
        if not mild:
            _joseph(P, K, PC, Ct, R, severe, square, tall[5])
        if seen:
            first = top if mild else n
            product(M[first:], U[first:], wide, -1.0, 1.0)
        for i in range(n):
            analyses[k, i] = z[i]
        if len(Ps):
            copy(Ps[1, k], Ps[1, k - 1] if settled else P)

        # The forecast.
        if sparse and not settled:
            product(T[n:], M[n:], At, 1.0, 0.0)
            sparse_product(spare, A, P)
            transpose(T[:n], spare)
            sparse_product(P, A, T)
        else:
            product(T[top:], M[top:], At, 1.0, 0.0)
            if not settled:
                lower_product(P, A, T)
        for i in range(n):
            z[i] = T[n, i] + drift[k, i] if len(drift) else T[n, i]
        if len(GSs):
            if not settled:
                copy(GS_whitened, GSs[min(k, len(GSs) - 1)])
                whiten(GS_whitened, L, inverse)
                product(PC, A, U, 1.0, 0.0)
                turned_product(P, PC, GS_whitened, -1.0, 1.0)
                turned_product(P, GS_whitened, PC, -1.0, 1.0)
                turned_product(P, GS_whitened, GS_whitened, -1.0, 1.0)
            turned_product(M[n:], U[n:], GS_whitened, -1.0, 1.0)
        if not settled:
            for i in range(n):
                for j in range(i + 1):
                    P[i, j] = P[j, i] = P[i, j] + V[i, j]
        if len(gains):
            copy(gains[0, k], K)
            transpose(roots[k], L)
        if len(gains) > 1:
            to_gain(gains[1, k], GS_whitened, L, inverse)

        if testing:
            settled = _same(before, P, deviations)
            for i in range(p):
                settled &= abs(scale[k - 1, i] / scale[k, i] - 1) <= SETTLED
            if settled:
                ahead = 1
                while ahead <= patience and k + ahead < len(missing):
                    if _changes(missing, k + ahead):
                        break
                    ahead += 1
                if ahead > patience:
                    return k + 1, True
    return len(y), False


def _array(dimensions: int, kind: types.Type = types.float64, fixed: bool = False) -> types.Type:
    return types.Array(kind, dimensions, "C", readonly=fixed)


# There is one compiled version for every size and kind of model.
SIGNATURE = (
    *[_array(3, fixed=True)] * 5,
    *[_array(2, fixed=True)] * 2,
    *(_array(2, types.bool_, fixed=True), types.bool_, types.intp),
    *map(_array, (2, 2, 2, 2, 2, 2, 4, 4, 3, 3, 3, 2, 3, 1)),
)
