"""What ``keep`` asks for: some entries of a vector, or some combinations of them."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from rkf.support.matrices import Matrix, dense, indices, matrix, product


class Targets:
    """``targets(M)`` is L M, where L is I, some of its rows, or the matrix that ``keep`` is."""

    def __init__(self, keep: Any, size: int) -> None:
        self.matrix: Matrix = None
        self.indices: Any = None
        self.count = size
        if np.ndim(keep) == 2:
            self.matrix = matrix("keep", dense(keep) if isinstance(keep, LinearOperator) else keep)
            self.count = len(self(np.empty((size, 0))))
        elif keep is not None:
            if np.size(keep) == size and np.asarray(keep).dtype.kind == "f":
                raise ValueError("keep holds floats; expected integers, or [keep] for one target")
            self.indices = indices("keep", keep, size, empty=True)
            self.count = len(self.indices)

    def __call__(self, M: Matrix) -> Matrix:
        size = M.shape[0]
        if self.matrix is not None:
            if self.matrix.shape[1] != size:
                raise ValueError(
                    f"keep has shape {self.matrix.shape}; expected {size} columns, one for each "
                    "estimate. To name some of the estimates, give a flat list of their indices"
                )
            return product(self.matrix, M)
        if self.indices is None:
            return M
        try:
            return (dense(M) if isinstance(M, LinearOperator) else M)[self.indices]
        except IndexError:
            message = f"keep holds {self.indices.max()}, but a step has only {size} estimates"
            raise ValueError(message) from None


def identity(size: int) -> Matrix:
    """A sparse I, whose rows `Targets` can take."""
    return sparse.eye_array(size, format="csr")
