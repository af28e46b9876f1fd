"""Weights that let a sensor correct only the states near it, and an analysis that uses them."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from rkf.engine.nonlinear import Analysis
from rkf.engine.step import Root
from rkf.support.covariance import is_diagonal
from rkf.support.matrices import Array, Matrix, numbers, positive
from rkf.support.memory import require_memory
from rkf.support.stability import UnstableError

BLOCK = 1 << 16  # numbers in the members × members matrices of the states that are taken together


def gaspari_cohn(distance: Any, radius: float) -> Array:
    """Give a bell-shaped weight that is 1 at distance 0 and exactly 0 from ``radius`` on.

    A small ensemble finds false correlations between distant places. Multiplying by this weight
    removes them, and leaves a covariance positive semidefinite.

    Args:
        distance: A number, or an array of any shape.
        radius: The distance from which the weight is zero. It is twice the half-width c of the
            source.

    Returns:
        The weights, in the shape of ``distance``.

    Raises:
        ValueError: If ``radius`` is not positive, or a distance is not finite.

    Notes:
        Source: the piecewise function of fifth order of Gaspari and Cohn (1999).

        Cost: two polynomials for each distance.

        Chapter: :doc:`/notebooks/ensembles`.

    See Also:
        `sparse_taper`, which visits only the near pairs, and `EnsembleFilter`.

    Example:
        >>> rkf.gaspari_cohn([0, 5, 10], radius=10).round(3)
        array([1.   , 0.208, 0.   ])
    """
    r = 2 * np.abs(numbers("distance", distance)) / positive("radius", radius)
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], r) - 2 / (3 * np.maximum(r, 1))
    return np.clip(np.where(r <= 1, near, np.where(r < 2, far, 0)), 0, 1)


def sparse_taper(states: Any, sensors: Any, radius: float, *, period: Any = None) -> Matrix:
    """Give the `gaspari_cohn` weight of each state with each sensor, from their positions.

    Args:
        states: The position of each state, (states,) or (states, coordinates).
        sensors: The position of each sensor, (sensors,) or (sensors, coordinates).
        radius: The distance from which the weight is zero.
        period: The length after which positions wrap around, as on a ring. It may be a list, with
            one for each coordinate and None for those that do not wrap. By default none does.

    Returns:
        A sparse array, (states, sensors), to be the ``localization`` of an `EnsembleFilter`.

    Raises:
        ValueError: If the numbers of coordinates disagree.
        TooLargeError: If the near pairs would not fit in memory.

    Notes:
        Source: the weights of Gaspari and Cohn (1999), used as in Hamill et al. (2001).

        Cost: about in proportion to the number of near pairs, which a k-d tree finds.

        Chapters: :doc:`/notebooks/ensembles` and :doc:`/notebooks/chaos`.

    See Also:
        `gaspari_cohn` and `EnsembleFilter`.

    Example:
        On a ring of six, the last state is next to the sensor at the first.

        >>> rkf.sparse_taper(range(6), [0], radius=2, period=6).toarray().round(2).T
        array([[1.  , 0.21, 0.  , 0.  , 0.  , 0.21]])
    """
    from scipy.spatial import KDTree

    radius = positive("radius", radius)
    here, there = _positions("states", states), _positions("sensors", sensors)
    width = here.shape[1]
    if there.shape[1] != width:
        raise ValueError(f"sensors has {there.shape[1]} coordinates; expected {width}, as states")
    periods = list(period) if np.ndim(period) else [period] * width
    if len(periods) != width:
        raise ValueError(f"period has {len(periods)} entries; expected {width}, one a coordinate")
    box = np.array([0.0 if length is None else positive("period", length) for length in periods])
    for points in (here, there):  # twice, since a tiny negative number first rounds to the period
        points[:, box > 0] = points[:, box > 0] % box[box > 0] % box[box > 0]
    first, second = KDTree(here, boxsize=box), KDTree(there, boxsize=box)
    count = first.count_neighbors(second, radius)
    require_memory(10 * count, f"a taper of {count:,} pairs", "Use a smaller radius.")
    pairs = first.sparse_distance_matrix(second, radius, output_type="ndarray")
    entries = gaspari_cohn(pairs["v"], radius), (pairs["i"], pairs["j"])
    taper = sparse.csr_array(entries, shape=(len(here), len(there)))
    taper.eliminate_zeros()
    return taper


def _positions(name: str, value: Any) -> Array:
    points = numbers(name, value)
    if points.ndim not in (1, 2) or not points.size:
        raise ValueError(f"{name} has shape {points.shape}; expected positions, one a row")
    return points.reshape(len(points), -1).copy()


class LocalTransforms:
    """The local ensemble transform analysis of Hunt, Kostelich and Szunyogh.

    Each state has a Kalman analysis of its own, in which each sensor's variance is divided by
    its weight. That is solved among the members, so the cost is in proportion to the weights.
    """

    def __init__(self, taper: Matrix, members: int) -> None:
        taper, size = sparse.csr_array(taper), max(BLOCK // members**2, 1)
        self.blocks = []  # some states, the sensors near them, and the weights between the two
        for first in range(0, taper.shape[0], size):
            part = taper[first : first + size]
            near, columns = np.unique(part.indices, return_inverse=True)
            require_memory(2 * len(near) * members**2, "a local analysis", "Use fewer members.")
            weights = sparse.csr_array(
                (part.data, columns, part.indptr), (part.shape[0], len(near))
            )
            self.blocks.append((slice(first, first + size), near, weights))
        self._checked: tuple[Any, Any] = None, None

    def variances(self, R: Matrix, k: int) -> Array:
        """The diagonal of R, which must be all of it."""
        if self._checked[0] is not R:
            if not is_diagonal(R) or R.diagonal().min() <= 0:
                found = "a zero variance" if is_diagonal(R) else "entries off its diagonal"
                raise ValueError(
                    f"R has {found} at step {k}; the local analysis expects independent sensors "
                    "with positive variances. analysis='gain' takes any R, with a matrix C"
                )
            self._checked = R, R.diagonal()
        return self._checked[1]

    def analyse(
        self, k: int, x: Array, X: Array, CX: Array, e: Array, variances: Array
    ) -> Analysis:
        """Correct x, of covariance X X', by the innovation e of sensors with these variances."""
        seen, members = ~np.isnan(e), X.shape[1]
        known, noise = np.where(seen, e, 0), np.sqrt(np.where(seen, variances, np.inf))
        Y, d = CX / noise[:, None], known / noise
        if not np.isfinite(np.vdot(Y, Y)):
            raise UnstableError(f"the filter is unstable: its covariance overflowed by step {k}")
        xa, Xa = np.empty_like(x), np.empty_like(X)
        for rows, near, weights in self.blocks:
            # For each state, with w its weights: M = I + Y' diag(w) Y and b = Y' diag(w) d.
            products = (Y[near, :, None] * Y[near, None, :]).reshape(len(near), members**2)
            values, V = np.linalg.eigh((weights @ products).reshape(-1, members, members))
            values = 1 + np.maximum(values, 0)
            b = np.einsum("im,imj->ij", weights @ (Y[near] * d[near, None]), V)
            turned = np.einsum("im,imj->ij", X[rows], V)
            xa[rows] = x[rows] + (turned * b / values).sum(axis=1)  # x + X M⁻¹ b
            Xa[rows] = np.einsum("imj,ij->im", V, turned / np.sqrt(values))  # X M^-½
        scales = np.sqrt(np.where(seen, np.einsum("ij,ij->i", CX, CX) + variances, 1))
        return Analysis(xa, Root(Xa), e, known / scales, scales)
