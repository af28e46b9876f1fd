"""Shifts for ADI, found from the model. A shift q removes the modes whose eigenvalue is near -q."""

from __future__ import annotations

import numpy as np
from scipy.linalg import qr

from rkf.models.pencil import Pencil, Resolvent, growth
from rkf.support.matrices import Array

SINGULAR = 1e-14  # A x is zero, but for round-off, when it is this far below its terms
RATIO = 4.0  # between neighbouring real shifts


def recent(n: int) -> int:
    """From how many of a factor's columns to estimate eigenvalues: light damping needs many."""
    return min(max(10_000_000 // n, 60), 600)


def across_spectrum(pencil: Pencil, accuracy: float) -> list[tuple[float, int]]:
    """Real shifts from the slowest rate to the fastest, each with the number of its uses.

    That is enough where the eigenvalues are real, as in diffusion.
    """
    inverse = pencil.resolvent(0.0)
    slow = inverse(inverse(np.random.default_rng(0).standard_normal(pencil.n), False), False)
    if not np.linalg.norm(pencil.A @ slow) > SINGULAR * np.linalg.norm(abs(pencil.A) @ abs(slow)):
        raise pencil.unstable(0.0)
    slowest = 1 / np.prod(growth(lambda x: inverse(x, False), pencil.n, 8)[-4:] ** 0.25)
    low, high = sorted((slowest, pencil.fastest))
    if min(low, 1 / high) < pencil.margin:
        raise pencil.unstable(low if low < pencil.margin else high)
    rates = np.geomspace(low, high, 1 + int(np.ceil(np.log(high / low) / np.log(RATIO))))
    between = np.sqrt(rates[1:] * rates[:-1])[:, None]
    shrink = np.abs((between - rates) / (between + rates)).prod(axis=1).max(initial=0.01)
    uses = int(np.ceil(np.log(min(accuracy, 1e-8)) / (2 * np.log(shrink)) - 0.2))
    return [(float(q), uses) for q in rates]


def from_remainder(
    pencil: Pencil, inverse: Resolvent, rows: Array, W: Array, transposed: bool
) -> list[complex]:
    """The mirror images of the eigenvalues that hold most of W.

    They are estimated in the span of W and of the factor's latest columns, ``rows``. The estimates
    are of their reciprocals, since round-off in a product with a stiff A hides the slow modes.
    """
    span = np.hstack([W, rows[-recent(len(W)) :].T])
    span /= np.maximum(np.linalg.norm(span, axis=0), np.finfo(float).tiny)
    units = np.linalg.norm(span, axis=1, keepdims=True)  # of the states, as far as they show
    units = np.maximum(units, 1e-16 * units.max())
    basis, triangle = qr(span / units, mode="economic", overwrite_a=True)
    turn, sizes, _ = np.linalg.svd(triangle, full_matrices=False)
    basis = basis @ turn[:, sizes > 1e-10 * sizes[0]]
    moved = inverse(units * basis, transposed) / units
    values, vectors = np.linalg.eig(basis.T @ moved)
    in_units = units * basis  # those of the residual
    lengths = np.sqrt(np.abs((vectors.conj() * (in_units.T @ in_units @ vectors)).sum(axis=0)))
    if (suspects := values.real > -1e-10 * np.abs(values)).any():
        outside = moved - basis @ (basis.T @ moved)
        doubts = np.linalg.norm(outside @ vectors[:, suspects], axis=0)
        values_at_risk, moduli = values[suspects], np.abs(values[suspects])
        # No estimate falls on the axis by chance, so one that does needs less proof.
        allowed = np.where(values_at_risk.real < 1e-10 * moduli, 1e-6, 1e-10) * moduli
        if (doubts <= allowed).any():
            raise pencil.unstable(1 / values_at_risk[doubts <= allowed][0])
    weights = np.linalg.norm(np.linalg.lstsq(vectors, basis.T @ (W / units))[0], axis=1)
    weights *= lengths
    values = 1 / np.where(np.abs(values) * pencil.fastest > 0.1, values, 1 / pencil.fastest)
    sizes = np.abs(values)
    mirrored = np.maximum(np.abs(values.real), 1e-8 * sizes) + 1j * np.abs(values.imag)
    found: list[complex] = []
    first = weights.max()
    while len(found) < max(4, len(values) // 8) and weights.max() >= 1e-3 * first:
        q = mirrored[weights.argmax()]
        found.append(complex(q) if q.imag > 0.2 * q.real else abs(q))
        weights = weights * np.abs((mirrored - q) / (mirrored + q.conjugate())) ** 2
    return found
