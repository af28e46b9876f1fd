"""Saving a user's model file again, with other noises in it."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from rkf.io.arrays import write_arrays
from rkf.io.models import FORMAT, INTERVAL, Stored, _listing
from rkf.models.continuous import ContinuousModel
from rkf.support.matrices import DENSE_UP_TO, Varying, dense


def save_fitted(stored: Stored, model: Any, path: Path) -> None:
    """Write all that a file held, in the form in which it held it, with a model's Q, R and S.

    So a sparse model stays sparse and keeps its E, and one in continuous time is not sampled.
    """
    arrays = stored.parts | {"rkf_format": FORMAT}
    for name in {"Q", "R", "S"} & set(arrays):
        M = getattr(model, name)
        if isinstance(M, Varying):
            M = np.array([dense(M[k]) for k in range(M.length or 0)])
        elif name != "S" and sparse.issparse(M) and M.nnz == np.count_nonzero(M.diagonal()):
            M = M.diagonal()
        arrays[name] = M
    if model.diffuse:
        arrays["diffuse"] = np.isin(np.arange(model.n_states), model.diffuse)
    if isinstance(model, ContinuousModel):
        arrays |= {"Ts": 0, INTERVAL: model.dt}

    held = _listing(stored.path)
    # These have been read under another name, or would now be mistaken for a part of the model.
    replaced = {"s", *(name.lower() for name in arrays if name not in held)}
    for key, read in held.items():
        within = "." in key and key.partition(".")[2] in held  # a field of the model's struct
        if key in arrays or within or key.lower() in replaced and len(key) < 3:
            continue
        try:
            arrays[key.replace(".", "_")] = read()
        except ValueError:
            warnings.warn(
                f"{stored.path}: {key} is no plain array, and is not copied", stacklevel=2
            )
    write_arrays(path, arrays, DENSE_UP_TO)
