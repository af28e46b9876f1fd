"""Gramians of large discrete-time systems, from products with A and A' alone.

Both routines sum the series in powers of A until what is left is negligible, so their time is
proportional to n, and to 1 / (1 - spectral radius).
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from rkf.support import progress
from rkf.support.covariance import symmetric
from rkf.support.matrices import Array, Matrix, choice, require_transpose
from rkf.support.memory import require_memory
from rkf.support.stability import ConvergenceError, UnstableError

ACCURACY = 1e-12
DEAD = 1e-8  # the squared length at which a random vector of unit entries has died out
MOST_TERMS = 20_000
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


def _powers(back: Matrix, X: Array, accuracy: float, what: str, advice: str) -> Iterator[Array]:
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


def times(
    F: Matrix, noise: Callable[[Array], Array], X: Array, accuracy: float, what: str, advice: str
) -> Array:
    """P X, where P = F P F' + V and ``noise`` multiplies by V.

    P X = V X + F (V F'X + F (V F'F'X + ...)) needs the powers of F' in reverse order. Only
    some are kept on the way out, and those between are made again on the way back.
    """
    back, result = _transpose(F), np.empty(X.shape)
    width = max(1, BLOCK // len(X))
    for first in range(0, X.shape[1], width):
        block = np.ascontiguousarray(X[:, first : first + width])
        marks: list[Array] = []
        stride = 8
        for k, power in enumerate(_powers(back, block, accuracy, what, advice)):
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
    powers = _powers(_transpose(A), np.ascontiguousarray(C.T), accuracy, "A", advice)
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
        largest = max(largest, float(np.linalg.norm(gram, 2)))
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
