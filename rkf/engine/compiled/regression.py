"""The steps of `rkf.engine.diffuse`, for the compiled loop. That file explains them.

Each row of ``unknowns`` is one column of X there, after p entries that say how the whitened
innovation sees it. Only what moves the estimate is kept, and nothing that a smoother needs.
"""

from __future__ import annotations

from math import hypot, nan, sqrt

from rkf.engine.compiled.algebra import inlined, routine
from rkf.engine.diffuse import BESIDE
from rkf.engine.observability import CANCELLED
from rkf.support.matrices import Array


@inlined
def _cleaned(total: float, terms: float) -> float:
    return 0.0 if abs(total) < CANCELLED * terms else total


@routine
def _product(out: Array, terms: Array, x: Array, M: Array) -> None:
    """x M, with exact zeros where it cancels."""
    for j in range(M.shape[1]):
        out[j] = terms[j] = 0.0
    for i in range(len(x)):
        weight = x[i]
        if weight != 0:
            for j in range(M.shape[1]):
                out[j] += weight * M[i, j]
                terms[j] += abs(weight * M[i, j])
    for j in range(M.shape[1]):
        out[j] = _cleaned(out[j], terms[j])


@routine
def _gather(unknowns: Array, i: int, order: Array, total: Array, terms: Array) -> None:
    """Turn the unknowns in ``order`` so that sensor i sees only the first."""
    unit, length = abs(unknowns[order[0], i]), 0.0
    for s in range(len(total)):
        total[s] = terms[s] = 0.0
    for j in order:
        seen = unknowns[j, i] / unit
        before, length = length, sqrt(length**2 + seen**2)
        cos, sin = before / length, seen / length
        for s in range(len(total)):
            x = unknowns[j, s]
            unknowns[j, s] = _cleaned(cos * x - sin * total[s], abs(sin) * terms[s])
            total[s] = cos * total[s] + sin * x
            terms[s] = cos * terms[s] + abs(sin * x)
    for s in range(len(total)):
        unknowns[order[0], s] = _cleaned(total[s], terms[s])


@routine
def regress(
    unknowns: Array,
    infinite: Array,
    Ct: Array,
    L: Array,
    inverse: Array,
    U: Array,
    z: Array,
    standardized: Array,
    scale: Array,
    order: Array,
    work: Array,
) -> None:
    """Let the unknowns explain what they can of the innovation, and leave the rest in U[n]."""
    n, p = Ct.shape
    gain, terms, found = work[0], work[1], work[2]
    for j in range(len(unknowns)):
        _product(unknowns[j], terms, unknowns[j, p:], Ct)
        for i in range(p):
            total, size = unknowns[j, i], 0.0
            for s in range(i):
                total -= L[i, s] * unknowns[j, s]
                size += abs(L[i, s] * unknowns[j, s])
            unknowns[j, i] = _cleaned(total, size) * inverse[i]
    for s in range(p + n):
        found[s] = 0.0

    for i in range(p):
        pinning, count = False, 0
        for j in range(len(unknowns)):
            pinning |= infinite[j] and unknowns[j, i] != 0
        for j in range(len(unknowns)):  # sort those that take part, the best seen first
            if unknowns[j, i] != 0 and infinite[j] == pinning:
                place, count = count, count + 1
                while place and abs(unknowns[order[place - 1], i]) < abs(unknowns[j, i]):
                    order[place], place = order[place - 1], place - 1
                order[place] = j
        standardized[i] = innovation = -U[n, i] - found[i]
        if not count:
            continue
        _gather(unknowns, i, order[:count], gain, terms)
        first = order[0]
        size = unknowns[first, i]
        if pinning:
            for s in range(p + n):
                gain[s] = unknowns[first, s] / size
            for j in range(len(unknowns)):
                seen = unknowns[j, i]
                for s in range(p + n):
                    taken = gain[s] * seen
                    left = _cleaned(unknowns[j, s] - taken, abs(taken))
                    unknowns[j, s] = gain[s] if j == first else left
            deviation, standardized[i], infinite[first] = abs(size), nan, False
        else:
            deviation = hypot(1.0, size)
            standardized[i] /= deviation
            for s in range(p + n):
                unknowns[first, s] /= deviation
                gain[s] = unknowns[first, s] * (size / deviation)
        scale[i] *= deviation
        for s in range(p + n):
            found[s] += gain[s] * innovation

    for i in range(p):
        U[n, i] += found[i]
    for s in range(n):
        z[s] += found[p + s]


@routine
def carry(
    unknowns: Array,
    infinite: Array,
    ordinary: float,
    At: Array,
    U: Array,
    GS_whitened: Array,
    P: Array,
    work: Array,
) -> int:
    """Forecast the unknowns, and move those of ordinary size into P. Returns how many are left."""
    n, p, left = len(P), U.shape[1], 0
    moved, terms, limits = work[0], work[1], work[2]
    for s in range(n):
        limits[s] = max(ordinary, BESIDE * P[s, s])
    for j in range(len(unknowns)):
        for s in range(n):
            for i in range(p):
                unknowns[j, p + s] -= U[s, i] * unknowns[j, i]
        _product(moved, terms, unknowns[j, p:], At)
        joining = True
        for s in range(n):
            for i in range(p):
                moved[s] -= GS_whitened[s, i] * unknowns[j, i]
            joining &= moved[s] == 0 if infinite[j] else moved[s] ** 2 <= limits[s]
        if joining:
            for s in range(n):
                for i in range(n):
                    P[s, i] += moved[s] * moved[i]
        else:
            for s in range(n):
                unknowns[left, p + s] = moved[s]
            infinite[left], left = infinite[j], left + 1
    return left
