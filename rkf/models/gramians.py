"""Gramians of large discrete-time systems.

The series in powers of A needs only products with A and A'. Its time is proportional to n, and to
1 / (1 - spectral radius). Where that is too long and A is a sparse matrix, ADI takes its place.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.linalg import norm
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from rkf.models import adi
from rkf.models.pencil import Cayley, combine
from rkf.support import progress
from rkf.support.covariance import symmetric
from rkf.support.matrices import Array, Matrix, choice, require_transpose
from rkf.support.memory import TooLargeError, require_memory
from rkf.support.stability import ConvergenceError, UnstableError

ACCURACY = 1e-12
DEAD = 1e-8  # the squared length at which a random vector of unit entries has died out
MOST_TERMS = 20_000
QUICK = 3000  # terms, up to which the series is kept: it needs no factorization, and cannot stall
DENSE_FALLBACK = 2000  # up to this size, a series that is too slow gives way to the dense route
BLOCK = 5_000_000  # numbers in the columns that are summed together, which bounds the memory

T = TypeVar("T")


class SlowDecayError(UnstableError):
    """The system is too close to instability for a series in powers of A."""


MATRIX_FREE_ABOVE = 200  # states, above which a sparse A's Gramian is summed from products


def either_route(
    A: Matrix, method: str, with_arrays: Callable[[], T], with_products: Callable[[], T]
) -> T:
    """Take the dense or the matrix-free route, as ``method`` and the kind of A say."""
    choice("method", method, "auto", "dense", "matrix-free")
    n = A.shape[0]
    if method == "matrix-free" or (
        method == "auto" and n > MATRIX_FREE_ABOVE and not isinstance(A, np.ndarray)
    ):
        try:
            return with_products()
        except (SlowDecayError, ConvergenceError) as error:
            if method != "auto" or n > DENSE_FALLBACK:
                raise
            message = 'A decays too slowly for the matrix-free method; using method="dense"'
            if isinstance(error, ConvergenceError):
                message = 'the matrix-free method is not accurate here; using method="dense"'
            warnings.warn(message, stacklevel=3)
    require_memory(12 * n**2, f"a dense Gramian of {n} states")
    return with_arrays()


def _transpose(F: Matrix) -> Matrix:
    require_transpose("A", F)
    return sparse.csr_array(F.T) if sparse.issparse(F) else F.T


def powers_of(back: Matrix, X: Array, accuracy: float, what: str, advice: str) -> Iterator[Array]:
    """X, back X, back² X, ..., until each column has shrunk by the square root of ``accuracy``.

    A random vector must die out too. It finds a mode that does not decay, even one that X
    does not contain.
    """
    if not 1e-14 <= accuracy < 1:
        raise ValueError(f"accuracy is {accuracy}; expected a fraction from 1e-14 to 1")
    probe = np.random.default_rng(0).standard_normal(len(X))
    enough = accuracy * np.einsum("ij,ij->j", X, X)
    with progress.bar("Following the sensors back in time") as advance:
        for k in range(MOST_TERMS):
            yield X
            X, probe = back @ X, back @ probe
            if k % 8 == 7:
                size = probe @ probe
                if not size < 1e60:
                    raise UnstableError(
                        f"{what} is unstable: its powers grow without bound. {advice}"
                    )
                if size <= DEAD and (np.einsum("ij,ij->j", X, X) <= enough).all():
                    return
                advance(8, f"{size:.0e} left, stopping below {DEAD:.0e}")
    raise SlowDecayError(
        f"{what} is unstable, or too close to instability for the matrix-free method: its powers "
        f"had not died out after {MOST_TERMS} steps. Take a longer time step, "
        f'or method="dense". {advice}'
    )


def is_slow(F: Matrix) -> bool:
    """Whether F is a sparse matrix for which ADI promises to be quicker than the series.

    A norm of F, or else the fate of one random vector, shows a short series. Unlike the spectral
    radius, that vector also knows how long a flow takes to leave. If it survives, its rate of
    decay gives the number of terms. A series that would still end is kept if its slow modes
    oscillate, as each then needs a shift, or if factoring F would cost more, as on a solid mesh.
    """
    if not sparse.issparse(F) or min(abs(F).sum(axis=i).max() for i in (0, 1)) < 1 - 15 / QUICK:
        return False
    x = np.random.default_rng(0).standard_normal(F.shape[0])
    for _ in range(QUICK):
        x = F @ x
        if not DEAD < np.einsum("i,i", x, x) < 1e60:
            return False
    later = F @ (F @ x)  # two steps, so that -1 is like 1
    loss, change = 1 - norm(later) / norm(x), norm(later - x) / norm(x)
    if loss < 40 / MOST_TERMS:  # the series has about 28 / loss terms
        return True
    place, (rows, columns) = np.argsort(reverse_cuthill_mckee(sparse.csr_array(F))), F.nonzero()
    bandwidth = float(np.abs(place[rows] - place[columns]).max())
    return bool(change < 30 * loss and bandwidth**3 < 28 / loss * F.nnz)


def times(
    F: Matrix, noise: Callable[[Array], Array], X: Array, accuracy: float, what: str, advice: str
) -> Array:
    """P X, where P = F P F' + V and ``noise`` multiplies by V: by ADI, or else by `series`.

    ADI gives P = Σ φ V φ', so its steps from X yield the blocks φ' X, which `combine` sums.
    """

    def by_adi(block: Array) -> Array:
        side = adi.Side(block, True)
        adi.solve(pencil, [side], accuracy, advice)
        pieces = side.rows.reshape(-1, *block.T.shape)[::-1]
        loads = (pencil.source(noise(pencil.source(Z.T, True))) for Z in pieces)
        return combine(side.backwards(pencil), loads)

    if is_slow(F):
        pencil, width = Cayley(F, what), min(max(1, BLOCK // len(X)), adi.WIDE)
        with suppress(ConvergenceError, TooLargeError):
            return np.hstack([by_adi(X[:, j : j + width]) for j in range(0, X.shape[1], width)])
    return series(F, noise, X, accuracy, what, advice)


def series(
    F: Matrix, noise: Callable[[Array], Array], X: Array, accuracy: float, what: str, advice: str
) -> Array:
    """`times`, from products alone.

    P X = V X + F (V F'X + F (V F'F'X + ...)) needs the powers of F' in reverse order. Only
    some are kept on the way out, and those between are made again on the way back.
    """
    back, result = _transpose(F), np.empty(X.shape)
    width = max(1, BLOCK // len(X))
    for first in range(0, X.shape[1], width):
        block = np.ascontiguousarray(X[:, first : first + width])
        marks: list[Array] = []
        stride = 8
        for k, power in enumerate(powers_of(back, block, accuracy, what, advice)):
            if k % stride == 0:
                marks.append(power)
            if len(marks) > 2 * stride:
                marks, stride = marks[::2], 2 * stride
        total = np.zeros(block.shape)
        job = f"Applying the Gramian, from column {first + 1} of {X.shape[1]}"
        with progress.bar(job, k + 1) as advance:
            while marks:
                powers = [marks.pop()]
                for _ in range(min(stride - 1, k - stride * len(marks))):
                    powers.append(back @ powers[-1])
                while powers:
                    total = F @ total + noise(powers.pop())
                    advance()
        result[:, first : first + width] = total
    return result


class Observable(NamedTuple):
    """The small system of s = mix' basis x, which holds all that the sensors can see of x."""

    basis: Array  # orthonormal rows
    mix: Array  # basis' mix is a factor of the observability Gramian
    A: Array
    C: Array
    noise: Array  # the covariance that drives s
    variance: float = (
        0.0  # of C x, summed over the sensors; found before any compression, as a check
    )


def observable_part(
    A: Matrix, C: Array, noise: Callable[[Array], Array], accuracy: float, advice: str
) -> Observable:
    """Compress the rows C, C A, C A², ... as they are made, and read off how A shifts them."""
    p, n = C.shape
    powers = powers_of(_transpose(A), np.ascontiguousarray(C.T), accuracy, "A", advice)
    basis, pieces, largest, variance = np.empty((0, n)), [], 0.0, 0.0
    buffer = np.empty((max(1, 48 // p), p, n))
    while True:
        count = 0
        for count, power in enumerate(islice(powers, len(buffer)), 1):
            buffer[count - 1] = power.T
            variance += float(np.einsum("ij,ij", power, noise(power)))
        if count == 0:
            break
        rows = buffer[:count].reshape(-1, n)
        gram, known = rows @ rows.T, rows @ basis.T
        largest = max(largest, float(norm(gram, 2)))
        values, vectors = np.linalg.eigh(gram - known @ known.T)
        vectors = vectors[:, values > accuracy * largest]
        if vectors.size:
            new = vectors.T @ rows
            new -= (vectors.T @ known) @ basis
            new -= (new @ basis.T) @ basis  # again, for round-off
            new = np.linalg.inv(np.linalg.cholesky(new @ new.T)) @ new  # small, nearly diagonal
            known = np.hstack([known, rows @ new.T])
            job = f"an observability factor of rank {known.shape[1]}"
            require_memory(1.5 * known.shape[1] * n, job, "Use fewer sensors, or localize.")
            basis.resize((known.shape[1], n), refcheck=False)  # in place: it can take gigabytes
            basis[-len(new) :] = new
        pieces.append(known)
    if not len(basis):
        raise ValueError("C is zero, so every Hankel value is zero")

    rank = len(basis)
    sequence = np.vstack([np.pad(piece, ((0, 0), (0, rank - piece.shape[1]))) for piece in pieces])
    left, values, right = np.linalg.svd(sequence, full_matrices=False)
    r = int((values**2 > accuracy * values[0] ** 2).sum())
    left, mix = left[:, :r], right[:r].T * values[:r]
    driven = np.hstack([basis @ noise(basis[j : j + 16].T) for j in range(0, rank, 16)])
    driven = symmetric(mix.T @ driven @ mix)
    return Observable(basis, mix, left[:-p].T @ left[p:], left[:p], driven, variance)
