"""A covariance that is held as what it would be without readings, less what they have taught."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from rkf.models.stationary import part
from rkf.support.matrices import Array, Matrix, dense

MARGIN = 1e-12  # the share of each prior variance that is added, to outweigh round-off in P


class Downdated(NamedTuple):
    """P = prior + excess I - L L'."""

    prior: Matrix  #: the covariance without readings, as an array or a `Gramian`
    excess: float  #: what a large model's P0 may still add to that
    L: Array
    W: Any = None  #: C P C' + R, in a `Step`'s forecast

    def of(self, T: Matrix, diagonal: bool) -> Array:
        """T P T', or its diagonal, for the rows T of an array or a sparse matrix."""
        prior, TL = part(self.prior, T, diagonal), T @ self.L
        if self.excess:
            prior = prior + self.excess * ((T * T).sum(axis=1) if diagonal else dense(T @ T.T))
        if diagonal:
            return np.maximum(prior - np.einsum("ij,ij->i", TL, TL), 0) + MARGIN * abs(prior)
        return (prior + prior.T) / 2 - TL @ TL.T + np.diag(MARGIN * prior.diagonal())
