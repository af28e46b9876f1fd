"""Checking a set of local states against the sensors."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from rkf.models.linear import Model
from rkf.support.matrices import Indices, dense, indices


def local_states(model: Model, local: Any) -> Indices:
    """The checked indices of the local states."""
    model.require_prior("a localized filter")
    found = indices("local", local, model.n_states)
    check_sensors(model, found, 0)
    return found


def check_sensors(model: Model, local: Indices, k: int) -> None:
    """Refuse a sensor that reads a state outside ``local`` at step k."""
    C = model.at(k).C
    sensors, states = (C if sparse.issparse(C) else dense(C)).nonzero()
    outside = np.flatnonzero(~np.isin(states, local))
    if outside.size:
        step = f" at step {k}" if "C" in model.varying else ""
        raise ValueError(
            f"sensor {sensors[outside[0]]} (that row of C{step}) reads state "
            f"{states[outside[0]]}, which is outside local; add the state to local"
        )
