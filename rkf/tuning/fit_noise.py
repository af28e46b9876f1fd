"""A model's noise covariances as functions of a few variances."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from rkf.models.linear import Model
from rkf.support.matrices import Array, Matrix, choice, dense
from rkf.tuning.fit_search import Fault

MOST = 200  # variances in one covariance; each costs a run of the filter for every slope


class Noise:
    """The parameters of one covariance: none, its scale, or the variances on its diagonal."""

    def __init__(self, name: str, model: Model, how: str | None) -> None:
        choice(name, how, "scale", "diagonal", None)
        self.how = how
        self.names: list[str] = []
        self.start = np.empty(0)
        self.linear = True  #: whether the covariance is linear in its parameters
        if how is None:
            return
        first, varies = getattr(model.at(0), name), name in model.varying
        if isinstance(first, LinearOperator):
            if how == "diagonal":
                raise ValueError(f'{name} is an operator, with no diagonal to fit; use "scale"')
            variances, plain = np.ones(1), False
        else:
            variances = first.diagonal()
            plain = not varies and (first != 0).sum() == np.count_nonzero(variances)
        if varies:
            variances = np.ones(len(variances))
        if not variances.any():
            raise ValueError(
                f"{name} is zero, so it has no {how} to fit; start from a positive {name}, or keep "
                f"it at zero with {name}=None"
            )
        self.size, self.entries = len(variances), np.flatnonzero(variances)
        if how == "scale":
            uniform = plain and np.ptp(variances[self.entries]) == 0
            self.start = variances[self.entries[:1]] if uniform else np.ones(1)
            self.names = [name if uniform else f"{name} factor"]
        elif len(self.entries) > MOST:
            raise ValueError(
                f"{name} has {len(self.entries):,} variances; expected at most {MOST} to fit one "
                'by one. Fit its "scale", or let a few noises drive the state through G'
            )
        else:
            self.start, self.linear = variances[self.entries], plain
            labels = [f"{name}[{i}]" for i in self.entries] if self.size > 1 else [name]
            self.names = [label + " factor" * varies for label in labels]

    def stretch(self, p: Array) -> Array:
        """The factor on each standard deviation, or one for all."""
        if self.how != "diagonal":
            return np.sqrt(p / self.start) if self.how else np.ones(1)
        factors = np.ones(self.size)
        factors[self.entries] = np.sqrt(p / self.start)
        return factors


def stretched(rows: Array, columns: Array, M: Matrix) -> Matrix:
    """M with its rows and its columns multiplied by factors from `Noise.stretch`."""
    if len(rows) == len(columns) == 1:
        return M * float(rows[0] * columns[0])
    if isinstance(M, float):  # a multiple of I, in a covariance that varies
        return M * rows * columns
    if not all(
        len(factors) in (1, size) for factors, size in zip((rows, columns), M.shape, strict=True)
    ):
        raise Fault('a covariance changes size, so it has no one diagonal to fit; use "scale"')
    if sparse.issparse(M):
        return sparse.diags_array(rows) @ M @ sparse.diags_array(columns)
    return dense(M) * np.outer(rows, columns)
