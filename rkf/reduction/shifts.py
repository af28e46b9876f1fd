"""Shifts for ADI, found from the model. A shift q removes the modes whose eigenvalue is near -q."""

from __future__ import annotations

import numpy as np
from scipy.linalg import qr

from rkf.models.pencil import Pencil, growth
from rkf.support.matrices import Array
from rkf.support.stability import UnstableError

RATIO = 5.0  # between neighbouring real shifts
RECENT = 60  # the columns of a factor from which eigenvalues are estimated
AT_ONCE = 6  # shifts from one estimate


def unstable(value: complex, advice: str) -> UnstableError:
    """The error for an eigenvalue that was found outside the left half plane."""
    return UnstableError(
        f"A is unstable: an eigenvalue has real part {value.real:.3g}, and all must be negative "
        f"by more than round-off. {advice}"
    )


def across_spectrum(pencil: Pencil, accuracy: float, advice: str) -> list[tuple[float, int]]:
    """Real shifts from the slowest rate to the fastest, each with the number of its uses.

    That is enough where the eigenvalues are real, as in diffusion.
    """
    inverse = pencil.resolvent(0.0, tolerance=0.01)
    if inverse is None:
        raise unstable(0.0, f"A part that is insulated, or not held in place, has one. {advice}")
    slowest = 1 / np.prod(growth(lambda x: inverse(x, False), pencil.n, 8)[-4:] ** 0.25)
    low, high = sorted((slowest, pencil.fastest))
    rates = np.geomspace(low, high, 1 + int(np.ceil(np.log(high / low) / np.log(RATIO))))
    between = np.sqrt(rates[1:] * rates[:-1])[:, None]
    shrink = np.abs((between - rates) / (between + rates)).prod(axis=1).max(initial=0.01)
    uses = int(np.ceil(np.log(min(accuracy, 1e-8)) / (2 * np.log(shrink)) - 0.2))
    return [(float(q), uses) for q in rates]


def from_remainder(
    pencil: Pencil, rows: Array, W: Array, transposed: bool, advice: str
) -> list[complex]:
    """The mirror images of the eigenvalues that hold most of W.

    They are estimated in the span of W and of the factor's latest columns, ``rows``.
    """
    span = np.hstack([W, rows[-RECENT:].T])
    span /= np.maximum(np.linalg.norm(span, axis=0), np.finfo(float).tiny)
    units = np.linalg.norm(span, axis=1, keepdims=True)  # of the states, as far as they show
    units = np.maximum(units, 1e-8 * units.max())
    basis, triangle, _ = qr(span / units, mode="economic", pivoting=True)
    basis = basis[:, np.abs(triangle.diagonal()) > 1e-10 * abs(triangle[0, 0])]
    moved = ((pencil.rate.T if transposed else pencil.rate) @ (units * basis)) / units
    values, vectors = np.linalg.eig(basis.T @ moved)
    for j in np.flatnonzero(values.real > -1e-10 * np.abs(values)):
        doubt = np.linalg.norm(moved @ vectors[:, j] - values[j] * (basis @ vectors[:, j]))
        if doubt <= 1e-10 * abs(values[j]):
            raise unstable(values[j], advice)
    weights = np.linalg.norm(np.linalg.lstsq(vectors, basis.T @ (W / units))[0], axis=1)
    weights *= np.linalg.norm((units * basis) @ vectors, axis=0)
    sizes = np.maximum(np.abs(values), 1e-18 * pencil.fastest)
    mirrored = np.maximum(np.abs(values.real), 1e-8 * sizes) + 1j * np.abs(values.imag)
    found: list[complex] = []
    first = weights.max()
    while len(found) < AT_ONCE and weights.max() >= 0.1 * first:
        q = mirrored[weights.argmax()]
        found.append(complex(q) if q.imag > 0.2 * q.real else abs(q))
        weights = weights * np.abs((mirrored - q) / (mirrored + q.conjugate())) ** 2
    return found
